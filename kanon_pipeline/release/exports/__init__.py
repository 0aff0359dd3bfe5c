"""A release as one file, for a recipient who asks for CSV, a workbook, SPSS or Stata."""

from kanon_pipeline.release.exports.export import Export

__all__ = ["Export"]
