"""What a run cost, whether that is acceptable, and the record of both."""
