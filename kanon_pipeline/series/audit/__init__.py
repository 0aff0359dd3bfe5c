"""Play the reader: link the rows of several releases, and count what that gives away."""

from kanon_pipeline.series.audit.auditor import Audit, audit

__all__ = ["Audit", "audit"]
