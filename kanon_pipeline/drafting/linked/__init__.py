"""Find how an extract's tables are linked, and draft a policy for them. Start at `draft.py`."""
