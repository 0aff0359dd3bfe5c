"""The workhorse: near-optimal on real tables, valid on any, with a proven bound.

1. `levels` gives a first answer and a first bound. Where they meet, that is all.
2. `mining` lists the patterns that the prices favour, and `prices` tunes the prices on them.
3. `dive` rounds the priced solution, and `search` improves it.
4. Rows whose patterns are too many to list go through `wide`.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from kanon_pipeline.solvers.approx import levels, wide
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.dive import dive
from kanon_pipeline.solvers.approx.flow import COST, new_flow, restore, solution_of
from kanon_pipeline.solvers.approx.mining import Mined, mine
from kanon_pipeline.solvers.approx.prices import Pricing, reduced_costs
from kanon_pipeline.solvers.approx.search import improve
from kanon_pipeline.solvers.neighbours import neighbours
from kanon_pipeline.solvers.packing import pack
from kanon_pipeline.solvers.problem import Array, Budget, Problem, Solution, star_costs

Round = tuple[int, float, float]  # price steps, and the first and last step length in stars


@dataclass(frozen=True)
class Plan:
    """What an effort buys. Work is counted in rows or pairs touched, per group of the table."""

    gap: float  # stop searching once the certified gap is this small
    mining: int  # work for one walk over the patterns
    guide: Sequence[Round]  # price rounds before the dive
    proof: Sequence[Round]  # price rounds beside it, for the bound alone
    dive: tuple[int, int]  # rounds, and price steps in each
    search: int  # work for annealing on open classes
    comparisons: float  # words compared in all, to find nearest neighbours
    swaps: int  # tries for annealing on swaps


PLANS = {
    "fast": Plan(0.01, 4_000, [(30, 0.15, 0.04)], [(30, 0.04, 0.005)], (6, 6), 0, 1e9, 60),
    "default": Plan(
        0.002,
        30_000,
        [(30, 0.15, 0.04), (40, 0.06, 0.01)],
        [(80, 0.03, 0.003), (100, 0.008, 0.0005)],
        (16, 14),
        2_500,
        8e9,
        700,
    ),
    "high": Plan(
        0.0002,
        150_000,
        [(40, 0.15, 0.04), (60, 0.06, 0.01), (100, 0.03, 0.003)],
        [(400, 0.02, 0.001), (800, 0.005, 0.0001)],
        (40, 20),
        24_000,
        6e10,
        6_000,
    ),
}
_TRIAL = 1_500  # work per group to find out whether patterns can be listed
_LOOSE = 0.03  # a gap at which the prices were a poor guide, and swaps are worth a try
MIN_WALK = 100_000  # work that even the smallest table gets
_TYPICAL = 20_000  # groups; a smaller table gets more work per group, and a larger one less


def solve(problem: Problem, budget: Budget, prove: bool = True) -> Solution:
    """Without `prove`, no work is spent on the bound for its own sake."""
    run = _Run(problem, budget)
    best = run.first_answer()
    if not run.finished(best) and run.mostly_listed():
        best = run.priced(best, prove)
    if run.plan.search and best.cost > (1 + _LOOSE) * best.lower_bound and run.nearest is None:
        run.find_neighbours()
    if run.nearest is not None and not run.finished(best):
        best = run.swapped(best)
    return best


def refine(problem: Problem, budget: Budget, start: Solution) -> Solution:
    """A solution at least as cheap as `start`."""
    run = _Run(problem, budget)
    return run.priced(start, prove=False) if start.cost and run.mostly_listed() else start


def floors(problem: Problem, budget: Budget) -> Array:
    """For each group, a cost that none of its rows can go under."""
    return _Run(problem, budget).floor


class _Run:
    """One table on its way through the steps, with what they share."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.plan = problem, budget, PLANS[budget.effort]
        self.packed = pack(problem)
        self.unit = float(np.median(problem.weights))
        self.scale = (
            (problem.groups * _TYPICAL) ** 0.5 if problem.groups > 500 else problem.groups * 6
        )
        self.walk = self.plan.mining * max(self.scale, problem.groups / 4) + MIN_WALK
        trial = self.walk * max(0.05, _TRIAL / (self.plan.mining or 1))
        self.floor, self.horizon = levels.floors(
            problem, self.packed, self.walk, trial, budget.expired
        )
        # Where every pattern was listed, neighbours and swaps are only a last resort.
        self.share = 1 if np.isfinite(self.horizon) else min(1, 2_000 / problem.groups)
        reach = int(self.plan.comparisons * self.share / self.packed.words.size)
        self.window = min(problem.groups, max(500, reach))
        self.nearest: Array | None = None

    def finished(self, best: Solution) -> bool:
        return best.cost - best.lower_bound <= self.plan.gap * best.cost or self.budget.expired()

    def mostly_listed(self) -> bool:
        wanting = self.floor[self.floor > 0]
        return len(wanting) == 0 or bool(np.mean(wanting <= self.horizon) > 0.5)

    def find_neighbours(self) -> None:
        problem, budget = self.problem, self.budget
        near = neighbours(problem, self.packed, 48, self.window, budget.threads, budget.expired)
        if near is not None:
            self.nearest = near.nearest
            if self.window == problem.groups:
                self.floor = np.maximum(self.floor, near.reach)

    def first_answer(self) -> Solution:
        problem, packed, stop = self.problem, self.packed, self.budget.expired
        label = levels.greedy(problem, packed, self.walk if self.mostly_listed() else 0, stop)
        if np.isfinite(self.horizon):
            self.find_neighbours()
        # Groups left over for want of distinct values are better placed by the prices.
        for_prices = problem.distinct.size and self.nearest is None and not stop()
        if np.count_nonzero(label < 0) > 2 * problem.k and not for_prices:
            label = wide.grow(problem, packed, label, 200 if stop() else self.window)
        return levels.complete(problem, label).bounded(self.floor @ problem.sizes)

    def swapped(self, best: Solution) -> Solution:
        assert self.nearest is not None
        heat = (0.12, 0.04) if self.mostly_listed() else (0.36, 0.1)
        heats = np.geomspace(*heat, 40) * self.unit * min(self.problem.k, 5)
        tries = int(self.plan.swaps * max(self.scale, self.problem.groups) * self.share)
        return wide.anneal(
            self.problem, best, self.nearest, tries, heats, self.budget.seed, self.budget.expired
        )

    def priced(self, best: Solution, prove: bool) -> Solution:
        paid = np.zeros(self.problem.groups)
        paid[best.group] = star_costs(best.vectors, self.problem.weights)[best.vector]
        price = np.minimum(0.7 * self.floor + 0.3 * paid, self.floor + self.unit)
        price, bound = self.tune(price, self.plan.guide, best)
        best, mined = best.bounded(bound), self.mine(price, 0.15, 1.0)
        if mined is None:
            return best
        best = best.bounded(mined.bound)
        if not prove:
            return self.rounded(best, mined, price)
        with ThreadPoolExecutor(1) as pool:
            proof = pool.submit(self.prove, price, best, mined)
            try:
                if self.budget.threads == 1:
                    proof.result()
                return self.rounded(best, mined, price).bounded(proof.result())
            except BaseException:
                self.budget.deadline = 0  # an interrupt must not wait for the other thread
                raise

    def mine(self, price: Array, slack: float, margin: float) -> Mined | None:
        """Candidates, and the bound at these prices.

        Beyond the horizon a group is priced at the horizon for the walk, and at its floor for the
        bound: every vector that it matches costs at least that, so none gains from it.
        """
        capped = np.minimum(price, self.horizon)
        mined = mine(
            self.problem,
            self.packed,
            capped,
            slack=slack * self.unit * self.problem.k,
            margin=margin * self.unit,
            room=40 * self.problem.groups + 100_000,
            work=2 * self.walk,
            stop=self.budget.expired,
        )
        if mined is not None:
            mined.bound += (self.floor - capped) * (self.floor > self.horizon) @ self.problem.sizes
        return mined

    def steps(self, steps: int, found: Candidates) -> int:
        """Fewer steps on a long list, so that time grows more slowly than the table."""
        return max(4, round(steps * np.clip((200_000 / len(found.member)) ** 0.5, 0.5, 1)))

    def tune(
        self, price: Array, rounds: Sequence[Round], best: Solution, mined: Mined | None = None
    ) -> tuple[Array, float]:
        """Alternate between listing what the prices favour and tuning them on that list."""
        bound, used = 0.0, Candidates.used_by(self.problem, best)
        for steps, first, last in rounds:
            width = min(1.0, (first / 0.15) ** 0.6)  # prices that move less need a narrower list
            mined = mined or self.mine(price, 0.3 * width, 0.7 * width**0.5)
            if mined is None:
                break
            bound, found = max(bound, mined.bound), Candidates.union([mined.candidates, used])
            ceiling = np.minimum(price + self.unit, np.maximum(self.floor, self.horizon))
            pricing = Pricing(self.problem, found, price, ceiling)
            pricing.run(
                self.steps(steps, found), first * self.unit, last * self.unit, self.budget.expired
            )
            price, mined = pricing.price, None
        return price, bound

    def prove(self, price: Array, best: Solution, mined: Mined) -> float:
        price, bound = self.tune(price, self.plan.proof, best, mined)
        # Where a group can stand alone, its own vector takes back all that a price adds.
        price = (
            np.where(self.floor == 0, np.minimum(price, 0), price)
            if not self.problem.distinct.size
            else price
        )
        last = self.mine(price, -1, 0)
        return bound if last is None else max(bound, last.bound)

    def rounded(self, best: Solution, mined: Mined, price: Array) -> Solution:
        problem, plan, stop = self.problem, self.plan, self.budget.expired
        used = Candidates.used_by(problem, best)
        found = Candidates.union([mined.candidates, used, Candidates.all_stars(problem)])
        flow = new_flow(problem, found, price)
        pricing = Pricing(problem, found, price, np.full(problem.groups, problem.weights.sum()))
        rounds, steps = plan.dive
        sound = dive(flow, pricing, self.unit, rounds, self.steps(steps, found), stop)
        if not sound or flow.counters[COST] > best.cost:
            restore(flow, used, best.rows, found.name)
        reduced = reduced_costs(problem, found, price)
        gap = 1 - best.lower_bound / max(1, flow.counters[COST])
        at_stake = np.clip(gap / 0.01, 0.1, 1)
        work = int(plan.search * self.scale * at_stake * (problem.k / 5) ** 0.25)

        def done(cost: int) -> bool:
            return cost - best.lower_bound <= plan.gap * cost or stop()

        improve(flow, reduced, self.unit, work, self.budget.seed, done)
        return best.or_better(solution_of(problem, flow))
