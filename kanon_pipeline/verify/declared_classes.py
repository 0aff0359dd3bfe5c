"""The classes that a release declares, and whether its rows bear them out.

`resolution_vectors.parquet` has one row for each class: its size, what it shows, and which QIs it
marks as suppressed or generalized. `Classes.read` refuses a file that contradicts itself, such as a
suppressed cell that has a value. `check_rows` then reads the data. Each row must show exactly what
its class declares, and each class must have as many rows as it says. Every other check can then go
by the classes alone. Cells are compared by their fingerprints, under a key that is drawn here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import VerificationError, counted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import (
    CLASS_NOTES,
    FROZEN_SINCE,
    GENERALIZED,
    PERSON,
    SIZE,
    SUPPRESSED,
    VECTOR_ID,
    WEIGHT,
)
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher, mix
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Batch, Columns, Source, View
from kanon_pipeline.values.labels.hierarchy_file import is_blank
from kanon_pipeline.verify.checks import Check

BLANK = np.uint64(0)  # in place of a fingerprint
_OWN_TYPES = {
    VECTOR_ID: pa.int64(),
    SIZE: pa.int64(),
    SUPPRESSED: pa.list_(pa.string()),
    GENERALIZED: pa.map_(pa.string(), pa.int64()),
    WEIGHT: pa.float64(),
    FROZEN_SINCE: pa.int64(),
}


@dataclass(frozen=True)
class Classes:
    """By QI and class: a fingerprint of the cell, whether it is hidden, and else its level."""

    terms: Terms
    sizes: Array
    cells: dict[str, Array]
    blank: dict[str, Array]
    level: dict[str, Array]
    hasher: Hasher  # fresh each time
    values: dict[str, pa.Array]  # by the vectors' own columns
    metrics: Metrics
    whole: Classes | None = None  # all of them, where these are only the `live` ones

    @classmethod
    def read(cls, written: Written, terms: Terms) -> Classes:
        qi, table = terms.qi or [], written.vectors
        bookkeeping = [VECTOR_ID, SIZE, SUPPRESSED] + [GENERALIZED] * bool(
            terms.bins or terms.hierarchies
        )
        notes = written.metrics.class_notes
        shown = terms.shown_as(*qi) + notes
        _require(
            bool(qi or written.metrics.person == PERSON) and table.names == bookkeeping + shown,
            "the vectors have the wrong columns",
        )
        _require(
            sorted(written.data.names) == sorted([*shown, *terms.keep, VECTOR_ID])
            and set(terms.sensitive) <= set(terms.keep)
            and (terms.entity not in written.data.names or terms.entity_is_kept),
            "the data's columns are not those that its policy releases",
        )
        kinds = {name: plain_type(table.type_of(name)) for name in table.names}
        expected = [(name, _OWN_TYPES[name]) for name in bookkeeping + notes]
        expected += [(name, written.data.type_of(name)) for name in [*shown, VECTOR_ID]]
        _require(all(kinds[n] == plain_type(kind) for n, kind in expected), "a type has changed")

        batches = list(table.all_batches(table.names))
        column = {
            name: pa.concat_arrays([pa.nulls(0, kind), *(plain(b.columns[name]) for b in batches)])
            for name, kind in kinds.items()
        }
        count = len(column[SIZE])
        _require(not any(column[name].null_count for name in bookkeeping), "the vectors have gaps")
        _require(np.array_equal(column[VECTOR_ID], np.arange(count)), "vector ids are out of order")
        blank, level = _blanks_and_levels(column, terms, written.metrics)
        hasher = Hasher.fresh()
        cells = {name: hasher.rows(column, terms.shown_as(name), count) for name in qi}
        classes = cls(
            terms,
            np.asarray(column[SIZE]),
            cells,
            blank,
            level,
            hasher,
            column,
            written.metrics,
        )
        _require(len(sorted_set(classes.looks(qi))) == count, "a vector is listed twice")
        if notes:
            _require_sound_weights(column)
        return classes

    @cached_property
    def notes(self) -> list[str]:
        """The columns that a reader sees beside the QIs, if the series freezes rows."""
        return [name for name in CLASS_NOTES if name in self.values and name not in self.cells]

    @cached_property
    def live(self) -> Classes:
        """The classes that are not frozen. They come first, so they keep their numbers."""
        count = self.values[FROZEN_SINCE].null_count if self.notes else len(self.sizes)
        if count == len(self.sizes):
            return self
        by_name = {
            field: {name: array[:count] for name, array in getattr(self, field).items()}
            for field in ("cells", "blank", "level", "values")
        }
        return replace(self, sizes=self.sizes[:count], whole=self, **by_name)  # type: ignore[arg-type]

    def figures_of_the_others(self, metrics: Metrics) -> dict[str, int]:
        """What the metrics must say of those that are not live."""
        if self.live is self or metrics.series is None:
            return {"frozen_rows": 0, "departed_rows": 0, "newly_frozen_rows": 0}
        first = len(self.live.sizes)
        sizes = self.sizes[first:]
        weight, since = (np.asarray(self.values[name][first:]) for name in CLASS_NOTES)
        return {
            "frozen_rows": int(sizes.sum()),
            "departed_rows": round(sizes @ (1 - weight)),
            "newly_frozen_rows": int(sizes[since >= metrics.series.release].sum()),
        }

    def marked(self, name: str) -> Array:
        """Each class's cell as a reader can tell it apart: by value, level and suppression."""
        return np.where(self.blank[name], BLANK, at_level(self.cells[name], self.level[name]))

    def looks(self, names: list[str]) -> Array:
        """Equal for the classes that cannot be told apart in these columns."""
        cells = (mix(self.marked(name), j) for j, name in enumerate(set(names)))
        return sum(cells, self.hasher.rows(self.values, self.notes, len(self.sizes)))

    def checksum(self, vector: Array, batch: Batch) -> int:
        """Of the live rows' kept cells, each with its class. Sums are compared modulo 2^64."""
        words = mix(mix(vector, self.hasher.key) + batch.fingerprints(self.terms.keep, self.hasher))
        return int(words.sum(where=vector < len(self.live.sizes)))


