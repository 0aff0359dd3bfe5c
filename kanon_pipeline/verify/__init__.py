"""Check a release from what was written. Nothing here knows how it was solved."""

from kanon_pipeline.verify.verifier import Verdict, verify_release, verify_table

__all__ = ["Verdict", "verify_release", "verify_table"]
