"""Lagrangian relaxation with a diving heuristic and local search.

The problem is facility location with lower bounds: a resolution vector is a facility that opens
only for k rows or more. Relaxing "each row is released once" with a price (a multiplier) on each
group leaves one small subproblem for each vector. The method is that of Held and Karp (1971),
named by Geoffrion (1974).

Guarantee: the answer is valid and the bound is true on any table, so each run certifies its own
ratio. There is no ratio in advance; `select.py` falls back on `forest` for that. Time: the work
that `plans.py` allows, about linear in the groups.

1. `greedy` gives a first answer and a first bound. Where they meet, that is all; where they
   nearly do, `shortcut` may close the gap.
2. `mining` lists the patterns that the prices favour, and `prices` tunes the prices on them.
3. `dive` rounds the priced solution, and `search` improves it.
4. Rows whose patterns are too many to list go through `wide`, and `cliques` bounds them.

A group's *floor* is the cost of its cheapest pattern. The *horizon* is the cost up to which all
patterns could be listed, and is infinite on most tables.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kanon_pipeline.numeric import Array
from kanon_pipeline.solvers.approx import cliques, greedy, shortcut, wide
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.dive import dive
from kanon_pipeline.solvers.approx.flow import COST, new_flow, restore, solution_of
from kanon_pipeline.solvers.approx.mining import Mined, mine
from kanon_pipeline.solvers.approx.moves import open_saving
from kanon_pipeline.solvers.approx.plans import Round, plan_for
from kanon_pipeline.solvers.approx.prices import Pricing, reduced_costs
from kanon_pipeline.solvers.approx.search import improve
from kanon_pipeline.solvers.homes import Homes
from kanon_pipeline.solvers.neighbours import neighbours
from kanon_pipeline.solvers.packing import pack
from kanon_pipeline.solvers.problem import Budget, Problem, Solution, star_costs
from kanon_pipeline.threads import started

MIN_WALK = 100_000  # work that even the smallest table gets
_TYPICAL = 20_000  # groups; a smaller table gets more work per group, and a larger one less
_TINY = 500  # groups; below this, work per group grows no further
_TRIAL = 1_500  # work per group to find out whether patterns can be listed
_NEAR_FLOORS = 0.08  # a greedy this close to the floors suggests that they can be reached
_FULL_SEARCH = 0.01  # a gap that earns all of a plan's search; a smaller one earns its share
_FLOOR_SHARE, _PAID_SHARE = 0.7, 0.3  # a first price lies between the floor and the greedy's cost

_CLIMBING, _MOST_REPEATS = 0.08, 4  # while a round raises the bound by this share, steps stay long
_LONGEST_STEP = 0.15  # in stars. The two widths below are for it, and narrow with shorter steps.
_SLACK = 0.3  # in stars a row: a vector that loses no more than this may come to open
_MARGIN = 0.7  # in stars: a row priced this close to being taken may come to be
_BESIDE_HOMES = 0.5, 1.0  # homes cap the prices, which hides vectors that would open at no cost
_PAIRS_PER_GROUP, _PAIRS = 40, 100_000  # room for candidates: enough that real tables lose none
_LONG_LIST = 200_000  # pairs, past which a list gets fewer price steps

_OPENING_REACH = 50  # pairs that a path search may look at, in units of k

_NEIGHBOURS = 48  # for each group: the swaps' reach
_FEW_GROUPS = 2_000  # a listed table gets the neighbour work of at most this many groups
_LEAST_WINDOW, _HURRIED_WINDOW = 500, 200  # groups compared with each one; the second once late
_COOLING_STAGES = 40
_POLISHING, _MELTING = (0.12, 0.04), (0.36, 0.1)  # heats in stars: after the prices, or without


def solve(problem: Problem, budget: Budget, prove: bool = True) -> Solution:
    """Without `prove`, no work is spent on the bound for its own sake."""
    run = _Run(problem, budget)
    best = run.first_answer()
    if not run.finished(best) and run.mostly_listed():
        near_floors = best.cost < (1 + _NEAR_FLOORS) * best.lower_bound
        best = (run.by_shortcut(best) if near_floors else None) or run.priced(best, prove)
    if best.cost > (1 + run.plan.loose) * best.lower_bound and run.nearest is None:
        run.find_neighbours()
    if run.nearest is not None and not run.finished(best):
        best = run.swapped_and_proven(best) if prove and run.is_wide() else run.swapped(best)
    return best


def extend(problem: Problem, budget: Budget, homes: Homes) -> Solution:
    """The same where rows may also go home. A home caps its group's price, and is always open."""
    run = _Run(problem, budget, homes)
    start = run.first_answer() if run.mostly_listed() else solve(problem, budget, prove=False)
    best = homes.settle(problem, start).bounded(run.floor @ problem.sizes)
    if best.cost == 0 or budget.expired():
        return best
    if run.mostly_listed():
        return run.priced(best, prove=True)
    return run.rounded(best, Candidates.used_by(problem, best), run.floor.astype(float))


