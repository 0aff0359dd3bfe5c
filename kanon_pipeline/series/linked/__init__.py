"""A series of linked tables, which only grows. Start reading at `memory.py`.

A row that has been shown is the same in every later release. Its *trace* is its QIs as shown, the
release that first had it, and the traces of the rows that it refers to. Rows of one trace are a
cohort. `docs/explanations/joins.md` has the promise.
"""
