"""One table on its way through `lagrangian.py`: what the steps share, and the first of them.

A group's *floor* is the cost of its cheapest pattern. `listed_up_to` is the cost up to which all
patterns could be listed, and is infinite on most tables.
"""

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx import greedy
from kanon_pipeline.solvers.approx.plans import plan_for
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.mining import Mined, mine
from kanon_pipeline.solvers.approx.pricing.prices import reduced_costs
from kanon_pipeline.solvers.approx.wide import growing
from kanon_pipeline.solvers.constraints.demands import OpenClasses
from kanon_pipeline.solvers.kernels.neighbours import neighbours
from kanon_pipeline.solvers.kernels.packing import pack
from kanon_pipeline.solvers.problem import Budget, Problem, Solution

MIN_WALK = 100_000  # work that even the smallest table gets
_TYPICAL = 20_000  # groups; a smaller table gets more work per group, and a larger one less
_TINY = 500  # groups; below this, work per group grows no further
_TRIAL = 1_500  # work per group to find out whether patterns can be listed
_PAIRS_PER_GROUP, _PAIRS = 40, 100_000  # room for candidates: enough that real tables lose none
_LONG_LIST = 200_000  # pairs, past which a list gets fewer price steps

_NEIGHBOURS = 48  # for each group: the swaps' reach
_FEW_GROUPS = 2_000  # a listed table gets the neighbour work of at most this many groups
_LEAST_WINDOW, _HURRIED_WINDOW = 500, 200  # groups compared with each one; the second once late


class Instance:
    """A problem, with the tables and limits that the steps work from."""

    def __init__(
        self, problem: Problem, budget: Budget, open_classes: OpenClasses | None = None
    ) -> None:
        self.problem, self.budget, self.plan = problem, budget, plan_for(problem, budget.effort)
        self.packed = pack(problem)
        self.unit = float(np.median(problem.weights)) * self.plan.blank
        groups = problem.groups
        self.scale = (groups * _TYPICAL) ** 0.5 if groups > _TINY else groups * 6
        self.walk = self.plan.mining * max(self.scale, problem.groups / 4) + MIN_WALK
        trial = self.walk * max(0.05, _TRIAL / (self.plan.mining or 1))
        self.floor, self.listed_up_to = greedy.floors(
            problem, self.packed, self.walk, trial, budget
        )
        if problem.limits is not None:
            alone = problem.costs(problem.lift(problem.codes), np.arange(problem.groups))
            self.floor = np.maximum(self.floor, alone)
        self.open_classes = open_classes
        self.cap = np.inf if open_classes is None else open_classes.cost
        self.floor = np.minimum(self.floor, self.cap).astype(np.int64)
        # Where every pattern was listed, neighbours and swaps are only a last resort.
        self.share = 1 if np.isfinite(self.listed_up_to) else min(1, _FEW_GROUPS / problem.groups)
        reach = int(self.plan.comparisons * self.share / self.packed.words.size)
        self.window = min(problem.groups, max(_LEAST_WINDOW, reach))
        self.nearest: Array | None = None
        self.reach: Array | None = None  # to a row's (k - 1)-th neighbour in the whole table

    def finished(self, best: Solution) -> bool:
        return best.cost - best.lower_bound <= self.plan.gap * best.cost or self.budget.expired()

    def mostly_listed(self) -> bool:
        """Whether most groups that need a blank have met a pattern, so that prices can work."""
        wanting = self.floor[self.floor > 0]
        return len(wanting) == 0 or bool(np.mean(wanting <= self.listed_up_to) > 0.5)

    def is_loose(self, best: Solution) -> bool:
        """Whether the bound leaves enough for an annealing to find."""
        return best.cost > (1 + self.plan.loose) * best.lower_bound

    def is_large(self) -> bool:
        return self.problem.groups > _TYPICAL

    def is_wide(self) -> bool:
        """Whether patterns are too many to list, but rows few enough to compare all pairs."""
        return self.reach is not None and not self.mostly_listed()

    def find_neighbours(self) -> None:
        problem, budget = self.problem, self.budget
        near = neighbours(
            problem, self.packed, _NEIGHBOURS, self.window, budget.threads, budget.expired
        )
        if near is not None:
            self.nearest = near.nearest
            if self.window == problem.groups and problem.worth is None:
                self.reach = near.reach
                self.floor = np.maximum(
                    self.floor, np.minimum(near.reach, self.cap).astype(np.int64)
                )

    def first_answer(self, final: bool = False) -> Solution:
        """A first solution, by the greedy. It is `final` if no prices will follow."""
        problem, packed, stop = self.problem, self.packed, self.budget.expired
        label = greedy.classes(
            problem, packed, self.walk if self.mostly_listed() else 0, self.budget
        )
        if np.isfinite(self.listed_up_to):
            self.find_neighbours()
        # Groups left over for want of distinct values are better placed by the prices.
        for_prices = problem.distinct.size and self.nearest is None and not (final or stop())
        if np.count_nonzero(label < 0) > 2 * problem.k and not for_prices:
            label = growing.grow(problem, packed, label, _HURRIED_WINDOW if stop() else self.window)
        return greedy.complete(problem, label).bounded(self.floor @ problem.sizes)

    def mine(self, price: Array, slack: float, margin: float) -> Mined | None:
        """Candidates, and the bound at these prices.

        A group whose floor is above `listed_up_to` is priced at that for the walk, and at its floor
        for the bound: every vector that it matches costs at least that, so none gains from it.
        """
        capped = np.minimum(price, self.listed_up_to)
        mined = mine(
            self.problem,
            self.packed,
            capped,
            slack=slack * self.unit * self.problem.k,
            margin=margin * self.unit,
            room=_PAIRS_PER_GROUP * self.problem.groups + _PAIRS,
            work=2 * self.walk,
            threads=self.budget.threads,
            stop=self.budget.expired,
        )
        if mined is not None and self.problem.limits is not None:
            _charge_for_lifting(self.problem, mined, capped)
        if mined is not None:
            mined.bound += (
                (self.floor - capped) * (self.floor > self.listed_up_to) @ self.problem.sizes
            )
        return mined

    def steps(self, steps: int, found: Candidates) -> int:
        """Fewer steps on a long list, so that time grows more slowly than the table."""
        share = np.clip((_LONG_LIST / max(1, len(found.member))) ** 0.5, 0.5, 1)
        return max(4, round(steps * share))


def _charge_for_lifting(problem: Problem, mined: Mined, price: Array) -> None:
    """Raise each candidate's cost to that of its lifted vector, and take its gain back to match.

    A candidate lists only some of its pattern's rows. They agree on no less, so the cost found here
    is at most the pattern's, and the bound stays true.
    """
    found = mined.candidates
    lifted = problem.lift(problem.agreed(found.member, found.start[:-1]))
    example = found.member[found.start[:-1]]
    cost = np.maximum(found.cost, problem.costs(lifted, example) + problem.offset[example])
    is_all_blanks = cost == problem.blanked.max()
    name = np.where(is_all_blanks, Candidates.all_blanks(problem).name, found.name)
    mined.candidates = found._replace(cost=cost, name=name)
    dearer = cost > found.cost
    now = reduced_costs(problem, mined.candidates, price)
    mined.bound += float((np.minimum(now, 0) - np.minimum(mined.reduced, 0))[dearer].sum())
