"""A diving heuristic: open the vectors that the prices favour, re-price the rest, and repeat.

A vector's *usage* is how often its subproblem opened it lately, which stands in for its value in
the linear relaxation. The dive has no guarantee of its own: its answer is kept only if cheaper.
"""

import math
from collections.abc import Callable

import numpy as np

from kanon_pipeline.solvers.approx.flow import LOGGED, Flow
from kanon_pipeline.solvers.approx.moves import close, open_all, place_all
from kanon_pipeline.solvers.approx.plans import Round
from kanon_pipeline.solvers.approx.prices import FREE, OPEN, SHUT, Pricing

_HOPELESS, _LIKELY = 0.1, 0.4  # usages
_REACH = 50  # pairs that a path search may look at, in units of k


def dive(
    flow: Flow, pricing: Pricing, unit: float, rounds: int, each: Round, stop: Callable[[], bool]
) -> bool:
    """Open classes in `flow`, which starts all stars. True if the assignment ends valid."""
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
