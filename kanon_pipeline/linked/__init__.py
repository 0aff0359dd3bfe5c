"""Tables that refer to each other: read them, find their keys, release them, and join them again.

Start reading at `shape.py`.
"""
