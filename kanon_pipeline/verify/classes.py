"""The classes that a release declares, and whether its rows and metrics bear them out."""

from __future__ import annotations

import math
import secrets
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.errors import VerificationError, counted, quoted
from kanon_pipeline.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import GENERALIZED, SIZE, SUPPRESSED, VECTOR_ID
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import mix, of_cells
from kanon_pipeline.rows.source import Batch, Source

STAR = np.uint64(0)  # in place of a fingerprint
_OWN_TYPES = {
    VECTOR_ID: pa.int64(),
    SIZE: pa.int64(),
    SUPPRESSED: pa.list_(pa.string()),
    GENERALIZED: pa.map_(pa.string(), pa.int64()),
}


@dataclass(frozen=True)
class Check:
    name: str
    holds: bool | None  # None where it could not be checked
    detail: str


@dataclass(frozen=True)
class Classes:
    """By QI and class: a fingerprint of the cell, whether it is hidden, and else its level."""

    terms: Terms
    sizes: Array
    cells: dict[str, Array]
    hidden: dict[str, Array]
    level: dict[str, Array]
    salt: int  # for checksums, fresh each time

    @classmethod
    def read(cls, written: Written, terms: Terms) -> Classes:
        qi, table = terms.qi or [], written.vectors
        own = [VECTOR_ID, SIZE, SUPPRESSED] + [GENERALIZED] * bool(terms.bins or terms.hierarchies)
        _require(bool(qi) and table.names == own + qi, "the vectors have the wrong columns")
        _require(
            sorted(written.data.names) == sorted([*qi, *terms.keep, VECTOR_ID])
            and set(terms.sensitive) <= set(terms.keep)
            and terms.entity not in written.data.names,
            "the data's columns are not those that its policy releases",
        )
        kinds = {name: plain_type(table.type_of(name)) for name in table.names}
        expected = [(name, _OWN_TYPES[name]) for name in own]
        expected += [(name, written.data.type_of(name)) for name in [*qi, VECTOR_ID]]
        _require(all(kinds[n] == plain_type(kind) for n, kind in expected), "a type has changed")

        batches = list(table.all_batches(table.names))
        column = {
            name: pa.concat_arrays([pa.nulls(0, kind), *(plain(b.columns[name]) for b in batches)])
            for name, kind in kinds.items()
        }
        count = len(column[SIZE])
        _require(not any(column[name].null_count for name in own), "the vectors have gaps")
        _require(np.array_equal(column[VECTOR_ID], np.arange(count)), "vector ids are out of order")

        def marks(lists: pa.Array, names: pa.Array, values: Array | int) -> dict[str, Array]:
            j = pc.index_in(names, pa.array(qi, names.type))
            _require(j.null_count == 0, "a column that is no quasi-identifier is marked")
            marked = np.zeros((len(qi), count), np.int8)
            marked[np.asarray(j), np.asarray(pc.list_parent_indices(lists))] = values
            return dict(zip(qi, marked, strict=True))

        starred = marks(column[SUPPRESSED], column[SUPPRESSED].flatten(), 1)
        hidden = {name: marked > 0 for name, marked in starred.items()}
        level = {name: np.zeros(count, np.int8) for name in qi}
        if GENERALIZED in own:
            names, steps = column[GENERALIZED].flatten().flatten()
            level = marks(column[GENERALIZED], names, np.asarray(steps.fill_null(0)))
        for name in qi:
            shown = np.asarray(column[name].is_valid())
            _require(not (shown & hidden[name]).any(), f"a suppressed cell of {name!r} has a value")
        cells = {name: of_cells(column[name], name) for name in qi}
        classes = cls(terms, np.asarray(column[SIZE]), cells, hidden, level, secrets.randbits(64))
        _require(len(np.unique(classes.looks(qi))) == count, "a vector is listed twice")
        return classes

    def marked(self, name: str) -> Array:
        """Each class's cell as a reader can tell it apart: by value, level and suppression."""
        return np.where(self.hidden[name], STAR, at_level(self.cells[name], self.level[name]))

    def looks(self, names: list[str]) -> Array:
        """Equal for the classes that cannot be told apart in these columns."""
        return np.sum([mix(self.marked(name), j) for j, name in enumerate(set(names))], axis=0)

    def checksum(self, vector: Array, batch: Batch) -> int:
        """Of the kept cells, with the class of each row. Sums are compared modulo 2^64."""
        return int(mix(mix(vector, self.salt) + batch.fingerprints(self.terms.keep)).sum())


