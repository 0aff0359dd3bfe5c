"""The O(log k)-approximation by greedy set cover, after Kenig and Tassa (2012).

Guarantee: the cost is at most (2 - 1/k) H(2k - 1) times the optimum, where H(n) = 1 + ... + 1/n.
Time: that of listing the closed patterns, which can be exponential in m.

Let d(S) be the blanks, weighted, of the columns in which the rows S differ, and call S a *set* if
it has k to 2k - 1 rows.

1. Cutting each class of an optimum into sets raises no d. Each has k rows or more, so some cover by
   sets has a total d of at most OPT / k.
2. We take, again and again, the set with the least d for each row that it newly covers. Every set
   lies within a closed pattern of the same d, so the best pattern gives the best set. By Chvátal's
   theorem, the total d of the sets taken is at most H(2k - 1) OPT / k.
3. A set with under k new rows is filled from the classes so far. Taking a row from a class of over
   k raises no d. If none can spare one, the set joins a class of exactly k with which it shares a
   row. That makes at most 2k - 1 rows, with a d of at most the sum of the two.
4. So the classes' total d is at most the cover's. Each has at most 2k - 1 rows, or is one group
   with a d of 0, and the cost is at most 2k - 1 times that total.
"""

import heapq
from collections import Counter

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, rank_rows
from kanon_pipeline.solvers.approx.pricing.mining import mine
from kanon_pipeline.solvers.kernels.packing import pack
from kanon_pipeline.solvers.problem import Budget, OutOfWork, Problem, Solution

_MOST_WORK = 2e9  # rows touched in listing the patterns: about a minute


def guarantee(k: int) -> float:
    return (2 - 1 / k) * sum(1 / n for n in range(1, 2 * k))


def solve(problem: Problem, budget: Budget) -> Solution:
    wanting_all = np.full(problem.groups, problem.weights.sum() + 1.0)
    mined = mine(problem, pack(problem), wanting_all, work=_MOST_WORK, stop=budget.expired)
    if mined is None and budget.expired():
        return Solution.whole(problem, np.zeros(problem.groups, int))
    if mined is None or not mined.complete:
        raise OutOfWork("it lists every closed pattern, and there are too many")
    start, member, cost, _ = mined.candidates
    classes, most = _Classes(problem), 2 * problem.k - 1

    # A pattern's ratio only rises as rows are covered, so an old one is a bound on it.
    new_rows = np.minimum(np.add.reduceat(classes.uncovered[member], start[:-1]), most)
    heap = [(cost[v] / new_rows[v], v) for v in np.flatnonzero(new_rows).tolist()]
    heapq.heapify(heap)
    while heap:
        ratio, v = heap[0]
        groups = member[start[v] : start[v + 1]]
        if (rows := min(int(classes.uncovered[groups].sum()), most)) == 0:
            heapq.heappop(heap)
        elif cost[v] / rows > ratio:
            heapq.heapreplace(heap, (cost[v] / rows, v))
        else:
            classes.cover(groups, rows)
    shares = [(g, c, n) for c, by_group in enumerate(classes.rows) for g, n in by_group.items()]
    return Solution.of(problem, *zip(*shares, strict=True)).bounded(mined.cheapest @ problem.sizes)


class _Classes:
    """A partition of the rows covered so far. It starts with those that need no blank."""

    def __init__(self, problem: Problem) -> None:
        self.k, self.uncovered = problem.k, problem.sizes.copy()
        self.rows: list[Counter[int]] = []  # by class and group
        self.classes_of: list[set[int]] = [set() for _ in problem.sizes]  # by group: its classes
        for groups in members_by_label(rank_rows(problem.codes)[0]):
            if problem.sizes[groups].sum() >= self.k:
                self._add(
                    Counter(dict(zip(groups.tolist(), problem.sizes[groups].tolist(), strict=True)))
                )
                self.uncovered[groups] = 0

    def cover(self, groups: Array, rows: int) -> None:
        """Make a class of that many uncovered rows of these groups, filled up from the same."""
        members: Counter[int] = Counter()
        for g in groups[self.uncovered[groups] > 0][:rows].tolist():
            members[g] = min(int(self.uncovered[g]), rows - members.total())
            self.uncovered[g] -= members[g]
        full = None
        placed = ((g, c) for g in groups.tolist() for c in sorted(self.classes_of[g]))
        for g, c in placed:
            if members.total() >= self.k:
                break
            spare = max(0, self.rows[c].total() - self.k)
            taken = min(self.rows[c][g], spare, self.k - members.total())
            self.rows[c][g] -= taken
            members[g] += taken
            full = c if full is None and self.rows[c][g] else full
        if members.total() < self.k:
            assert full is not None  # the pattern has k rows, and the others are in such classes
            members, self.rows[full] = members + self.rows[full], Counter()
        self._add(+members)

    def _add(self, members: Counter[int]) -> None:
        for g in members:
            self.classes_of[g].add(len(self.rows))
        self.rows.append(members)
