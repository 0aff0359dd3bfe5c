"""Simulated annealing on the true cost (Kirkpatrick, Gelatt and Vecchi, 1983).

It moves and swaps items between near classes, and opens and closes classes. Every class stays
valid, and there is no guarantee on the cost. Time: the tries that it is given.

Classes in a table's tail may cost a thousand times those in its middle. So the heat of a move is a
share of what its classes pay for numbers, and dear classes are tried most. The table is cut into
regions that threads work on apart, in another place at each stage.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.threads import each
from kanon_pipeline.solvers.annealing.classes import (
    NEXT,
    Classes,
    cost_after,
    cost_beside,
    cost_without,
    refresh,
    relink,
    single_out,
    stays_valid,
)
from kanon_pipeline.solvers.kernels.compiling import below, inline, kernel, random_state, tolerance
from kanon_pipeline.solvers.problem import Budget

_HOT, _COLD, _RESHAPES, _CHAINS = 0.14, 0.012, 0.04, 0.6  # see `Plan`
_DRAWS = 2**16
_USUAL_ITEMS = 6  # in a class
_REGION = 30_000  # items; a region's arrays then stay in the processor's cache
_SHARED_FROM = 2_000  # items; a smaller table is one region
_PARTNERS = 6  # members of a class that are tried for a swap
_TARGETS = 8  # neighbours whose classes are tried for an item that needs a new one
_HOPELESS = 10  # in temperatures: a move this much dearer is refused without a draw
_LONGEST = 4  # in units of k: the most items in a class that is closed
SPARE_CLASSES = 64  # labels that each region has for opening, at least
_FREE, _LOGGED = range(2)


class _Walk(NamedTuple):
    """One thread's stage."""

    nearest: Array  # by item: items, nearest first
    region: Array  # by item. Only items with the same number may share a class.
    heat: float
    warmth: float
    odds: Array  # in _DRAWS: up to each, a try is a reshaping, and then a chain
    state: Array
    free: Array  # labels that no class has
    log: Array  # of a move in several steps: an item, a mate that it had or -1, and its label
    counters: Array
    seen: Array