def at_level(cells: Array, level: Array | int) -> Array:
    return cells + np.asarray(level).astype(np.uint64)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise VerificationError(f"Verification failed: {fault}. Do not publish this release.")


def check_rows(data: Source, classes: Classes, engine: Engine) -> tuple[Check, int]:
    """Every row shows its vector, and every class has its size. Also gives the rows' checksum."""
    qi, count = list(classes.cells), len(classes.sizes)
    expected = np.r_[np.sum(list(classes.cells.values()), axis=0), STAR]

    def step(batch: Batch) -> tuple[Array, int]:
        vector = np.asarray(batch.columns[VECTOR_ID].fill_null(-1))
        vector = np.where((vector >= 0) & (vector < count), vector, count)
        vector[batch.fingerprints(qi) != expected[vector]] = count
        return np.bincount(vector, minlength=count + 1), classes.checksum(vector, batch)

    def merge(parts: list[tuple[Array, int]]) -> tuple[Array, int]:
        return np.sum([sizes for sizes, _ in parts], axis=0), sum(total for _, total in parts)

    scan = Scan("Verifying", data, data.names, step)
    sizes, checksum = engine.fold(scan, merge, (np.zeros(count + 1, np.int64), 0))
    fault = ""
    if sizes[-1]:
        fault = f"{counted(sizes[-1], 'row')} unlike the vector of their class"
    elif wrong := np.count_nonzero(sizes[:-1] != classes.sizes):
        fault = f"rows were lost from or added to {counted(wrong, 'class', 'classes')}"
    detail = fault or f"{counted(sizes.sum(), 'row')}, each identical to its class's vector"
    return Check("rows", not fault, detail), checksum


def check_metrics(metrics: Metrics, classes: Classes) -> Check:
    terms, sizes, hidden = classes.terms, classes.sizes, np.array(list(classes.hidden.values()))
    by_column = {name: int(sizes[blank].sum()) for name, blank in classes.hidden.items()}
    coarsened = {name: int(sizes[classes.level[name] > 0].sum()) for name in classes.level}
    cells, rows = sum(by_column.values()), int(sizes.sum())
    cost = sum(terms.weight(name) * count for name, count in by_column.items())
    for name, levels in metrics.levels.items():
        steps = int(sizes @ classes.level[name]) if name in classes.level else 0
        cost += terms.weight(name) * steps / max(1, levels)
    counted_again = {
        "k": metrics.policy["k"],
        "qi": terms.qi,
        "m": len(hidden),
        "rows": rows,
        "vectors": len(sizes),
        "achieved_k": int(sizes.min()) if len(sizes) else 0,
        "suppressed_cells": cells,
        "suppressed_by_column": by_column,
        "generalized_by_column": {name: coarsened.get(name) for name in metrics.levels},
        "rows_affected": int(sizes[hidden.any(axis=0)].sum()),
        "rows_fully_suppressed": int(sizes[hidden.all(axis=0)].sum()),
        "optimal": metrics.lower_bound == metrics.cost,
    }
    measured = {
        "cost": cost,
        "suppression_rate": cells / max(1, rows * len(hidden)),
        "gap": (metrics.cost - metrics.lower_bound) / (metrics.cost or 1),
        "lower_bound": min(max(0, metrics.lower_bound), metrics.cost),
        "cells_lower_bound": min(metrics.cells_lower_bound, cells),
    }
    wrong = [name for name, value in counted_again.items() if getattr(metrics, name) != value]
    wrong += [
        name
        for name, value in measured.items()
        if not math.isclose(getattr(metrics, name), value, rel_tol=1e-12, abs_tol=1e-9)
    ]
    return Check("metrics", not wrong, f"wrong {quoted(wrong)}" if wrong else "counted again")
