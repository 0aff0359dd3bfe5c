"""The ledger, how it advances, adopting, and the audit. Start reading at `planner.py`."""
