"""A stronger bound under one range, from counting the classes that have no blank.

A *cell* is the rows that agree in all but the range. Seven rows of a cell make one starless class
at k=5, as wide as their ages. Sets of k let them make 1.4 narrow ones. So for a small cell, list
every *window* of its range, and let those gain. Of n rows, at most ⌊n/k⌋ classes can, so the bound
gives back that many times the best window's gain. `approx/quotas.py` tunes prices for that.

Any other class that holds such a cell's rows has a blank. So the sweep still checks the sets within
the cell, but at the cost of the cheapest blank.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, joined_ranges, rank_rows
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.clustering.proof.boxes import LOW, Space

_SMALL = 3  # in units of k: the rows of a cell
_PAIRS_PER_GROUP, _PAIRS = 6, 10_000  # room for the windows; the smallest cells come first


class Windows(NamedTuple):
    found: Candidates  # their costs are floats
    cell: Array  # by window
    allowed: Array  # by cell: how many classes it can make
    space: Space  # in which those cells pay for a blank

    def gains(self, price: Array) -> Array:
        """By cell: the most that one starless class can gain, or 0."""
        found, window = self.found, self.found.vector_of_pair()
        gain = price[found.member] - found.cost[window]
        order = np.lexsort((-gain, window))
        gain, sizes = gain[order], self.space.sizes[found.member[order]]
        before = np.cumsum(sizes) - sizes
        short = self.space.k - (before - before[found.start[:-1]][window])
        rows = np.where(gain > 0, sizes, np.clip(short, 0, sizes))
        best = np.zeros(len(self.allowed))
        np.maximum.at(best, self.cell, np.bincount(window, rows * gain))
        return best

    def beside(self, found: Candidates) -> Candidates:
        """Those of `found` that are not starless sets of these cells."""
        words, firsts = self.space.packed.words[found.member], found.start[:-1]
        differ = np.bitwise_and.reduceat(words, firsts) ^ np.bitwise_or.reduceat(words, firsts)
        is_ours = np.isin(found.member[firsts], self.found.member) & ~differ.any(axis=1)
        return found.select(np.flatnonzero(~is_ours))


def windows_of(space: Space) -> Windows | None:
    """None unless there is one range, counted by its width, and a small cell."""
    if len(space.flags) != 1 or len(space.cap) or len(space.worth):
        return None
    packed, value = space.packed, space.ends[:, 0, LOW]
    ranks = [np.unique(word, return_inverse=True)[1] for word in packed.words.T]
    cell = rank_rows(np.column_stack(ranks))[0]
    if not len(cells := _small_cells(space, cell)):
        return None

    ours = np.flatnonzero(np.isin(cell, cells))
    ours = ours[np.lexsort((value[ours], cell[ours]))]
    owner, places = np.searchsorted(cells, cell[ours]), np.arange(len(ours))
    onward = np.cumsum(np.bincount(owner))[owner] - places
    first, last = np.repeat(places, onward), joined_ranges(places, onward)
    before = np.r_[0, np.cumsum(space.sizes[ours])]
    is_enough = before[last + 1] - before[first] >= space.k
    first, last = first[is_enough], last[is_enough]
    found = Candidates(
        start=np.r_[0, np.cumsum(last - first + 1)],
        member=ours[joined_ranges(first, last - first + 1)].astype(np.uint32),
        cost=value[ours[last]] - value[ours[first]],
        name=np.arange(len(first)),
    )

    least_blanks = np.zeros(len(cell))
    least_blanks[ours] = packed.weight.min()
    if (flag := space.flags[0]) >= 0:  # a class with a null pays that blank in place of its width
        widest = np.zeros(len(cells))
        np.maximum.at(widest, owner[first], found.cost)
        beyond_the_width = packed.weight[packed.word_of[flag]] - widest[owner]
        least_blanks[ours] = np.minimum(least_blanks[ours], beyond_the_width)
    allowed = np.bincount(owner, space.sizes[ours]).astype(np.int64) // space.k
    return Windows(found, owner[first], allowed, space._replace(least_blanks=least_blanks))


def _small_cells(space: Space, cell: Array) -> Array:
    """Those whose rows do not divide into classes of k, in ascending order."""
    k, rows, groups = space.k, np.bincount(cell, space.sizes).astype(np.int64), np.bincount(cell)
    # Where a blank is always there, a cell's rows can join others at no further blank.
    has_blanks = np.bincount(cell, space.blank.any(axis=1)) > 0
    cells = np.flatnonzero((rows > k) & (rows < _SMALL * k) & (rows % k > 0) & ~has_blanks)
    cells = cells[np.argsort(rows[cells], kind="stable")]
    pairs = np.minimum(groups, rows - k + 1) ** 2 * groups // 2  # about
    return np.sort(cells[np.cumsum(pairs[cells]) <= _PAIRS_PER_GROUP * len(cell) + _PAIRS])
