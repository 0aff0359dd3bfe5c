"""import-linter keeps the core from importing a room. These keep it from knowing one by name."""

import ast
import re
from pathlib import Path

import kanon_pipeline

PACKAGE = Path(kanon_pipeline.__file__).parent
OPTIONS_AND_WAYS_IN = {"policy", "__init__.py", "api.py", "cli", "airflow", "spark"}


def names_in(tree):
    """Those that its code uses, so not the words of its comments and messages."""
    for node in ast.walk(tree):
        for part in ("id", "attr", "name", "module"):
            if isinstance(name := getattr(node, part, None), str):
                yield name


def conditions_in(tree):
    """What it takes as true or false."""
    for node in ast.walk(tree):
        match node:
            case ast.If(test=one) | ast.IfExp(test=one) | ast.UnaryOp(op=ast.Not(), operand=one):
                yield ast.unparse(one)
            case ast.Call(func=ast.Name("bool" | "any"), args=[one]):
                yield ast.unparse(one)
            case ast.BoolOp(values=several):
                yield from map(ast.unparse, several)


def files_that_know(room, names, conditions="$^"):
    """A room has each folder of its name."""
    found = set()
    for file in (file.relative_to(PACKAGE) for file in PACKAGE.rglob("*.py")):
        if room not in file.parent.parts and file.parts[0] not in OPTIONS_AND_WAYS_IN:
            tree = ast.parse((PACKAGE / file).read_text())
            is_named = any(re.search(names, name) for name in names_in(tree))
            if is_named or any(re.fullmatch(conditions, one) for one in conditions_in(tree)):
                found.add(str(file))
    return found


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


def test_six_files_outside_their_room_branch_on_linked_tables():
    """Others go through any number of tables and their keys, and ask the policy or the release."""
    of_the_room = r"(pipeline|series|drafting)\.linked|^is_linked$|^Linked(?!Table$)|^Extract$"
    assert files_that_know("linked", of_the_room, r"[\w.]+\.(tables|linked)( is (not )?None)?") == {
        "flow/run.py",
        "flow/review.py",
        "release/folder.py",
        "release/metrics.py",
        "report/plain_words.py",
        "exports/__init__.py",
    }
