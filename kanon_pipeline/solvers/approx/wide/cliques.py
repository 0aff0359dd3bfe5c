"""A lower bound for tables whose patterns are too many to list, from sets of k rows alone.

Prices u on the rows are *safe* if no set S of k rows has a mean price above its blanks d(S). Their
sum is then a bound: a class hides all that any k of its rows differ in, and its mean price is the
mean over those sets. Each row's distance to its (k - 1)-th neighbour is a safe price.

A row's *room* is the least d(S) - mean(u over S) of any S that holds it. All prices may rise by
their room at once and stay safe, since no row of S rises by more than S allows. Branch and bound
finds the room; where it runs out of work, the price stays. Time: the square of the rows.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.threads import each
from kanon_pipeline.solvers.kernels.compiling import kernel, popcount
from kanon_pipeline.solvers.kernels.packing import Packed, blanks
from kanon_pipeline.solvers.problem import Budget, Problem

_SLICE = 200_000_000  # words compared between two returns to Python
_WORK, _WORK_PER_ROW = 8_000_000_000, 200_000  # in one pass: words in all, and rows for each row
_MOST_RISE = 1.0  # in blanks, in one pass: a search for more room prunes less
_WORTH = 0.004  # a pass that raises the bound by a smaller share is the last
_MOST_K = 12  # larger sets are beyond the search
_VISIT = 30  # what it takes to start a list, in rows compared
_AT, _END = range(2)


class _Search(NamedTuple):
    """Sets are built dearest row first, with a list at each depth of the rows that could join.

    The list at depth 0 is the whole table, and the set at depth 1 is the row whose room is sought.
    """

    k: int
    weight: Array  # by word
    price: Array  # by depth and place in its list
    blank: Array  # by depth, word and place: the blanks of the set, once that row has joined it
    span: Array  # by depth: the places from AT to END are untried
    total: Array  # by depth: the sum of the set's prices
    cost: Array  # scratch by place


def bound(problem: Problem, packed: Packed, safe: Array, passes: int, budget: Budget) -> float:
    """Raise the `safe` prices, and return their sum."""
    price, unit = safe.astype(float), float(np.median(problem.weights))
    for _ in range(passes if 1 < problem.k <= _MOST_K else 0):
        room = _rooms(problem, packed, price, _MOST_RISE * unit, budget)
        price += room
        if room @ problem.sizes <= _WORTH * (price @ problem.sizes):
            break
    return float(price @ problem.sizes)


def _rooms(problem: Problem, packed: Packed, price: Array, most: float, budget: Budget) -> Array:
    k, order = problem.k, np.argsort(-price, kind="stable")
    group = np.repeat(order, np.minimum(problem.sizes, k)[order])  # by row
    columns = np.ascontiguousarray(packed.words[group].T)
    first_rows = np.unique(group, return_index=True)[1]
    room = np.zeros(problem.groups)
    allowed = min(_WORK_PER_ROW, _WORK // columns[:, first_rows].size)
    step = max(1, _SLICE // (allowed + len(group)) // len(columns))

    def scan(lo: int) -> None:
        if budget.expired():
            return
        prices, blank = np.empty((k, len(group))), np.empty((k, *columns.shape), np.int64)
        prices[0] = price[group]
        span, cost = np.zeros((k, 2), np.int64), np.empty(len(group), np.int64)
        search = _Search(k, packed.weight, prices, blank, span, np.zeros(k), cost)
        chunk = slice(lo, lo + step)
        _scan(search, packed, columns, first_rows[chunk], most, allowed, room[chunk])

    list(each(scan, range(0, problem.groups, step), budget.threads))
    return room


@kernel
def _scan(
    search: _Search,
    packed: Packed,
    columns: Array,
    rows: Array,
    most: float,
    work: int,
    room: Array,
) -> None:
    """Write the room of each of `rows`. columns[w, row] is word w of that row."""
    for i in range(len(rows)):
        for w in range(len(columns)):
            words, blank = columns[w], search.blank[0, w]
            its_words = words[rows[i]]
            for row in range(len(words)):
                blank[row] = blanks(packed, w, words[row] ^ its_words)
        room[i] = _room(search, rows[i], most, work)
        if room[i] < 0:  # a smaller room is quicker to prove
            room[i] = max(0.0, _room(search, rows[i], most / 4, work // 2))


@kernel
def _room(search: _Search, first: int, best: float, work: int) -> float:
    """The room of row `own`, up to `best`; or -1 if that takes more than `work`."""
    depth, span, k = 1, search.span, search.k
    span[0, _AT], span[0, _END] = 0, len(search.cost)
    _descend(search, 0, first, best)
    while depth > 0 and best > 1e-9:
        at, wanted = span[depth, _AT], k - depth
        if span[depth, _END] - at < wanted:
            depth -= 1
            continue
        span[depth, _AT] += 1
        least = -(search.total[depth] + wanted * search.price[depth, at]) / k
        for w in range(len(search.weight)):
            least += search.weight[w] * popcount(search.blank[depth, w, at])  # type: ignore[call-arg]
        if wanted == 1:
            best = min(best, least)
        elif least < best:
            work -= span[depth, _END] - at + _VISIT
            if work < 0:
                return -1.0
            _descend(search, depth, at, best)
            depth += 1
    return best if best > 1e-9 else 0.0


@kernel
def _descend(search: _Search, depth: int, joining: int, best: float) -> None:
    """Add a row to the set, and list the untried ones that could still bring it under `best`."""
    lo, hi = search.span[depth, _AT], search.span[depth, _END]
    cost, price = search.cost[: hi - lo], search.price[depth, lo:hi]
    cost[:] = 0
    for w in range(len(search.weight)):
        blank, added = search.blank[depth, w, lo:hi], search.blank[depth, w, joining]
        weight = search.weight[w] * search.k
        for i in range(len(cost)):
            cost[i] += weight * popcount(blank[i] | added)  # type: ignore[call-arg]
    search.total[depth + 1] = search.total[depth] + search.price[depth, joining]

    # The set's other rows are no dearer than the first that is listed.
    allowed, others = search.k * best + search.total[depth + 1], search.k - 2 - depth
    first, kept = 0, 0
    while first < len(cost) and cost[first] - (others + 1) * price[first] >= allowed:
        first += 1
    allowed += others * price[first] if first < len(cost) else 0.0
    for i in range(first, len(cost)):
        if cost[i] - price[i] < allowed and lo + i != joining:
            search.price[depth + 1, kept] = price[i]
            for w in range(len(search.weight)):
                blank = search.blank[depth, w]
                search.blank[depth + 1, w, kept] = blank[lo + i] | blank[joining]
            kept += 1
    search.span[depth + 1, _AT], search.span[depth + 1, _END] = 0, kept
