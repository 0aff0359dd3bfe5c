"""`known_rows: one`: k people have a row that looks the same, as do the rows that it refers to.

The people are solved first. Each table below is then solved within *strata*: the rows that refer to
rows of the same looks. Classes of just k people would leave the tables below no choice, so
`enlarging` merges them where that costs less in all.

Guarantee: the promise holds; there is none on the cost. Time: a few runs of approx for each table.
"""

from dataclasses import dataclass, replace

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct
from kanon_pipeline.linked.solving.enlarging import Curve, enlarged
from kanon_pipeline.linked.solving.items import Items, Slot, classes_for
from kanon_pipeline.linked.solving.tables import (
    NO_ROW,
    WITHHELD,
    Labels,
    LinkedTable,
    combined,
    followed,
    has_its_parents,
    spread_out,
)
from kanon_pipeline.solvers.problem import Budget

_SAMPLED_ROWS = 1_000  # below, for a point of the curve: as many classes as have about these
_LARGEST_SAMPLE = 4_000  # rows below one class
_ALIKE = 0.85  # the rows below a real class are more alike than a random one's, and so cost less
_MOST_LOOKED_AT, _LARGEST_CROWD = 100_000, 1_000  # rows
_WEIGHTS = 8, 7  # of a row and of one below it, so that a tie spares the first
_RELEASES_TO_FILL, _TURNS = 2, 6
_BUSY, _MOST_LOST = 50, 0.5  # later rows in one release, in units of k; and a share of the cost
_STEP = 3  # from one point of the curve to the next


def solve(tables: list[LinkedTable], k: int, budget: Budget) -> Labels:
    """The people come first, and each table after those that it refers to."""
    labels = Labels()
    for table in tables:
        level = _Level.of(table, tables, labels, k)
        if level.can_look_below:
            label = level.beside_a_row_below(budget)
        elif level.below_each.any():
            label = level.with_room_below(labels, budget)
        else:
            label = level.solved(budget)
        label = level.without_those_put_off(label)
        first_new = table.settled.max(initial=-1) + 1
        labels[table] = np.where(label == WITHHELD, table.settled, first_new + label)
    return labels


def strata_of(table: LinkedTable, rows: Array, labels: Labels) -> Array:
    """By row: a number that it shares with those that may be in its class."""
    above = (followed(labels[parent], row[rows]) for parent, row in table.references)
    return combined(table.pinned[rows], *above)


