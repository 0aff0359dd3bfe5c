"""A walk over the closed patterns that visits only those that the prices favour.

It is LCM (Uno, Kiyomi and Arimura, 2004), which meets each closed pattern exactly once.

A pattern's descendants match a subset of its rows and keep every blank that the walk has passed
over. So its reduced cost at those blanks alone bounds all of theirs, and whole subtrees are cut.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates, name_factors
from kanon_pipeline.solvers.approx.pricing.subproblem import Market, loses_over, reduced_cost
from kanon_pipeline.solvers.kernels.compiling import inline, kernel, popcount
from kanon_pipeline.solvers.kernels.packing import Packed, blanks, field
from kanon_pipeline.solvers.problem import Problem

DEPTH, VECTORS, WORK = range(3)
_LO, _HI, _COLUMN, _PASSED, _NEXT, _END = range(6)


class Walk(NamedTuple):
    """The depth-first search as data, so that it can pause.

    A frame is a pattern: its rows are rows[LO:HI], it is being split on COLUMN, the blanks before
    that column cost PASSED, and the children still to visit lie in rows[NEXT:END].
    """

    weights: Array
    worth: Array  # by group and column, where blanks differ in cost by row; else it has no rows
    offset: Array  # by group
    least: Array  # scratch: the k least losses
    is_blank: Array  # scratch: some columns
    columns: Array  # in the order walked
    share: int  # which of the walks this is. The root goes with the first.
    dealt: Array  # by walk: the groups in the root's children that it has been given
    factors: Array
    k: int
    rows: Array
    frames: Array
    differ: Array  # by depth and word: the fields on which the pattern's rows differ
    passed: Array  # by depth and word: the blanks that every descendant keeps
    tally: Array  # scratch by value: rows, then where its groups go
    values: Array  # scratch: the values met
    counters: Array
    slack: Array  # [reduced cost worth keeping, price margin of a pair worth keeping]
    is_thorough: bool
    total: Array  # [sum of the negative reduced costs]
    cheapest: Array
    reduced: Array
    out: Candidates


def new_walk(
    problem: Problem,
    packed: Packed,
    share: int,
    shares: int,
    room: int,
    slack: float,
    margin: float,
    is_thorough: bool,
) -> Walk:
    """One of `shares` walks, which deal the root's children out among them."""
    groups, levels, words = problem.groups, problem.m + 2, packed.words.shape[1]
    rows = np.empty(groups * levels + 1, np.uint32)  # pages that no depth reaches are never touched
    rows[:groups] = np.arange(groups)
    frames = np.zeros((levels, 6), np.int64)
    frames[0, _HI], frames[0, _COLUMN] = groups, -1
    values = int(problem.codes.max()) + 1
    return Walk(
        weights=problem.weights,
        worth=np.empty((0, problem.m), np.int64) if problem.worth is None else problem.worth,
        offset=problem.offset,
        least=np.empty(problem.k),
        is_blank=np.empty(problem.m, np.int64),
        columns=np.argsort(-packed.mask, kind="stable"),  # many values first: nodes shrink soonest
        share=share,
        dealt=np.zeros(shares, np.int64),
        factors=name_factors(problem.m),
        k=problem.k,
        rows=rows,
        frames=frames,
        differ=np.zeros((levels, words), np.int64),
        passed=np.zeros((levels, words), np.int64),
        tally=np.zeros((values, 2), np.int64),
        values=np.empty(values + 1, np.uint64),
        counters=np.zeros(3, np.int64),
        slack=np.array([slack + 1e-9, margin + 1e-9]),
        is_thorough=is_thorough,
        total=np.zeros(1),
        cheapest=np.full(groups, np.iinfo(np.int64).max),
        reduced=np.empty(room),
        out=Candidates(
            np.zeros(room + 1, np.int64), np.empty(room, np.uint32), *np.empty((2, room), np.int64)
        ),
    )


@kernel
def advance(walk: Walk, packed: Packed, prices: Market, until: int) -> bool:
    """Walk on until the end or until `until` rows have been touched. False: out of room."""
    depth = walk.counters[DEPTH]
    while depth >= 0 and walk.counters[WORK] <= until:
        frame = walk.frames[depth]
        if frame[_NEXT] < frame[_END]:
            _descend(walk, packed, depth)
            depth += depth > 0 or _is_ours(walk)
        elif frame[_END] == 0:  # first visit
            room = len(walk.out.member) - walk.out.start[walk.counters[VECTORS]]
            if frame[_HI] - frame[_LO] > room:
                walk.counters[DEPTH] = depth
                return False
            if not _visit(walk, packed, prices, depth):
                depth -= 1
        elif not _split(walk, packed, prices, depth):
            depth -= 1
    walk.counters[DEPTH] = depth
    return True


