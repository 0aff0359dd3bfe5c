"""One reader for each format. Start reading at `formats.py`."""
