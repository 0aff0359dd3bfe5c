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
2. `tuning` finds the prices: `mining` lists the patterns that they favour, and `prices` steps.
3. `rounding` turns them into classes: `dive` opens vectors, and `search` improves on that.
4. Rows whose patterns are too many to list go through `wide`, and `cliques` bounds them.
"""

from functools import partial

import numpy as np

from kanon_pipeline.numeric import Array
from kanon_pipeline.solvers.approx import cliques, shortcut, tuning, wide
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.rounding import listing, rounded
from kanon_pipeline.solvers.approx.run import Run
from kanon_pipeline.solvers.homes import Homes
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.threads import started

_NEAR_FLOORS = 0.08  # a greedy this close to the floors suggests that they can be reached
_SHORTCUT_WIDTH = 0.3, 0.7  # the slack and the margin of its list, in stars
_BESIDE_HOMES = 0.5, 1.0  # homes cap the prices, which hides vectors that would open at no cost
_COOLING_STAGES = 40
_POLISHING, _MELTING = (0.12, 0.04), (0.36, 0.1)  # heats in stars: after the prices, or without


def solve(problem: Problem, budget: Budget, prove: bool = True) -> Solution:
    """Without `prove`, no work is spent on the bound for its own sake."""
    run = Run(problem, budget)
    best = run.first_answer()
    if not run.finished(best) and run.mostly_listed():
        near_floors = best.cost < (1 + _NEAR_FLOORS) * best.lower_bound
        best = (_by_shortcut(run, best) if near_floors else None) or _priced(run, best, prove)
    if best.cost > (1 + run.plan.loose) * best.lower_bound and run.nearest is None:
        run.find_neighbours()
    if run.nearest is not None and not run.finished(best):
        best = _swapped_and_proven(run, best) if prove and run.is_wide() else _swapped(run, best)
    return best


def extend(problem: Problem, budget: Budget, homes: Homes) -> Solution:
    """The same where rows may also go home. A home caps its group's price, and is always open."""
    run = Run(problem, budget, homes)
    start = run.first_answer() if run.mostly_listed() else solve(problem, budget, prove=False)
    best = homes.settle(problem, start).bounded(run.floor @ problem.sizes)
    if best.cost == 0 or budget.expired():
        return best
    if run.mostly_listed():
        return _priced(run, best, prove=True)
    return rounded(run, best, Candidates.used_by(problem, best), run.floor.astype(float))


def refine(problem: Problem, budget: Budget, start: Solution) -> Solution:
    """A solution at least as cheap as `start`."""
    run = Run(problem, budget)
    return _priced(run, start, prove=False) if start.cost and run.mostly_listed() else start


def floors(problem: Problem, budget: Budget) -> Array:
    """For each group, a cost that none of its rows can go under."""
    return Run(problem, budget).floor


def _by_shortcut(run: Run, best: Solution) -> Solution | None:
    """An answer so near the floors that prices could gain little, if the shortcut finds one."""
    problem, mined = run.problem, run.mine(tuning.first_prices(run, best), *_SHORTCUT_WIDTH)
    if mined is None:
        return None
    found = listing(run, mined.candidates, best)
    if quick := shortcut.solve(problem, found, run.floor, run.unit, run.budget):
        best = best.or_better(quick)
    return best if best.cost - best.lower_bound <= 2 * run.plan.gap * best.cost else None


def _priced(run: Run, best: Solution, prove: bool) -> Solution:
    price = tuning.first_prices(run, best)
    price, bound = tuning.tune(run, price, run.plan.guide, best)
    slack, margin = run.plan.dive_width if run.homes is None else _BESIDE_HOMES
    best, mined = best.bounded(bound), run.mine(price, slack, margin)
    if mined is None:
        return best
    best = best.bounded(mined.bound)
    if not prove:
        return rounded(run, best, mined.candidates, price)
    proof = started(partial(tuning.prove, run, price, best, mined))
    if run.budget.threads == 1:
        proof.result()
    return rounded(run, best, mined.candidates, price).bounded(proof.result())


def _swapped(run: Run, best: Solution) -> Solution:
    assert run.nearest is not None
    heat = _POLISHING if run.mostly_listed() else _MELTING
    heats = np.geomspace(*heat, _COOLING_STAGES) * run.unit * min(run.problem.k, 5)
    swaps = run.plan.wide_swaps if run.is_wide() else run.plan.swaps
    tries = int(swaps * max(run.scale, run.problem.groups) * run.share)
    return wide.anneal(
        run.problem, best, run.nearest, tries, heats, run.budget.seed, run.budget.expired
    )


def _swapped_and_proven(run: Run, best: Solution) -> Solution:
    assert run.reach is not None
    problem, budget = run.problem, run.budget
    proof = started(partial(cliques.bound, problem, run.packed, run.reach, run.plan.passes, budget))
    if budget.threads == 1:
        proof.result()
    return _swapped(run, best).bounded(proof.result())
