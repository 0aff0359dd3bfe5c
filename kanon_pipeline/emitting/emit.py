"""Write out the resolution vectors, and every row under its vector.

A row's QI cells are copied from its vector and never from the source, so a suppressed value has
no way into the output. Rows are sorted by class, then by a hash of their kept cells.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, stable_order
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.grouping.kept import Kept
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import CLASS_NOTES, GENERALIZED, SIZE, VECTOR_ID
from kanon_pipeline.release.annex import marks_of
from kanon_pipeline.rows import fingerprint
from kanon_pipeline.rows.arrays import Path, payload, plain, plain_type, restore, whole
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import FIXED, Hasher
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Batch, Columns, Source
from kanon_pipeline.solvers.problem import Solution

Sink = Callable[[int, Iterator[pa.Table]], None]  # takes a part's number and its row groups


class Views(NamedTuple):
    """What each class shows, as values. The solvers know classes only by their codes."""

    cells: Columns  # by released column, in the plain form; a blank is a null
    levels: dict[str, Array]  # by QI; one past its coarsest level is a blank
    sizes: Array

    @classmethod
    def of(cls, encoding: Encoding, solution: Solution) -> "Views":
        cells = Columns()
        for column in encoding.columns.values():
            cells |= column.cells(solution)
        return cls(cells, encoding.levels(solution), solution.class_sizes)

    def followed_by(self, more: "Views") -> "Views":
        return Views(
            {name: pa.concat_arrays([self.cells[name], more.cells[name]]) for name in self.cells},
            {name: np.r_[self.levels[name], more.levels[name]] for name in self.levels},
            np.r_[self.sizes, more.sizes],
        )


class RowClasses(Protocol):
    """Gives the class of each row of a batch."""

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""

    def __call__(self, batch: Batch) -> Array: ...


class Placement(NamedTuple):
    """The rows to release, the class of each, and what those classes show."""

    rows: Source
    classes: RowClasses
    kept: Kept
    vectors: pa.Table
    carried: Source | None = None  # more rows, from the memory: each has its kept cells and class


PART_ROWS, PART_BYTES = 2**21, 2**26  # a part is sorted in memory: bytes are of kept cells
ROW_GROUP_ROWS, ROW_GROUP_BYTES = 2**19, 2**25


def resolution_vectors(source: Source, encoding: Encoding, views: Views, kept: Kept) -> pa.Table:
    shown, count = dict(views.cells), len(views.sizes)
    for name, column in encoding.columns.items():
        retype = partial(_as_released, source.type_of(name), name, kept.categories)
        shown |= column.as_released(shown, retype)
    levels = {
        name: np.where(views.levels[name] == len(span), -1, views.levels[name])
        for name, span in encoding.spans.items()
    }
    marks = marks_of(levels, count)
    if not encoding.hierarchies:
        del marks[GENERALIZED]
    return pa.table({VECTOR_ID: np.arange(count), SIZE: views.sizes} | marks | shown)


def _as_released(
    kind: pa.DataType, name: str, categories: dict[Path, pa.Array], values: pa.Array
) -> pa.Array:
    """A column back in the source's type, with only those categories that rows still show."""
    in_use = {}

    def note(path: Path, array: pa.DictionaryArray) -> None:
        if path in categories:
            in_use[path] = categories[path].take(array.indices.drop_null().unique().sort())

    released = restore(values, kind, categories, (name,))
    if not any(path[0] == name for path in categories):
        return released
    plain(released, note, (name,))
    return restore(values, kind, in_use, (name,))


def emit_rows(placement: Placement, terms: Terms, engine: Engine, sink: Sink) -> None:
    """Hand the rows to `sink` in one part or more."""
    source, assignment, inspected, vectors, carried = placement
    sizes = np.asarray(vectors[SIZE])
    starts, rows = np.cumsum(sizes) - sizes, int(sizes.sum())
    qi, keep = terms.shown_as(*terms.qi or []), terms.keep
    names = terms.shown_as(*(name for name in source.names if name not in terms.drop))
    if carried is not None:
        qi, names = [*qi, *CLASS_NOTES], [*names, *CLASS_NOTES]
    kinds = {name: source.type_of(name) for name in keep}
    kept_width = inspected.bytes / max(1, rows)
    width = kept_width + sum(payload(whole(vectors[name])) for name in qi) / max(1, len(sizes))
    part_rows = int(np.clip(PART_BYTES / (1 + kept_width), 1, PART_ROWS))
    group_rows = int(np.clip(ROW_GROUP_BYTES / (1 + width), 1, ROW_GROUP_ROWS))

    hasher = Hasher.fresh()

    def scatter(classes: Callable[[Batch], Array], batch: Batch) -> tuple[Array, pa.Table]:
        """Identical rows travel as one, so no part is too large to sort."""
        vector, kept = classes(batch), batch.fingerprints(keep, FIXED)
        number, example = fingerprint.distinct(fingerprint.mix(vector) + kept)
        if len(example) < batch.rows:  # some look identical: ask a hasher that cannot be fooled
            surely = batch.fingerprints(keep, hasher)
            number, example = fingerprint.distinct(fingerprint.mix(vector) + surely)
        vector, kept = vector[example], kept[example]
        place = starts[vector] + (kept / 2**64 * sizes[vector]).astype(np.int64)
        cells = [take(batch.columns[name], example) for name in keep]
        arrays = [vector.astype(np.int32), kept, np.bincount(number).astype(np.int32), *cells]
        return np.minimum(place, rows - 1) // part_rows, pa.table(arrays, [""] * len(arrays))

    def assemble(vector: Array, cells: dict[str, pa.Array]) -> pa.Table:
        columns = {n: restore(cells[n], kinds[n], inspected.categories, (n,)) for n in keep}
        columns |= {name: vectors[name].take(vector) for name in qi}
        columns[VECTOR_ID] = vector.astype(np.int64)
        return pa.table(columns).select([*names, VECTOR_ID])

    def row_groups(table: pa.Table) -> Iterator[pa.Table]:
        vector, kept, count = (np.asarray(column) for column in table.columns[:3])
        cells = {name: table.column(j).combine_chunks() for j, name in enumerate(keep, 3)}
        order = np.argsort(kept)
        order = order[stable_order(vector[order])]
        ends = np.cumsum(count[order], dtype=np.int64)
        for start in range(0, int(ends[-1]), group_rows):
            at = np.arange(start, min(start + group_rows, ends[-1]))
            at = order[at if ends[-1] == len(ends) else np.searchsorted(ends, at, "right")]
            yield assemble(vector[at], {name: cells[name].take(at) for name in keep})

    if rows == 0:
        nothing = {name: pa.nulls(0, plain_type(kinds[name])) for name in keep}
        sink(0, iter([assemble(np.empty(0, np.int64), nothing)]))
        return
    columns = list(dict.fromkeys([*assignment.names, *keep]))
    scans = [Scan("Rewriting", source, columns, partial(scatter, assignment))]
    if carried is not None:
        scans.append(Scan("Rewriting", carried, carried.names, partial(scatter, own_class)))
    engine.shuffle(scans, lambda part, table: sink(part, row_groups(table)))


def own_class(batch: Batch) -> Array:
    return np.asarray(batch.columns[VECTOR_ID])
