"""Cells for the formats that store every number as a double, and know no time zone."""

import math
from datetime import date, datetime, timedelta
from typing import Any

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.release.exports.flat_cells import written_out
from kanon_pipeline.rows.arrays import is_text

WORKBOOK_DAYS = date(1900, 3, 1), date(9999, 12, 30)  # beyond these, its readers do not agree


def exact(column: pa.Array, days: tuple[date, date] = WORKBOOK_DAYS) -> list[Any]:
    """Each value as a number, a date or a truth value where that loses nothing, or else as text."""
    texts, kind = written_out(column).to_pylist(), column.type
    if types.is_boolean(kind) or types.is_null(kind):
        return column.to_pylist()
    if is_text(kind):
        return [text or None for text in texts]
    if types.is_date(kind) or (types.is_timestamp(kind) and kind.tz is None):
        return [text and _moment(text, days) for text in texts]
    if types.is_temporal(kind):
        return texts
    if types.is_floating(kind):
        return [text and (float(text) if math.isfinite(float(text)) else text) for text in texts]
    return [text and _number(text) for text in texts]


def _number(text: str) -> float | str:
    digits = len(text.strip("-0.").replace(".", ""))
    return float(text) if digits <= 15 and abs(float(text)) < 1e15 else text


def _moment(text: str, days: tuple[date, date]) -> Any:
    whole, _, fraction = text.partition(".")
    if (
        fraction.strip("0")
        or not days[0].isoformat() <= whole[:10] <= days[1].isoformat()
        or whole[4] != "-"
    ):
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
