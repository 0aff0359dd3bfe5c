"""A series of releases: the ledger, how its parts change, its check, and the audit."""
