"""Whether the first row of a text table is plainly data. If it were taken for the header, one
person's values would be published as column names.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

_KINDS = {
    "number": re.compile(r"[-+]?[$€£]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?%?"),
    "date": re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?"),
    "e-mail": re.compile(r"[^@\s]+@[^@\s]+\.\w+"),
}
_NO_VALUE = {"", "na", "n/a", "nan", "null", "none", "?", ".", "-", "unknown"}
_YEARS = range(1800, 2200)
_MOSTLY = 0.8


def is_data(first: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Each cell speaks for data if it is like the column under it, and for a header if unlike."""
    columns = [[row[j].strip() for row in rows if j < len(row)] for j in range(len(first))]
    labels = _numbered_labels(first, columns)
    typed = recurring = strange = 0
    for j, (cell, column) in enumerate(zip(first, columns, strict=True)):
        values = [value for value in column if value.lower() not in _NO_VALUE]
        if cell.lower() in _NO_VALUE or not values or j in labels:
            continue
        if _kind(cell) is None and _mostly([_kind(value) is not None for value in values]):
            return False  # a word above numbers or dates
        if _is_like(cell, values):
            typed += 1
        elif cell in values:
            recurring += 1
        elif len(set(values)) <= len(values) / 2:
            strange += 1  # the column repeats its values, and never this one
    return typed > 0 or recurring > strange


def _kind(cell: str) -> str | None:
    return next((kind for kind, form in _KINDS.items() if form.fullmatch(cell)), None)


def _mostly(flags: list[bool]) -> bool:
    return sum(flags) >= _MOSTLY * len(flags)


def _is_like(cell: str, values: list[str]) -> bool:
    """A number, date or address above more of its kind, or a code such as P-0042 above others."""
    if kind := _kind(cell):
        return _mostly([_kind(value) == kind for value in values])
    form = re.sub(r"\d", "0", cell)
    return form.count("0") >= 2 and _mostly([re.sub(r"\d", "0", v) == form for v in values])


def _numbered_labels(first: Sequence[str], columns: list[list[str]]) -> set[int]:
    """The columns that are headed by a number on purpose: 0, 1, 2; 10, 20, 30; or a year."""
    numbers = {
        j: int(cell) for j, cell in enumerate(first) if re.fullmatch(r"0|[1-9]\d{0,8}", cell)
    }
    steps = {after - before for before, after in pairwise(numbers.values())}
    counting = steps in ({1}, {-1}) or (len(steps) == 1 and 0 not in steps and len(numbers) > 2)
    if counting or list(first) == ["0"]:
        return set(numbers)
    return {
        j
        for j, number in numbers.items()
        if number in _YEARS
        and not _mostly([value.isdecimal() and len(value) == 4 for value in columns[j]])
    }
