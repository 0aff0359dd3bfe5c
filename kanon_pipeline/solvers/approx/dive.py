"""A diving heuristic: open the vectors that the prices favour, re-price the rest, and repeat.

A vector's *usage* is how often its subproblem opened it lately, which stands in for its value in
the linear relaxation. The dive has no guarantee of its own: its answer is kept only if cheaper.
"""

import math
from collections.abc import Callable

import numpy as np

from kanon_pipeline.solvers.approx.flow import LOGGED, Flow
from kanon_pipeline.solvers.approx.moves import close, house_strays, mend_last, open_all
from kanon_pipeline.solvers.approx.prices import FREE, OPEN, SHUT, Pricing

_FIRST_STEP, _LAST_STEP = 0.08, 0.04  # in stars: long, since each round moves the best prices
_HOPELESS, _LIKELY, _SURE = 0.05, 0.4, 0.9  # usages
_REACH = 50  # pairs that a path search may look at, in units of k
_STRAY_TRIES = 2  # for each vector; one that failed twice seldom succeeds
_STRAY_WORK_PER_PAIR, _STRAY_WORK = 300, 10**7


def dive(
    flow: Flow, pricing: Pricing, unit: float, rounds: int, steps: int, stop: Callable[[], bool]
) -> bool:
    """Open classes in `flow`, which starts all stars. True if the assignment ends valid."""
    status, usage = pricing.state.status, pricing.state.usage
    status[-1] = status[flow.given] = SHUT
    if flow.given.any():
        close(flow, len(status) - 1)
        flow.counters[LOGGED] = 0
    for done in range(rounds):
        pricing.run(steps if done else 2 * steps, _FIRST_STEP * unit, _LAST_STEP * unit, stop)
        wanted = np.flatnonzero((status == FREE) & (usage > _HOPELESS))
        wanted = wanted[np.argsort(-usage[wanted], kind="stable")]
        if done < rounds - 1:
            sure = np.count_nonzero(usage[wanted] > _SURE)
            share = max(1 / (rounds - done), min(0.5, 3 / rounds))
            wanted = wanted[: sure + math.ceil(share * usage[wanted[sure:]].sum())]
        else:  # no prices follow, so open only what is likely
            wanted = wanted[usage[wanted] > _LIKELY]
        opened = np.zeros(len(wanted), bool)
        open_all(flow, wanted, opened, _REACH * flow.k)
        status[wanted] = np.where(opened, OPEN, SHUT)
        if stop():
            return False
    work = _STRAY_WORK_PER_PAIR * len(flow.member) + _STRAY_WORK
    house_strays(flow, _REACH * flow.k, np.full(len(status), _STRAY_TRIES), work)
    return mend_last(flow, len(flow.member))
