"""A series: the ledger, how it advances, adopting, the audit. Start reading at `memory.py`."""
