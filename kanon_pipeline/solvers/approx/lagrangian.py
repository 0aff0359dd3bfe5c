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
   Under information, `quotas` raises their bound.
3. `rounding` turns them into classes: `dive` opens vectors, and `search` improves on that.
4. Rows whose patterns are too many to list go through `growing` and `annealing/`, and
   `cliques` bounds them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.threads import started
from kanon_pipeline.solvers.annealing import swaps
from kanon_pipeline.solvers.annealing.classes import classes_of
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.approx import tuning
from kanon_pipeline.solvers.approx.instance import Instance
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.rounding import shortcut
from kanon_pipeline.solvers.approx.rounding.dive import listing, rounded
from kanon_pipeline.solvers.approx.wide import cliques
from kanon_pipeline.solvers.constraints.demands import OpenClasses
from kanon_pipeline.solvers.problem import Budget, Problem, Solution

_NEAR_FLOORS = 0.08  # a greedy this close to the floors suggests that they can be reached
# The shortcut's gap may be this many times a plan's. Most of it is the floors' fault, and prices
# would take five times as long to save about a third of it.
_NEAR_ENOUGH, _NEAR_ENOUGH_IF_LARGE = 2, 4
_SHORTCUT_WIDTH = 0.3, 0.7  # the slack and the margin of its list, in blanks
# Open classes cap the prices, which hides vectors that would open at no cost. So list more widely.
_BESIDE_OPEN_CLASSES = 0.5, 1.0
_FEW = 1_000  # groups. Among so few, a proof takes less time than the annealing that it may spare.
_POLISHING, _MELTING = (0.12, 0.04), (0.36, 0.1)  # heats in blanks: after the prices, or without


def solve(problem: Problem, budget: Budget) -> Solution:
    instance = Instance(problem, budget)
    best = instance.first_answer()
    if not instance.finished(best) and instance.mostly_listed():
        near_floors = best.cost < (1 + _NEAR_FLOORS) * best.lower_bound
        quick = _by_shortcut(instance, best) if near_floors and problem.worth is None else None
        best = quick or _priced(instance, best)
    if instance.is_loose(best) and instance.nearest is None:
        instance.find_neighbours()
    if instance.nearest is not None and not instance.finished(best):
        best = (
            _swapped_and_proven(instance, best)
            if budget.proves and instance.is_wide()
            else _swapped(instance, best)
        )
    return best


def extend(problem: Problem, budget: Budget, open_classes: OpenClasses) -> Solution:
    """The same where rows may also join open classes, whose costs cap their groups' prices."""
    instance = Instance(problem, budget, open_classes)
    start = (
        instance.first_answer()
        if instance.mostly_listed()
        else solve(problem, replace(budget, proves=False))
    )
    best = open_classes.settle(problem, start).bounded(instance.floor @ problem.sizes)
    if best.cost == 0 or budget.expired():
        return best
    if instance.mostly_listed():
        return _priced(instance, best)
    return rounded(instance, best, Candidates.used_by(problem, best), instance.floor.astype(float))


def refine(problem: Problem, budget: Budget, start: Solution) -> Solution:
    """A solution at least as cheap as `start`."""
    instance = Instance(problem, budget)
    return _priced(instance, start) if start.cost and instance.mostly_listed() else start


def floors(problem: Problem, budget: Budget) -> Array:
    """For each group, a cost that none of its rows can go under."""
    return Instance(problem, budget).floor


def _by_shortcut(instance: Instance, best: Solution) -> Solution | None:
    """An answer so near the floors that prices could gain little, if the shortcut finds one."""
    mined = instance.mine(tuning.first_prices(instance, best), *_SHORTCUT_WIDTH)
    if mined is None:
        return None
    if quick := shortcut.solve(instance, listing(instance, mined.candidates, best)):
        best = best.or_better(quick)
    leeway = _NEAR_ENOUGH_IF_LARGE if instance.is_large() else _NEAR_ENOUGH
    near_enough = leeway * instance.plan.gap
    return best if best.cost - best.lower_bound <= near_enough * best.cost else None


def _priced(instance: Instance, best: Solution) -> Solution:
    price = tuning.first_prices(instance, best)
    price, bound = tuning.tune(instance, price, instance.plan.guide, best)
    slack, margin = (
        instance.plan.dive_width if instance.open_classes is None else _BESIDE_OPEN_CLASSES
    )
    best, mined = best.bounded(bound), instance.mine(price, slack, margin)
    if mined is None:
        return best
    best = best.bounded(mined.bound)
    if not instance.budget.proves:
        found = rounded(instance, best, mined.candidates, price)
        if instance.problem.groups > _FEW or not instance.is_loose(found):
            return found
        return found.bounded(tuning.prove(instance, price, best, mined))
    proof = started(partial(tuning.prove, instance, price, best, mined))
    if instance.budget.threads == 1:
        proof.result()
    return rounded(instance, best, mined.candidates, price).bounded(proof.result())


def _swapped(instance: Instance, best: Solution) -> Solution:
    assert instance.nearest is not None
    problem, plan = instance.problem, instance.plan
    hot, cold = _POLISHING if instance.mostly_listed() else _MELTING
    each = plan.wide_swaps if instance.is_wide() else plan.swaps
    tries = each * max(instance.scale, problem.groups) * instance.share
    cooling = swaps.Schedule(tries, cold / hot, warmth=hot * instance.unit * min(problem.k, 5))

    items, item_of = problem.subset(best.group, best.rows), np.empty(problem.groups, np.int32)
    item_of[best.group] = np.arange(items.groups)
    nearest, stratum = item_of[instance.nearest[best.group]], np.zeros(items.groups, np.int64)
    classes = classes_of(items, Measures.none(items.groups), items.codes < 0, best.vector, room=0)
    label = swaps.anneal(classes, nearest, stratum, cooling, instance.budget)
    return best.or_better(Solution.of(problem, best.group, label, best.rows))


def _swapped_and_proven(instance: Instance, best: Solution) -> Solution:
    assert instance.reach is not None
    problem, budget = instance.problem, instance.budget
    proof = started(
        partial(
            cliques.bound, problem, instance.packed, instance.reach, instance.plan.passes, budget
        )
    )
    if budget.threads == 1:
        proof.result()
    return _swapped(instance, best).bounded(proof.result())
