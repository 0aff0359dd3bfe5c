"""Cells that have a plain meaning as text."""

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.rows.arrays import is_text, plain_type

_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}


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
