"""Open and close classes. A change is tried on the flow, then kept or taken back whole."""

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx.rounding.flow import (
    COST,
    LOGGED,
    NEXT,
    WORK,
    Flow,
    can_spare,
    lacking,
    move,
    pull,
    spare,
    undo,
    valid,
)
from kanon_pipeline.solvers.kernels.compiling import kernel

_STRAY_TRIES = 2  # for each vector; one that failed twice seldom succeeds
_STRAY_WORK_PER_PAIR, _STRAY_WORK = 300, 10**7


@kernel
def absorb(flow: Flow, v: int) -> None:
    """Give v every row that it matches and that a dearer class can spare."""
    for p in range(flow.start[v], flow.start[v + 1]):
        q = flow.placed[flow.member[p]]
        while q >= 0:
            after, w = flow.placed_link[q, NEXT], flow.vector[q]
            if flow.cost[w] > flow.cost[v] and can_spare(flow, q):
                keep = len(flow.distinct) > 0 and flow.x[q] > 1 and w < len(flow.cost) - 1
                move(flow, q, p, min(flow.x[q] - keep, spare(flow, w)))
            q = after
    flow.counters[WORK] += flow.start[v + 1] - flow.start[v]


@kernel
def fill(flow: Flow, v: int, reach: int, enough: float) -> bool:
    """Pull rows into v until it is a valid class."""
    while flow.load[v] < flow.k or lacking(flow, v, -1) >= 0:
        if not pull(flow, v, max(1, flow.k - flow.load[v]), enough, reach):
            return False
    return True


@kernel
def close(flow: Flow, v: int) -> None:
    """Send each row of v to its cheapest other open class, or failing that to all blanks."""
    q = flow.held[v]
    while q >= 0:
        after, g = flow.held_link[q, NEXT], flow.member[q]
        for p in flow.choice[flow.choice_start[g] : flow.choice_start[g + 1]]:
            flow.counters[WORK] += 1
            if p != q and (flow.load[flow.vector[p]] > 0 or flow.vector[p] == len(flow.cost) - 1):
                move(flow, q, p, flow.x[q])
                break
        q = after


@kernel
def mend_last(flow: Flow, reach: int) -> bool:
    """Make the all-blank class empty or valid. True if every class that was touched is valid."""
    last = len(flow.cost) - 1
    if not valid(flow, last):
        close(flow, last)
        if flow.load[last] > 0 and not fill(flow, last, reach, 0.0):
            return False
    for at in range(flow.counters[LOGGED]):
        for side in range(2):
            if not valid(flow, flow.vector[flow.log[at, side]]):
                return False
    return True


@kernel
def open_all(flow: Flow, vectors: Array, opened: Array, reach: int) -> None:
    """Open each vector in turn if it can be filled, and say which were in `opened`."""
    for i, v in enumerate(vectors):
        opened[i] = _open(flow, v, reach)
        flow.counters[LOGGED] = 0


def place_all(flow: Flow, reach: int) -> bool:
    """Find a class for each row under all blanks, dearest first. True if all classes end valid."""
    work = _STRAY_WORK_PER_PAIR * len(flow.member) + _STRAY_WORK
    place_strays(flow, reach, np.full(len(flow.cost), _STRAY_TRIES), work)
    return mend_last(flow, len(flow.member))


@kernel
def place_strays(flow: Flow, reach: int, tries: Array, work: int) -> None:
    """For each row still under all blanks, open its cheapest vector that lowers the cost.

    Vector v is tried at most tries[v] times, and all together get `work`.
    """
    last, until = len(flow.cost) - 1, flow.counters[WORK] + work
    close(flow, last)
    for stray in range(flow.start[last], flow.start[last + 1]):
        g = flow.member[stray]
        for p in flow.choice[flow.choice_start[g] : flow.choice_start[g + 1] - 1]:
            if flow.x[stray] == 0 or flow.counters[WORK] > until:
                break
            tries[flow.vector[p]] -= 1
            if tries[flow.vector[p]] < 0:
                continue
            flow.counters[LOGGED], before = 0, flow.counters[COST]
            if _open(flow, flow.vector[p], reach) and flow.counters[COST] >= before:
                undo(flow, 0)
    flow.counters[LOGGED] = 0


@kernel
def open_saving(flow: Flow, vectors: Array, least: int, reach: int) -> None:
    """Open each of these vectors in turn, if that saves at least `least`."""
    for v in vectors:
        flow.counters[LOGGED], before = 0, flow.counters[COST]
        opened = flow.load[v] == 0 and _open(flow, v, reach)
        if opened and not (mend_last(flow, reach) and flow.counters[COST] <= before - least):
            undo(flow, 0)
    flow.counters[LOGGED] = 0


@kernel
def _open(flow: Flow, v: int, reach: int) -> bool:
    """Fill v from what other classes can spare, or change nothing."""
    absorb(flow, v)
    sound = fill(flow, v, reach, 0.0)
    for at in range(flow.counters[LOGGED] * (len(flow.distinct) > 0)):
        donor = flow.vector[flow.log[at, 0]]
        sound = sound and (donor == len(flow.cost) - 1 or valid(flow, donor))
    if not sound:
        undo(flow, 0)
    return sound
