"""The classes that no union has taken yet, and which of them is the cheapest to add to one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, run_starts, stable_order
from kanon_pipeline.solvers.clustering.forming import Formed
from kanon_pipeline.solvers.kernels.compiling import inline, kernel

_CELLS = 10**9  # compared in all, unless the window would be under its least
_LEAST_WINDOW = 200  # free classes on each side, among which the cheapest is sought
_ROWS, _PAID = -2, -1  # the last two columns of `numbers`


class FreeClasses:
    """A union is kept in the place of its first class. It sees nothing but the QIs.

    Near classes are neighbours in a linked list, which has a stretch of its own for each stratum.
    """

    def __init__(self, formed: Formed, stratum: Array) -> None:
        """The labels are numbered from 0, and `stratum` is by item."""
        items, measures = formed.items, formed.measures
        order = stable_order(formed.label)
        starts, rows = run_starts(formed.label[order]), items.sizes[:, None]
        self.sizes = np.add.reduceat(items.sizes[order], starts)
        self.stratum = stratum[order[starts]]

        shown = replace(items, codes=np.where(formed.blank, -1, items.codes))
        self._vectors = items.lift(shown.agreed(order, starts)).astype(np.int32)
        worth = rows * (items.weights if items.worth is None else items.worth)
        self._worth = np.add.reduceat(worth[order], starts).astype(float)
        self._numbers = np.column_stack(
            [
                np.minimum.reduceat(measures.low[order], starts),
                np.maximum.reduceat(measures.high[order], starts),
                np.add.reduceat((measures.value * rows)[order], starts),
                self.sizes,
                np.zeros(len(starts)),
            ]
        ).astype(float)
        self._flags = measures.flags[: measures.low.shape[1]].astype(np.int64)
        self._per_bit = np.empty(0) if measures.per_bit is None else measures.per_bit
        _price(self._vectors, self._worth, self._numbers, self._flags, self._per_bit)

        # Items of the same codes come in an order that keeps near numbers together.
        by_codes = rank_rows(items.codes[:, np.argsort(items.alphabets, kind="stable")])[0]
        example = order[starts]
        in_line = np.lexsort((example, by_codes[example], self.stratum))
        self._beside = np.full((len(starts), 2), -1)
        is_beside = np.diff(self.stratum[in_line]) == 0
        self._beside[in_line[1:][is_beside], 0] = in_line[:-1][is_beside]
        self._beside[in_line[:-1][is_beside], 1] = in_line[1:][is_beside]
        self._is_free = np.ones(len(starts), bool)
        cells = len(starts) * (items.m + self._numbers.shape[1])
        self._window = max(_LEAST_WINDOW, _CELLS // (2 * cells))

    def in_starting_order(self, classes: Array) -> Iterator[int]:
        """Those of them that are still free when their turn comes.

        The classes that show most go first, since only a few others are cheap partners for them.
        """
        per_row = self._numbers[classes, _PAID] / self.sizes[classes]
        for label in classes[np.argsort(per_row, kind="stable")].tolist():
            if self._is_free[label]:
                yield label

    def take(self, label: int) -> int:
        """Start a union with it."""
        self._is_free[label] = False
        before, after = self._beside[label].tolist()
        if before >= 0:
            self._beside[before, 1] = after
        if after >= 0:
            self._beside[after, 0] = before
        return label

    def take_cheapest_for(self, union: int) -> int | None:
        """Add a class to the latest union. None if its stratum has no free one left."""
        boxes = self._vectors, self._worth, self._numbers, self._flags, self._per_bit
        cheapest = _absorb_cheapest(*boxes, self._beside, union, self._window)
        if cheapest < 0:
            return None
        for side in (0, 1):  # the union has left the list, but still looks into it
            if self._beside[union, side] == cheapest:
                self._beside[union, side] = self._beside[cheapest, side]
        return self.take(cheapest)


@kernel
def _absorb_cheapest(
    vectors: Array,
    worth: Array,
    numbers: Array,
    flags: Array,
    per_bit: Array,
    beside: Array,
    union: int,
    window: int,
) -> int:
    """Add to `union` the class that raises the cost least, and give it; or -1.

    By class: `vectors` has what it shows, `worth` what a blank in each column would cost all its
    rows, and `beside` its free neighbours. `numbers` has the low and the high end of each range,
    the sum for each mean, its rows, and what it pays for blanks and ranges.
    """
    ranges, best, least = len(flags), -1, np.inf
    ours = numbers[union]
    for side in range(2):
        other, left = beside[union, side], window
        while other >= 0 and left > 0:
            theirs = numbers[other]
            rise = _paid(vectors, worth, numbers, flags, per_bit, union, other) - theirs[_PAID]
            pairs = ours[_ROWS] * theirs[_ROWS] / (ours[_ROWS] + theirs[_ROWS])
            for j in range(2 * ranges, len(ours) - 2):  # by Ward's formula
                rise += pairs * (ours[j] / ours[_ROWS] - theirs[j] / theirs[_ROWS]) ** 2
            if rise < least:
                best, least = other, rise
            other, left = beside[other, side], left - 1
    if best < 0:
        return best
    ours[_PAID] = _paid(vectors, worth, numbers, flags, per_bit, union, best)
    for j in range(vectors.shape[1]):
        vectors[union, j] = vectors[union, j] if vectors[union, j] == vectors[best, j] else -1
        worth[union, j] += worth[best, j]
    for j in range(ranges):
        ours[j] = min(ours[j], numbers[best, j])
        ours[ranges + j] = max(ours[ranges + j], numbers[best, ranges + j])
    for j in range(2 * ranges, len(ours) - 1):
        ours[j] += numbers[best, j]
    return best


@kernel
def _price(vectors: Array, worth: Array, numbers: Array, flags: Array, per_bit: Array) -> None:
    """Fill in what each class pays by itself: half of what it would with a copy of itself."""
    for label in range(len(vectors)):
        numbers[label, _PAID] = _paid(vectors, worth, numbers, flags, per_bit, label, label) / 2


@inline
def _paid(
    vectors: Array, worth: Array, numbers: Array, flags: Array, per_bit: Array, a: int, b: int
) -> float:
    """What the rows of two classes would pay together, for blanks and ranges."""
    paid, ranges = 0.0, len(flags)
    for j in range(vectors.shape[1]):
        is_blank = (vectors[a, j] != vectors[b, j]) | (vectors[a, j] < 0)
        paid += is_blank * (worth[a, j] + worth[b, j])
    for j in range(ranges):
        low = min(numbers[a, j], numbers[b, j])
        width = max(numbers[a, ranges + j], numbers[b, ranges + j]) - low
        if len(per_bit):
            paid += np.log2(width) * per_bit[j] * (numbers[a, _ROWS] + numbers[b, _ROWS])
        elif vectors[a, flags[j]] == vectors[b, flags[j]] >= 0:
            paid += width * (numbers[a, _ROWS] + numbers[b, _ROWS])
    return paid
