"""Integers in, an assignment of rows to classes out. Start reading at `solve.py`."""
