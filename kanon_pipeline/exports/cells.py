"""Cells that have a plain meaning as text."""

import math
from datetime import date, datetime, timedelta
from typing import Any

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.rows.arrays import is_text, plain_type

_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
WORKBOOK_DAYS = date(1900, 3, 1), date(9999, 12, 30)  # beyond these, its readers do not agree


def is_flat(kind: pa.DataType) -> bool:
    """Whether a value has a plain meaning as text or as a number."""
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name == "arrow.json"
    simple = (
        types.is_null,
        types.is_boolean,
        types.is_integer,
        types.is_floating,
        types.is_decimal,
    )
    kind = plain_type(kind)
    return is_text(kind) or types.is_temporal(kind) or any(is_kind(kind) for is_kind in simple)


def written_out(column: pa.Array) -> pa.Array:
    """A flat column as text. Arrow would write a duration as a bare count of its unit."""
    if not types.is_duration(column.type):
        return column.cast(pa.large_string())
    coded = column.dictionary_encode()
    ticks, digits = coded.dictionary.cast(pa.int64()).to_pylist(), _DIGITS[column.type.unit]

    def clock(count: int) -> str:
        seconds, fraction = divmod(abs(count), 10**digits)
        decimals = f".{fraction:0{digits}}".rstrip("0").rstrip(".")
        hours, minutes = divmod(seconds // 60, 60)
        return f"{'-' * (count < 0)}{hours:02}:{minutes:02}:{seconds % 60:02}{decimals}"

    return pa.array(map(clock, ticks), pa.large_string()).take(coded.indices)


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
