"""What a set of rows costs, and which rows lie within reach of one.

A set's *box* is its blanks and the two ends of each range, and costs the same for each of its rows.
Its means cost the squared distances of all its pairs, over its size. A box is held beside one of
its rows, the *anchor*: as the bits in which any row differs from that one, and the ends.

No set costs more here than it does in a release. A box costs no less than one inside it, since no
range costs more than its blank.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.clustering.nearest import Layout, nearest
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.kernels.packing import Packed, field, pack, weigh
from kanon_pipeline.solvers.problem import Budget, Problem

LOW, HIGH = range(2)
# A blank takes the place of a mean's cost, so it could lower that. To keep costs growing, a column
# of means with nulls has this share of a blank charged to its pairs, which never pay more.
_BY_PAIRS = 0.25
_FAR = 1e9  # the value of such a null
_VISITS = 200  # leaves that a search for neighbours may visit


class Space(NamedTuple):
    """A problem with its groups in the order of a tree."""

    k: int
    packed: Packed
    sizes: Array
    blank: Array  # by group and word: the blanks that it has in any class
    least_blanks: Array  # by group: its boxes pay at least this for blanks. See `windows.py`
    ends: Array  # by group and range: LOW and HIGH
    value: Array  # by group and mean
    cap: Array  # by mean: the most that a pair's squared distance counts
    unavoidable: Array  # by group and n: its half of what its pairs with any n other rows cost
    flags: Array  # by range, and then by mean: its flag's column, or -1 if it has no nulls
    if_flagged: Array  # likewise: what it costs where that flag is a blank, beside the blank
    worth: Array  # by group and column. It has no rows unless information is counted.
    offset: Array  # by group, as in the problem
    per_bit: Array  # by range
    rebate: Array  # by group: how much less than its box a row pays. 0 without information.
    is_plain: bool  # no nulls, no information, and one word
    starts: Array  # by leaf
    every: Array  # by node and word: the AND and the OR of its groups' words
    some: Array
    inner: Array  # by node and range: its greatest LOW and its least HIGH
    extent: Array  # by node and mean: its LOW and HIGH values


class Box(NamedTuple):
    differ: Array  # by word
    ends: Array  # by range: LOW and HIGH


def space_of(
    problem: Problem, measures: Measures, fixed: Array, layout: Layout, budget: Budget
) -> Space:
    """No class has a blank in a `fixed` column, so that may cost anything."""
    problem, measures = problem.subset(layout.order), measures.subset(layout.order)
    k, ranges, weight = problem.k, measures.low.shape[1], problem.weights[measures.flags]
    has_nulls, is_blank = measures.is_null.sum(axis=0) > 0, np.zeros(problem.codes.shape, bool)
    if problem.limits is not None:
        is_blank = problem.codes >= problem.limits.first_unshown
    prohibitive = 4 * problem.blanked.max()
    weights = np.where(fixed, prohibitive, problem.weights)
    packed = pack(replace(problem, weights=weights if problem.worth is None else weights * 0))
    blank = np.zeros_like(packed.words)
    for j in np.flatnonzero(is_blank.any(axis=0)):
        blank[is_blank[:, j], packed.word_of[j]] |= packed.mask[j] << packed.shift[j]

    if_flagged = np.r_[np.zeros(ranges), -_BY_PAIRS * weight[ranges:]]
    worth, per_bit, rebate = np.empty((0, problem.m)), np.empty(0), np.zeros(problem.groups)
    if problem.worth is not None and measures.per_bit is not None:
        worth, per_bit = np.where(fixed, prohibitive, problem.worth).astype(float), measures.per_bit
        blank_bits = np.log2(np.maximum(measures.high.max(axis=0), 1))
        is_free = is_blank[:, measures.flags] & measures.is_null
        own_bits = np.where(is_free, blank_bits, np.log2(measures.high - measures.low))
        if_flagged, rebate = per_bit * blank_bits, problem.offset + own_bits @ per_bit

    value = np.ascontiguousarray(np.where(measures.is_null[:, ranges:], _FAR, measures.value))
    cap = np.where(has_nulls, _BY_PAIRS * weight * 2 * k / (k - 1), np.inf)[ranges:]
    by_node = layout.by_node
    return Space(
        k=k,
        packed=packed,
        sizes=problem.sizes,
        blank=blank,
        least_blanks=np.zeros(problem.groups),
        ends=np.stack([measures.low, measures.high], axis=2),
        value=value,
        cap=cap,
        unavoidable=_unavoidable(problem, value[:, ~has_nulls[ranges:]], budget),
        flags=np.where(has_nulls, measures.flags, -1),
        if_flagged=if_flagged,
        worth=worth,
        offset=problem.offset.astype(float),
        per_bit=per_bit,
        rebate=rebate,
        is_plain=not (has_nulls.any() or len(worth)) and packed.words.shape[1] == 1,
        starts=layout.starts,
        every=by_node(np.bitwise_and, packed.words),
        some=by_node(np.bitwise_or, packed.words),
        inner=np.stack([by_node(np.maximum, measures.low), by_node(np.minimum, measures.high)], 2),
        extent=np.stack([by_node(np.minimum, value), by_node(np.maximum, value)], 2),
    )


def _unavoidable(problem: Problem, value: Array, budget: Budget) -> Array:
    """No n other rows are nearer than a group's n nearest."""
    k, (groups, means) = problem.k, value.shape
    least = np.zeros((groups, k - 1))
    if not means:
        return least
    only_means = Measures(
        value[:, :0], value[:, :0], value, np.zeros(means, np.int64), np.zeros(value.shape, bool)
    )
    starless = Problem.of(np.zeros((groups, 1)), problem.sizes, k)
    near = nearest(starless, only_means, k - 1, _VISITS, budget)
    value, sizes = value[near.order], problem.sizes[near.order]
    unseen, nearer = near.unseen * 2 * k / (k - 1), sizes - 1
    for other in near.groups.T:
        square = np.minimum(((value - value[other]) ** 2).sum(axis=1), unseen)
        rows = np.clip(np.arange(k - 1) - nearer[:, None], 0, sizes[other, None])
        least[near.order] += rows * square[:, None] / (2 * k)
        nearer = nearer + sizes[other]
    return least


