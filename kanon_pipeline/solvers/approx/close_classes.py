"""Classes formed with t-closeness in mind: prices on the rows, then a dive that places them.

Guarantee: every class has k rows and is close. With two sensitive values, and where all patterns
can be listed, the bound of `subproblem.py` holds with closeness in it. Time: a fixed number of
passes over a list of bounded length.

The dive keeps the rows that it has not placed close as a whole, so it can stop at any moment.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.threads import each
from kanon_pipeline.solvers.approx import lagrangian, prices
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.mining import mine
from kanon_pipeline.solvers.approx.mixing import Mixer, commit, offer
from kanon_pipeline.solvers.constraints.closeness import Closeness
from kanon_pipeline.solvers.kernels.packing import pack
from kanon_pipeline.solvers.problem import Budget, Problem, Solution


class _Plan(NamedTuple):
    guide: int  # price steps before the dive
    proof: int  # more of them, for the bound
    dive: int  # those in each round of the dive
    share: float  # of the rows left, how many a round places


_PLANS = {
    "fast": _Plan(guide=40, proof=0, dive=5, share=0.25),
    "default": _Plan(guide=48, proof=25, dive=5, share=0.2),
    "high": _Plan(guide=300, proof=400, dive=20, share=0.06),
}
_MOST_ROWS, _MOST_VALUES = 5_000_000, 64  # a step takes time in the rows, and in the values squared
_RANKS, _RANKS_LIMIT = 20, 0.95  # more ordered values share this many ranks, under a tighter limit
_PAIRS = 6_000_000  # room for candidates
_LISTINGS = 4  # how often the rows left get a new list
_GUIDE, _PROOF, _DIVE = (1.5, 0.04), (0.02, 0.002), (0.25, 0.06)  # step lengths, in stars
_HOPELESS = 0.1  # a vector that opens this seldom is not tried
_SLACK = 0.1  # in stars: what a vector may lose and still be opened, widened after an idle round
_THREADS, _VECTORS_PER_THREAD = 4, 2_000
_IDLE_ROUNDS = 3
_LAST_ROWS = 0.05  # of all rows: once fewer are left, rounds get no smaller


def solve(problem: Problem, demand: Closeness, budget: Budget) -> Solution | None:
    """None if the table is beyond this method. Other demands may still need mending."""
    if problem.sizes.sum() > _MOST_ROWS or (
        len(demand.overall) > _MOST_VALUES and not demand.ordered
    ):
        return None
    if demand.ordered and len(demand.overall) > _RANKS:
        rank = np.arange(len(demand.overall)) * _RANKS // len(demand.overall)
        overall = np.bincount(rank, demand.overall)
        demand = Closeness(rank[demand.tag], overall, demand.limit * _RANKS_LIMIT, ordered=True)

    plan, left, bound, labels = _PLANS[budget.effort], problem.sizes.copy(), 0.0, 0
    shares: list[tuple[Array, Array, Array]] = []
    while left.any() and len(shares) < _LISTINGS:
        groups = np.flatnonzero(left)
        rest = problem.subset(groups, left[groups])
        floor = lagrangian.floors(rest, budget).astype(float)
        if (listed := _list(rest, floor, budget)) is None:
            break
        found, is_all = listed
        run = _Run(rest, replace(demand, tag=demand.tag[groups]), found, floor, budget)
        run.price(plan.guide, *_GUIDE)
        if is_all and not shares and len(demand.overall) == 2:
            run.price(plan.proof, *_PROOF)
            bound = run.bound()
        group, vector, rows = run.dive(plan).T
        shares.append((groups[group], vector + labels, rows))
        labels, left[groups] = labels + len(found.cost), run.mixer.left
        if len(rows) == 0:
            break
    if not shares:
        return None
    shares.append((np.arange(problem.groups), np.full(problem.groups, labels), left))
    return Solution.of(problem, *map(np.concatenate, zip(*shares, strict=True))).bounded(bound)


def _list(problem: Problem, floor: Array, budget: Budget) -> tuple[Candidates, bool] | None:
    """All patterns with all their rows, or else those near each row's floor; and which it is."""
    packed, unit = pack(problem), float(np.median(problem.weights))
    most = problem.blanked.max() + 1.0
    for reach, work in ((most, 2 * _PAIRS), (unit + 0.01, 10 * _PAIRS), (0.01, 10 * _PAIRS)):
        price = floor + reach
        mined = mine(
            problem,
            packed,
            price,
            margin=most,
            room=_PAIRS,
            work=work,
            threads=budget.threads,
            stop=budget.expired,
        )
        if mined is not None and mined.complete:
            return mined.candidates, reach == most
    return None