@dataclass(frozen=True)
class _Level:
    """The rows of one table that can be released, given the classes of those above."""

    table: LinkedTable
    below: list[LinkedTable]  # that lead to it
    rows: Array
    stratum: Array
    below_each: Array  # by row: how many rows with QIs lead to it
    k: int

    @classmethod
    def of(cls, table: LinkedTable, tables: list[LinkedTable], labels: Labels, k: int) -> "_Level":
        below = [other for other in tables if other is not table and other.ways_to(table)]
        rows, stratum = _releasable(table, labels, k)
        counts = [_rows_below(table, t)[rows] for t in below if t.has_qi and table.has_qi]
        if counts:
            pattern = combined(*(count > 0 for count in counts))
            stratum = _kept_apart(stratum, pattern, table.person[rows], k)
        return cls(table, below, rows, stratum, sum(counts, rows * 0), k)

    @property
    def items(self) -> Items:
        return Items([Slot(self.table, self.rows)])

    def solved(self, budget: Budget) -> Array:
        label = self.stratum
        if self.table.has_qi:
            label = classes_for(self.items, self.stratum, self.k, budget)
        return spread_out(label, self.rows, self.table.rows)

    @property
    def can_look_below(self) -> bool:
        """In a series, where most have just one row below, and only blanks are counted."""
        with_qi = [table for table in self.below if table.has_qi]
        if not (self.table.rows_to_come[0] and self.below_each.any() and len(with_qi) == 1):
            return False
        has_numbers = any(len(table.measures.flags) for table in (self.table, *with_qi))
        is_small = len(self.rows) <= _MOST_LOOKED_AT and self.table.problem.worth is None
        return is_small and not has_numbers and self.below_each[self.below_each > 0].mean() <= 2

    def beside_a_row_below(self, budget: Budget) -> Array:
        """A row fits many classes at one cost. It joins that in which its row below hides best.

        Each class is large enough to get k later rows within a few releases.
        """
        (below,) = (table for table in self.below if table.has_qi)
        row, its_row = below.ways_to(self.table)[0], np.full(self.table.rows + 1, NO_ROW)
        its_row[row] = np.arange(below.rows)
        crowd = max(
            self.k,
            min(_LARGEST_CROWD, int(self.k / self.table.rows_to_come[0] / _RELEASES_TO_FILL)),
        )
        has_one, label = self.below_each > 0, np.zeros(len(self.rows), np.int64)
        ours, theirs = (
            replace(table, problem=replace(table.problem, weights=table.problem.weights * factor))
            for table, factor in zip((self.table, below), _WEIGHTS, strict=True)
        )
        pairs = Items([Slot(ours, self.rows), Slot(theirs, its_row[self.rows])])
        whole = (np.bincount(self.stratum, ~has_one) == 0)[self.stratum]
        label[whole] = classes_for(pairs[whole], self.stratum[whole], self.k, budget, crowd)
        label[~whole] = classes_for(self.items[~whole], self.stratum[~whole], crowd, budget)
        return spread_out(combined(self.stratum, label), self.rows, self.table.rows)

    def without_those_put_off(self, label: Array) -> Array:
        """In a busy series, a class of later rows that would lose over half waits for company.

        Each stratum has its turn every few releases, and then none of its rows is put off.
        """
        table = self.table
        above = [followed(parent.settled, row[self.rows], 0) for parent, row in table.references]
        late = self.rows[np.min(above, axis=0) >= 0] if above and table.has_qi else self.rows[:0]
        if len(late) < _BUSY * self.k:
            return label
        its_class = combined(label[late])
        cost = Items([Slot(table, late)]).costs(its_class, self.k)[its_class]
        if_blank = np.bincount(its_class, table.problem.blanked[table.group[late]])[its_class]
        turn = np.sum(above, axis=0)[np.min(above, axis=0) >= 0] + table.release
        label[late[(cost > _MOST_LOST * if_blank) & (turn % _TURNS > 0)]] = WITHHELD
        return label

    def with_room_below(self, labels: Labels, budget: Budget) -> Array:
        """Form classes of k, 2k, 4k and so on, enlarge each such start, and take the best."""
        curve, items = self._curve(labels, replace(budget, effort="fast")), self.items
        has_rows_below = (np.bincount(self.stratum, self.below_each) > 0)[self.stratum]
        has_rows_below |= self.table.rows_to_come[0] > 0
        label = np.zeros(len(items), np.int64)
        others = ~has_rows_below
        label[others] = classes_for(items[others], self.stratum[others], self.k, budget)
        tried: dict[int, tuple[Array, float]] = {}
        size = best = self.k
        while not tried or (size <= 4 * best and size <= len(items) and not budget.expired()):
            ours = items[has_rows_below], self.stratum[has_rows_below]
            label[has_rows_below] = classes_for(*ours, size, replace(budget, effort="fast"))
            formed = items.formed(combined(self.stratum, label), self.k)
            tried[size] = enlarged(formed, self.stratum, self.below_each, curve)
            size, best = 2 * size, min(tried, key=lambda size: tried[size][1])
        return spread_out(tried[best][0], self.rows, self.table.rows)

    def _curve(self, labels: Labels, budget: Budget) -> Curve:
        """Rows are in a secret order, so the first of them are a random sample."""
        sample = np.flatnonzero(self.below_each)
        passed = np.cumsum(self.below_each[sample])
        size = self.k
        points = list[tuple[float, float]]()
        while not points or (size <= len(sample) and passed[size - 1] <= _LARGEST_SAMPLE):
            count = min(
                len(sample), size * max(1, int(np.searchsorted(passed, _SAMPLED_ROWS)) // size)
            )
            label = np.arange(count) // size
            tried = {self.table: spread_out(label, self.rows[sample[:count]], self.table.rows)}
            rows = passed[count - 1]
            cost = self._cost_below(labels, tried, budget)
            points.append((rows / (label[-1] + 1), _ALIKE * cost / rows))
            size *= _STEP
        rows_below, each = np.array(points).T
        return Curve(rows_below, each, *self.table.rows_to_come)

    def _cost_below(self, above: Labels, tried: Labels, budget: Budget) -> float:
        """As if no other table divided the rows below into strata."""
        cost = 0.0
        labels = {table: np.minimum(label, 0) for table, label in above.items()} | tried
        for table in self.below:
            for parent, _ in table.references:  # one that is yet to be solved
                labels.setdefault(parent, np.zeros(parent.rows, np.int64))
            label = labels[table] = _Level.of(table, [], labels, self.k).solved(budget)
            if table.has_qi:
                is_sampled = followed(tried[self.table], table.ways_to(self.table)[0]) != WITHHELD
                rows = np.flatnonzero(is_sampled & (label != WITHHELD))
                cost += table.problem.blanked[table.group[is_sampled & (label == WITHHELD)]].sum()
                if len(rows):
                    cost += Items([Slot(table, rows)]).costs(combined(label[rows]), self.k).sum()
        return cost


def _releasable(table: LinkedTable, labels: Labels, k: int) -> tuple[Array, Array]:
    """Its new rows with their strata. A stratum of under k people is withheld.

    But a row without QIs needs no others, if it comes with a row that it refers to.
    """
    rows = np.flatnonzero(has_its_parents(table, labels) & (table.settled < 0))
    stratum = strata_of(table, rows, labels)
    is_enough = count_distinct(stratum, table.person[rows], len(rows))[stratum] >= k
    for parent, row in table.references if not table.has_qi else ():
        is_enough |= followed(parent.settled, row[rows], otherwise=0) < 0
    rows, stratum = rows[is_enough], combined(stratum[is_enough])
    return rows, stratum


def _rows_below(table: LinkedTable, below: LinkedTable) -> Array:
    row = below.ways_to(table)[0][below.person != NO_ROW]
    return np.bincount(row[row != NO_ROW], minlength=table.rows)


def _kept_apart(stratum: Array, pattern: Array, person: Array, k: int) -> Array:
    """Divide strata by which tables below have rows, or a class's few rows would be withheld.

    Patterns of under k people go together, and if they are still too few, with the commonest one.
    """

    def is_rare(pattern: Array) -> Array:
        finer = combined(stratum, pattern)
        return count_distinct(finer, person, len(finer))[finer] < k

    pattern = np.where(is_rare(pattern), -1, pattern)
    finer, rare = combined(stratum, pattern), is_rare(pattern)
    by_size = np.lexsort((np.bincount(finer)[finer], ~rare))
    commonest = np.zeros(len(stratum), np.int64)
    commonest[stratum[by_size]] = finer[by_size]  # the last to be written stays
    return combined(np.where(rare, commonest[stratum], finer))
