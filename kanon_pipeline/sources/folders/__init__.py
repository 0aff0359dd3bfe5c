"""Which files of a folder make up one table, in any format."""