@inline
def shrink_to(space: Space, box: Box, anchor: int) -> None:
    """Make it the box of the anchor alone."""
    for w in range(len(box.differ)):
        box.differ[w] = space.blank[anchor, w]
    for j in range(len(box.ends)):
        box.ends[j, LOW], box.ends[j, HIGH] = (
            space.ends[anchor, j, LOW],
            space.ends[anchor, j, HIGH],
        )


@inline
def widen(space: Space, box: Box, anchor: int, g: int, wider: Box) -> None:
    """Make `wider` the box that holds group g too. The two may be one."""
    words = space.packed.words
    for w in range(len(box.differ)):
        wider.differ[w] = box.differ[w] | (words[g, w] ^ words[anchor, w])
    for j in range(len(box.ends)):
        wider.ends[j, LOW] = min(box.ends[j, LOW], space.ends[g, j, LOW])
        wider.ends[j, HIGH] = max(box.ends[j, HIGH], space.ends[g, j, HIGH])


@inline
def cost_with(space: Space, box: Box, anchor: int, g: int, limit: float) -> float:
    """The cost of the box once it holds group g. From `limit` on, it may be too low."""
    return _cost_with(space, box, anchor, space.packed.words[g], space.ends[g], limit)


@inline
def _cost_with(
    space: Space, box: Box, anchor: int, words: Array, ends: Array, limit: float
) -> float:
    packed, ours, cost = space.packed, space.packed.words[anchor], 0.0
    if space.is_plain:  # the hottest path
        cost = max(
            weigh(packed, 0, box.differ[0] | (words[0] ^ ours[0])), space.least_blanks[anchor]
        )
        for j in range(len(ends) * (cost < limit)):
            cost += _width(box, ends, j)
        return cost
    if len(space.worth):
        worth, differ = space.worth[anchor], box.differ[0] | (words[0] ^ ours[0])
        for j, w in enumerate(packed.word_of):
            bits = box.differ[w] | (words[w] ^ ours[w]) if w else differ
            cost += (field(packed, bits, j) != 0) * worth[j]
        if cost + space.rebate[anchor] >= limit:  # which saves the logarithms
            return float(cost + space.rebate[anchor])
        cost += space.offset[anchor]
    else:
        for w in range(len(words)):
            cost += weigh(packed, w, box.differ[w] | (words[w] ^ ours[w]))
        cost = max(cost, space.least_blanks[anchor])
    for j, flag in enumerate(space.flags):
        w = packed.word_of[flag]
        if flag >= 0 and field(packed, box.differ[w] | (words[w] ^ ours[w]), flag):
            cost += space.if_flagged[j]
        elif j < len(ends):
            width = _width(box, ends, j)
            cost += space.per_bit[j] * np.log2(width) if len(space.per_bit) else width
    return cost


@inline
def _width(box: Box, ends: Array, j: int) -> float:
    return float(max(box.ends[j, HIGH], ends[j, HIGH]) - min(box.ends[j, LOW], ends[j, LOW]))


@inline
def pair_cost(space: Space, one: int, other: int) -> float:
    """What a pair of rows adds to the means' cost in a set of k."""
    square = 0.0
    for j in range(len(space.cap)):
        square += min((space.value[one, j] - space.value[other, j]) ** 2, space.cap[j])
    return square / space.k


@kernel
def gather(
    space: Space, anchor: int, reach: float, near: Array, box: Box, stack: Array, words: Array
) -> tuple[int, int]:
    """List in `near` each group that a set of k with the anchor can hold for under `reach` a row.

    Returns their number, or -1 if there is no room, and the work. The last three are scratch.

    Whatever a third row is, its two pairs cost half of this pair or more. So all pairs of the set
    cost at least k/2 times this one.
    """
    shrink_to(space, box, anchor)
    found, work, depth, leaves = 0, 0, 1, len(space.starts) - 1
    stack[0] = 1
    while depth > 0:
        depth -= 1
        node = stack[depth]
        work += 1
        if _least_within(space, box, anchor, node, words, reach) >= reach:
            continue
        if node < leaves:
            stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
            depth += 2
            continue
        for g in range(space.starts[node - leaves], space.starts[node - leaves + 1]):
            work += 1
            cost = cost_with(space, box, anchor, g, reach)
            if cost < reach and cost + pair_cost(space, anchor, g) / 2 < reach:
                if found == len(near):
                    return -1, work
                near[found] = g
                found += 1
    return found, work


@inline
def _least_within(
    space: Space, box: Box, anchor: int, node: int, words: Array, limit: float
) -> float:
    """The same cost for a made-up row that is as near as any in the node."""
    for w in range(len(words)):
        words[w] = (space.packed.words[anchor, w] | space.every[node, w]) & space.some[node, w]
    square = 0.0
    for j in range(len(space.cap)):
        value = space.value[anchor, j]
        gap = max(space.extent[node, j, LOW] - value, value - space.extent[node, j, HIGH], 0.0)
        square += min(gap * gap, space.cap[j])
    return _cost_with(space, box, anchor, words, space.inner[node], limit) + square / (2 * space.k)
