"""import-linter keeps the core from importing a room. These keep it from knowing one by name."""

import ast
import re
from pathlib import Path

import kanon_pipeline

PACKAGE = Path(kanon_pipeline.__file__).parent
OPTIONS_AND_WAYS_IN = {"policy", "api.py", "cli", "airflow", "spark"}


def names_in(file):
    """Those that its code uses, so not the words of its comments and messages."""
    for node in ast.walk(ast.parse(file.read_text())):
        for part in ("id", "attr", "name", "module"):
            if isinstance(name := getattr(node, part, None), str):
                yield name


def files_that_know(room, pattern):
    files = (file.relative_to(PACKAGE) for file in PACKAGE.rglob("*.py"))
    outside = (file for file in files if file.parts[0] not in {room, *OPTIONS_AND_WAYS_IN})
    return {str(f) for f in outside if any(map(re.compile(pattern).search, names_in(PACKAGE / f)))}


def test_eight_files_outside_its_room_know_of_a_series():
    of_a_series = r"series|^Series.|[Ll]edger|(?i:^frozen(_|$))|freez|departures"
    assert files_that_know("series", of_a_series) == {
        "flow/run.py",
        "flow/review.py",
        "release/metrics.py",
        "verify/declared_classes.py",
        "monitoring/history.py",
        "monitoring/dashboard.py",
        "exports/description.py",
        "drafting/draft.py",
    }
