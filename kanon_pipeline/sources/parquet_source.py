"""A Parquet file, or a folder of them read as one table."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas.core.arrays.arrow.extension_types  # noqa: F401  so that Arrow knows periods
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from kanon_pipeline.core.errors import InputError, input_changed
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.rows.arrays import is_bytes, is_text, leaf_arrays, plain, plain_type
from kanon_pipeline.rows.engine import FEW_ROWS, Engine
from kanon_pipeline.rows.source import BATCH_BYTES, BATCH_ROWS, Columns, Source
from kanon_pipeline.sources.folders.listing import list_data, shown
from kanon_pipeline.sources.folders.members import Member, merged_names
from kanon_pipeline.sources.memory import stored_index
from kanon_pipeline.storage.location import Location

_CHUNK_ROWS = 2**20
_RELEASED_AS = {
    "INTERVAL": "12 bytes: months, days and milliseconds",
    "VARIANT": "a struct of its stored parts",
    "GEOMETRY": "WKB bytes, without a coordinate system",
    "GEOGRAPHY": "WKB bytes, without a coordinate system",
    "BSON": "bytes",
}
_LONGEST_DELTA = 2**16  # taken for a value that is stored as its difference from the last


def batch_rows(
    reader: pq.ParquetFile,
    groups: range,
    leaves: list[int],
    longest_of: Callable[[int, list[int]], list[int]],
) -> int:
    """By what the row groups say of themselves: their sizes, counts and dictionaries."""
    width = 1.0
    for group in groups:
        stored = reader.metadata.row_group(group)
        chunks = {leaf: stored.column(leaf) for leaf in leaves}
        texts = {n: c for n, c in chunks.items() if c.physical_type == "BYTE_ARRAY"}
        # A chunk holds no value longer than itself, so a small one needs no closer look.
        roomy = [
            n
            for n, c in texts.items()
            if c.total_uncompressed_size * c.num_values > BATCH_BYTES / 8
        ]
        coded = [n for n in roomy if any("DICTIONARY" in name for name in texts[n].encodings)]
        longest = dict(zip(coded, longest_of(group, coded), strict=True))
        size = 0.0
        for leaf, chunk in chunks.items():
            cell = max(8, reader.schema.column(leaf).length, longest.get(leaf, 0))
            if leaf in roomy and "DELTA_BYTE_ARRAY" in chunk.encodings:
                cell = max(cell, min(chunk.total_uncompressed_size, _LONGEST_DELTA))
            size += max(chunk.total_uncompressed_size, cell * chunk.num_values)
        width = max(width, size / max(1, stored.num_rows))
    return int(np.clip(BATCH_BYTES / width, 1, BATCH_ROWS))


def longest_entry(reader: pq.ParquetFile, group: int, leaf: int) -> int:
    """`reader` reads the leaf as a dictionary, which comes whole with the first value."""
    rows, most = 1, reader.metadata.row_group(group).num_rows
    while True:
        for batch in reader.reader.iter_batches(rows, [group], [leaf], use_threads=False):
            (array,) = leaf_arrays(batch.column(0))
            entries = plain(array.dictionary if pa.types.is_dictionary(array.type) else array)
            if len(entries) or rows >= most:
                return (
                    (pc.max(pc.binary_length(entries)).as_py() or 0)
                    if is_bytes(entries.type)
                    else 0
                )
            break
        else:
            return 0
        rows *= 16


def in_slices(columns: Columns, rows: int) -> Iterator[Columns]:
    """A batch that turned out large, in pieces that are not."""
    size = sum(array.nbytes for array in columns.values())
    step = -(-rows // max(1, round(size / BATCH_BYTES)))
    if step >= rows:
        yield columns
        return
    for start in range(0, rows, step):
        yield {name: array[start : start + step] for name, array in columns.items()}


@dataclass
class _File(Member):
    schema: pa.Schema = None
    int96: set[str] = field(default_factory=set)  # the columns that hold such timestamps
    retyped: dict[str, str] = field(default_factory=dict)  # by column: a type that Arrow lacks
    longest: dict[tuple[int, int], int] = field(default_factory=dict)
    coded: list[str] = field(default_factory=list)  # text that is cheaper to read as a dictionary


class ParquetSource(Source):
    distributable = True

    def __init__(self, location: Location, int96_in_nanoseconds: bool = False) -> None:
        """Releases of format 1 have INT96 timestamps in nanoseconds wherever they fit."""
        self._location, self._usual_unit = location, "ns" if int96_in_nanoseconds else "us"
        listed, self.skipped, _ = list_data(location)
        self.stamp, self.rows = repr(listed), 0
        self._files = _File.all_of(location, list(listed))
        self.title, self.files = shown(f"{location.name}/")[:-1], [f.location for f in self._files]
        self._chunks: list[tuple[_File, range]] = []
        for file in self._files:
            with self._open(file) as reader:
                self._inspect(file, reader)
        self.chunks = len(self._chunks)
        self.names = merged_names(self._files)
        self.index = list({name: 0 for f in self._files for name in stored_index(f.schema)})
        self.index += [VECTOR_ID] * (VECTOR_ID in self.names)  # as when a release is the input
        self.folders = list(
            {f.location.parent.path: f.location.parent for f in self._files}.values()
        )
        self._types: dict[str, pa.DataType] = {}
        self._units: dict[str, str] = {}

    def changed(self) -> bool:
        try:
            return repr(list_data(self._location).files) != self.stamp
        except InputError:
            return True

    def may_end_a_file(self, chunk: int) -> bool:
        return chunk + 1 == self.chunks or self._chunks[chunk + 1][0] is not self._chunks[chunk][0]

    def type_of(self, name: str) -> pa.DataType:
        if name not in self._types:
            unit = self._units[name] = self._int96_unit(name)
            kind, first = pa.null(), self._files[0]
            for file in self._files:
                theirs = self._type_in(file, name, unit)
                if (merged := _unify(kind, theirs)) is None:
                    raise InputError(
                        f"Column {name!r} is {theirs} in {file.label}, but {kind} in "
                        f"{first.label}. Rewrite the files with one type, or drop the column."
                    )
                kind, first = merged, first if merged == kind else file
            self._types[name] = kind
        return self._types[name]

    def remarks(self, released: Sequence[str], engine: Engine) -> list[str]:
        retyped = {name: kind for file in self._files for name, kind in file.retyped.items()}
        return [
            f"Column {name!r} is {kind} in the source, which Arrow does not have. It is released "
            f"as {_RELEASED_AS[kind]}."
            for name, kind in retyped.items()
            if name in released
        ]

    def _type_in(self, file: _File, name: str, unit: str) -> pa.DataType:
        if name in file.int96 and unit != "ns":
            with self._open(file, coerce_int96_timestamp_unit=unit) as reader:
                return reader.schema_arrow.field(name).type
        if name in file.schema.names:
            return file.schema.field(name).type
        return pa.string() if name in file.keys else pa.null()

    def _int96_unit(self, name: str) -> str:
        """Microseconds, which Spark can read back, unless that would lose something."""
        too_wide = too_fine = False
        for file in (file for file in self._files if name in file.int96):
            readings = (self._ticks(file, name, unit) for unit in ("ms", "ns"))
            for millis, nanos in zip(*readings, strict=True):
                too_wide |= bool((nanos // 10**6 != millis).any())
                # Nanoseconds wrap around, but their distance from the milliseconds survives.
                finer = (nanos - millis * 10**6) % 1000 != 0
                too_fine |= bool((finer & (np.abs(millis) < 2**48)).any())
        if too_wide and too_fine:
            raise InputError(
                f"Column {name!r} has both nanoseconds and dates outside 1677 to 2262, which no "
                "Arrow type can hold together. Round it to microseconds, or drop it."
            )
        if not any(name in file.int96 for file in self._files):
            return "ns"  # it has no effect
        return "us" if too_wide else "ns" if too_fine else self._usual_unit

    def _ticks(self, file: _File, name: str, unit: str) -> Iterator[Any]:
        with self._open(file, coerce_int96_timestamp_unit=unit) as reader:
            its_leaves, groups = _leaves(reader, [name]), range(reader.num_row_groups)
            for batch in reader.reader.iter_batches(BATCH_ROWS, groups, its_leaves):
                for leaf, array in zip(its_leaves, leaf_arrays(batch.column(0)), strict=True):
                    if _is_int96(reader, leaf):
                        yield np.asarray(array.drop_null().cast(pa.int64()))

    def _inspect(self, file: _File, reader: pq.ParquetFile) -> None:
        meta, file.schema = reader.metadata, reader.schema_arrow
        paths, file.names = reader.reader.column_paths, file.schema.names
        file.retyped = _retyped(reader)
        file.int96 = {path[0] for i, path in enumerate(paths) if _is_int96(reader, i)}
        sizes = [meta.row_group(i).num_rows for i in range(meta.num_row_groups)]
        if sizes and sizes[0] >= 4096:
            first, flat = meta.row_group(0), {f.name for f in file.schema if is_bytes(f.type)}
            small = [
                first.column(i).total_uncompressed_size < 4 * sizes[0] for i in range(len(paths))
            ]
            file.coded = [p[0] for p, ok in zip(paths, small, strict=True) if ok and p[0] in flat]
        # A nested dictionary cannot be read across row groups.
        apart = any(f.type.num_fields and "dictionary<" in str(f.type) for f in file.schema)
        piece = np.arange(len(sizes)) if apart else (np.cumsum(sizes) - sizes) // _CHUNK_ROWS
        starts = [*np.flatnonzero(np.diff(piece, prepend=-1)), len(sizes)]
        self._chunks += [(file, range(start, end)) for start, end in pairwise(starts)]
        self.rows = (self.rows or 0) + sum(sizes)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        file, groups = self._chunks[chunk]
        kinds = {name: self.type_of(name) for name in names}
        stored = [name for name in names if name in file.schema.names] or file.schema.names[:1]
        by_unit: dict[str, list[str]] = {}
        for name in stored:
            by_unit.setdefault(self._units.get(name, "ns"), []).append(name)
        with self._open(file) as reader:
            rows = batch_rows(reader, groups, _leaves(reader, stored), partial(self._longest, file))
        streams = [
            self._stream(file, groups, *item, rows, len(by_unit)) for item in by_unit.items()
        ]
        for pieces in zip(*streams, strict=True):
            found = {name: piece[name] for piece in pieces for name in piece.schema.names}
            for some in in_slices(found, len(pieces[0])):
                yield _conform(some, len(next(iter(some.values()))), kinds, file)

    def _longest(self, file: _File, group: int, leaves: list[int]) -> list[int]:
        """The longest entry in the dictionary of each of these leaves of a row group."""
        if unknown := [leaf for leaf in leaves if (group, leaf) not in file.longest]:
            with self._open(file, read_dictionary=unknown) as reader:
                for leaf in unknown:
                    file.longest[group, leaf] = longest_entry(reader, group, leaf)
        return [file.longest[group, leaf] for leaf in leaves]

    def _stream(
        self, file: _File, groups: range, unit: str, names: list[str], rows: int, streams: int
    ) -> Iterator[Any]:
        """Batches of some columns. Row groups and dictionaries could put streams out of step."""
        with self._open(file, coerce_int96_timestamp_unit=unit) as reader:
            leaves, meta = _leaves(reader, names), reader.metadata
            coded = _leaves(reader, file.coded if streams == 1 else [])
        options = {"coerce_int96_timestamp_unit": unit, "read_dictionary": coded, "metadata": meta}
        with self._open(file, **options) as reader:
            for span in [groups] if streams == 1 else [[group] for group in groups]:
                yield from reader.reader.iter_batches(rows, span, leaves, meta.num_rows > FEW_ROWS)

    @contextmanager
    def _open(self, file: _File, **options: Any) -> Iterator[pq.ParquetFile]:
        try:
            with file.location.arrow() as stream:
                yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False, **options)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if self.changed():
                raise input_changed() from None
            if isinstance(error, PermissionError):
                raise InputError(f"No permission to read {file.label}. Grant it.") from None
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            raise InputError(
                f"Cannot read {file.label}: it is truncated, damaged or not Parquet. "
                "Write it again."
            ) from None


def _leaves(reader: pq.ParquetFile, names: Sequence[str]) -> list[int]:
    """Columns by position: by name, `a.b` would also select the field b of a struct a."""
    return [i for i, path in enumerate(reader.reader.column_paths) if path[0] in names]


def _retyped(reader: pq.ParquetFile) -> dict[str, str]:
    found = {}
    for leaf, path in enumerate(reader.reader.column_paths):
        kind = str(reader.schema.column(leaf).logical_type).partition("(")[0].upper()
        if kind in _RELEASED_AS:
            found[path[0]] = kind
    top = None
    for line in str(reader.schema).splitlines():  # a group's annotation is shown only here
        if named := re.fullmatch(r"  \w+ group field_id=\S+ (.*?)( \(.*\))? \{", line):
            top = named[1]
        if top is not None and re.search(r"\(Variant\(\d+\)\) \{$", line):
            found[top] = "VARIANT"
    with suppress(KeyError, TypeError, ValueError):
        found |= dict.fromkeys(json.loads(reader.metadata.metadata[b"geo"])["columns"], "GEOMETRY")
    return found


def _is_int96(reader: pq.ParquetFile, leaf: int) -> bool:
    return reader.schema.column(leaf).physical_type == "INT96"


def _conform(found: Columns, rows: int, kinds: Mapping[str, pa.DataType], file: _File) -> Columns:
    """One file's arrays, in the types of the whole table."""
    columns = {}
    for name, kind in kinds.items():
        array, wanted = found.get(name), plain_type(kind)
        if array is None and file.keys.get(name) is not None:
            array = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [file.keys[name]])
        if array is None or types.is_null(array.type):
            array = pa.nulls(rows, wanted)
        try:
            fits = plain_type(array.type) == wanted
            columns[name] = array if fits else pc.cast(plain(array), wanted)
        except pa.ArrowException:
            raise InputError(
                f"Column {name!r} of {file.label} does not fit {kind}, which the other files "
                "call for. Rewrite the files with one type, or drop the column."
            ) from None
    return columns


def _unify(ours: pa.DataType, theirs: pa.DataType) -> pa.DataType | None:
    """A type for the values of both, if there is one. Each value is checked as it is cast."""
    if ours == theirs or types.is_null(theirs):
        return ours
    if types.is_null(ours):
        return theirs
    both = f"{ours} {theirs}"
    if ours.num_fields and "dictionary<" in both:  # the cast to one type will decode them
        ours, theirs = plain_type(ours), plain_type(theirs)
    if "decimal" in both and ("float" in both or "double" in both):
        return None
    if is_text(plain_type(ours)) != is_text(plain_type(theirs)):
        return None
    for pair in ((ours, theirs), (plain_type(ours), plain_type(theirs))):
        with suppress(pa.ArrowException):
            schemas = [pa.schema([("column", kind)]) for kind in pair]
            return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    return None
