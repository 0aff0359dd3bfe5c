"""Classes formed for a demand on their counts: prices on the rows, then a dive that places them.

Guarantee: every class has k rows and lies in the demand's cone. The bound of `subproblem.py`
holds with the demand in it. Time: a fixed number of passes over a list of bounded length.

Take `entropy: 2` on a diagnosis. A class then needs a *mix* of diagnoses, and the counts that will
do form a *cone*. Each row gets a price: what the search would pay to have it placed. A pattern
*opens* when some valid mix of its rows is worth more than it costs. Prices rise for rows that no
open pattern takes, and fall for those that several take. The *dive* then fixes the patterns that
opened most often, a share at a time, and prices the rows that are left again.

The dive keeps the rows that it has not placed valid as a whole, so it can stop at any moment.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx import lagrangian
from kanon_pipeline.solvers.approx.mixes.mix_pricing import MixPricing
from kanon_pipeline.solvers.approx.mixes.mixing import commit
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.mining import mine
from kanon_pipeline.solvers.constraints.cone import ROUGHLY_CLOSE, Cone
from kanon_pipeline.solvers.kernels.packing import pack
from kanon_pipeline.solvers.problem import Budget, Problem, Solution


class _Steps(NamedTuple):
    guide: int  # price steps before the dive
    widenings: int  # of a list that lacks patterns, each followed by more steps
    proof: int  # steps for the bound
    dive: int  # steps in each round of the dive
    share: float  # of the rows left, how many a round places


_BY_EFFORT = {
    "fast": _Steps(guide=32, widenings=0, proof=0, dive=4, share=0.25),
    "default": _Steps(guide=40, widenings=2, proof=20, dive=7, share=0.18),
    "high": _Steps(guide=300, widenings=6, proof=400, dive=20, share=0.06),
}
_MOST_ROWS = 5_000_000  # a step takes time in the rows
_PAIRS = 6_000_000  # room for candidates
_LISTINGS = 4  # how often the rows left get a new list
_GUIDE, _PROOF, _DIVE = (1.5, 0.04), (0.02, 0.002), (0.25, 0.06)  # step lengths, in blanks
_WIDENED = 14, 0.2, 0.03  # the steps after a list was widened, and their lengths
_HOPELESS = 0.1  # a vector that opens this seldom is not tried
_SLACK = 0.03  # in blanks: what a vector may lose and still be opened, widened after an idle round
_IDLE_ROUNDS = 4
_LAST_ROWS = 0.05  # of all rows: once fewer are left, rounds get no smaller


def solve(problem: Problem, cone: Cone, budget: Budget) -> Solution | None:
    """None if the table is beyond this method. Other demands may still need mending."""
    if problem.sizes.sum() > _MOST_ROWS:
        return None
    steps, left, bound, labels = _BY_EFFORT[budget.effort], problem.sizes.copy(), 0.0, 0
    shares: list[tuple[Array, Array, Array]] = []
    while left.any() and len(shares) < _LISTINGS:
        groups = np.flatnonzero(left)
        rest = problem.subset(groups, left[groups])
        floor = lagrangian.floors(rest, budget).astype(float)
        if (listed := _list(rest, floor, budget)) is None:
            break
        found, is_all = listed
        pricing = MixPricing(rest, cone._replace(tag=cone.tag[groups]), found, floor, budget)
        if shares or not steps.proof or cone.kind == ROUGHLY_CLOSE:
            pricing.run(steps.guide, *_GUIDE)
        else:
            bound = _proven(pricing, steps, is_all)
        group, vector, rows = _dive(pricing, steps).T
        shares.append((groups[group], vector + labels, rows))
        labels, left[groups] = labels + len(pricing.found.cost), pricing.mixer.left
        if len(rows) == 0:
            break
    if not shares:
        return None
    shares.append((np.arange(problem.groups), np.full(problem.groups, labels), left))
    return Solution.of(problem, *map(np.concatenate, zip(*shares, strict=True))).bounded(bound)


def _proven(pricing: MixPricing, steps: _Steps, is_all: bool) -> float:
    """Tune the prices, and give their bound. `is_all` says that every pattern is listed.

    If not, a price may rise only a little at a time. Say the one cheap pattern of a row is not on
    the list. Its price would climb without limit, and the bound, which counts all patterns, would
    then lose all of that rise to that pattern. `widen` lists such patterns between the rises.
    """
    pricing.limit_rise(np.inf if is_all else 1.0)
    pricing.run(steps.guide, *_GUIDE)
    bound = 0.0
    for _ in range(0 if is_all else steps.widenings):
        bound = max(bound, pricing.widen())
        pricing.limit_rise(0.5)
        pricing.run(*_WIDENED)
    pricing.run(steps.proof, *_PROOF)
    pricing.limit_rise(np.inf)
    return max(bound, pricing.bound_on_list() if is_all else pricing.bound())


def _dive(pricing: MixPricing, steps: _Steps) -> Array:
    """Open the likeliest vectors, price again, and repeat. Gives (group, vector, rows)."""
    problem, mixer = pricing.problem, pricing.mixer
    left, shares, idle = mixer.left, [np.empty((0, 3), np.int64)], 0
    while left.any() and idle < _IDLE_ROUNDS and not pricing.budget.expired():
        likely = np.argsort(-pricing.usage, kind="stable")[: np.sum(pricing.usage > _HOPELESS)]
        quota = 1 + int(steps.share * max(left.sum(), _LAST_ROWS * problem.sizes.sum()))
        # A vector empties every group that it draws on, but for one of each value.
        room = np.empty((len(left) + len(likely) * len(mixer.row), 3), np.int64)
        mixer.set_prices(pricing.mean + problem.offset)
        slack = _SLACK * pricing.unit * (1 + idle) ** 3
        placed = commit(mixer, pricing.found, likely, slack, quota, room)
        shares.append(room[:placed].copy())
        idle = 0 if placed else idle + 1
        pricing.found = pricing.found.among(left > 0)
        first, last = (length * (1 + idle) for length in _DIVE)
        pricing.run(steps.dive, first, last, relaxed=False)
    return np.concatenate(shares)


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
