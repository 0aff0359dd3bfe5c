"""Sessions with SQL databases. Nothing that a driver says is repeated: it may quote a cell."""
