"""What a policy can ask of the classes, beyond k rows in each."""
