"""A job, its steps in order, and the workspace between them. Start reading at `steps.py`."""