@inline
def _descend(walk: Walk, packed: Packed, depth: int) -> None:
    """Open a frame for the next run of rows that share a value in the column being split."""
    frame, child = walk.frames[depth], walk.frames[depth + 1]
    j = walk.columns[frame[_COLUMN]]
    words, bits = packed.words[:, packed.word_of[j]], packed.mask[j] << packed.shift[j]
    lo = hi = frame[_NEXT]
    first = words[walk.rows[lo]]
    for g in walk.rows[lo : frame[_END]]:
        if (words[g] ^ first) & bits:
            break
        hi += 1
    frame[_NEXT] = hi
    child[_LO], child[_HI], child[_NEXT], child[_END] = lo, hi, 0, 0
    child[_COLUMN], child[_PASSED] = frame[_COLUMN], frame[_PASSED]
    for w in range(packed.words.shape[1]):
        walk.passed[depth + 1, w] = walk.passed[depth, w]


@inline
def _is_ours(walk: Walk) -> bool:
    """Deal the root's latest child to the walk that has had least, as every walk does alike."""
    least = 0
    for share in range(len(walk.dealt)):
        if walk.dealt[share] < walk.dealt[least]:
            least = share
    walk.dealt[least] += walk.frames[1, _HI] - walk.frames[1, _LO]
    return least == walk.share


@inline
def _visit(walk: Walk, packed: Packed, prices: Market, depth: int) -> bool:
    """Close a new frame's pattern and report it. False if it belongs to another branch."""
    frame = walk.frames[depth]
    lo, hi = frame[_LO], frame[_HI]
    walk.counters[WORK] += 8
    if _is_hopeless(walk, packed, prices, depth):
        return False
    rows = walk.rows[lo:hi]
    for w in range(packed.words.shape[1]):
        words, difference = packed.words[:, w], 0
        first = words[rows[0]]
        for g in rows:
            difference |= words[g] ^ first
        walk.differ[depth, w] = blanks(packed, w, difference)
        if walk.passed[depth, w] & ~walk.differ[depth, w]:
            return False
    walk.counters[WORK] += len(walk.weights)
    frame[_NEXT] = frame[_END] = -1
    if depth == 0 and walk.share > 0:
        return True

    cost = _cost(walk, packed, depth, rows[0])
    reduced, end = reduced_cost(prices, walk.rows, lo, hi, cost)
    walk.total[0] += min(reduced, 0.0)
    if reduced <= max(walk.slack[0], 1e-9):
        for i in range(lo, end):
            walk.cheapest[walk.rows[i]] = min(walk.cheapest[walk.rows[i]], cost)
        # List some rows beyond those taken: a few within the margin, and any that would pay.
        least = min(cost, prices.price[walk.rows[end - 1]]) - walk.slack[1]
        last = min(hi, end + 4 * walk.k + 8)
        if walk.is_thorough:  # and any whose loss the rows that pay could make up for
            last = hi
            for g in walk.rows[lo:end]:
                least -= max(prices.price[g] - cost, 0.0) * prices.sizes[g]
        while end < hi and prices.price[walk.rows[end]] >= (least if end < last else cost):
            walk.cheapest[walk.rows[end]] = min(walk.cheapest[walk.rows[end]], cost)
            end += 1
        if reduced <= walk.slack[0]:
            _keep(walk, lo, end, cost, _name(walk, packed, depth, rows[0]), reduced)
    return True


@inline
def _cost(walk: Walk, packed: Packed, depth: int, example: int) -> int:
    """What a row pays under the frame's pattern, which the group `example` matches."""
    cost = walk.offset[example]
    if len(walk.worth) == 0:
        for w in range(len(packed.weight)):
            cost += packed.weight[w] * popcount(walk.differ[depth, w])  # type: ignore[call-arg]
        return cost
    for j in range(len(walk.weights)):
        is_blank = field(packed, walk.differ[depth, packed.word_of[j]], j) != 0
        cost += is_blank * walk.worth[example, j]
    return cost


@inline
def _name(walk: Walk, packed: Packed, depth: int, example: int) -> int:
    """The hash that `candidates.names` would give the frame's pattern."""
    name = 0
    for j, w in enumerate(packed.word_of):
        is_shown = field(packed, walk.differ[depth, w], j) == 0
        name += is_shown * (field(packed, packed.words[example, w], j) + 1) * walk.factors[j]
    return name


