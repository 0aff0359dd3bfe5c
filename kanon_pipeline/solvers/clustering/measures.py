"""Columns of numbers, in which a class shows a range or a mean where it would show a star."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.solvers.problem import Problem


@dataclass(frozen=True)
class Measures:
    """The arrays are by group and column, and are scaled by the columns' weights.

    A row pays its class's width in each column of ranges: the greatest `high` less the least `low`.
    In each column of means it pays the square of its `value` less the class's mean.

    Each also has a column in the problem, its *flag*, which tells nulls from values. Where a class
    has a star there, it pays for that instead.
    """

    low: Array
    high: Array
    value: Array
    flags: Array  # for the ranges, and then for the means
    is_null: Array  # in the same order
    # Where information is counted, a group's rows lie from `low` to `high` among all rows in order.
    # A row then pays this much for each bit in log₂(its class's width / its own), by column.
    per_bit: Array | None = None

    def subset(self, groups: Array) -> "Measures":
        low = self.low[groups]
        high = low if self.high is self.low else self.high[groups]
        return replace(
            self, low=low, high=high, value=self.value[groups], is_null=self.is_null[groups]
        )


class Boxes(NamedTuple):
    """All that the cost of some classes depends on."""

    load: Array
    vectors: Array
    low: Array
    high: Array
    sums: Array

    @classmethod
    def of(cls, problem: Problem, measures: Measures, label: Array) -> "Boxes":
        """For classes of whole groups, numbered from 0."""
        order = np.argsort(label, kind="stable")
        starts, sizes = run_starts(label[order]), problem.sizes[order]
        return cls(
            np.add.reduceat(sizes, starts),
            problem.agreed(order, starts),
            np.minimum.reduceat(measures.low[order], starts),
            np.maximum.reduceat(measures.high[order], starts),
            np.add.reduceat(measures.value[order] * sizes[:, None], starts),
        )

    def merging_costs(
        self, problem: Problem, measures: Measures, ours: Array, theirs: Array
    ) -> Array:
        """About what it adds to merge each pair. Stars count at their usual cost."""

        def per_row(vectors: Array, low: Array, high: Array) -> Array:
            widths = (
                high - low if measures.per_bit is None else np.log2(high - low) * measures.per_bit
            )
            return (vectors < 0) @ problem.weights + widths.sum(axis=1)

        own, a, b = per_row(self.vectors, self.low, self.high), self.load[ours], self.load[theirs]
        meet = np.where(self.vectors[ours] == self.vectors[theirs], self.vectors[ours], -1)
        low = np.minimum(self.low[ours], self.low[theirs])
        high = np.maximum(self.high[ours], self.high[theirs])
        apart = self.sums[ours] / a[:, None] - self.sums[theirs] / b[:, None]
        by_ward = a / (a + b) * b * (apart**2).sum(axis=1)
        return per_row(meet, low, high) * (a + b) - own[ours] * a - own[theirs] * b + by_ward
