"""Release tables that refer to each other. Start reading at `shape.py`."""
