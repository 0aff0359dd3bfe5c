"""A table, a view or a query. One statement reads it, in a transaction that cannot write."""
