"""For rows whose patterns are too many to list: grow classes, then anneal on swaps.

Growing is the greedy k-member clustering of Byun, Kamra, Bertino and Li (2007). Neither step has a
guarantee; both keep every class valid.

A class is kept as the AND and the OR of its rows' packed words. The columns that it hides are the
fields in which the two differ. Groups move whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.solvers.kernels.compiling import below, inline, kernel, random_state, tolerance
from kanon_pipeline.solvers.kernels.neighbours import distances
from kanon_pipeline.solvers.kernels.packing import Packed, pack, weigh
from kanon_pipeline.solvers.problem import Problem, Solution

_AND, _OR = range(2)
_SLICE = 100_000_000  # words compared between two returns to Python
_PARTNERS = 4  # members of the other class that are tried for a swap
_HOPELESS = 12  # in temperatures: a move this much dearer is refused without a draw


class _Demands(NamedTuple):
    sizes: Array
    k: int
    tags: Array
    distinct: Array
    seen: Array  # scratch by demand and tag: the last class that was seen to have it


def _demands(problem: Problem) -> _Demands:
    seen = np.full((len(problem.distinct), problem.tags.max(initial=0) + 1), -1)
    return _Demands(problem.sizes, problem.k, problem.tags, problem.distinct, seen)


def grow(problem: Problem, packed: Packed, label: Array, window: int) -> Array:
    """Label the groups at -1: start a class from one, and add whichever keeps it cheapest."""
    label, waiting = label.copy(), np.flatnonzero(label < 0)
    columns = np.ascontiguousarray(packed.words[waiting].T)
    demands, box = _demands(problem), np.empty((2, len(columns)), np.int64)
    scratch, missing = np.empty(window, np.int64), problem.distinct.copy()
    at, step, base = 0, max(1, _SLICE // (window * len(columns))), int(label.max()) + 1
    while at < len(waiting):
        at = _grow(
            packed, demands, columns, waiting, at, at + step, base, label, box, scratch, missing
        )
    return label


@kernel
def _grow(
    packed: Packed,
    demands: _Demands,
    columns: Array,
    waiting: Array,
    at: int,
    until: int,
    base: int,
    label: Array,
    box: Array,
    scratch: Array,
    missing: Array,
) -> int:
    """Form classes from waiting[at:], moving each member to the front. Returns the new `at`."""
    while at < min(until, len(waiting)):
        first, rows, pick = at, 0, at
        for d in range(len(missing)):
            missing[d] = demands.distinct[d]
        box[_AND, :], box[_OR, :] = -1, 0
        while pick >= 0:
            g = waiting[pick]
            waiting[pick], waiting[at] = waiting[at], g
            for w in range(len(columns)):
                columns[w, pick] = columns[w, at]
                box[_AND, w] &= packed.words[g, w]
                box[_OR, w] |= packed.words[g, w]
            at, rows, pressing, done = at + 1, rows + demands.sizes[g], -1, True
            for d in range(len(missing)):
                if _fresh(demands, d, g, first):
                    demands.seen[d, demands.tags[d, g]] = first
                    missing[d] -= 1
                done = done and missing[d] <= 0
                if missing[d] > 0 and missing[d] >= demands.k - rows:
                    pressing = d
            if done and rows >= demands.k:
                for g in waiting[first:at]:
                    label[g] = base + first
                break
            costs = scratch[: len(waiting) - at]
            distances(packed, columns, at, box[_AND], box[_OR], costs)
            pick, least = -1, np.iinfo(np.int64).max
            for i in range(len(costs)):
                if costs[i] < least and (
                    pressing < 0 or _fresh(demands, pressing, waiting[at + i], first)
                ):
                    pick, least = at + i, costs[i]
    return at


@inline
def _fresh(demands: _Demands, d: int, g: int, owner: int) -> bool:
    return demands.tags[d, g] >= 0 and demands.seen[d, demands.tags[d, g]] != owner


class _Classes(NamedTuple):
    label: Array  # by group
    ring: Array  # by group: the next and the previous group of its class
    others: Array  # by group: the AND and the OR of the rest of its class
    load: Array  # by class: its rows
    cost: Array  # by class
    checks: Array  # [how many classes have been checked for distinct values]


def anneal(
    problem: Problem,
    start: Solution,
    nearest: Array,
    tries: int,
    temperatures: Array,
    seed: int,
    stop: Callable[[], bool],
) -> Solution:
    """Try moving a row into a near neighbour's class, or swapping it with one of its members."""
    shares = problem.subset(start.group, start.rows)
    share_of = np.empty(problem.groups, np.int32)
    share_of[start.group] = np.arange(shares.groups)
    nearest = share_of[nearest[start.group]]
    firsts = run_starts(start.vector)
    lasts = np.r_[firsts[1:], shares.groups] - 1
    ring = np.arange(shares.groups)[:, None] + [1, -1]
    ring[lasts, 0], ring[firsts, 1] = firsts, lasts
    packed = pack(shares)
    others = np.empty((shares.groups, 2, packed.words.shape[1]), np.int64)
    cost = np.zeros(len(firsts), np.int64)
    classes = _Classes(
        start.vector.copy(), ring, others, start.class_sizes, cost, np.zeros(1, np.int64)
    )
    demands, state = _demands(shares), random_state(seed)
    for temperature in temperatures:
        if stop():
            break
        _anneal(
            packed,
            demands,
            classes,
            firsts,
            nearest,
            tries // len(temperatures),
            temperature,
            state,
        )
        firsts = firsts[:0]
    return start.or_better(Solution.of(problem, start.group, classes.label, start.rows))


