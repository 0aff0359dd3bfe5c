"""Where files are: locations, local copies, locks and access rights."""