def refine(problem: Problem, budget: Budget, start: Solution) -> Solution:
    """A solution at least as cheap as `start`."""
    run = _Run(problem, budget)
    return run.priced(start, prove=False) if start.cost and run.mostly_listed() else start


def floors(problem: Problem, budget: Budget) -> Array:
    """For each group, a cost that none of its rows can go under."""
    return _Run(problem, budget).floor


def _charge_for_lifting(problem: Problem, mined: Mined, price: Array) -> None:
    """Raise each candidate's cost to that of its lifted vector, and take its gain back to match.

    A candidate lists only some of its pattern's rows. They agree on no less, so the cost found here
    is at most the pattern's, and the bound stays true.
    """
    found = mined.candidates
    lifted = problem.lift(problem.agreed(found.member, found.start[:-1]))
    cost = np.maximum(found.cost, star_costs(lifted, problem.weights))
    is_all_stars = cost == problem.weights.sum()
    name = np.where(is_all_stars, Candidates.all_stars(problem).name, found.name)
    mined.candidates = found._replace(cost=cost, name=name)
    dearer = cost > found.cost
    now = reduced_costs(problem, mined.candidates, price)
    mined.bound += float((np.minimum(now, 0) - np.minimum(mined.reduced, 0))[dearer].sum())


class _Run:
    """One table on its way through the steps, with what they share."""

    def __init__(self, problem: Problem, budget: Budget, homes: Homes | None = None) -> None:
        self.problem, self.budget, self.plan = problem, budget, plan_for(problem, budget.effort)
        self.packed = pack(problem)
        self.unit = float(np.median(problem.weights))
        groups = problem.groups
        self.scale = (groups * _TYPICAL) ** 0.5 if groups > _TINY else groups * 6
        self.walk = self.plan.mining * max(self.scale, problem.groups / 4) + MIN_WALK
        trial = self.walk * max(0.05, _TRIAL / (self.plan.mining or 1))
        self.floor, self.horizon = greedy.floors(problem, self.packed, self.walk, trial, budget)
        if problem.limits is not None:
            alone = star_costs(problem.lift(problem.codes), problem.weights)
            self.floor = np.maximum(self.floor, alone)
        self.homes, self.cap = homes, np.inf if homes is None else homes.cost
        self.floor = np.minimum(self.floor, self.cap).astype(np.int64)
        # Where every pattern was listed, neighbours and swaps are only a last resort.
        self.share = 1 if np.isfinite(self.horizon) else min(1, _FEW_GROUPS / problem.groups)
        reach = int(self.plan.comparisons * self.share / self.packed.words.size)
        self.window = min(problem.groups, max(_LEAST_WINDOW, reach))
        self.nearest: Array | None = None
        self.reach: Array | None = None  # to a row's (k - 1)-th neighbour in the whole table

    def finished(self, best: Solution) -> bool:
        return best.cost - best.lower_bound <= self.plan.gap * best.cost or self.budget.expired()

    def mostly_listed(self) -> bool:
        """Whether most groups that need a star have met a pattern, so that prices can work."""
        wanting = self.floor[self.floor > 0]
        return len(wanting) == 0 or bool(np.mean(wanting <= self.horizon) > 0.5)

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
            if self.window == problem.groups:
                self.reach = near.reach
                self.floor = np.maximum(
                    self.floor, np.minimum(near.reach, self.cap).astype(np.int64)
                )

    def first_answer(self) -> Solution:
        problem, packed, stop = self.problem, self.packed, self.budget.expired
        label = greedy.classes(
            problem, packed, self.walk if self.mostly_listed() else 0, self.budget
        )
        if np.isfinite(self.horizon):
            self.find_neighbours()
        # Groups left over for want of distinct values are better placed by the prices.
        for_prices = problem.distinct.size and self.nearest is None and not stop()
        if np.count_nonzero(label < 0) > 2 * problem.k and not for_prices:
            label = wide.grow(problem, packed, label, _HURRIED_WINDOW if stop() else self.window)
        return greedy.complete(problem, label).bounded(self.floor @ problem.sizes)

    def swapped(self, best: Solution) -> Solution:
        assert self.nearest is not None
        heat = _POLISHING if self.mostly_listed() else _MELTING
        heats = np.geomspace(*heat, _COOLING_STAGES) * self.unit * min(self.problem.k, 5)
        swaps = self.plan.wide_swaps if self.is_wide() else self.plan.swaps
        tries = int(swaps * max(self.scale, self.problem.groups) * self.share)
        return wide.anneal(
            self.problem, best, self.nearest, tries, heats, self.budget.seed, self.budget.expired
        )

    def swapped_and_proven(self, best: Solution) -> Solution:
        assert self.reach is not None
        problem, budget = self.problem, self.budget
        proof = started(
            partial(cliques.bound, problem, self.packed, self.reach, self.plan.passes, budget)
        )
        if budget.threads == 1:
            proof.result()
        return self.swapped(best).bounded(proof.result())

    def first_prices(self, best: Solution) -> Array:
        paid = np.zeros(self.problem.groups)
        paid[best.group] = star_costs(best.vectors, self.problem.weights)[best.vector]
        blend = _FLOOR_SHARE * self.floor + _PAID_SHARE * paid
        return np.minimum(blend, np.minimum(self.floor + self.unit, self.cap))

    def by_shortcut(self, best: Solution) -> Solution | None:
        """An answer so near the floors that prices could gain little, if the shortcut finds one."""
        problem, mined = self.problem, self.mine(self.first_prices(best), _SLACK, _MARGIN)
        if mined is None:
            return None
        used = Candidates.used_by(problem, best)
        found = Candidates.union([mined.candidates, used, Candidates.all_stars(problem)])
        best = best.or_better(
            shortcut.solve(problem, found, self.floor, self.unit, self.budget) or best
        )
        return best if best.cost - best.lower_bound <= 2 * self.plan.gap * best.cost else None

    def priced(self, best: Solution, prove: bool) -> Solution:
        price = self.first_prices(best)
        price, bound = self.tune(price, self.plan.guide, best)
        slack, margin = self.plan.dive_width if self.homes is None else _BESIDE_HOMES
        best, mined = best.bounded(bound), self.mine(price, slack, margin)
        if mined is None:
            return best
        best = best.bounded(mined.bound)
        if not prove:
            return self.rounded(best, mined.candidates, price)
        proof = started(partial(self.prove, price, best, mined))
        if self.budget.threads == 1:
            proof.result()
        return self.rounded(best, mined.candidates, price).bounded(proof.result())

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
            room=_PAIRS_PER_GROUP * self.problem.groups + _PAIRS,
            work=2 * self.walk,
            threads=self.budget.threads,
            stop=self.budget.expired,
        )
        if mined is not None and self.problem.limits is not None:
            _charge_for_lifting(self.problem, mined, capped)
        if mined is not None:
            mined.bound += (self.floor - capped) * (self.floor > self.horizon) @ self.problem.sizes
        return mined

    def steps(self, steps: int, found: Candidates) -> int:
        """Fewer steps on a long list, so that time grows more slowly than the table."""
        return max(4, round(steps * np.clip((_LONG_LIST / len(found.member)) ** 0.5, 0.5, 1)))

    def tune(
        self, price: Array, rounds: Sequence[Round], best: Solution, mined: Mined | None = None
    ) -> tuple[Array, float]:
        """Alternate between listing what the prices favour and tuning them on that list."""
        bound, used = 0.0, Candidates.used_by(self.problem, best)
        waiting, repeats = list(rounds), 0
        while waiting:
            width = min(1.0, (waiting[0].first / _LONGEST_STEP) ** 0.6)
            mined = mined or self.mine(price, _SLACK * width, _MARGIN * width**0.5)
            if mined is None:
                break
            if 0 < bound < mined.bound / (1 + _CLIMBING) and repeats < _MOST_REPEATS:
                waiting, repeats = [rounds[0], *waiting], repeats + 1
            steps, first, last = waiting.pop(0)
            bound, found = max(bound, mined.bound), Candidates.union([mined.candidates, used])
            ceiling = np.minimum(price + self.unit, np.maximum(self.floor, self.horizon))
            pricing = Pricing(self.problem, found, price, np.minimum(ceiling, self.cap))
            pricing.run(
                self.steps(steps, found), first * self.unit, last * self.unit, self.budget.expired
            )
            price, mined = pricing.price, None
        return price, bound

    def prove(self, price: Array, best: Solution, mined: Mined) -> float:
        """The best bound that finer prices give."""
        price, bound = self.tune(price, self.plan.proof, best, mined)
        if not self.problem.distinct.size:
            # A group with a floor of 0 is a class by itself. Its own vector would gain all that a
            # positive price adds to the bound, and other vectors more, so such a price only hurts.
            price = np.where(self.floor == 0, np.minimum(price, 0), price)
        last = self.mine(price, -1, 0)
        return bound if last is None else max(bound, last.bound)

    def rounded(self, best: Solution, listed: Candidates, price: Array) -> Solution:
        """Turn prices into an assignment, by a dive and then local search."""
        problem, plan, stop = self.problem, self.plan, self.budget.expired
        used = Candidates.used_by(problem, best)
        given = [] if self.homes is None else [Candidates.of_homes(problem, self.homes)]
        found = Candidates.union([listed, used, *given, Candidates.all_stars(problem)])
        flow = new_flow(problem, found, price, given[0].name if given else ())
        ceiling = np.minimum(np.full(problem.groups, problem.weights.sum()), self.cap)
        pricing = Pricing(problem, found, price, ceiling)
        each = plan.dive._replace(steps=self.steps(plan.dive.steps, found))
        sound = dive(flow, pricing, self.unit, plan.dive_rounds, each, stop)
        if not sound or flow.counters[COST] > best.cost:
            restore(flow, used, best.rows, found.name)
        reduced = reduced_costs(problem, found, price)
        gap = 1 - best.lower_bound / max(1, flow.counters[COST])
        at_stake = np.clip(gap / _FULL_SEARCH, 0.1, 1)
        work = int(plan.search * self.scale * at_stake * (problem.k / 5) ** 0.25)

        def done(cost: int) -> bool:
            return cost - best.lower_bound <= plan.gap * cost or stop()

        improve(flow, reduced, self.unit, work, self.budget.seed, done)
        if self.homes is None:
            return best.or_better(solution_of(problem, flow))
        # Every vector that is open will be a home for later rows, so at equal cost, open more.
        open_saving(flow, np.arange(len(found.cost) - 1), 0, _OPENING_REACH * problem.k)
        return self.homes.settle(problem, solution_of(problem, flow)).or_better(best)