@kernel
def _anneal(
    packed: Packed,
    demands: _Demands,
    classes: _Classes,
    stale: Array,
    nearest: Array,
    tries: int,
    temperature: float,
    state: Array,
) -> None:
    """`stale` has a member of each class whose `others` and `cost` are yet to be worked out."""
    for g in stale:
        _refresh(packed, classes, g)
    sizes, k, a = demands.sizes, demands.k, below(state, len(nearest))
    while tries > 0:
        tries -= 1
        a = a + 1 if a + 1 < len(nearest) else 0
        near = nearest[a, below(state, 1 + below(state, nearest.shape[1]))]
        ours, theirs = classes.label[a], classes.label[near]
        if ours == theirs or classes.ring[a, 0] == a:
            continue
        left, joined = classes.load[ours] - sizes[a], classes.load[theirs] + sizes[a]
        best, partner = np.iinfo(np.int64).max, -1
        if left >= k:
            mate = classes.ring[a, 0]
            best = left * _cost(packed, classes, a, mate, mate)
            best += joined * _cost(packed, classes, near, near, a)
        b = classes.ring[near, 0]
        for _ in range(_PARTNERS):
            if b == near:
                break
            if left + sizes[b] >= k and joined - sizes[b] >= k:
                cost = (left + sizes[b]) * _cost(packed, classes, a, b, b)
                cost += (joined - sizes[b]) * _cost(packed, classes, b, a, a)
                if cost < best:
                    best, partner = cost, b
            b = classes.ring[b, 0]
        extra = best - classes.cost[ours] - classes.cost[theirs]
        if extra > 0 and (extra > _HOPELESS * temperature or extra > tolerance(state, temperature)):
            continue
        mate = classes.ring[a, 0]
        if _diverse(demands, classes, mate, a, partner) and _diverse(
            demands, classes, near, partner, a
        ):
            _relink(classes, a, near, sizes[a])
            if partner >= 0:
                _relink(classes, partner, mate, sizes[partner])
            tries -= (_refresh(packed, classes, mate) + _refresh(packed, classes, near)) // 16


@inline
def _cost(packed: Packed, classes: _Classes, without: int, one: int, another: int) -> int:
    """What a row costs in the class of `without`, once that has left and two have joined."""
    cost = 0
    for w in range(packed.words.shape[1]):
        every = classes.others[without, _AND, w] & packed.words[one, w] & packed.words[another, w]
        some = classes.others[without, _OR, w] | packed.words[one, w] | packed.words[another, w]
        cost += weigh(packed, w, every ^ some)
    return cost


@inline
def _diverse(demands: _Demands, classes: _Classes, member: int, leaving: int, joining: int) -> bool:
    """Whether the class of `member` keeps enough distinct values after an exchange."""
    for d in range(len(demands.distinct)):
        classes.checks[0] += 1
        missing, g, after = demands.distinct[d], joining, member
        while missing > 0:
            if g >= 0 and g != leaving and _fresh(demands, d, g, classes.checks[0]):
                demands.seen[d, demands.tags[d, g]] = classes.checks[0]
                missing -= 1
            if after < 0:
                break
            g = after
            after = classes.ring[g, 0] if classes.ring[g, 0] != member else -1
        if missing > 0:
            return False
    return True


@inline
def _relink(classes: _Classes, g: int, beside: int, rows: int) -> None:
    ring = classes.ring
    ring[ring[g, 1], 0], ring[ring[g, 0], 1] = ring[g, 0], ring[g, 1]
    ring[g, 0], ring[g, 1] = ring[beside, 0], beside
    ring[ring[beside, 0], 1] = ring[beside, 0] = g
    classes.load[classes.label[g]] -= rows
    classes.label[g] = classes.label[beside]
    classes.load[classes.label[g]] += rows


@kernel
def _refresh(packed: Packed, classes: _Classes, member: int) -> int:
    """Recompute a class's `others` and cost, walking its ring each way. Returns the steps."""
    cost, steps, others = 0, 0, classes.others
    for w in range(packed.words.shape[1]):
        for way in range(2):
            first = classes.ring[member, 1] if way else member
            g, every, some = first, -1, 0
            while True:
                others[g, _AND, w] = every & (others[g, _AND, w] if way else -1)
                others[g, _OR, w] = some | (others[g, _OR, w] if way else 0)
                every, some = every & packed.words[g, w], some | packed.words[g, w]
                g, steps = classes.ring[g, way], steps + 1
                if g == first:
                    break
        cost += weigh(packed, w, every ^ some)
    classes.cost[classes.label[member]] = cost * classes.load[classes.label[member]]
    return steps
