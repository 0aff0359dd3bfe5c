"""From rows to groups, and from groups and a policy to a problem in integers."""
