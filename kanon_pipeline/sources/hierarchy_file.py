"""Hierarchy files, in the format of ARX."""

import io
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from kanon_pipeline.errors import InputError
from kanon_pipeline.policy.values import MAX_LEVELS
from kanon_pipeline.sources.delimited import DELIMITERS, Record, records
from kanon_pipeline.text import read_text


def is_blank(label: str) -> bool:
    """Whether a label says nothing: `*`, `*****` or `**-**`, unlike `021**`."""
    return "*" in label and not any(character.isalnum() for character in label)


def read_hierarchy(
    path: Path, values: Collection[str] = (), literal: bool = False
) -> dict[str, list[str | None]]:
    """A line for each value, with ever coarser labels after it. A label that is a blank is None.

    A first line is a header if only it fails to end in a blank, and it is for none of `values`.
    Releases of format 1 were made from a `literal` reading: only a whole level of `*` is a blank.
    """
    rows = _hierarchy_rows(path)
    depth = max(len(cells) for _, cells in rows)
    for line, cells in rows:
        if len(cells) < depth or not all(cells[1:]):
            raise InputError(
                f"{path}, line {line} has fewer than the {depth} levels of other lines. "
                "Fill in every level, and remove any title."
            )
    if not literal:
        for _, cells in rows:
            cells[1:] = ["*" if is_blank(label) else label for label in cells[1:]]
        if {cells[-1] for _, cells in rows[1:]} == {"*"} and rows[0][1][-1] != "*":
            rows = rows if rows[0][1][0] in values else rows[1:]
    while depth > 1 and all(cells[depth - 1] == "*" for _, cells in rows):
        depth -= 1  # the star is ours to add
    if depth > MAX_LEVELS + 1:
        raise InputError(f"{path} has over {MAX_LEVELS} levels, which is the limit. Remove some.")
    for level in range(depth - 1):
        seen: dict[str, Record] = {}
        for line, cells in rows:
            if level and cells[level] == "*" and not literal:
                cells[level + 1] = "*"  # nothing is coarser than a blank
            first, theirs = seen.setdefault(cells[level], (line, cells))
            if theirs[level + 1] != cells[level + 1]:
                raise InputError(
                    f"{path}: lines {first} and {line} agree in field {level + 1} but not in the "
                    "next. Make each label belong to one coarser label."
                )
    return {
        cells[0]: [None if label == "*" and not literal else label for label in cells[1:depth]]
        for _, cells in rows
    }


def _hierarchy_rows(path: Path) -> list[Record]:
    """The rows under the delimiter that splits most of them evenly. A tie goes to ARX's own."""
    lines = io.StringIO(read_text(path, "the hierarchy file", 2**26)).readlines()
    lines = lines[1:] if lines and lines[0].strip('"').startswith("sep=") else lines
    readings = []
    for delimiter in sorted(DELIMITERS, key=";\t,|".index):
        with suppress(InputError):
            rows = [(n, [c.strip() for c in cells]) for n, cells in records(lines, delimiter, "")]
            for _, cells in rows:
                while len(cells) > 1 and not cells[-1]:
                    cells.pop()
            readings.append(rows)
    best = max(readings, key=lambda rows: sum(len(cells) > 1 for _, cells in rows), default=[])
    if not any(len(cells) > 1 for _, cells in best):
        raise InputError(
            f"{path} is not a hierarchy. Write a line for each value, such as `37;35-39;20-39;*`."
        )
    return best
