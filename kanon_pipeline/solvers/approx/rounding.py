"""From prices to classes: a dive, then local search."""

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx import greedy
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.dive import dive
from kanon_pipeline.solvers.approx.flow import COST, new_flow, restore, solution_of
from kanon_pipeline.solvers.approx.instance import Instance
from kanon_pipeline.solvers.approx.moves import open_saving
from kanon_pipeline.solvers.approx.prices import Pricing, reduced_costs
from kanon_pipeline.solvers.approx.search import improve
from kanon_pipeline.solvers.problem import Solution

_FULL_SEARCH = 0.01  # a gap that earns all of a plan's search; a smaller one earns its share
_MANY_STRAYS = 3  # in units of k: this many rows under all stars are worth a run of their own
_OPENING_REACH = 50  # pairs that a path search may look at, in units of k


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
    open_saving(flow, np.arange(len(found.cost) - 1), 0, _OPENING_REACH * problem.k)
    return instance.open_classes.settle(problem, solution_of(problem, flow)).or_better(best)


def listing(instance: Instance, listed: Candidates, best: Solution) -> Candidates:
    """These candidates, with a solution's classes, the open ones, and all stars at the end."""
    problem = instance.problem
    open_classes = (
        []
        if instance.open_classes is None
        else [Candidates.of_open_classes(problem, instance.open_classes)]
    )
    used = Candidates.used_by(problem, best)
    return Candidates.union([listed, used, *open_classes, Candidates.all_stars(problem)])


def _regrouped(instance: Instance, draft: Solution) -> Solution:
    """Find classes for the rows that a dive left under all stars, or in a class that is short."""
    problem = instance.problem
    valid = problem.satisfied(draft.group, draft.vector, draft.rows)
    stray = (~valid | (draft.vectors.max(axis=1) < 0))[draft.vector]
    shares, strays = problem.subset(draft.group, draft.rows), np.flatnonzero(stray)
    if shares.admits(strays):
        anew = Instance(shares.subset(strays), instance.budget).first_answer(final=True)
        parts = [(np.arange(problem.groups), draft.only(~stray)), (draft.group[stray], anew)]
        return Solution.joined(problem, parts)
    merged = greedy.complete(shares, np.where(stray, -1, draft.vector))
    return Solution.of(problem, draft.group[merged.group], merged.vector, merged.rows)
