"""The published approximations, whose ratio is known in advance."""
