"""From prices to classes: a dive, then local search.

The dive opens the vectors that the prices favour, prices the rest again, and repeats. A vector's
*usage* is how often it opened lately, which stands in for its value in the linear relaxation. The
dive has no guarantee of its own: its answer is kept only if cheaper.
"""

import math
from collections.abc import Callable

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx import greedy
from kanon_pipeline.solvers.approx.instance import Instance
from kanon_pipeline.solvers.approx.plans import Round
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.prices import FREE, OPEN, SHUT, Pricing, reduced_costs
from kanon_pipeline.solvers.approx.rounding.flow import (
    COST,
    LOGGED,
    Flow,
    new_flow,
    restore,
    solution_of,
)
from kanon_pipeline.solvers.approx.rounding.moves import close, open_all, open_saving, place_all
from kanon_pipeline.solvers.approx.rounding.search import improve
from kanon_pipeline.solvers.problem import Solution

_FULL_SEARCH = 0.01  # a gap that earns all of a plan's search; a smaller one earns its share
_MANY_STRAYS = 3  # in units of k: this many rows under all blanks are worth a run of their own
_HOPELESS, _LIKELY = 0.1, 0.4  # usages
_REACH = 50  # pairs that a path search may look at, in units of k


def rounded(instance: Instance, best: Solution, listed: Candidates, price: Array) -> Solution:
    """Turn prices into an assignment, by a dive and then local search."""
    problem, plan, stop = instance.problem, instance.plan, instance.budget.expired
    open_classes = (
        ()
        if instance.open_classes is None
        else Candidates.of_open_classes(problem, instance.open_classes).name
    )
    found = listing(instance, listed, best)
    flow = new_flow(problem, found, price, open_classes)
    ceiling = np.minimum(problem.blanked, instance.cap)
    pricing = Pricing(problem, found, price, ceiling)
    each = plan.dive._replace(steps=instance.steps(plan.dive.steps, found))
    sound = dive(flow, pricing, instance.unit, plan.dive_rounds, each, stop)
    has_strays = not sound or flow.load[-1] >= _MANY_STRAYS * problem.k
    if has_strays and instance.open_classes is None and not stop():
        best = best.or_better(_regrouped(instance, solution_of(problem, flow)))
        found = listing(instance, listed, best)
        flow, sound = new_flow(problem, found, price), False
    if not sound or flow.counters[COST] > best.cost:
        restore(flow, Candidates.used_by(problem, best), best.rows, found.name)
    reduced = reduced_costs(problem, found, price)
    work = int(plan.search * instance.scale * (problem.k / 5) ** 0.25)

    def share(cost: int) -> float:
        gap = 1 - best.lower_bound / max(1, cost)
        return 0 if gap <= plan.gap or stop() else min(1, max(0.1, gap / _FULL_SEARCH))

    improve(flow, reduced, instance.unit * plan.warmth, work, instance.budget.seed, share)
    if instance.open_classes is None:
        return best.or_better(solution_of(problem, flow))
    # Every vector that is open can take later rows, so at equal cost, open more.
    open_saving(flow, np.arange(len(found.cost) - 1), 0, _REACH * problem.k)
    return instance.open_classes.settle(problem, solution_of(problem, flow)).or_better(best)


def listing(instance: Instance, listed: Candidates, best: Solution) -> Candidates:
    """These candidates, with a solution's classes, the open ones, and all blanks at the end."""
    problem = instance.problem
    open_classes = (
        []
        if instance.open_classes is None
        else [Candidates.of_open_classes(problem, instance.open_classes)]
    )
    used = Candidates.used_by(problem, best)
    return Candidates.union([listed, used, *open_classes, Candidates.all_blanks(problem)])


def _regrouped(instance: Instance, draft: Solution) -> Solution:
    """Find classes for the rows that a dive left under all blanks, or in a class that is short."""
    problem = instance.problem
    valid = problem.satisfied(draft.group, draft.vector, draft.rows)
    stray = (~valid | (draft.vectors.max(axis=1) < 0))[draft.vector]
    shares, strays = problem.subset(draft.group, draft.rows), np.flatnonzero(stray)
    if shares.admits(strays):
        anew = Instance(shares.subset(strays), instance.budget).first_answer(final=True)
        pieces = [(np.arange(problem.groups), draft.only(~stray)), (draft.group[stray], anew)]
        return Solution.joined(problem, pieces)
    merged = greedy.complete(shares, np.where(stray, -1, draft.vector))
    return Solution.of(problem, draft.group[merged.group], merged.vector, merged.rows)


def dive(
    flow: Flow, pricing: Pricing, unit: float, rounds: int, each: Round, stop: Callable[[], bool]
) -> bool:
    """Open classes in `flow`, which starts all blanks. True if the assignment ends valid."""
    status, usage = pricing.state.status, pricing.state.usage
    status[-1] = status[flow.given] = SHUT
    if flow.given.any():
        close(flow, len(status) - 1)
        flow.counters[LOGGED] = 0
    for done in range(rounds):
        pricing.run(each.steps * (1 if done else 2), each.first * unit, each.last * unit, stop)
        wanted = np.flatnonzero((status == FREE) & (usage > _HOPELESS))
        wanted = wanted[np.argsort(-usage[wanted], kind="stable")]
        if done < rounds - 1:
            share = max(1 / (rounds - done), min(0.5, 3 / rounds))
            wanted = wanted[: math.ceil(share * usage[wanted].sum())]
        else:  # no prices follow, so open only what is likely
            wanted = wanted[usage[wanted] > _LIKELY]
        opened = np.zeros(len(wanted), bool)
        open_all(flow, wanted, opened, _REACH * flow.k)
        status[wanted] = np.where(opened, OPEN, SHUT)
        if stop():
            return False
    return place_all(flow, _REACH * flow.k)
