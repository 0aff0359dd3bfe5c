"""Cells for the formats that store every number as a double, and know no time zone."""

import math
from datetime import date, datetime, timedelta
from typing import Any

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.rows.arrays import is_text

_EARLIEST = date(1900, 3, 1)  # a workbook has no earlier day that all readers agree on


def exact(column: pa.Array) -> list[Any]:
    """Each value as a number, a date or a truth value where that loses nothing, or else as text."""
    texts, kind = column.cast(pa.large_string()).to_pylist(), column.type
    if types.is_boolean(kind) or types.is_null(kind):
        return column.to_pylist()
    if is_text(kind):
        return [text or None for text in texts]
    if types.is_date(kind) or (types.is_timestamp(kind) and kind.tz is None):
        return [text and _moment(text) for text in texts]
    if types.is_temporal(kind):
        return texts
    if types.is_floating(kind):
        return [text and (float(text) if math.isfinite(float(text)) else text) for text in texts]
    return [
        text
        and (
            float(text)
            if len(text.strip("-0.").replace(".", "")) <= 15 and abs(float(text)) < 1e15
            else text
        )
        for text in texts
    ]


def _moment(text: str) -> Any:
    whole, _, fraction = text.partition(".")
    if fraction.strip("0") or not _EARLIEST.isoformat() <= whole < "9999-12-31" or whole[4] != "-":
        return text
    return datetime.fromisoformat(whole) if " " in whole else date.fromisoformat(whole)


def same(written: Any, read: Any) -> bool:
    if written is None or read is None or read == "" or read != read:
        return written is None and (read is None or read == "" or read != read)
    if isinstance(written, date) and isinstance(read, date):
        ours, theirs = (datetime.fromisoformat(day.isoformat()) for day in (written, read))
        return abs(ours - theirs) < timedelta(milliseconds=500)
    if isinstance(written, float) and isinstance(read, int | float):
        return math.isclose(written, read, rel_tol=1e-15)
    return bool(written == read)
