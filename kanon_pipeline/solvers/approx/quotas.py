"""A stronger bound, from counting classes: n rows make at most ⌊n/k⌋ of them.

Prices alone miss that. Where nine rows share a rare value at k=5, they let 1.8 classes show it. So
each small pattern gets a *quota* on the classes that lie within its rows, which is a Chvátal-Gomory
cut. It is relaxed like the rest: each such class pays the quota's *fee*, and the bound gives back
the fees of as many classes as are allowed. Any fees of 0 or more leave the bound true.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.numeric import Array, joined_ranges, stable_order
from kanon_pipeline.solvers.approx.instance import Instance
from kanon_pipeline.solvers.approx.plans import Round
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.prices import Ascent, Pricing, ascend, memory_for
from kanon_pipeline.solvers.problem import Problem

_SMALL = 3  # in units of k. `mine` can list all the rows of a pattern with no more than this
_SLACK, _RISE = 0.3, 0.5  # in blanks: what a listed vector may lose a row, and a price may rise
_MOST_COMPARED = 20_000_000  # pairs of a quota and a vector


@dataclass(frozen=True)
class Quotas:
    """At most allowed[q] classes match vectors[q] in all its shown cells."""

    problem: Problem
    patterns: Candidates  # each with all its groups
    vectors: Array
    allowed: Array

    @classmethod
    def among(cls, problem: Problem, found: Candidates) -> "Quotas":
        """One for each small pattern whose rows do not divide into classes of k."""
        small, rows = _small(problem, found)
        is_uneven = rows % problem.k > 0
        patterns = found.select(small[is_uneven])
        return cls(problem, patterns, _vectors(problem, patterns), rows[is_uneven] // problem.k)

    def covering(self, found: Candidates) -> tuple[Array, Array]:
        """Pairs of a quota and a vector of `found` that counts towards it.

        Only quotas that hold a vector's first group need a look. A pair that is left out makes the
        bound weaker, and never false.
        """
        small = _small(self.problem, found)[0]
        by_group = self.patterns.vector_of_pair()[stable_order(self.patterns.member)]
        holders = np.bincount(self.patterns.member, minlength=self.problem.groups)
        first = found.member[found.start[small]]
        count = np.minimum(holders[first], _MOST_COMPARED // max(1, len(small)))
        listed = np.repeat(np.arange(len(small)), count)
        first_holder = np.cumsum(holders) - holders
        quota = by_group[joined_ranges(first_holder[first], count)]
        shown = _vectors(self.problem, found.select(small))
        for wider, narrower in zip(self.vectors.T, shown.T, strict=True):
            matches = (wider[quota] < 0) | (wider[quota] == narrower[listed])
            quota, listed = quota[matches], listed[matches]
        return quota, small[listed]


def bound(instance: Instance, price: Array, steps: Round) -> float:
    """Tune fees along with prices that are good already, and give the bound of both."""
    if (mined := instance.mine(price, _SLACK, np.inf)) is None:
        return 0.0
    quotas = Quotas.among(instance.problem, mined.candidates)
    price, fee = _tuned(instance, mined.candidates, quotas, price, steps)
    if (mined := instance.mine(price, 0, np.inf)) is None:
        return 0.0
    quota, vector = quotas.covering(mined.candidates)
    charged = mined.reduced + np.bincount(vector, fee[quota], len(mined.reduced))
    gain_lost = np.sum(np.minimum(charged, 0) - np.minimum(mined.reduced, 0))
    return float(mined.bound + gain_lost - np.sum(fee * quotas.allowed))


def _tuned(
    instance: Instance, found: Candidates, quotas: Quotas, price: Array, steps: Round
) -> tuple[Array, Array]:
    highest = np.maximum(instance.floor, instance.listed_up_to)
    pricing = Pricing(
        instance.problem, found, price, np.minimum(price + _RISE * instance.unit, highest)
    )
    lengths = np.geomspace(steps.first, steps.last, instance.steps(steps.steps, found))
    counted, stop = quotas.covering(found), instance.budget.expired
    return with_fees(pricing, counted, quotas.allowed, lengths * instance.unit, stop)


def with_fees(
    pricing: Pricing,
    counted: tuple[Array, Array],
    allowed: Array,
    lengths: Array,
    stop: Callable[[], bool],
    fee: Array | None = None,
) -> tuple[Array, Array]:
    """Take steps of these lengths. `counted` has pairs of a quota and a vector that counts for it.

    A fee rises while too many of its vectors open. Gives the mean prices and fees.
    """
    (quota, vector), state, none = counted, pricing.state, np.zeros(len(allowed))
    rebates = Ascent.of(none.copy() if fee is None else -fee, none + 1, 1, ceiling=none)
    mean_price, memory = pricing.price, memory_for(len(lengths))
    for length in lengths:
        if stop():
            break
        state.fee[:] = np.bincount(vector, -rebates.latest[quota], len(state.fee))
        pricing.run(1, length, length)
        opened = np.bincount(quota, state.reduced[vector] < 0, len(none)) * state.ascent.uses
        ascend(rebates, np.maximum(1.0 + opened - allowed, 0), length, memory)
        mean_price += memory * (pricing.price - mean_price)
    return mean_price, -rebates.mean  # a fee is a price below 0


def _small(problem: Problem, found: Candidates) -> tuple[Array, Array]:
    """The vectors that are listed with all their rows, and how many those are."""
    rows = np.diff(np.r_[0, np.cumsum(problem.sizes[found.member])][found.start])
    small = np.flatnonzero(rows <= _SMALL * problem.k)
    return small, rows[small]


def _vectors(problem: Problem, found: Candidates) -> Array:
    return problem.agreed(found.member, found.start[:-1])
