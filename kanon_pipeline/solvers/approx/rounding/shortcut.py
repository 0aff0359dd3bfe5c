"""A quick answer for tables where nearly every row can have its cheapest pattern.

That is so with few columns and many groups, where prices are slow and say little. The rows with
the fewest choices open their classes first, and annealing then works only around the rows that
still pay more than their floor. There is no guarantee: the floors show how good the answer is.
"""

import numpy as np

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.solvers.approx.instance import Instance
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.rounding.flow import COST, Flow, new_flow, solution_of
from kanon_pipeline.solvers.approx.rounding.moves import open_saving, place_all
from kanon_pipeline.solvers.approx.rounding.search import anneal_around, reassign
from kanon_pipeline.solvers.problem import Solution

_REACH = 50  # pairs that a path search may look at, in units of k
_ROUNDS = 3  # of annealing


def solve(instance: Instance, found: Candidates) -> Solution | None:
    """`found` is in order of cost, and ends with the all-blank vector."""
    problem, floor, budget = instance.problem, instance.floor, instance.budget
    matches = np.diff(found.start)
    found = found.select(np.lexsort((-matches, found.cost)))  # at equal cost, the largest first
    vector = found.vector_of_pair()
    at_floor = found.cost[vector] <= floor[found.member]
    choices = np.bincount(found.member, at_floor * np.diff(found.start)[vector])
    flow, reach = new_flow(problem, found, floor + 1 / (1 + choices)), _REACH * problem.k
    if not place_all(flow, reach):
        return None
    reassign(flow, reach)
    open_saving(flow, _wanted(flow, floor), 1, reach)
    for done in range(_ROUNDS):
        if flow.counters[COST] <= floor @ problem.sizes or budget.expired():
            break
        pool = _wanted(flow, floor)
        anneal_around(
            flow, pool, instance.unit, instance.plan.shortcut * len(pool), budget.seed + done
        )
    return solution_of(problem, flow)


def _wanted(flow: Flow, floor: Array) -> Array:
    """The vectors that match a row which pays more than its floor, but for all blanks."""
    pairs = np.flatnonzero(flow.x)
    groups, overpays = flow.member[pairs], np.zeros(len(floor), bool)
    overpays[groups[flow.cost[flow.vector[pairs]] > floor[groups]]] = True
    vectors = flow.vector[overpays[flow.member]]
    return vectors[run_starts(vectors)][:-1].astype(np.int64)
