"""Round the priced solution: open the vectors that it favours, re-price the rest, and repeat."""

import math
from collections.abc import Callable

import numpy as np

from kanon_pipeline.solvers.approx.flow import Flow
from kanon_pipeline.solvers.approx.moves import house_strays, mend_last, open_all
from kanon_pipeline.solvers.approx.prices import FREE, OPEN, SHUT, Pricing


def dive(
    flow: Flow, pricing: Pricing, unit: float, rounds: int, steps: int, stop: Callable[[], bool]
) -> bool:
    """Open classes in `flow`, which starts all stars. True if the assignment ends valid."""
    status, usage = pricing.state.status, pricing.state.usage
    status[-1] = SHUT
    for done in range(rounds):
        pricing.run(steps if done else 2 * steps, 0.08 * unit, 0.04 * unit, stop)
        wanted = np.flatnonzero((status == FREE) & (usage > 0.05))
        wanted = wanted[np.argsort(-usage[wanted], kind="stable")]
        if done < rounds - 1:
            sure = np.count_nonzero(usage[wanted] > 0.9)
            share = max(1 / (rounds - done), min(0.5, 3 / rounds))
            wanted = wanted[: sure + math.ceil(share * usage[wanted[sure:]].sum())]
        else:  # no prices follow, so open only what is likely
            wanted = wanted[usage[wanted] > 0.4]
        opened = np.zeros(len(wanted), bool)
        open_all(flow, wanted, opened, 50 * flow.k)
        status[wanted] = np.where(opened, OPEN, SHUT)
        if stop():
            return False
    house_strays(flow, 50 * flow.k, np.full(len(status), 2), 300 * len(flow.member) + 10**7)
    return mend_last(flow, len(flow.member))
