"""Check a release from what was written. Nothing here knows how it was solved."""

from kanon_pipeline.verify.checks import Check, Verdict
from kanon_pipeline.verify.verifier import verify_release, verify_table

__all__ = ["Check", "Verdict", "verify_release", "verify_table"]
