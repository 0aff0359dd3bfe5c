"""Give every row its class. Where a group is split between classes, the secret picks the rows.

Each row of a split group gets a draw, and those with the lowest give way. A draw is a keyed
function of the row's values, so it owes nothing to the input's order, and a reader without the
secret cannot work it out. Identical rows get a draw each, or they would all give way together.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import input_changed
from kanon_pipeline.core.numeric import Array, occurrence, run_starts, stable_order
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.grouping.group import hasher_of
from kanon_pipeline.rows import fingerprint
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.solvers.problem import Solution

_BUCKET_ROWS = 2**19


@dataclass(frozen=True)
class Assignment:
    """The class of every source row: its group's usual one, unless it is among the `moved`."""

    names: list[str]  # the columns that it reads
    hasher: Hasher
    keys: Array
    usual: Array
    moved: Array  # positions, sorted
    moved_to: Array

    @cached_property
    def index(self) -> fingerprint.Index:
        return fingerprint.Index(self.keys)

    def groups(self, batch: Batch) -> Array:
        group = self.index.find(batch.fingerprints(self.names, self.hasher))
        if group.min() < 0:
            raise input_changed()
        return group

    def __call__(self, batch: Batch) -> Array:
        vector = self.usual[self.groups(batch)]
        span = slice(*np.searchsorted(self.moved, [batch.position, batch.position + batch.rows]))
        vector[self.moved[span] - batch.position] = self.moved_to[span]
        return vector


def assign(
    source: Source, encoding: Encoding, solution: Solution, secret: Secret, engine: Engine
) -> Assignment:
    groups = encoding.groups
    by_group = np.lexsort((solution.rows, solution.group))
    largest = np.r_[run_starts(solution.group[by_group])[1:], len(by_group)][: len(by_group)] - 1
    usual, lesser = solution.vector[by_group[largest]], np.delete(by_group, largest)
    none = np.empty(0, np.int64)
    unmoved = Assignment(list(groups.values), hasher_of(secret), groups.keys, usual, none, none)
    if len(lesser) == 0:
        return unmoved

    quota = np.bincount(solution.group[lesser], solution.rows[lesser], len(usual)).astype(np.int64)
    positions = _draw(source, encoding, unmoved, quota, secret, engine)
    if len(positions) != quota.sum():
        raise input_changed()
    order = np.argsort(positions)
    moved_to = np.repeat(solution.vector[lesser], solution.rows[lesser])
    return replace(unmoved, moved=positions[order], moved_to=moved_to[order])


def _draw(
    source: Source,
    encoding: Encoding,
    rows_of: Assignment,
    quota: Array,
    secret: Secret,
    engine: Engine,
) -> Array:
    """The positions of the quota[g] rows of each group g that give way, by group and draw."""
    keep = encoding.terms.keep
    buckets = np.uint64(encoding.groups.sizes[quota > 0].sum() // _BUCKET_ROWS + 1)

    def scatter(batch: Batch) -> tuple[Array, pa.Table]:
        """Send identical rows to one bucket, but only as many as could be lent to a class."""
        group = rows_of.groups(batch)
        rows = np.flatnonzero(quota[group])
        group, kept = group[rows].astype(np.int32), {n: take(batch.columns[n], rows) for n in keep}
        key = fingerprint.mix(rows_of.keys[group]) + rows_of.hasher.rows(kept, keep, len(rows))
        number, _ = fingerprint.distinct(key)
        repeat = _repeats(number)
        stands_for = np.where(repeat == 0, np.bincount(number)[number], 0).astype(np.int32)
        sent = repeat < quota[group]
        columns = [key, group, stands_for, rows + batch.position]
        return (key[sent] % buckets).astype(np.int64), pa.table(
            [c[sent] for c in columns], [""] * 4
        )

    def gather(bucket: int, table: pa.Table) -> tuple[Array, Array, Array]:
        key, group, stands_for, position = map(np.asarray, table.columns)
        order = np.argsort(key)
        return _leading(
            group[order], _draws(key[order], stands_for[order], secret), position[order], quota
        )

    columns = list(dict.fromkeys([*rows_of.names, *keep]))
    found = engine.shuffle([Scan("Assigning", source, columns, scatter)], gather)
    if not found:
        raise input_changed()
    group, draw, position = map(np.concatenate, zip(*found, strict=True))
    return _leading(group, draw, position, quota)[2]


def _repeats(number: Array) -> Array:
    all_differ = number.max(initial=-1) + 1 == len(number)
    return np.zeros(len(number), np.int64) if all_differ else occurrence(number)


def _draws(key: Array, stands_for: Array, secret: Secret) -> Array:
    """An exponential draw for each row, given their sorted keys.

    Of n identical rows only some are here, and they get the lowest of the n draws. By Rényi's
    representation, the i-th lowest exceeds the one before by a fresh draw over n - i.
    """
    starts = run_starts(key)
    lengths = np.diff(starts, append=len(key))
    repeat = np.arange(len(key)) - np.repeat(starts, lengths)
    copies = np.repeat(np.add.reduceat(stands_for.astype(np.int64), starts), lengths)
    steps = -np.log(secret.uniform("draw", key, repeat)) / (copies - repeat)
    later = np.cumsum(steps * (repeat > 0))
    return np.repeat(steps[starts], lengths) + (later - np.repeat(later[starts], lengths))


def _leading(
    group: Array, draw: Array, position: Array, quota: Array
) -> tuple[Array, Array, Array]:
    """Of each group, its quota of rows with the lowest draws."""
    order = np.argsort(draw)
    order = order[occurrence(group[order]) < quota[group[order]]]
    order = order[stable_order(group[order])]
    return group[order], draw[order], position[order]
