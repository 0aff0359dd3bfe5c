"""What the user asked for, validated once. Every way in builds one `Policy`."""

from kanon_pipeline.policy.options import Policy, Terms

__all__ = ["Policy", "Terms"]
