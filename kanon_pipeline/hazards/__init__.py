"""What would leak, mislead or destroy if a run went on. Start reading at `kinds.py`."""
