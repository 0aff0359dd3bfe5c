"""Draw again the rows that a solver has lent, where demands made it choose by their tags.

Under `diversity`, `closeness` or `entity` the solver decides which sensitive values or which
people give way to hide a rare row. A reader who can foresee that picks out the row that does not
fit. So rows with the same QIs are swapped between their classes at random, and a swap stands if
every demand still holds. This is a Metropolis chain with symmetric proposals: it tends to the
uniform choice among the valid ones that it can reach. No vector, class size or cost changes.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, run_starts
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.diversity import Distinct, Distribution, counts_of
from kanon_pipeline.solvers.problem import Problem, Solution

_SWAPS = 30_000  # tries in all on a small table, which costs it about a tenth of a second
_FEWEST_SWEEPS, _MOST_SWEEPS = 12, 200  # tries for each lent row


def redraw(
    problem: Problem, demands: Demands, alike: Array, solution: Solution, secret: Secret
) -> Solution:
    """`alike` is by group, and ascending: a number that it shares with those of the same QIs."""
    if not (len(problem.distinct) or demands.distributions) or not len(solution.rows):
        return solution
    loans = _LentRows(problem, alike, solution)
    if not loans.lent:
        return solution
    running = list(_running_counts(problem, demands, solution))
    sweeps = int(np.clip(_SWAPS / len(loans.lent), _FEWEST_SWEEPS, _MOST_SWEEPS))
    for sweep in range(sweeps):
        draws = secret.uniform("deal", np.arange(len(loans.lent)), sweep)
        for row, draw in enumerate(draws.tolist()):
            loans.try_swap(row, draw, running)
    redrawn = Solution.under(problem, *loans.shares(), solution.vectors)
    return replace(redrawn, lower_bound=solution.lower_bound)


class _LentRows:
    """Which class has which rows. Rows with the same QIs are in their usual class, or are lent."""

    def __init__(self, problem: Problem, alike: Array, solution: Solution) -> None:
        pair, first = rank_rows(np.column_stack([alike[solution.group], solution.vector]))
        owner, rows = alike[solution.group[first]], np.bincount(pair, solution.rows)
        by_size = np.lexsort((-rows, owner))
        largest, usual = by_size[run_starts(owner[by_size])], np.zeros(len(alike), np.int64)
        usual[owner[largest]] = solution.vector[first[largest]]
        self.usual = usual[alike]  # by group
        # In a series, a class that is too small by itself joins rows that meet the demands.
        self.bound = problem.satisfied(solution.group, solution.vector, solution.rows).tolist()
        away = solution.vector != self.usual[solution.group]

        self.sizes = np.bincount(solution.group, solution.rows, len(alike)).astype(np.int64)
        ends = np.cumsum(self.sizes)
        self.starts = (ends - self.sizes).tolist()  # by group: its first row, counting all rows
        group = np.repeat(solution.group[away], solution.rows[away])
        low = (ends - self.sizes)[np.searchsorted(alike, alike[group])]
        high = ends[np.searchsorted(alike, alike[group], "right") - 1]

        # By lent row: its group, its class, and the span of the rows that it could swap with.
        self.lent: list[int] = group.tolist()
        self.vector: list[int] = np.repeat(solution.vector[away], solution.rows[away]).tolist()
        self.span = list(zip(low.tolist(), (high - low).tolist(), strict=True))
        self.of_group: dict[int, list[int]] = defaultdict(list)
        for row, g in enumerate(self.lent):
            self.of_group[g].append(row)

    def try_swap(self, row: int, draw: float, running: list["_RunningCount"]) -> None:
        """Swap a lent row with the one that `draw` picks among all that have its QIs."""
        low, length = self.span[row]
        picked = low + int(draw * length)
        ours, theirs = self.lent[row], bisect_right(self.starts, picked) - 1
        others, offset = self.of_group[theirs], picked - self.starts[theirs]
        other = others[offset] if offset < len(others) else None
        here = self.vector[row]
        there = int(self.usual[theirs]) if other is None else self.vector[other]
        if ours == theirs or here == there:
            return

        def swap(leaving: int, joining: int) -> None:
            for count in running:
                count.exchange(here, leaving, joining)
                count.exchange(there, joining, leaving)

        swap(ours, theirs)
        if not all(count.holds(v) for v in (here, there) if self.bound[v] for count in running):
            swap(theirs, ours)
            return
        for moved, before, after in ((row, ours, theirs), (other, theirs, ours)):
            if moved is not None:
                self.of_group[before].remove(moved)
                self.of_group[after].append(moved)
                self.lent[moved] = after

    def shares(self) -> tuple[Array, Array, Array]:
        staying = self.sizes - np.bincount(self.lent, minlength=len(self.sizes))
        groups = np.flatnonzero(staying)
        rows = np.r_[staying[groups], np.ones(len(self.lent), np.int64)]
        return np.r_[groups, self.lent], np.r_[self.usual[groups], self.vector], rows


def _running_counts(
    problem: Problem, demands: Demands, solution: Solution
) -> Iterator["_RunningCount"]:
    for demand in (*counts_of(problem), *demands.distributions):
        yield _RunningCount(demand, solution, np.arange(len(solution.vectors)))
    for rule in demands.rules:
        if rule.people is not None:
            cell = rank_rows(solution.vectors[:, rule.columns])[0]
            yield _RunningCount(Distinct(rule.people, rule.k), solution, cell)


class _RunningCount:
    """Whether a demand holds of each cell, which is one class or more.

    A cell's rows are counted when it is first asked for, and judged again only when it may fail.
    """

    def __init__(self, demand: Distribution, solution: Solution, cell: Array) -> None:
        self._demand, self._cell, self._tags = demand, cell.tolist(), demand.tag.tolist()
        order = np.argsort(cell[solution.vector], kind="stable")
        self._starts = np.searchsorted(cell[solution.vector[order]], np.arange(len(cell) + 1))
        self._shares = np.c_[demand.tag[solution.group], solution.rows][order]
        self._counts: dict[int, Counter[int]] = {}
        self._spare = [0] * len(cell)

    def exchange(self, vector: int, leaving: int, joining: int) -> None:
        """A row of group `joining` takes the place of one of group `leaving` in a class."""
        cell, gone, come = self._cell[vector], self._tags[leaving], self._tags[joining]
        if cell not in self._counts:
            self._counts[cell] = Counter()
            for tag, rows in self._shares[self._starts[cell] : self._starts[cell + 1]].tolist():
                self._counts[cell][tag] += rows
        counts = self._counts[cell]
        counts[come] += 1
        counts[gone] -= 1
        if not counts[gone]:
            del counts[gone]
        self._spare[cell] -= gone != come

    def holds(self, vector: int) -> bool:
        if self._spare[cell := self._cell[vector]] < 0:
            self._spare[cell] = self._demand.spare_swaps(self._counts[cell])
        return self._spare[cell] >= 0