def _blanks_and_levels(
    column: Columns, terms: Terms, metrics: Metrics
) -> tuple[dict[str, Array], dict[str, Array]]:
    """By QI and class, as the vectors mark them. The marks must fit the cells."""
    qi, count = terms.qi or [], len(column[SIZE])

    def by_qi(lists: pa.Array, names: pa.Array, values: Array | int) -> dict[str, Array]:
        j = pc.index_in(names, pa.array(qi, names.type))
        _require(j.null_count == 0, "a column that is no quasi-identifier is marked")
        marked = np.zeros((len(qi), count), np.int8)
        marked[np.asarray(j), np.asarray(pc.list_parent_indices(lists))] = values
        return dict(zip(qi, marked, strict=True))

    listed = by_qi(column[SUPPRESSED], column[SUPPRESSED].flatten(), 1)
    blank = {name: marked > 0 for name, marked in listed.items()}
    level = {name: np.zeros(count, np.int8) for name in qi}
    if terms.bins or terms.hierarchies:
        names, steps = column[GENERALIZED].flatten().flatten()
        level = by_qi(column[GENERALIZED], names, np.asarray(steps.fill_null(0)))
    for name in qi:
        has_value = np.any([np.asarray(column[n].is_valid()) for n in terms.shown_as(name)], 0)
        _require(not (has_value & blank[name]).any(), f"a suppressed cell of {name!r} has a value")
        coarsened, steps = level[name] != 0, metrics.levels.get(name, 1)
        _require(
            bool(np.all((level[name] >= 0) & (level[name] < steps)))
            and not (coarsened & blank[name]).any(),
            f"{name!r} is marked with a level that it cannot have",
        )
        if coarsened.any() and metrics.format_version > 1:
            labels = column[name].filter(coarsened).unique().to_pylist()
            uncounted = any(label is None or is_blank(str(label)) for label in labels)
            _require(not uncounted, f"a label of {name!r} is a blank that is not counted")
    return blank, level


def _require_sound_weights(column: Columns) -> None:
    """A frozen class's weight is the share of its rows that are still in the source."""
    weight, is_live = np.asarray(column[WEIGHT]), np.asarray(column[FROZEN_SINCE].is_null())
    _require(bool(np.all(np.diff(is_live * 1) <= 0)), "a frozen class is before a live one")
    there = weight * np.asarray(column[SIZE])
    is_share = (weight > 0) & (weight <= 1) & np.isclose(there, np.rint(there), 0, 1e-6)
    _require(bool(np.where(is_live, weight == 1, is_share).all()), "a weight is wrong")


class LiveRows(View):
    """A release's rows without the frozen ones."""

    def __init__(self, data: Source, classes: Classes) -> None:
        super().__init__(data)
        self._classes, self.rows = len(classes.live.sizes), int(classes.live.sizes.sum())

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        for batch in self.inner.batches(chunk, list(dict.fromkeys([*names, VECTOR_ID]))):
            live = np.flatnonzero(np.asarray(batch.columns[VECTOR_ID]) < self._classes)
            yield {name: take(batch.columns[name], live) for name in names}


def at_level(cells: Array, level: Array | int) -> Array:
    return cells + np.asarray(level).astype(np.uint64)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise VerificationError(f"Verification failed: {fault}. Do not publish this release.")


def check_rows(data: Source, classes: Classes, engine: Engine) -> tuple[Check, int]:
    """Every row shows its vector, and every class has its size. Also gives the rows' checksum."""
    qi, count = classes.terms.shown_as(*classes.cells), len(classes.sizes)
    qi += classes.notes
    marks = classes.hasher.rows(classes.values, classes.notes, count)
    expected = np.r_[sum(classes.cells.values(), marks), BLANK]

    def step(batch: Batch) -> tuple[Array, int]:
        vector = np.asarray(batch.columns[VECTOR_ID].fill_null(-1))
        vector = np.where((vector >= 0) & (vector < count), vector, count)
        vector[batch.fingerprints(qi, classes.hasher) != expected[vector]] = count
        return np.bincount(vector, minlength=count + 1), classes.checksum(vector, batch)

    def merge(pieces: list[tuple[Array, int]]) -> tuple[Array, int]:
        return np.sum([sizes for sizes, _ in pieces], axis=0), sum(total for _, total in pieces)

    scan = Scan("Verifying", data, data.names, step)
    sizes, checksum = engine.fold(scan, merge, (np.zeros(count + 1, np.int64), 0))
    fault = ""
    if sizes[-1]:
        fault = f"{counted(sizes[-1], 'row')} unlike the vector of their class"
    elif wrong := np.count_nonzero(sizes[:-1] != classes.sizes):
        fault = f"rows were lost from or added to {counted(wrong, 'class', 'classes')}"
    detail = fault or f"{counted(sizes.sum(), 'row')}, each identical to its class's vector"
    return Check("rows", not fault, detail), checksum


def notes_in(table: Source) -> list[str]:
    """The columns of a plain table that are a class's notes, as in an export of frozen rows."""
    return [name for name in CLASS_NOTES if name in table.names and FROZEN_SINCE in table.names]
