"""Classes for linked tables, under which their join is k-anonymous.

`top_down.py` keeps the promise `known_rows: one`, and `whole_records.py` keeps `all`. Both see only
the QIs. `unions.py` then merges their classes to meet the demands on sensitive values.
"""
