"""Which classes' ranges hold which source rows."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.verify.declared_classes import Classes

_AT_ONCE = 1_000  # classes, since a long and thin one has many rows near it


@dataclass(frozen=True)
class Boxes:
    """Values as their ranks among all that the source and the release have. A null is -1.

    A blank holds every value, and a range that is null holds only nulls.
    """

    point: Array  # by group and range
    low: Array  # by class and range
    high: Array

    @classmethod
    def of(cls, groups: Groups, classes: Classes, names: list[str]) -> "Boxes":
        terms, count = classes.terms, len(classes.sizes)
        ranks = np.empty((len(groups.keys) + 2 * count, len(names)), np.int64)
        for j, name in enumerate(names):
            ends = (classes.values[end] for end in terms.shown_as(name))
            values = pa.concat_arrays([groups.values[name], *ends])
            rank = np.asarray(
                pc.rank(
                    values.view(pa.int64()) if pa.types.is_duration(values.type) else values,
                    tiebreaker="dense",
                )
            )
            ranks[:, j] = np.where(np.asarray(values.is_null()), -1, rank.astype(np.int64))
        point, low, high = np.split(ranks, [len(groups.keys), len(groups.keys) + count])
        for j, name in enumerate(names):
            high[classes.blank[name], j] = ranks[:, j].max(initial=0)
        return cls(point, low, high)

    def holds(self, group: Array, vector: Array) -> Array:
        point = self.point[group]
        return np.logical_and.reduce((self.low[vector] <= point) & (point <= self.high[vector]), 1)

    def matches(
        self, group: Array, key: Array, vector: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """The pairs of positions where a class holds a group, and wants that group's key."""
        from scipy.spatial import KDTree

        if not len(group):
            return group, group
        apart = 4.0 * (max(self.point.max(initial=0), self.high.max(initial=0)) + 2)
        tree = KDTree(np.c_[key * apart, self.point[group]])
        low = self.low[vector]
        high = self.high[vector]
        centre = np.c_[wanted * apart, (low + high) / 2]
        radius = (high - low).max(axis=1, initial=0) / 2
        pairs = [(group[:0], group[:0])]
        for start in range(0, len(vector), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            near = tree.query_ball_point(centre[some], radius[some] + 0.25, p=np.inf)
            ours = np.fromiter(chain.from_iterable(near), np.int64)
            theirs = start + np.repeat(np.arange(len(near)), list(map(len, near)))
            inside = self.holds(group[ours], vector[theirs])
            pairs.append((ours[inside], theirs[inside]))
        ours, theirs = map(np.concatenate, zip(*pairs, strict=True))
        return ours, theirs
