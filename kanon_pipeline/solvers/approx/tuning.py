"""Find good prices, by listing the patterns that they favour and stepping on that list.

A row's *price* is what the search would pay to have it in a class. Any prices prove a lower bound:
their sum, less what each pattern could gain by taking the rows that are priced above its cost. So
a price should rise while no pattern wants its row, and fall while several do.

There are too many patterns to look at in each step. So a *round* first lists those that gain, or
nearly, at today's prices (`mine`), and then takes many cheap steps on that list alone. Prices may
rise only a little within a round, since a pattern that is not listed could come to gain.
"""

from collections.abc import Sequence

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx import quotas
from kanon_pipeline.solvers.approx.instance import Instance
from kanon_pipeline.solvers.approx.plans import Round
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.mining import Mined
from kanon_pipeline.solvers.approx.pricing.prices import Pricing
from kanon_pipeline.solvers.problem import Solution

_FLOOR_SHARE, _PAID_SHARE = 0.7, 0.3  # a first price lies between the floor and the greedy's cost
_CLIMBING, _MOST_REPEATS = 0.08, 4  # while a round raises the bound by this share, steps stay long
_LONGER = 1.5  # each such round starts with steps this much longer
_RISE = 5  # in first steps, and at least one blank: how far a price may rise on one list
_LONGEST_STEP = 0.15  # in blanks. The two widths below are for it, and narrow with shorter steps.
_SLACK = 0.3  # in blanks a row: a vector that loses no more than this may come to open
_MARGIN = 0.7  # in blanks: a row priced this close to being taken may come to be


def first_prices(instance: Instance, best: Solution) -> Array:
    paid = np.zeros(instance.problem.groups)
    paid[best.group] = best.paid(instance.problem)
    blend = _FLOOR_SHARE * instance.floor + _PAID_SHARE * paid
    return np.minimum(blend, np.minimum(instance.floor + instance.unit, instance.cap))


def tune(
    instance: Instance,
    price: Array,
    rounds: Sequence[Round],
    best: Solution,
    mined: Mined | None = None,
) -> tuple[Array, float]:
    """Alternate between listing what the prices favour and tuning them on that list."""
    bound, used = 0.0, Candidates.used_by(instance.problem, best)
    waiting, repeats = list(rounds), 0
    while waiting:
        # Short steps move the prices less, so a narrower list will do for them.
        width = min(1.0, (waiting[0].first / _LONGEST_STEP) ** 0.6)
        mined = mined or instance.mine(price, _SLACK * width, _MARGIN * width**0.5)
        if mined is None:
            break
        if 0 < bound < mined.bound / (1 + _CLIMBING) and repeats < _MOST_REPEATS:
            repeats += 1  # the bound still climbs fast, so add a round of longer steps
            steps, first, last = rounds[0]
            waiting.insert(0, Round(steps, first * _LONGER**repeats, last))
        steps, first, last = waiting.pop(0)
        bound, found = max(bound, mined.bound), Candidates.union([mined.candidates, used])
        highest = np.maximum(instance.floor, instance.listed_up_to)
        ceiling = np.minimum(price + max(1, _RISE * first) * instance.unit, highest)
        pricing = Pricing(instance.problem, found, price, np.minimum(ceiling, instance.cap))
        pricing.run(
            instance.steps(steps, found),
            first * instance.unit,
            last * instance.unit,
            instance.budget.expired,
        )
        price, mined = pricing.price, None
    return price, bound


def prove(instance: Instance, price: Array, best: Solution, mined: Mined) -> float:
    """The best bound that finer prices give."""
    price, bound = tune(instance, price, instance.plan.proof, best, mined)
    is_loose = best.cost > (1 + instance.plan.loose / 2) * bound
    if instance.plan.quotas and instance.problem.limits is None and is_loose:
        return max(bound, quotas.bound(instance, price, instance.plan.quotas))
    if not instance.problem.distinct.size:
        # A group with a floor of 0 is a class by itself. Its own vector would gain all that a
        # positive price adds to the bound, and other vectors more, so such a price only hurts.
        price = np.where(instance.floor == 0, np.minimum(price, 0), price)
    # Only the vectors that are listed are charged for lifting.
    slack = -1 if instance.problem.limits is None else 0
    last = instance.mine(price, slack, 0)
    return bound if last is None else max(bound, last.bound)
