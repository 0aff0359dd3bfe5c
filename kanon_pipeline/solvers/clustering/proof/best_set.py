"""The set of k rows that gains most, among those whose dearest row is a given anchor.

A set *gains* its rows' prices less its cost. Branch and bound finds the best in two steps.

1. While many rows are in reach, branch on a column: it is a blank, or the rows that differ go.
2. Then branch on the farthest row of the set, and again among the nearer ones. Rows inside the box
   are free, so with few ranges the search is shallow whatever k is.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.clustering.proof.boxes import (
    Box,
    Space,
    cost_with,
    pair_cost,
    shrink_to,
    widen,
)
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.kernels.packing import field

_FEW = 24  # groups; this few are left to the second step
_ROOM = 30_000  # rows in reach of one anchor, at most
_AT, _END = range(2)


class Search(NamedTuple):
    """At depth d, d rows are chosen, and those that could join them are listed, nearest first."""

    near: Array  # the groups in the anchor's reach
    best: Array  # the group of each row of the best set so far
    record: Array  # [its gain]
    work: Array  # [rows looked at]
    columns: Array  # in the order of branching
    waiting: Array  # the first step's stack: the words of `differ`, and how many of `near`
    chosen: Array  # by depth
    total: Array  # by depth: the prices of the chosen, less their pairs
    differ: Array  # by depth: their box
    ends: Array
    span: Array  # by depth: the places from AT to END are untried
    group: Array  # by depth and place
    cost: Array  # likewise: of the box, once it has joined
    adds: Array  # likewise: the most that it adds to the total
    bound: Array  # likewise: the most that a set gains whose farthest row this is
    weakest: Array  # likewise: the least that one of the other rows adds to that bound
    top: Array  # scratch: the greatest values, and where each came from
    top_at: Array


def new_search(space: Space) -> Search:
    k, words, columns = space.k, space.packed.words.shape[1], len(space.packed.mask)
    room = min(_ROOM, int(np.minimum(space.sizes, k).sum()))
    return Search(
        near=np.empty(room, np.uint32),
        best=np.zeros(k, np.uint32),
        record=np.zeros(1),
        work=np.zeros(1, np.int64),
        columns=np.argsort(-space.packed.mask, kind="stable"),
        waiting=np.empty((columns + 2, words + 1), np.int64),
        chosen=np.empty(k, np.uint32),
        total=np.empty(k),
        differ=np.empty((k, words), np.int64),
        ends=np.empty((k, *space.ends.shape[1:])),
        span=np.empty((k, 2), np.int64),
        group=np.empty((k, room), np.uint32),
        cost=np.empty((k, room)),
        adds=np.empty((k, room)),
        bound=np.empty((k, room)),
        weakest=np.empty((k, room)),
        top=np.zeros(3 * k),
        top_at=np.zeros(3 * k, np.int64),
    )


@inline
def box_at(search: Search, depth: int) -> Box:
    return Box(search.differ[depth], search.ends[depth])


@inline
def offer(search: Search, count: int, most: int, value: float, source: int) -> int:
    """Keep the `most` greatest values in `top`, which has `count`. Returns how many it has now."""
    top, top_at = search.top, search.top_at
    if count == most and (most == 0 or value <= top[most - 1]):
        return count
    at = min(count, most - 1)
    while at > 0 and top[at - 1] < value:
        top[at], top_at[at] = top[at - 1], top_at[at - 1]
        at -= 1
    top[at], top_at[at] = value, source
    return min(count + 1, most)


@inline
def _sum_of_top(search: Search, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += search.top[i]
    return total


@kernel
def find_best(
    space: Space, search: Search, anchor: int, count: int, price: Array, until: int
) -> float:
    """Beat the `record` with rows from the first `count` groups of `near`, whose order changes.

    If the work reaches `until`, returns the most that a set not looked at can gain; else -inf.
    """
    box, waiting, words = box_at(search, 1), search.waiting, len(search.differ[1])
    shrink_to(space, box, anchor)
    for w in range(words):
        waiting[0, w] = box.differ[w]
    waiting[0, words], depth, unseen = count, 1, -np.inf
    while depth > 0:
        depth -= 1
        for w in range(words):
            box.differ[w] = waiting[depth, w]
        count, column = waiting[depth, words], -1
        if count > _FEW:
            count, most = _drop_hopeless(space, search, anchor, count, price)
            if count and search.work[0] > until:
                unseen = max(unseen, most)
                continue
        if count > _FEW:
            column = _open_column(space, search, anchor, count)
        if column < 0:
            unseen = max(unseen, _by_rows(space, search, anchor, count, price, until))
            continue
        w = space.packed.word_of[column]
        bits = space.packed.mask[column] << space.packed.shift[column]
        agreeing, ours = 0, space.packed.words[anchor, w]
        for i in range(count):
            if (space.packed.words[search.near[i], w] ^ ours) & bits == 0:
                search.near[agreeing], search.near[i] = search.near[i], search.near[agreeing]
                agreeing += 1
        for word in range(words):
            waiting[depth + 1, word] = box.differ[word]
        waiting[depth, w] |= bits
        waiting[depth, words], waiting[depth + 1, words] = count, agreeing
        depth += 2
    return unseen


@inline
def _adds_to_anchor(space: Space, anchor: int, g: int, price: Array) -> float:
    return float(price[g] - pair_cost(space, anchor, g) - space.unavoidable[g, space.k - 2])


@inline
def _drop_hopeless(
    space: Space, search: Search, anchor: int, count: int, price: Array
) -> tuple[int, float]:
    """Move up the groups that could beat the record with the best of the others beside them.

    Returns their number, and the most that any could gain.
    """
    near, adds, cost, others = search.near, search.adds[0], search.cost[0], space.k - 2
    for i in range(count):
        adds[i] = _adds_to_anchor(space, anchor, near[i], price)
        cost[i] = space.k * cost_with(space, box_at(search, 1), anchor, near[i], np.inf)
    search.work[0] += count
    while True:
        tops = 0
        for i in range(count):
            if tops < others or adds[i] > search.top[tops - 1]:
                for _ in range(min(space.sizes[near[i]] - (near[i] == anchor), others)):
                    tops = offer(search, tops, others, adds[i], i)
        total, kept, most = price[anchor] + _sum_of_top(search, tops), 0, -np.inf
        for i in range(count):
            gain = total + adds[i] - cost[i]
            if gain > search.record[0]:
                near[kept], near[i] = near[i], near[kept]
                adds[kept], cost[kept], most = adds[i], cost[i], max(most, gain)
                kept += 1
        if 4 * kept >= 3 * count:  # or the best of the others may have gone too
            return kept, most
        count = kept


@inline
def _open_column(space: Space, search: Search, anchor: int, count: int) -> int:
    """The first that is not yet a blank, and in which some group differs; or -1."""
    packed = space.packed
    for j in search.columns:
        w = packed.word_of[j]
        if not field(packed, search.differ[1, w], j):
            for g in search.near[:count]:
                if field(packed, packed.words[g, w] ^ packed.words[anchor, w], j):
                    return int(j)
    return -1


@kernel
def _by_rows(
    space: Space, search: Search, anchor: int, count: int, price: Array, until: int
) -> float:
    """The second step, from the box at depth 1. It returns what `find_best` does."""
    box, span, rows = box_at(search, 1), search.span, 0
    search.chosen[0], search.total[1] = anchor, price[anchor]
    for g in search.near[:count]:
        cost = cost_with(space, box, anchor, g, np.inf)
        adds = _adds_to_anchor(space, anchor, g, price)
        for _ in range(min(space.sizes[g] - (g == anchor), space.k - 1)):
            if rows == search.group.shape[1]:
                return np.inf
            search.group[1, rows], search.cost[1, rows], search.adds[1, rows] = g, cost, adds
            rows += 1
    _open(space, search, 1, rows, cost_with(space, box, anchor, anchor, np.inf))
    depth = 1
    while depth > 0:
        at, end = span[depth, _AT], span[depth, _END]
        if at == end:
            depth -= 1
            continue
        if search.work[0] > until:
            unseen = -np.inf
            for i in range(span[1, _AT] - (depth > 1), span[1, _END]):
                unseen = max(unseen, search.bound[1, i])
            return unseen if unseen > search.record[0] else -np.inf
        span[depth, _AT] += 1
        g = search.chosen[depth] = search.group[depth, at]
        has_a_twin_after = at + 1 < end and search.group[depth, at + 1] == g
        if search.bound[depth, at] <= search.record[0] or has_a_twin_after:
            continue
        if depth == space.k - 1:
            _set_record(search, search.bound[depth, at], space.k)
            continue
        rows = _list_nearer(space, search, anchor, depth, at)
        if rows >= space.k - depth - 1:
            _open(space, search, depth + 1, rows, search.cost[depth, at])
            depth += 1
    return -np.inf


@inline
def _set_record(search: Search, gain: float, chosen: int) -> None:
    search.record[0] = gain
    for i in range(chosen):
        search.best[i] = search.chosen[i]


@inline
def _list_nearer(space: Space, search: Search, anchor: int, depth: int, at: int) -> int:
    """Take the row at this place. List, one deeper, those before it that could still join."""
    k, g, box = space.k, search.group[depth, at], box_at(search, depth + 1)
    widen(space, box_at(search, depth), anchor, g, box)
    wanted = k - depth - 1
    total = search.total[depth] + search.adds[depth, at] + space.unavoidable[g, wanted]
    search.total[depth + 1] = total
    group, cost, adds = search.group[depth + 1], search.cost[depth + 1], search.adds[depth + 1]
    spare, listed, tops = search.bound[depth, at] - search.record[0], 0, 0
    for i in range(at):
        other, added = search.group[depth, i], search.adds[depth, i]
        left = spare + min(added - search.weakest[depth, at], 0.0)
        if left <= 0:
            continue
        limit = search.cost[depth, at] + left / k
        cost[listed] = cost_with(space, box, anchor, other, limit)
        if cost[listed] < limit:
            if len(space.cap):
                added += space.unavoidable[other, wanted] - space.unavoidable[other, wanted - 1]
                added -= pair_cost(space, g, other)
            group[listed], adds[listed] = other, added
            tops = offer(search, tops, wanted - 1, added, i)
            listed += 1
    search.work[0] += at + 4

    total += _sum_of_top(search, tops)
    last, kept = search.top[tops - 1] if tops else np.inf, 0
    for i in range(listed):
        if total + min(adds[i], last) - k * cost[i] > search.record[0]:
            group[kept], cost[kept], adds[kept] = group[i], cost[i], adds[i]
            kept += 1
    return kept


@inline
def _open(space: Space, search: Search, depth: int, rows: int, so_far: float) -> None:
    """Sort a new list and bound each branch. `so_far` is the cost of the chosen rows' box."""
    _sort(space, search, depth, rows)
    k, wanted, total = space.k, space.k - depth, search.total[depth]
    cost, adds, inside, tops = search.cost[depth], search.adds[depth], 0, 0
    while not len(space.cap) and inside < rows and cost[inside] <= so_far:
        tops = offer(search, tops, wanted, adds[inside], inside)
        inside += 1
    gain = total + _sum_of_top(search, tops) - k * so_far
    if tops == wanted and gain > search.record[0]:  # rows inside the box need no search
        _set_record(search, gain, depth)
        for i in range(wanted):
            search.best[depth + i] = search.group[depth, search.top_at[i]]

    tops = min(tops, wanted - 1)
    total += _sum_of_top(search, tops)
    for i in range(inside, rows):
        is_full, weakest = tops == wanted - 1, search.top[tops - 1] if tops else np.inf
        search.bound[depth, i] = total + adds[i] - k * cost[i] if is_full else -np.inf
        search.weakest[depth, i] = weakest
        total += max(adds[i] - weakest, 0.0) if is_full else adds[i]
        tops = offer(search, tops, wanted - 1, adds[i], i)
    search.span[depth, _AT], search.span[depth, _END] = inside, rows
    search.work[0] += rows


@inline
def _sort(space: Space, search: Search, depth: int, rows: int) -> None:
    """Shell sort, by cost and under means also by what a row adds. A group's rows stay together."""
    group = search.group[depth]
    cost = search.cost[depth]
    adds = search.adds[depth]
    key = search.bound[0]
    for i in range(rows):
        key[i] = space.k * cost[i] - adds[i] if len(space.cap) else cost[i]
    gap = 1
    while gap < rows // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, rows):
            row, at = (key[i], group[i], cost[i], adds[i]), i
            while at >= gap and (key[at - gap], group[at - gap]) > row[:2]:
                before = at - gap
                key[at], group[at] = key[before], group[before]
                cost[at], adds[at] = cost[before], adds[before]
                at = before
            key[at], group[at], cost[at], adds[at] = row
        gap //= 3
