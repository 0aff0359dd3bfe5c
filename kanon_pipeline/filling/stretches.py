"""One QI by itself: how likely each value is for the cells that hide it, and drawing one.

The model knows a column only by *states*, which are a few stretches of its line.
"""

import numpy as np

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.filling.lines import Line

_ROUNDS = 30
_UNSEEN = 0.1  # rows that every value is given, so that none is impossible
_LEAST_WEIGHT = 1e-3


class Stretches:
    def __init__(self, line: Line, most_states: int) -> None:
        self.line, values = line, len(line.values)
        self.is_open = line.stop - line.start > 1  # by class
        is_range = self.is_open & ~line.is_blank & line.is_range
        self._at_each_end = is_range / line.sizes.clip(2)  # by class, as a share of its rows
        is_known = line.stop - line.start == 1
        known = np.bincount(line.start[is_known], line.sizes[is_known], values)
        ends = np.bincount(np.r_[line.start[is_range], line.stop[is_range] - 1], minlength=values)
        weight, expected = self._weighed(known + ends)

        self.hidden = expected  # by value: how many open cells are thought to hold it
        self._passed = np.r_[0, np.cumsum(weight)]
        rows = known + ends + expected + _UNSEEN
        self.state = _states(rows, most_states, line.family)  # by value
        self._borders = self._passed[np.r_[run_starts(self.state), values]]
        self.shares = np.bincount(self.state, rows) / rows.sum()
        blank = np.bincount(self.state, expected + _LEAST_WEIGHT)
        self.target = blank / blank.sum() if line.totals else None  # for the cells to draw

    def odds(self, vector: Array) -> Array:
        """By row of these open classes, and state: how far its cell speaks for that state."""
        low, high = self._passed[self.line.start[vector]], self._passed[self.line.stop[vector]]
        widths = np.diff(self._borders.clip(low[:, None], high[:, None]), axis=1)
        return (widths / (high - low)[:, None] / self.shares).astype(np.float32)

    def value(self, vector: Array, state: Array, uniform: Array) -> Array:
        """For each row of these open classes, a place on the line that has its state."""
        first, last = self.line.start[vector], self.line.stop[vector] - 1
        low = np.maximum(self._passed[first], self._borders[state])
        width = np.minimum(self._passed[last + 1], self._borders[state + 1]) - low
        return (np.searchsorted(self._passed, low + width * uniform, "right") - 1).clip(first, last)

    def with_both_ends(self, vector: Array, place: Array, random: np.random.Generator) -> Array:
        """Some row of a class has each end of its range. Two draws give way, and the order stays.

        Where only a part of a class is here, it has an end as often as is its due.
        """
        rows = np.flatnonzero(self._at_each_end[vector])
        rows = rows[np.lexsort([random.random(len(rows)), vector[rows]])]
        of_row, drawn = vector[rows], place[rows]
        first = run_starts(of_row)
        here, its_class = np.diff(np.r_[first, len(rows)]), of_row[first]
        for at, end in ((first, self.line.start), (first + here - 1, self.line.stop - 1)):
            has_it = random.random(len(first)) < here * self._at_each_end[its_class]
            drawn[at[has_it]] = end[its_class[has_it]]
        place = place.copy()
        place[rows[np.lexsort([place[rows], of_row])]] = drawn[np.lexsort([drawn, of_row])]
        return place

    def _weighed(self, sure: Array) -> tuple[Array, Array]:
        """By value: its weight, and the rows of open cells that are expected to have it.

        This is Turnbull's estimate for censored values. With totals, the weights are rescaled in
        each round until the hidden cells add up to what the totals leave for them.
        """
        line, is_open, values = self.line, self.is_open, len(sure)
        start, stop = line.start[is_open], line.stop[is_open]
        rows = (line.sizes * (1 - 2 * self._at_each_end))[is_open]

        def expected(weight: Array) -> Array:
            passed = np.r_[0, np.cumsum(weight)]
            density = rows / (passed[stop] - passed[start])
            change = np.bincount(start, density, values + 1) - np.bincount(
                stop, density, values + 1
            )
            return weight * np.cumsum(change)[:-1].clip(0)

        weight = sure + 1.0
        for _ in range(_ROUNDS):
            weight = sure + expected(weight) + _UNSEEN
        if line.totals:
            total, left = self._left_by_totals(sure)
            for _ in range(_ROUNDS):
                found = np.bincount(total, expected(weight), len(left))
                weight *= ((left + _LEAST_WEIGHT) / (found + _LEAST_WEIGHT)).clip(0.1, 10)[total]
                weight = (weight * (sure.sum() + values) / weight.sum()).clip(_LEAST_WEIGHT)
        return weight, expected(weight)

    def _left_by_totals(self, sure: Array) -> tuple[Array, Array]:
        """By value, the total that counts it; and by total, its rows that no cell shows."""
        totals = self.line.totals
        total = np.full(len(sure), len(totals))
        for at, (start, stop, _) in enumerate(totals):
            total[start:stop] = at
        counts = [rows for *_, rows in totals]
        # The pool's rows mostly have values that are not published. Those that are, are rare.
        pool = min(self.line.pool, min(counts) * np.count_nonzero(total == len(totals)))
        return total, (np.r_[counts, pool] - np.bincount(total, sure, len(totals) + 1)).clip(0)


def _states(rows: Array, most: int, family: Array | None) -> Array:
    """A state for each value, or else for each stretch of about equally many rows."""
    if len(rows) <= most:
        return np.arange(len(rows))
    unit = np.arange(len(rows)) if family is None else np.unique(family, return_inverse=True)[1]
    of_unit = np.bincount(unit, rows)
    if len(of_unit) <= most:
        return unit
    middle = (np.cumsum(of_unit) - of_unit / 2) / of_unit.sum()
    return np.unique((middle * most).astype(np.int64), return_inverse=True)[1][unit]
