"""Tables in a lake. Each is read at one version, by its own library, without its deleted rows."""
