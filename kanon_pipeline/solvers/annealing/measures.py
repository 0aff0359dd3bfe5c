"""Columns of numbers, in which a class shows a range or a mean where it would show a blank."""

from dataclasses import dataclass, replace

import numpy as np

from kanon_pipeline.core.numeric import Array


@dataclass(frozen=True)
class Measures:
    """The arrays are by group and column, and are scaled by the columns' weights.

    A row pays its class's width in each column of ranges: the greatest `high` less the least `low`.
    In each column of means it pays the square of its `value` less the class's mean.

    Each also has a column in the problem, its *flag*, which tells nulls from values. Where a class
    has a blank there, it pays for that instead.
    """

    low: Array
    high: Array
    value: Array
    flags: Array  # for the ranges, and then for the means
    is_null: Array  # in the same order
    # Where information is counted, a group's rows lie from `low` to `high` among all rows in order.
    # A row then pays this much for each bit in log₂(its class's width / its own), by column.
    per_bit: Array | None = None

    @classmethod
    def none(cls, groups: int) -> "Measures":
        nothing = np.empty((groups, 0))
        return cls(nothing, nothing, nothing, np.empty(0, np.int64), nothing.astype(bool))

    @classmethod
    def side_by_side(cls, each: list["Measures"], columns: list[int]) -> "Measures":
        """For problems of so many columns that are put side by side, in the same order."""
        low, high, value = (
            np.hstack([getattr(one, name) for one in each]) for name in ("low", "high", "value")
        )
        firsts = np.cumsum([0, *columns[:-1]])
        flags = np.concatenate([one.flags + first for one, first in zip(each, firsts, strict=True)])
        is_a_mean = np.concatenate([np.arange(len(one.flags)) >= one.low.shape[1] for one in each])
        ranges_first = np.argsort(is_a_mean, kind="stable")
        is_null = np.hstack([one.is_null for one in each])[:, ranges_first]
        bits = [one.per_bit for one in each if one.per_bit is not None]
        per_bit = np.concatenate(bits) if bits else None
        return cls(low, high, value, flags[ranges_first], is_null, per_bit)

    def subset(self, groups: Array) -> "Measures":
        low = self.low[groups]
        high = low if self.high is self.low else self.high[groups]
        return replace(
            self, low=low, high=high, value=self.value[groups], is_null=self.is_null[groups]
        )
