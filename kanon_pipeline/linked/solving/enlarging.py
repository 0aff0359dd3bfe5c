"""Merge a table's classes for as long as the tables below gain more than this one loses.

What the rows below a class will cost depends mostly on how many they are, since each has the others
to hide among. A `Curve` gives that cost. Pairs of classes are merged in rounds, best gain first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, run_starts, stable_order
from kanon_pipeline.solvers.clustering.forming import Formed

_ROUNDS = 80
_PAIRS, _LEAST_WINDOW = 300_000, 8  # that a round compares; and for each class at least


@dataclass(frozen=True)
class Curve:
    """Measured on random classes with so many rows below: what each of those rows cost."""

    rows: Array
    each: Array
    later: float = 0  # in a series: the rows that each release will bring below one of the class
    releases: int = 0  # that are still to come

    def __call__(self, below: Array, members: Array) -> Array:
        """The rows of each release can only hide among themselves."""
        return self._of(below) + self.releases * self._of(self.later * members)

    def _of(self, rows: Array) -> Array:
        """Beyond the last point, it goes on falling as a power of the rows."""
        x, y = np.log(self.rows), np.log(np.minimum.accumulate(self.each) + 1e-9)
        slope = (y[-1] - y[-3:][0]) / (x[-1] - x[-3:][0] or 1)
        at = np.log(np.maximum(rows, 1))
        return rows * np.exp(np.interp(at, x, y) + slope * np.maximum(at - x[-1], 0))


class _Boxes(NamedTuple):
    """By class."""

    stratum: Array
    vector: Array
    low: Array
    high: Array
    rows: Array
    below: Array
    worth: Array  # by column: what a blank costs all of its rows
    sums: Array  # by mean

    def take(self, chosen: Array) -> "_Boxes":
        return _Boxes(*(array[chosen] for array in self))

    def merged(self, other: "_Boxes") -> "_Boxes":
        return _Boxes(
            self.stratum,
            np.where(self.vector == other.vector, self.vector, -1),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            *(ours + theirs for ours, theirs in zip(self[4:], other[4:], strict=True)),
        )

    def cost(self, curve: Curve, per_bit: Array | None) -> Array:
        """Up to a sum over the rows that no merge changes."""
        width = self.high - self.low
        ranges = width.sum(axis=1) if per_bit is None else np.log2(width) @ per_bit
        blanks = np.einsum("ij,ij->i", self.worth, self.vector < 0)
        means = -(self.sums**2).sum(axis=1) / self.rows
        return blanks + self.rows * ranges + means + curve(self.below, self.rows)


def enlarged(formed: Formed, stratum: Array, below: Array, curve: Curve) -> tuple[Array, float]:
    """By item, its class afterwards; and their cost, with that of the rows `below` each item."""
    boxes, label, per_bit = _boxes(formed, stratum, below), formed.label, formed.measures.per_bit
    for turn in range(_ROUNDS):
        cost, (one, other) = boxes.cost(curve, per_bit), _pairs(boxes, turn)
        gain = (
            cost[one] + cost[other] - boxes.take(one).merged(boxes.take(other)).cost(curve, per_bit)
        )
        # By row, or the largest classes would always come first.
        merit = gain / np.minimum(boxes.rows[one], boxes.rows[other])
        one, other = _matched(one[gain > 0], other[gain > 0], merit[gain > 0], len(cost))
        if not len(one):
            break
        for array, joined in zip(boxes, boxes.take(one).merged(boxes.take(other)), strict=True):
            array[one] = joined
        into = np.arange(len(cost))
        into[other] = one
        stays, number = np.unique(into, return_inverse=True)
        boxes, label = boxes.take(stays), number[label]
    return label, float(boxes.cost(curve, per_bit).sum())


def _boxes(formed: Formed, stratum: Array, below: Array) -> _Boxes:
    items, measures, order = formed.items, formed.measures, stable_order(formed.label)
    starts = run_starts(formed.label[order])
    worth = (
        np.broadcast_to(items.weights, items.codes.shape) if items.worth is None else items.worth
    )
    added = (items.sizes, below, worth, measures.value)
    return _Boxes(
        stratum[order[starts]],
        items.agreed(order, starts),
        np.minimum.reduceat(measures.low[order], starts),
        np.maximum.reduceat(measures.high[order], starts),
        *(np.add.reduceat(array[order], starts) for array in added),
    )


def _pairs(boxes: _Boxes, turn: int) -> tuple[Array, Array]:
    """Classes that are near in a sorted list, which each turn sorts by other columns first."""
    count, by_codes = len(boxes.rows), rank_rows(np.roll(boxes.vector, turn, axis=1))[0]
    numbers = np.roll(np.c_[boxes.low, boxes.sums / boxes.rows[:, None]], turn, axis=1)
    order = np.lexsort((*numbers.T, by_codes, boxes.stratum))
    steps = np.arange(1, min(count, max(_LEAST_WINDOW, _PAIRS // count)))
    at, step = np.nonzero(np.arange(count)[:, None] + steps < count)
    one, other = order[at], order[at + steps[step]]
    is_allowed = boxes.stratum[one] == boxes.stratum[other]
    return one[is_allowed], other[is_allowed]


def _matched(one: Array, other: Array, merit: Array, classes: int) -> tuple[Array, Array]:
    """The pairs that are the best of both their classes."""
    rank, best = np.argsort(np.argsort(-merit, kind="stable")), np.full(classes, len(merit))
    np.minimum.at(best, one, rank)
    np.minimum.at(best, other, rank)
    is_mutual = (best[one] == rank) & (best[other] == rank)
    return one[is_mutual], other[is_mutual]
