"""Local search: minimum-cost flow for the open classes, and annealing on which are open.

This is simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983) with the open and close moves of
facility location. It keeps the assignment valid, and has no guarantee on its cost.
"""

from collections.abc import Callable

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx.rounding.flow import (
    COST,
    LOGGED,
    WORK,
    Flow,
    move,
    push,
    spare,
    undo,
    valid,
)
from kanon_pipeline.solvers.approx.rounding.moves import absorb, close, fill, mend_last
from kanon_pipeline.solvers.kernels.compiling import below, inline, kernel, random_state, tolerance

_SLICE = 10_000_000  # pairs looked at between two returns to Python
_NEAR, _FAR = 10, 200  # how many pairs a path search may look at, in units of k
_HOT, _COLD = 0.22, 0.06  # in blanks at k=5: warm enough to cross ties, and too cold to lose much
_WORTH_A_PAUSE = 4  # work for each pair. With less, reassigning would take longer than annealing.
_BEST_ODDS = 30  # how much more often the likeliest vector is tried than the least likely
_ODDS_SCALE = 0.025  # a reduced cost of this many blanks a row divides a vector's odds by e


def improve(
    flow: Flow, reduced: Array, unit: float, work: int, seed: int, share: Callable[[int], float]
) -> None:
    """Anneal `flow` for up to `work`. Each stage does the `share(cost)` of its part of that.

    Vectors with a small reduced cost are the likeliest to be in a good solution, so they are
    tried the most.
    """
    loss = reduced[:-1] / (_ODDS_SCALE * flow.k * unit)
    chances = np.ceil(_BEST_ODDS * np.exp(-np.clip(loss, 0, 10)))
    pool = np.repeat(np.arange(len(chances)), chances.astype(np.int64) * ~flow.given[:-1])
    reassign(flow, _FAR * flow.k)
    if work == 0 or len(pool) == 0:
        return
    state, stages = random_state(seed), max(10, work // _SLICE)
    for stage, heat in enumerate(np.geomspace(_HOT, _COLD, stages) * unit * (flow.k / 5) ** 0.5):
        if (worth := share(flow.counters[COST])) == 0:
            break
        _anneal(flow, pool, state, heat, int(worth * work / stages), _NEAR * flow.k)
        if stage % (stages // 5) == 0 and work > _WORTH_A_PAUSE * len(flow.member):
            reassign(flow, _FAR * flow.k // 4)
    reassign(flow, _FAR * flow.k)


def anneal_around(flow: Flow, vectors: Array, unit: float, work: int, seed: int) -> None:
    """Anneal at one moderate heat, on these vectors alone."""
    if len(vectors):
        heat = (_HOT * _COLD * flow.k / 5) ** 0.5 * unit
        _anneal(flow, vectors, random_state(seed), heat, work, _NEAR * flow.k)


@kernel
def reassign(flow: Flow, reach: int) -> None:
    """Cancel negative paths: move spare rows to cheaper classes, the dearest first."""
    for v in range(len(flow.cost) - 2, -1, -1):
        while spare(flow, v) > 0 and flow.cost[v] > flow.cost[0]:
            flow.counters[LOGGED] = 0
            if not push(flow, v, flow.cost[v] - 1.0, reach):
                break
            if len(flow.distinct) > 0 and not mend_last(flow, reach):
                undo(flow, 0)
                break
    flow.counters[LOGGED] = 0


@kernel
def _anneal(flow: Flow, pool: Array, state: Array, heat: float, work: int, reach: int) -> None:
    """Toggle a random vector from `pool`, repair what that breaks, and keep or undo it all."""
    until = flow.counters[WORK] + work
    while flow.counters[WORK] < until:
        flow.counters[WORK] += 10
        limit = flow.counters[COST] + tolerance(state, heat)
        v, sound = pool[below(state, len(pool))], True
        if flow.load[v] == 0:
            sound = _force_open(flow, v, state, reach)
            if sound:
                _refill_or_close(flow, state, reach)
        elif below(state, 2):
            close(flow, v)
        for at in range(flow.counters[LOGGED] * sound):
            p = flow.log[at, 1]
            if flow.x[p] > 0 and spare(flow, flow.vector[p]) > 0:
                push(flow, flow.vector[p], flow.cost[flow.vector[p]] - 1.0, reach)
        sound = sound and flow.counters[COST] <= limit and mend_last(flow, reach)
        if not sound or flow.counters[COST] > limit:
            undo(flow, 0)
        flow.counters[LOGGED] = 0


@inline
def _force_open(flow: Flow, v: int, state: Array, reach: int) -> bool:
    """Give v most of its k dearest rows, whoever holds them."""
    for p in range(flow.start[v], flow.start[v + 1]):
        if flow.load[v] >= flow.k:
            break
        q = flow.placed[flow.member[p]]
        if spare(flow, flow.vector[q]) > 0 or below(state, 5):
            move(flow, q, p, min(flow.k - flow.load[v], flow.x[q]))
    absorb(flow, v)
    return fill(flow, v, reach, float(flow.cost[v]))


@inline
def _refill_or_close(flow: Flow, state: Array, reach: int) -> None:
    """Mend each class that lost too much. The more it lost, the likelier it is to be closed."""
    at = 0
    while at < flow.counters[LOGGED]:
        v, mark = flow.vector[flow.log[at, 0]], flow.counters[LOGGED]
        at += 1
        if v < len(flow.cost) - 1 and not valid(flow, v):
            # Gutted: it lost more than a share of k, drawn between 20% and 60%.
            gutted = (flow.k - flow.load[v]) * 10 > 2 * flow.k + below(state, 4 * flow.k)
            if gutted or not fill(flow, v, reach, float(flow.cost[v])):
                undo(flow, mark)
                close(flow, v)
