"""The work of a run: group, encode, assign, emit. Start reading at `planner.py`."""
