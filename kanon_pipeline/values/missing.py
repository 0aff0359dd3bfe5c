"""Read the markers that a policy declares `missing` as nulls."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.rows.arrays import is_text, plain, plain_type
from kanon_pipeline.rows.source import Columns, Source, View


def with_missing(source: Source, markers: Mapping[str, Sequence[str]]) -> Source:
    """`markers` are by column."""
    return _Missing(source, markers) if any(markers.values()) else source


class _Missing(View):
    def __init__(self, source: Source, markers: Mapping[str, Sequence[str]]) -> None:
        super().__init__(source)
        self._markers = markers

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        for batch in self.inner.batches(chunk, names):
            yield {n: _nulled(batch.columns[n], self._markers.get(n, ())) for n in names}


def is_marker(values: pa.Array, markers: Sequence[str]) -> pa.Array:
    """Which plain values are markers. Text may have spaces around it; others compare by value."""
    if is_text(values.type):
        wanted = pa.array([marker.strip() for marker in markers], values.type)
        return pc.is_in(pc.utf8_trim_whitespace(values), wanted)
    found = pa.repeat(False, len(values))
    if types.is_float16(values.type):
        values = values.cast(pa.float32())
    for marker in markers:
        with suppress(pa.ArrowException):  # no value of this type is written so
            value = _parsed(marker.strip(), values.type)
            is_nan = types.is_floating(values.type) and pc.is_nan(value).as_py()
            equal = pc.is_nan(values) if is_nan else pc.equal(values, value)
            found = pc.or_(found, equal.fill_null(False))
    return found


def _parsed(text: str, kind: pa.DataType) -> pa.Scalar:
    if types.is_boolean(kind) and text.lower() not in ("true", "false"):
        return pa.scalar(None, kind)  # Arrow would take a marker of 0 for false
    if types.is_timestamp(kind) and kind.tz:
        with suppress(pa.ArrowInvalid):
            return pc.assume_timezone(pa.scalar(text).cast(pa.timestamp(kind.unit)), kind.tz)
    return pa.scalar(text.removesuffix(".0") if types.is_integer(kind) else text).cast(kind)


def _nulled(array: pa.Array, markers: Sequence[str]) -> pa.Array:
    if not markers:
        return array
    if types.is_dictionary(array.type):
        marked = is_marker(plain(array.dictionary), markers).take(array.indices)
        indices = pc.if_else(marked, None, array.indices)
        return pa.DictionaryArray.from_arrays(indices, array.dictionary, ordered=array.type.ordered)
    if plain_type(array.type).num_fields:
        return array
    values = plain(array)
    marked = is_marker(values, markers)
    return pc.if_else(marked, None, values) if marked.true_count else array
