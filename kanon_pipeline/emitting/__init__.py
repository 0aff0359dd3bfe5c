"""From a solution to the rows of a release."""