class _Run:
    """Prices on one list, tuned as in `prices.py`, and the rows placed so far."""

    def __init__(
        self, problem: Problem, demand: Closeness, found: Candidates, price: Array, budget: Budget
    ) -> None:
        self.problem, self.found, self.budget = problem, found, budget
        self.mixer = Mixer.of(problem, demand, len(found.cost))
        self.mixers = [self.mixer.with_own_scratch() for _ in range(min(budget.threads, _THREADS))]
        self.unit = float(np.median(problem.weights))
        self.latest, self.mean, self.drift = price.copy(), price.copy(), np.zeros(problem.groups)
        self.reduced, self.usage = np.zeros((2, len(found.cost)))

    def price(self, steps: int, first: float, last: float) -> None:
        left, memory = self.mixer.left, prices.memory_for(max(steps, 1))
        pace = prices.paces(np.maximum(left, 1), self.problem.k) * (left > 0)
        for step, length in enumerate(np.geomspace(first, last, steps) * self.unit):
            if self.budget.expired():
                return
            if step % prices.SWEEP == 0:  # look at every vector, and go on with those near opening
                active, near = np.flatnonzero(np.diff(self.found.start)), self.problem.k * length
                wanted = self.offer(self.latest, active, near)
                active = active[self.reduced[active] < near]
            else:
                wanted = self.offer(self.latest, active, 0.0)
            self.usage *= 1 - memory
            self.usage[active] += memory * (self.reduced[active] < 0)
            shortfall = np.maximum(1 - wanted / np.maximum(left, 1), -prices.MOST_SURPLUS)
            self.drift += prices.SMOOTHING * (shortfall - self.drift)
            self.latest += length * pace * (self.drift + prices.DIRECT * shortfall)
            self.mean += memory * (self.latest - self.mean)

    def offer(self, price: Array, vectors: Array, slack: float) -> Array:
        """The rows of each group that these vectors want. The threads share the vectors out."""

        def offered(share: int) -> Array:
            wanted, own = np.zeros(self.problem.groups), vectors[share::threads].copy()
            offer(self.mixers[share], self.found, own, slack, self.reduced, wanted)
            return wanted

        self.mixer.set_prices(price + self.problem.offset)
        threads = min(len(self.mixers), len(vectors) // _VECTORS_PER_THREAD + 1)
        if threads == 1:
            return offered(0)
        return np.add.reduce(list(each(offered, range(threads), threads)))

    def bound(self) -> float:
        self.offer(self.mean, np.arange(len(self.reduced)), 0.0)
        return float(self.mean @ self.problem.sizes + np.minimum(self.reduced, 0).sum())

    def dive(self, plan: _Plan) -> Array:
        """Open the likeliest vectors, price again, and repeat. Gives (group, vector, rows)."""
        left, shares, idle = self.mixer.left, [np.empty((0, 3), np.int64)], 0
        while left.any() and idle < _IDLE_ROUNDS and not self.budget.expired():
            likely = np.argsort(-self.usage, kind="stable")[: np.sum(self.usage > _HOPELESS)]
            quota = 1 + int(plan.share * max(left.sum(), _LAST_ROWS * self.problem.sizes.sum()))
            # A vector empties every group that it draws on, but for one of each value.
            room = np.empty((len(left) + len(likely) * len(self.mixer.overall), 3), np.int64)
            self.mixer.set_prices(self.mean + self.problem.offset)
            slack = _SLACK * self.unit * (1 + idle) ** 2
            placed = commit(self.mixer, self.found, likely, slack, quota, room)
            shares.append(room[:placed].copy())
            idle = 0 if placed else idle + 1
            self.found = self.found.among(left > 0)
            self.price(plan.dive, *_DIVE)
        return np.concatenate(shares)
