"""A pass before the rewrite, to learn what groups cannot tell.

Above all: where a group is split between classes, which of its rows go where? They are ranked by a
hash of their kept cells, keyed with the whole table. So the choice owes nothing to the input's
order, and a reader of the release cannot work it out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.errors import input_changed
from kanon_pipeline.numeric import Array, run_starts, stable_order
from kanon_pipeline.rows import fingerprint
from kanon_pipeline.rows.arrays import Path, payload, plain
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.groups import ranked, take
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.stages.encode import Encoding


@dataclass(frozen=True)
class Assignment:
    """The class of every source row: its group's usual one, unless it is among the `moved`."""

    names: list[str]
    keys: Array
    usual: Array
    moved: Array  # positions, sorted
    moved_to: Array

    @cached_property
    def index(self) -> pd.Index:
        return fingerprint.lookup(self.keys)

    def groups(self, batch: Batch) -> Array:
        group = self.index.get_indexer(batch.fingerprints(self.names))
        if group.min() < 0:
            raise input_changed()
        return group

    def __call__(self, batch: Batch) -> Array:
        vector = self.usual[self.groups(batch)]
        span = slice(*np.searchsorted(self.moved, [batch.position, batch.position + batch.rows]))
        vector[self.moved[span] - batch.position] = self.moved_to[span]
        return vector


@dataclass(frozen=True)
class Assigned:
    assignment: Assignment
    kept_bytes: int
    categories: dict[Path, pa.Array]  # the values in use, in the order that they are released


@dataclass(frozen=True)
class _Notes:
    """What some batches held."""

    kept_bytes: int
    categories: list[tuple[Path, pa.Array, Array]]  # values in use, and their declared ranks
    split: Array  # with draw and position: the rows that lead their split group so far
    draw: Array
    position: Array


def assign(source: Source, encoding: Encoding, solution: Solution, engine: Engine) -> Assigned:
    groups, keep = encoding.groups, encoding.terms.keep
    by_group = np.lexsort((solution.rows, solution.group))
    largest = np.r_[run_starts(solution.group[by_group])[1:], len(by_group)][: len(by_group)] - 1
    usual, lesser = solution.vector[by_group[largest]], np.delete(by_group, largest)
    split_groups, split_of_share = np.unique(solution.group[lesser], return_inverse=True)
    quota = np.bincount(split_of_share, solution.rows[lesser]).astype(np.int64)
    split_of = np.full(len(groups.keys), -1)
    split_of[split_groups] = np.arange(len(split_groups))

    none = np.empty(0, np.int64)
    unmoved = Assignment(list(groups.values), groups.keys, usual, none, none)
    secret = fingerprint.mix(groups.keys + fingerprint.mix(groups.sizes)).sum()
    exact = [name for name in encoding.spans if name not in encoding.hierarchies]
    shared = _shared_dictionaries(source, keep + exact)
    coded = [name for name in exact if any(path[0] == name for path in shared)]

    def leading(split: Array, draw: Array, position: Array) -> tuple[Array, Array, Array]:
        """Of each split group, the rows with the lowest draws. Rows that tie are identical."""
        order = np.argsort(draw)
        order = order[stable_order(split[order])]
        starts = run_starts(split[order])
        rank = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
        order = order[rank < quota[split[order]]]
        return split[order], draw[order], position[order]

    def step(batch: Batch) -> _Notes:
        categories = []

        def note(path: Path, array: pa.DictionaryArray) -> None:
            if path in shared:
                used = np.asarray(array.indices.drop_null().unique()).astype(np.int64)
                values = plain(array.dictionary).take(used)
                categories.append((path, values, used * array.type.ordered))

        sizes = {name: payload(plain(batch.columns[name], note, (name,))) for name in keep + coded}
        split = split_of[unmoved.groups(batch)]
        rows = np.flatnonzero(split >= 0)
        kept = {name: take(batch.columns[name], rows) for name in keep}
        draw = fingerprint.mix(fingerprint.of_rows(kept, keep, len(rows)), secret)
        leaders = leading(split[rows], draw, rows + batch.position)
        return _Notes(sum(sizes[name] for name in keep), categories, *leaders)

    def merge(parts: list[_Notes]) -> _Notes:
        rows = (
            np.concatenate([getattr(p, f) for p in parts]) for f in ("split", "draw", "position")
        )
        categories = _united([entry for part in parts for entry in part.categories])
        return _Notes(sum(part.kept_bytes for part in parts), categories, *leading(*rows))

    columns = list(dict.fromkeys([*groups.values, *keep]))
    empty = _Notes(0, [], none, none.astype(np.uint64), none)
    notes = engine.fold(Scan("Assigning", source, columns, step), merge, empty)
    if len(notes.position) != quota.sum():
        raise input_changed()
    order = np.argsort(notes.position)
    moved_to = np.repeat(solution.vector[lesser], solution.rows[lesser])
    assignment = replace(unmoved, moved=notes.position[order], moved_to=moved_to[order])
    categories = {path: values for path, values, _ in _united(notes.categories)}
    return Assigned(assignment, notes.kept_bytes, categories)


def _shared_dictionaries(source: Source, names: list[str]) -> set[Path]:
    """Those that all parts must agree on: for their order, or for the width of their index."""
    shared = set()

    def note(path: Path, array: pa.DictionaryArray) -> None:
        if array.type.ordered or array.type.index_type.bit_width < 32:
            shared.add(path)

    for name in names:
        plain(pa.nulls(0, source.type_of(name)), note, (name,))
    return shared


def _united(entries: list[tuple[Path, pa.Array, Array]]) -> list[tuple[Path, pa.Array, Array]]:
    """One entry for each path, sorted by the highest rank that a value was declared at."""
    united = []
    for path in dict.fromkeys(path for path, _, _ in entries):
        ours = [entry for entry in entries if entry[0] == path]
        code, values = ranked(pa.concat_arrays([values for _, values, _ in ours]), str(path[0]))
        rank = np.zeros(len(values), np.int64)
        np.maximum.at(rank, code, np.concatenate([ranks for _, _, ranks in ours]))
        order = np.argsort(rank, kind="stable")
        order = order[np.asarray(pc.is_valid(values))[order]]
        united.append((path, values.take(order), rank[order]))
    return united
