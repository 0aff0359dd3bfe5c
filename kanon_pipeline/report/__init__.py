"""The report from which a privacy officer decides. It shows no cell value, unless asked to.

`findings.py` measures, `plain_words.py` and `caveats.py` say it for someone new to the subject, and
`writing.py` lays it out.
"""

from kanon_pipeline.report.findings import Subject
from kanon_pipeline.report.writing import Report, check_report_location, write_report

__all__ = ["Report", "Subject", "check_report_location", "write_report"]
