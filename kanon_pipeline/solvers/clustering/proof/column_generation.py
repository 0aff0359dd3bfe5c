"""Prices on rows that add up to a lower bound, by column generation.

Prices are *safe* if no set of k rows costs less than its rows' prices. Their sum is then a bound.
For take any class, and all its sets of k. No set's box is wider than the class's, and on average
their means cost no more for each row. So the class, too, costs at least its rows' prices.

`sweep` lists the sets that the prices favour, and `approx`'s subgradient steps tune the prices on
that list. Each sweep also makes its prices safe, so the bound never rests on the tuning.
Under one range, `windows` strengthens it.

The sets that are nearly worth their prices tell which rows belong together. Those *partners* are
better neighbours for the annealing than the nearest rows, which often have cheaper company.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, joined_ranges, occurrence
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.clustering.proof.boxes import Space
from kanon_pipeline.solvers.clustering.proof.row_prices import Known, RowPrices
from kanon_pipeline.solvers.clustering.proof.sweep import sweep
from kanon_pipeline.solvers.problem import LARGE, Budget, Effort, Problem


class Allowance(NamedTuple):
    work: float  # rows looked at in all, on a table of usual size
    search: int  # of those, for one anchor
    rounds: int  # at most
    steps: int  # in a round
    groups: int  # a larger table gets no proof


PLANS: dict[Effort, Allowance] = {
    "default": Allowance(work=1.8e8, search=15_000, rounds=10, steps=80, groups=LARGE),
    "high": Allowance(work=4e9, search=400_000, rounds=30, steps=200, groups=1_000_000),
}
_MOST_K = 100
_USUAL = 50_000  # groups; a larger table gets work in proportion
_SAMPLE = 200  # anchors that tell what a sweep will take
_FEWEST_SWEEPS, _MANY_SWEEPS = 3, 7  # fewer than the first are not worth starting
_THOROUGH = 16  # the last sweep's search is this much longer, since a stuck one costs much
_STEPS_FOR_A_LOOK = 5  # pairs that a price step passes in the time that a sweep looks at a row
_LONG_LIST = 200_000  # pairs; a shorter list gets more steps, and a longer one fewer
_FIRST, _LAST, _FALL = 0.2, 0.02, 0.5  # the first step of a round: how it falls from round to round
_SHRINKING, _SETTLING = 6, 12  # and by how much within a round, and within the last
_CLOSE_ENOUGH = 0.005


class Proof(NamedTuple):
    bound: float
    tight: Candidates | None = None  # the sets that are nearly worth their prices, the best first
    gap: float = 1  # the share of the known cost that might yet be saved


def is_within_reach(problem: Problem, budget: Budget) -> bool:
    plan = PLANS.get(budget.effort)
    return plan is not None and problem.groups <= plan.groups and problem.k <= _MOST_K


def prove(space: Space, known: Known, floor: Array, budget: Budget) -> Proof:
    """`floor` has a low price for each group. The bound is 0 if no search can be afforded."""
    plan, prices = PLANS[budget.effort], RowPrices(space, known, floor)
    left = plan.work * _allowance(space)
    search, every = int(min(plan.search, left / len(floor))), -(-len(floor) // _SAMPLE)
    sample = sweep(prices.space, prices.exploring(_FIRST, search), budget, every)
    if sample is None or sample.work * every * _FEWEST_SWEEPS > left:
        return Proof(0)

    # Few rounds leave no time to come back from long steps.
    bound, step = 0.0, _FIRST if sample.work * every * _MANY_SWEEPS < left else _FIRST / 2
    for done in range(1, plan.rounds + 1):
        if (swept := sweep(prices.space, prices.exploring(step, search), budget)) is None:
            return Proof(bound)
        bound = max(bound, prices.bound_of(swept.safe))
        if bound >= (1 - _CLOSE_ENOUGH) * prices.cost:
            return Proof(bound, gap=0)
        pairs = prices.learn(swept.found, step)
        steps = int(plan.steps * np.clip((_LONG_LIST / pairs) ** 0.5, 0.5, 2))
        spent = swept.work + steps * pairs / _STEPS_FOR_A_LOOK
        left -= spent
        to_come = min(plan.rounds - done, int(left / spent - 1))
        if to_come < 1:
            prices.tune(swept.is_stuck, np.geomspace(step, step / _SETTLING, 2 * steps), budget)
            break
        prices.tune(swept.is_stuck, np.geomspace(step, step / _SHRINKING, steps), budget)
        step *= max((_LAST / step) ** (1 / to_come), _FALL)
    if swept := sweep(prices.space, prices.settling(_THOROUGH * search), budget):
        bound = max(bound, prices.bound_of(swept.safe))
    return Proof(bound, prices.tight(), 1 - bound / prices.cost)


def _allowance(space: Space) -> float:
    """The share of a plan's work that this table gets. It follows the time of the other steps."""
    size = max(1, len(space.sizes) / _USUAL) * max(1, space.k / 5) ** 0.5
    has_blanks = len(space.packed.mask) > len(space.flags)
    usual = 1 if has_blanks and not len(space.worth) else 2.3
    return float(size * usual / (1 + len(space.flags) / 12))


def partners(tight: Candidates, nearest: Array) -> Array:
    """For each group, as many others as in `nearest`: those in its best sets, and then those."""
    groups, count = nearest.shape
    vector, lengths = tight.vector_of_pair(), np.diff(tight.start)
    useful = occurrence(tight.member) * lengths[vector] < 3 * count  # or its list is full by then
    vector = vector[useful]
    lengths = np.minimum(lengths[vector], count)
    one = np.r_[np.repeat(tight.member[useful], lengths), np.arange(groups).repeat(count)]
    other = np.r_[tight.member[joined_ranges(tight.start[vector], lengths)], nearest.ravel()]
    first = np.sort(np.unique(one * groups + other, return_index=True)[1])
    first = first[one[first] != other[first]]
    rank, found = occurrence(one[first]), nearest.copy()
    first, rank = first[rank < count], rank[rank < count]
    found[one[first], rank] = other[first]
    return found
