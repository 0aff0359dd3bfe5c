"""Solvers that prove their answer optimal. Section 4 of the paper is `fpt.py` and `matching.py`."""
