"""The release folder: its format, and how it is put in place."""