class Schedule(NamedTuple):
    tries: float
    cooling: float  # the last temperature, as a share of the first
    warmth: float = 0.0  # the first temperature, in units of cost
    heat: float = 0.0  # added to that: a share of what a move's classes pay for ranges and means
    reshapes: float = 0.0  # as shares of the tries; the rest are moves and swaps
    chains: float = 0.0
    regions: int = 1
    stages: int = 40

    @classmethod
    def for_numbers(cls, tries: float, label: Array) -> "Schedule":
        """A change to a class above the usual size takes longer, so such classes get fewer."""
        smallness = min(1.0, _USUAL_ITEMS / np.bincount(label)[label].mean())
        return cls(
            tries * smallness**0.9,
            cooling=_COLD / _HOT,
            heat=_HOT,
            reshapes=_RESHAPES * smallness**2,
            chains=_CHAINS,
            regions=1 if len(label) < _SHARED_FROM else 2 * -(-len(label) // (2 * _REGION)),
        )


def anneal(
    classes: Classes, nearest: Array, stratum: Array, plan: Schedule, budget: Budget
) -> Array:
    """The cheapest labels that it met. Near items lie together, and each stays in its `stratum`."""
    random, count = np.random.default_rng(budget.seed), len(stratum)
    regions, best, least = plan.regions, classes.label.copy(), classes.cost.sum()
    odds = np.ceil(np.cumsum([plan.reshapes, plan.chains]) * _DRAWS).astype(np.int64)
    for cooled in [*np.geomspace(1, plan.cooling, plan.stages - 1), 0.0]:
        share = np.sqrt(np.maximum(classes.cost / np.maximum(classes.load, 1), 0))[classes.label]
        if budget.expired() or not share.any():
            break
        share /= share.sum()
        turns = (share * plan.tries / plan.stages + random.random(count)).astype(np.int64)
        # Regions have about equal work, and a class goes where its first item does.
        first = np.full(len(classes.load), count)
        np.minimum.at(first, classes.label, np.arange(count))
        side = ((np.cumsum(share) + random.random()) % 1 * regions).astype(np.int64)
        side = side[first[classes.label]]
        region, free, walks = stratum * regions + side, np.flatnonzero(classes.load == 0), []
        for i in range(regions):
            items, spare = np.flatnonzero((side == i) & (turns > 0)), free[i::regions]
            walk = _Walk(
                nearest,
                region,
                plan.heat * cooled,
                plan.warmth * cooled,
                odds,
                random_state(int(random.integers(2**62))),
                free=np.r_[spare, np.empty(np.count_nonzero(side == i), np.int64)],
                log=np.empty((_LONGEST * classes.k, 3), np.int64),
                counters=np.array([len(spare), 0]),
                seen=np.empty(classes.distinct.max(initial=0), np.int64),
            )
            walks.append((walk, items, turns[items]))
        list(each(lambda work: _stage(classes, *work), walks, budget.threads))
        if classes.cost.sum() < least:
            best, least = classes.label.copy(), classes.cost.sum()
    return best


@kernel
def _stage(classes: Classes, walk: _Walk, items: Array, turns: Array) -> None:
    """Try turns[i] changes around items[i], a few at a time. It uses up both arrays."""
    waiting = len(items)
    while waiting > 0:
        kept = 0
        for i in range(waiting):
            for _ in range(min(turns[i], 2)):
                _try(classes, walk, items[i])
            if turns[i] > 2:
                items[kept], turns[kept] = items[i], turns[i] - 2
                kept += 1
        waiting = kept


@inline
def _try(classes: Classes, walk: _Walk, item: int) -> None:
    draw = below(walk.state, 2 * _DRAWS)
    if draw >> 1 < walk.odds[0]:
        _reshape(classes, walk, item, draw & 1)
        return
    near = _neighbour(walk, item)
    if near < 0 or classes.label[near] == classes.label[item]:
        return
    item, near = (item, near) if draw & 1 else (near, item)
    if classes.ring[item, NEXT] == item:
        return
    if draw >> 1 < walk.odds[1]:
        _chain(classes, walk, item, near)
    else:
        _exchange(classes, walk, item, near)


@inline
def _neighbour(walk: _Walk, item: int) -> int:
    """One in its region, with the nearest the likeliest; or -1."""
    near = walk.nearest[item, below(walk.state, 1 + below(walk.state, walk.nearest.shape[1]))]
    return near if walk.region[near] == walk.region[item] else -1


@inline
def _accepts(walk: _Walk, after: float, before: float, spread: float) -> bool:
    temperature = walk.heat * spread + walk.warmth
    if after - before > _HOPELESS * temperature:
        return False
    return after <= before or after - before < tolerance(walk.state, temperature)


@inline
def _exchange(classes: Classes, walk: _Walk, item: int, near: int) -> None:
    """Move an item to the class of `near`, alone or in place of one of its members."""
    best, partner, size, k = np.inf, -1, classes.size, classes.k
    ours, theirs = classes.label[item], classes.label[near]
    left, joined = classes.load[ours] - size[item], classes.load[theirs] + size[item]
    if left >= k:
        best = cost_without(classes, item) + cost_beside(classes, near, item)
    other = classes.ring[near, NEXT]
    for _ in range(_PARTNERS):
        if other == near:
            break
        if left + size[other] >= k and joined - size[other] >= k:
            cost = cost_after(classes, item, other) + cost_after(classes, other, item)
            if cost < best:
                best, partner = cost, other
        other = classes.ring[other, NEXT]
    mate = classes.ring[item, NEXT]
    before = classes.cost[ours] + classes.cost[theirs]
    spread = classes.spread[ours] + classes.spread[theirs]
    if (
        _accepts(walk, best, before, spread / 2)
        and stays_valid(classes, item, item, partner, walk.seen)
        and stays_valid(classes, near, partner, item, walk.seen)
    ):
        relink(classes, item, near)
        if partner >= 0:
            relink(classes, partner, mate)
        refresh(classes, mate)
        refresh(classes, near)


@inline
def _chain(classes: Classes, walk: _Walk, item: int, near: int) -> None:
    """The item takes the place of the member that it best replaces, which goes to a third class.

    If the item's own class cannot spare it, a member of the third comes round to that.
    """
    least, second, other = np.inf, -1, classes.ring[near, NEXT]
    for _ in range(_PARTNERS):
        if other == near:
            break
        cost = cost_after(classes, other, item)
        if cost < least:
            least, second = cost, other
        other = classes.ring[other, NEXT]
    beside = _neighbour(walk, second) if second >= 0 else -1
    label = classes.label
    if beside < 0 or label[beside] == label[item] or label[beside] == label[near]:
        return
    best, third, other = np.inf, -1, classes.ring[beside, NEXT]
    if classes.load[label[item]] - classes.size[item] >= classes.k:
        best = cost_without(classes, item) + cost_beside(classes, beside, second)
    else:
        for _ in range(_PARTNERS):
            if other == beside:
                break
            cost = cost_after(classes, other, second) + cost_after(classes, item, other)
            if cost < best:
                best, third = cost, other
            other = classes.ring[other, NEXT]
    spread = (
        classes.spread[label[item]] + classes.spread[label[near]] + classes.spread[label[beside]]
    )
    before = classes.cost[label[item]] + classes.cost[label[near]] + classes.cost[label[beside]]
    mate = classes.ring[item, NEXT]
    if (
        _accepts(walk, least + best, before, spread / 3)
        and stays_valid(classes, item, item, third, walk.seen)
        and stays_valid(classes, near, second, item, walk.seen)
        and stays_valid(classes, beside, third, second, walk.seen)
    ):
        relink(classes, item, near)
        relink(classes, second, beside)
        if third >= 0:
            relink(classes, third, mate)
        refresh(classes, mate)
        refresh(classes, near)
        refresh(classes, beside)


@kernel
def _reshape(classes: Classes, walk: _Walk, item: int, opening: int) -> None:
    """Open a class around an item, or close its own. If that does not pay, take it all back."""
    before, free = classes.cost[classes.label[item]], walk.counters[_FREE]
    walk.counters[_LOGGED], spread = 0, classes.spread[classes.label[item]]
    extra = _open(classes, walk, item) if opening else _close(classes, walk, item)
    if not _accepts(walk, before + extra, before, spread):
        for at in range(walk.counters[_LOGGED] - 1, -1, -1):
            _shift(classes, walk.log[at, 0], walk.log[at, 1], walk.log[at, 2])
        walk.counters[_FREE] = free


@inline
def _open(classes: Classes, walk: _Walk, item: int) -> float:
    """Gather the nearest items that their classes can spare. Returns the added cost."""
    if walk.counters[_FREE] == 0 or not _is_spare(classes, walk, item):
        return np.inf
    rows = classes.size[item]
    for near in walk.nearest[item]:
        if walk.region[near] == walk.region[item] and classes.load[classes.label[near]] > classes.k:
            rows += classes.size[near]
    if rows < classes.k:
        return np.inf
    walk.counters[_FREE] -= 1
    extra = _logged(classes, walk, item, -1, walk.free[walk.counters[_FREE]])
    for near in walk.nearest[item]:
        if stays_valid(classes, item, -1, -1, walk.seen) or walk.counters[_LOGGED] == len(walk.log):
            break
        is_other = (
            walk.region[near] == walk.region[item] and classes.label[near] != classes.label[item]
        )
        if is_other and _is_spare(classes, walk, near):
            extra += _logged(classes, walk, near, item, 0)
    return extra if stays_valid(classes, item, -1, -1, walk.seen) else np.inf


@inline
def _is_spare(classes: Classes, walk: _Walk, item: int) -> bool:
    return stays_valid(classes, item, item, -1, walk.seen)


@inline
def _close(classes: Classes, walk: _Walk, item: int) -> float:
    """Send each member to the class of a neighbour, where it adds least. Returns the added cost."""
    label, extra = classes.label[item], 0.0
    temperature = walk.heat * classes.spread[label] + walk.warmth
    limit, added = classes.cost[label] + _HOPELESS * temperature, 0.0
    while classes.load[label] > 0:
        least, target, tried = np.inf, -1, 0
        for near in walk.nearest[item]:
            if walk.region[near] == walk.region[item] and classes.label[near] != label:
                cost = cost_beside(classes, near, item) - classes.cost[classes.label[near]]
                least, target = (cost, near) if cost < least else (least, target)
                tried += 1
                if tried == _TARGETS:
                    break
        added += least
        if added > limit or walk.counters[_LOGGED] == _LONGEST * classes.k:
            return np.inf
        mate = classes.ring[item, NEXT]
        extra += _logged(classes, walk, item, target, 0)
        item = mate
    walk.free[walk.counters[_FREE]] = label
    walk.counters[_FREE] += 1
    return extra


@inline
def _logged(classes: Classes, walk: _Walk, item: int, beside: int, label: int) -> float:
    at, mate = walk.counters[_LOGGED], classes.ring[item, NEXT]
    walk.log[at, 0], walk.log[at, 2] = item, classes.label[item]
    walk.log[at, 1] = -1 if mate == item else mate
    walk.counters[_LOGGED] += 1
    return _shift(classes, item, beside, label)


@kernel
def _shift(classes: Classes, item: int, beside: int, label: int) -> float:
    """Move an item beside another, or if that is -1 alone to `label`. Returns the added cost."""
    left, mate = classes.label[item], classes.ring[item, NEXT]
    label = label if beside < 0 else classes.label[beside]
    before = classes.cost[left] + classes.cost[label]
    if beside < 0:
        single_out(classes, item, label)
    else:
        relink(classes, item, beside)
    refresh(classes, item)
    if mate == item:
        classes.load[left], classes.cost[left], classes.spread[left] = 0, 0.0, 0.0
    else:
        refresh(classes, mate)
    return float(classes.cost[left] + classes.cost[label] - before)
