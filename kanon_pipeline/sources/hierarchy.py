"""Bins and hierarchies: the coarser labels that a column's values can be released under."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kanon_pipeline.errors import InputError, counted
from kanon_pipeline.policy import CALENDAR, MAX_LEVELS, Terms
from kanon_pipeline.solvers.problem import Array
from kanon_pipeline.tables import fingerprint
from kanon_pipeline.tables.delimited import DELIMITERS, Record, records
from kanon_pipeline.tables.group import Groups, ranked
from kanon_pipeline.text import read_text

Labels = Sequence[str] | None  # a value's labels from fine to coarse, if it has any


@dataclass(frozen=True)
class Ladder:
    """levels[i][v] is the label at level i of the column's v-th value. Level 0 is the value."""

    name: str
    index: pd.Index
    levels: list[pa.Array]

    def find(self, array: pa.Array) -> Array:
        """v for each of these values, or -1."""
        return self.index.get_indexer(fingerprint.of_cells(array, self.name))


def ladders(terms: Terms, groups: Groups) -> dict[str, Ladder]:
    return {name: _ladder(name, terms, groups) for name in (*terms.bins, *terms.hierarchies)}


def _ladder(name: str, terms: Terms, groups: Groups) -> Ladder:
    code, values = ranked(groups.values[name], name)
    try:
        text = values.cast(pa.large_string())
    except pa.ArrowException:
        raise InputError(
            f"Column {name!r} is {values.type}, which has no bins or hierarchy. Remove them."
        ) from None
    present = text.drop_null().to_pylist()
    if name in terms.bins:
        depth, labels = len(terms.bins[name]), _bins(present, terms.bins[name])
        fault = "that its `bins` cannot place. Numbers need numeric widths; dates need ISO form"
    else:
        tree = read_hierarchy(Path(terms.hierarchies[name]))
        depth, labels = len(next(iter(tree.values()))), [tree.get(t.strip()) for t in present]
        fault = f"that the hierarchy {terms.hierarchies[name]} lacks. Add a line for each"
    if lacking := [v for v, found in enumerate(labels) if found is None]:
        rows = counted(int(groups.sizes[np.isin(code, lacking)].sum()), "row")
        raise InputError(f"Column {name!r} has {counted(len(lacking), 'value')} ({rows}) {fault}.")
    nulls = [None] * text.null_count
    levels = [[found[i] for found in labels if found] + nulls for i in range(depth)]
    index = fingerprint.lookup(fingerprint.of_cells(values, name))
    return Ladder(name, index, [text, *(pa.array(level, pa.large_string()) for level in levels)])


def _bins(texts: list[str], widths: list[str]) -> list[Labels]:
    numbers = [_parsed(Decimal, text) for text in texts]
    days = [_parsed(datetime.fromisoformat, text) for text in texts]
    if widths[0] in CALENDAR or sum(map(bool, days)) > sum(n is not None for n in numbers):
        return [day and _parsed(_periods, day.date(), widths) for day in days]
    steps = [Decimal(width) for width in widths]
    finite = [number for number in [*numbers, *steps] if number is not None and number.is_finite()]
    whole = all(number == number.to_integral_value() for number in finite)
    return [
        None if number is None else _parsed(_intervals, number, steps, whole) for number in numbers
    ]


def _parsed(parse: Callable[..., Any], *arguments: Any) -> Any:
    with suppress(ArithmeticError, ValueError):
        return parse(*arguments)
    return None


def _intervals(number: Decimal, steps: list[Decimal], whole: bool) -> Labels:
    if not number.is_finite():
        return [str(number)] * len(steps)
    if abs(number.adjusted()) > 400:
        return None
    labels = []
    for step in steps:
        low = math.floor(Fraction(number) / Fraction(step)) * step
        if whole:
            labels.append(f"{int(low)}{' to ' if low < 0 else '-'}{int(low + step) - 1}")
        else:
            labels.append(f"[{low.normalize():f}, {(low + step).normalize():f})")
    return labels


def _periods(day: date, widths: list[str]) -> Labels:
    """Calendar periods by name, or a number of days counted from a Monday."""
    decade, quarter = day.year // 10 * 10, (day.month + 2) // 3
    named = {"day": day.isoformat(), "month": day.isoformat()[:7], "year": f"{day.year:04}"}
    named |= {"quarter": f"{day.year:04}-Q{quarter}", "decade": f"{decade}-{decade + 9}"}

    def span(days: int) -> str:
        first = day - timedelta((day.toordinal() - 1) % days)
        return f"{first} to {first + timedelta(min(days - 1, (date.max - first).days))}"

    return [named.get(width) or span(int(width)) for width in widths]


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