@inline
def _is_hopeless(walk: Walk, packed: Packed, prices: Market, depth: int) -> bool:
    """Whether the blanks passed over already cost the frame's rows more than they could gain."""
    frame, slack = walk.frames[depth], max(walk.slack[0], 0.0)
    lo, hi = frame[_LO], frame[_HI]
    if len(walk.worth) == 0:
        return loses_over(prices, walk.rows, lo, hi, frame[_PASSED], slack)
    # Each row pays its own for those blanks. Take all that gain, and the k least losses.
    least, passed, blanks_passed = walk.least[: prices.k], walk.is_blank, 0
    for j in range(len(walk.weights)):
        if field(packed, walk.passed[depth, packed.word_of[j]], j):
            passed[blanks_passed] = j
            blanks_passed += 1
    least[:] = np.inf
    gain, short = 0.0, prices.k
    for g in walk.rows[lo:hi]:
        loss = walk.offset[g] - prices.price[g]
        for i in range(blanks_passed):
            loss += walk.worth[g, passed[i]]
        if loss <= 0:
            gain, short = gain - loss * prices.sizes[g], short - prices.sizes[g]
            if short <= 0:
                return False
            continue
        for _ in range(min(prices.sizes[g], short)):
            at = len(least) - 1
            if loss >= least[at]:
                break
            while at > 0 and least[at - 1] > loss:
                least[at] = least[at - 1]
                at -= 1
            least[at] = loss
    for loss in least[:short]:
        gain -= loss
    return -gain > slack


@inline
def _keep(walk: Walk, lo: int, hi: int, cost: int, name: int, reduced: float) -> None:
    v, out = walk.counters[VECTORS], walk.out
    for i in range(lo, hi):
        out.member[out.start[v] + i - lo] = walk.rows[i]
    out.start[v + 1] = out.start[v] + hi - lo
    out.cost[v], out.name[v], walk.reduced[v] = cost, name, reduced
    walk.counters[VECTORS] += 1


@inline
def _split(walk: Walk, packed: Packed, prices: Market, depth: int) -> bool:
    """Split the frame's rows on its next open column. False if no child can be worth it."""
    frame = walk.frames[depth]
    lo, hi, at = frame[_LO], frame[_HI], frame[_COLUMN]
    if frame[_END] > 0:  # the column just split stays a blank from here on
        j = walk.columns[at]
        w = packed.word_of[j]
        frame[_PASSED] += walk.weights[j]
        walk.passed[depth, w] |= walk.differ[depth, w] & (packed.mask[j] << packed.shift[j])
        if _is_hopeless(walk, packed, prices, depth):
            return False
    while True:
        at += 1
        if at == len(walk.columns):
            return False
        j = walk.columns[at]
        w = packed.word_of[j]
        if field(packed, walk.differ[depth, w], j):
            break

    base = hi if depth == 0 else walk.frames[depth - 1, _END]
    end = _sort_out(walk, packed, prices.sizes, j, walk.rows[lo:hi], base)
    frame[_COLUMN], frame[_NEXT], frame[_END] = at, base, end
    walk.counters[WORK] += hi - lo
    return True


@inline
def _sort_out(walk: Walk, packed: Packed, sizes: Array, j: int, rows: Array, end: int) -> int:
    """Copy `rows` to `end` and beyond, by their value in column j. Returns the new end.

    A value that under k of them have is left out. This is the hottest loop of a run, so it has no
    branches: such a value's rows all go to the array's last place, which nothing reads.
    """
    words, shift, mask = packed.words[:, packed.word_of[j]], packed.shift[j], packed.mask[j]
    tally, values, out, k = walk.tally, walk.values, walk.rows, walk.k
    met = 0
    for g in rows:
        value = np.uint64(words[g] >> shift & mask)
        values[np.uint64(met)] = value
        met += tally[value, 1] == 0
        tally[value, 0] += sizes[g]
        tally[value, 1] += 1
    start = end
    for value in values[:met]:
        is_kept = tally[value, 0] >= k
        count, tally[value, 1] = tally[value, 1], end if is_kept else len(out) - 1
        tally[value, 0] = is_kept
        end += count * is_kept
    for g in rows[: len(rows) * (end > start)]:
        value = np.uint64(words[g] >> shift & mask)
        out[np.uint64(tally[value, 1])] = g
        tally[value, 1] += tally[value, 0]
    for value in values[:met]:
        tally[value, 0] = tally[value, 1] = 0
    return end
