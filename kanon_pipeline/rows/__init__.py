"""Everything that touches rows: read, group, encode, emit, verify and publish."""
