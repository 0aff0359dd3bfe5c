"""Arrow arrays, fingerprints of rows, and the passes that an engine makes over a table."""
