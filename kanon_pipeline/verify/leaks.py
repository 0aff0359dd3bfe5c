"""What files tell beyond their cells: by dictionaries, statistics, metadata and the rows' order."""

from collections.abc import Iterator
from itertools import groupby, product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kanon_pipeline.core.errors import quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import is_bytes, leaf_arrays, plain
from kanon_pipeline.rows.engine import Engine, Scan, chained
from kanon_pipeline.rows.fingerprint import FIXED
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.sources.typed_cells import as_text
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify.checks import Check
from kanon_pipeline.verify.declared_classes import Classes

Value = tuple[tuple[str, ...], Any]  # the path of a column's leaf, and a value
Stretch = tuple[int, bool, Array, Array]  # its position, whether it is in order, and its two ends


def check(files: list[Location], engine: Engine) -> Check:
    if annotated := [file.name for file in files if _has_metadata(file)]:
        return Check("leftovers", False, f"{quoted(annotated)} carries metadata from elsewhere")
    spare: set[Value] = set().union(*engine.map(_spare, files))
    if spare:  # parts may share a dictionary, so look for a row that shows each value
        wanted = frozenset(spare)
        spare.difference_update(*engine.map(lambda file: _shown(file, wanted), files))
    if spare:
        columns = quoted(sorted({path[0] for path, _ in spare}))
        return Check(
            "leftovers", False, f"a dictionary or statistic of {columns} has a hidden value"
        )
    return Check("leftovers", True, "dictionaries, statistics and metadata show nothing more")


def check_codebook(written: Written, engine: Engine) -> Iterator[Check]:
    if (codebook := written.codebook) is None:
        return
    hiding = [name for name in codebook.root if name not in written.data.names]
    for name, variable in codebook.root.items():
        described = {entry.cell for entry in variable.values} | {
            text for entry in variable.within for text in (entry.cell, *entry.labels)
        }
        if described and name not in hiding:
            shown = count_groups(written.data, [name], engine).values[name].to_pylist()
            named = (total.value for total in written.totals or () if total.column == name)
            if described - {None, *map(as_text, shown), *named}:
                hiding.append(name)
    fault = f"it describes what no row shows of {quoted(hiding)}"
    yield Check(
        "codebook", not hiding, fault if hiding else "it has only values that are published"
    )


def _has_metadata(file: Location) -> bool:
    def keys(fields: Any) -> Iterator[bytes]:
        for field in fields:
            yield from field.metadata or ()
            yield from keys(field.type.field(i) for i in range(field.type.num_fields))

    with file.arrow() as stream:
        reader = pq.ParquetFile(stream)
        schema = reader.schema_arrow
        found = [*(reader.metadata.metadata or ()), *(schema.metadata or ()), *keys(schema)]
    harmless = (b"ARROW:schema", b"ARROW:extension:", b"PARQUET:field_id")
    return not all(key.startswith(harmless) for key in found)


def _chunks(file: Location) -> Iterator[tuple[tuple[str, ...], Any, pa.Array]]:
    """Each leaf of each row group: its path, statistics and values, with its stored dictionary."""
    with file.arrow() as stream:
        meta = pq.read_metadata(stream)
        leaves = range(meta.num_columns)
        coded = [i for i in leaves if meta.schema.column(i).physical_type == "BYTE_ARRAY"]
        reader = pq.ParquetFile(stream, metadata=meta, read_dictionary=coded).reader
        paths = [tuple(path) for path in reader.column_paths]
        columns = [list(of_column) for _, of_column in groupby(leaves, lambda leaf: paths[leaf][0])]
        for group, of_column in product(range(meta.num_row_groups), columns):
            for chunk in (
                reader.read_row_group(group, of_column, use_threads=False).column(0).chunks
            ):
                for leaf, array in zip(of_column, leaf_arrays(chunk), strict=True):
                    yield paths[leaf], meta.row_group(group).column(leaf).statistics, array


def _split(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The values that rows show, and those that only the dictionary has. Text is given as bytes."""
    if not pa.types.is_dictionary(array.type):
        return _raw(array), _raw(array[:0])
    used = np.zeros(len(array.dictionary), bool)
    used[np.asarray(array.indices.drop_null())] = True
    entries = _raw(array.dictionary)
    return entries.filter(used), entries.filter(~used)


def _raw(array: pa.Array) -> pa.Array:
    return plain(array).cast(pa.large_binary()) if is_bytes(array.type) else array


def _spare(file: Location) -> set[Value]:
    spare: set[Value] = set()
    for path, statistics, array in _chunks(file):
        shown, unused = _split(array)
        values = unused.to_pylist()
        if statistics is not None and statistics.has_min_max:
            if is_bytes(shown.type):
                values += [statistics.min_raw, statistics.max_raw]
            elif pa.types.is_integer(shown.type) or shown.type in (pa.float32(), pa.float64()):
                values += [statistics.min, statistics.max]
        if values:
            spare |= {(path, value) for value in set(values) - _among(values, shown)}
    return spare


def _shown(file: Location, wanted: frozenset[Value]) -> set[Value]:
    found: set[Value] = set()
    for path, _, array in _chunks(file):
        if values := [value for where, value in wanted if where == path]:
            found |= {(path, value) for value in _among(values, _split(array)[0])}
    return found


def _among(values: list[Any], array: pa.Array) -> set[Any]:
    if len(values) <= 2:  # as for statistics; `equal` also takes -0.0 for 0.0, as they do
        return {v for v in values if pc.any(pc.equal(array, pa.scalar(v, array.type))).as_py()}
    return set(array.filter(pc.is_in(array, pa.array(values, array.type))).to_pylist())


def check_order(data: Source, classes: Classes, engine: Engine) -> Check:
    """By class, and then by a hash of the kept cells. Format 1 had another hash."""
    keep = classes.terms.keep if classes.metrics.format_version > 1 else []

    def step(batch: Batch) -> list[Stretch]:
        vector, kept = np.asarray(batch.columns[VECTOR_ID]), batch.fingerprints(keep, FIXED)
        return [(batch.position, _ascends(vector, kept), vector[[0, -1]], kept[[0, -1]])]

    scan = Scan("Verifying", data, [VECTOR_ID, *keep], step)
    stretches: list[Stretch] = engine.fold(scan, chained, [])
    stretches.sort(key=lambda stretch: stretch[0])
    holds = all(stretch[1] for stretch in stretches)
    if holds and stretches:
        _, _, vectors, hashes = zip(*stretches, strict=True)
        holds = _ascends(np.concatenate(vectors), np.concatenate(hashes))
    fault = "the rows are not as the run sorted them, so their order may tell where each was"
    return Check("order", holds, "it follows from the released cells alone" if holds else fault)


def _ascends(vector: Array, kept: Array) -> bool:
    step = np.diff(vector)
    return bool(np.all((step > 0) | ((step == 0) & (kept[1:] >= kept[:-1]))))
