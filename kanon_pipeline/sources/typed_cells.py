"""Columns from formats whose cells each have a type of their own, or are all floats."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

import pyarrow as pa

MAX_CELLS = 50_000_000  # such a table is held as Python objects while it is read


def as_text(cell: Any) -> str | None:
    """As the cell would be typed: 37 and not 37.0, and a day without its midnight."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        cell = int(cell)
    if isinstance(cell, timedelta):
        return as_clock(cell)
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    return None if cell is None else str(cell).lower() if isinstance(cell, bool) else str(cell)


def as_clock(duration: timedelta) -> str:
    """In hours, however many: `30:00:00`."""
    hours, rest = divmod(abs(duration), timedelta(hours=1))
    return f"{'-' * (duration < timedelta())}{hours:02}{str(rest)[1:]}"


def typed(cells: Sequence[Any]) -> pa.Array:
    """Whole numbers become integers, and a column of mixed types becomes text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        if all(cell is None or (cell % 1 == 0 and abs(cell) <= 2**53) for cell in cells):
            return pa.array([cell and int(cell) for cell in cells]).cast(pa.int64())
        if kinds == {float}:
            return pa.array(cells, pa.float64())
        return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
    if kinds == {date, datetime}:
        return pa.array([datetime.combine(c, time()) if type(c) is date else c for c in cells])
    if kinds == {time, timedelta}:  # a workbook gives under a day as a time
        return pa.array(
            [datetime.combine(date.min, c) - datetime.min if type(c) is time else c for c in cells]
        )
    if len(kinds) == 1:
        return pa.array(cells)
    return pa.array([as_text(cell) for cell in cells], pa.string())
