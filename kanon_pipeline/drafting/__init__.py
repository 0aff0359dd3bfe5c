"""Look at a table before releasing it: profile it, or draft a policy for it."""
