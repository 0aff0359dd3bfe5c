"""Hierarchy files, in the format of ARX."""

import io
from contextlib import suppress
from pathlib import Path

from kanon_pipeline.errors import InputError
from kanon_pipeline.policy.values import MAX_LEVELS
from kanon_pipeline.sources.delimited import DELIMITERS, Record, records
from kanon_pipeline.text import read_text


def read_hierarchy(path: Path) -> dict[str, list[str]]:
    """ARX's format: a line for each value, with ever coarser labels after it, and no header."""
    rows = _hierarchy_rows(path)
    depth = max(len(cells) for _, cells in rows)
    for line, cells in rows:
        if len(cells) < depth or not all(cells[1:]):
            raise InputError(
                f"{path}, line {line} has fewer than the {depth} levels of other lines. "
                "Fill in every level, and remove any title."
            )
    while depth > 1 and all(cells[depth - 1] == "*" for _, cells in rows):
        depth -= 1  # the star is ours to add
    if depth > MAX_LEVELS + 1:
        raise InputError(f"{path} has over {MAX_LEVELS} levels, which is the limit. Remove some.")
    for level in range(depth - 1):
        seen: dict[str, Record] = {}
        for line, cells in rows:
            first, theirs = seen.setdefault(cells[level], (line, cells))
            if theirs[level + 1] != cells[level + 1]:
                raise InputError(
                    f"{path}: lines {first} and {line} agree in field {level + 1} but not in the "
                    "next. Make each label belong to one coarser label."
                )
    return {cells[0]: cells[1:depth] for _, cells in rows}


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
