"""Each group's nearest groups, and the bound that follows.

Two rows are as far apart as the blanks and the widths that a class of both would pay, plus
(k - 1)/2k of their squared distance in the columns of means.

Without means, a row pays at least its distance to its (k - 1)-th neighbour, since its class holds
a row that far away. With them, a class's sum of squares is that of all its pairs over twice its
size. Shared out so, a row bears at least the mean distance to its k - 1 nearest.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, stable_order
from kanon_pipeline.core.threads import each
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.kernels.packing import Packed, pack, weigh
from kanon_pipeline.solvers.problem import Budget, Problem

_SLICE = 8_192  # groups between two returns to Python
_USUAL_BITS = 8  # under information, a whole column's width counts as this many
_LINED_UP, _WINDOW = 3, 4  # columns that are left out in turn; and places to each side
_LEAF = 12  # groups in a leaf, at most


class Layout(NamedTuple):
    """A k-d tree (Bentley, 1975). Node 1 is the root, and node i has children 2i and 2i + 1."""

    order: Array  # the groups, so that each node's lie together. A *place* is a position in it.
    starts: Array  # by leaf: its first place; and the end

    def by_node(self, combine: np.ufunc, values: Array) -> Array:
        """Combine each node's `values`, which are by place."""
        levels = [combine.reduceat(values, self.starts[:-1])]
        while len(levels[0]) > 1:
            levels.insert(0, combine(levels[0][::2], levels[0][1::2]))
        return np.concatenate([levels[0], *levels])


def laid_out(problem: Problem, point: Array) -> Layout:
    """Halve again and again: by codes while those differ, and then along the widest column."""
    by_codes = rank_rows(problem.codes[:, np.argsort(problem.alphabets, kind="stable")])[0]
    order, leaves = stable_order(by_codes), 1
    while problem.groups > _LEAF * leaves:
        leaves *= 2
    starts = np.arange(leaves + 1) * problem.groups // leaves
    _halve(order, by_codes[order], point[order], starts)
    return Layout(order, starts)


@kernel
def _halve(order: Array, cell: Array, point: Array, starts: Array) -> None:
    """Rearrange `order` and `point`, which are by place. `cell` is ascending, and stays so."""
    span = len(starts) - 1  # the leaves under a node
    while span > 1:
        for leaf in range(0, len(starts) - 1, span):
            middle = first = last = starts[leaf + span // 2]
            while first > starts[leaf] and cell[first - 1] == cell[middle]:
                first -= 1
            while last + 1 < starts[leaf + span] and cell[last + 1] == cell[middle]:
                last += 1
            widest, most = 0, -1.0
            for j in range(point.shape[1]):
                low = high = point[first, j]
                for i in range(first, last + 1):
                    low, high = min(low, point[i, j]), max(high, point[i, j])
                widest, most = (j, high - low) if high - low > most else (widest, most)
            _select(order, point, widest, first, last, middle)
        span //= 2


@inline
def _select(order: Array, point: Array, j: int, first: int, last: int, middle: int) -> None:
    """Hoare's selection: in column j, none before `middle` is greater than any from there on."""
    while first < last:
        pivot, up, down = point[middle, j], first, last
        while up <= down:
            while point[up, j] < pivot:
                up += 1
            while point[down, j] > pivot:
                down -= 1
            if up <= down:
                order[up], order[down] = order[down], order[up]
                for c in range(point.shape[1]):
                    point[up, c], point[down, c] = point[down, c], point[up, c]
                up, down = up + 1, down - 1
        first, last = up if down < middle else first, down if middle < up else last


class Nearest(NamedTuple):
    order: Array  # as in the tree's `Layout`, where near groups lie together
    starts: Array
    groups: Array  # by place in that order: the places of its nearest, nearest first
    unseen: Array  # by place: how near a group may be that a search cut short has missed
    floor: Array  # by place: a cost that none of its rows can go under, on average in its class


class _Tree(NamedTuple):
    point: Array  # by place and column: ranges, then means. NaN is a null.
    ranges: int
    cap: Array  # by column: where it may be blank, what that costs
    sizes: Array
    starts: Array  # by leaf, and the end
    low: Array  # by node and column
    high: Array
    every: Array  # by node and word: the AND and the OR of its groups' words
    some: Array


class _Lines(NamedTuple):
    """The groups in some orders: by their codes with a few columns left out, and then by numbers.

    The tree has to look in every postcode for a row that differs only in its postcode. In the
    order that leaves postcodes out, that row is next to it.
    """

    group: Array  # by order, and position in it
    position: Array  # by group and order

    @classmethod
    def of(cls, problem: Problem, point: Array) -> "_Lines":
        values = np.array(problem.alphabets)
        varied = np.flatnonzero(values > 1)
        finest = varied[np.argsort(-values[varied], kind="stable")][:_LINED_UP]
        by_numbers = laid_out(
            Problem.of(np.zeros((problem.groups, 1)), problem.sizes, 2), point
        ).order
        codes, orders = problem.codes[by_numbers], []
        for count in range(1, len(finest) + 1):
            for left_out in combinations(finest, count):
                cell = rank_rows(codes[:, np.setdiff1d(varied, left_out)])[0]
                orders.append(by_numbers[stable_order(cell)])
        group = np.array(orders, np.int32).reshape(len(orders), problem.groups)
        position = np.empty((problem.groups, len(orders)), np.int32)
        position[group, np.arange(len(orders))[:, None]] = np.arange(problem.groups)
        return cls(group, position)


def nearest(
    problem: Problem,
    measures: Measures,
    count: int,
    visits: int,
    budget: Budget,
) -> Nearest:
    """A search that needs over `visits` leaves is cut short, and then gives a lower floor."""
    if not len(measures.flags):  # the tree needs a column of numbers to cut along
        zero = np.zeros((problem.groups, 1))
        measures = Measures(zero, zero, zero[:, :0], np.zeros(1, np.int64), zero > 0)
    point = _points(problem, measures)
    order, _ = layout = laid_out(problem, np.nan_to_num(point))
    in_order = problem.subset(order)
    packed, lines = pack(in_order), _Lines.of(in_order, np.nan_to_num(point[order]))
    cap = np.where(measures.is_null.any(axis=0), problem.weights[measures.flags], np.inf)
    tree = _tree(point[order], measures.low.shape[1], cap, problem.sizes[order], layout, packed)
    count = min(count, problem.groups - 1)
    found = Nearest(*layout, np.empty((len(order), count), np.int32), *np.empty((2, len(order))))

    def search(first: int) -> None:
        last, most = min(len(order), first + _SLICE), 1 if budget.expired() else visits
        _search(
            tree,
            lines,
            packed,
            problem.k,
            first,
            last,
            most,
            found,
            np.empty(count + 1),
            np.empty((128, 2)),
        )

    list(each(search, range(0, len(order), _SLICE), budget.threads))
    return found


def _points(problem: Problem, measures: Measures) -> Array:
    middle = (measures.low + measures.high) / 2
    if measures.per_bit is not None:
        middle *= _USUAL_BITS * measures.per_bit / measures.high.max(axis=0)
    scaled = measures.value * ((problem.k - 1) / (2 * problem.k)) ** 0.5
    return np.where(measures.is_null, np.nan, np.c_[middle, scaled])


def _tree(
    point: Array, ranges: int, cap: Array, sizes: Array, layout: Layout, packed: Packed
) -> _Tree:
    low = layout.by_node(np.minimum, np.nan_to_num(point, nan=-np.inf))
    high = layout.by_node(np.maximum, np.nan_to_num(point, nan=np.inf))
    every = layout.by_node(np.bitwise_and, packed.words)
    some = layout.by_node(np.bitwise_or, packed.words)
    return _Tree(point, ranges, cap.astype(float), sizes, layout.starts, low, high, every, some)


@kernel
def _search(
    tree: _Tree,
    lines: _Lines,
    packed: Packed,
    k: int,
    first: int,
    last: int,
    visits: int,
    found: Nearest,
    apart: Array,
    stack: Array,
) -> None:
    """Fill in `found` from `first` to `last`. `apart` and `stack` are scratch."""
    count, leaves = found.groups.shape[1], len(tree.starts) - 1
    for g in range(first, last):
        near, depth, left, unseen = found.groups[g], 1, visits, np.inf
        near[:], apart[:] = g, np.inf
        stack[0, 0], stack[0, 1] = 1, 0.0
        while depth > 0 and count > 0:
            depth -= 1
            node, gap = int(stack[depth, 0]), stack[depth, 1]
            if gap >= apart[count - 1]:
                continue
            if left <= 0:
                unseen = min(unseen, gap)
            elif node < leaves:
                one, other = _gap(tree, packed, g, 2 * node), _gap(tree, packed, g, 2 * node + 1)
                nearer = 2 * node + (other < one)
                stack[depth, 0], stack[depth, 1] = nearer ^ 1, max(one, other)
                stack[depth + 1, 0], stack[depth + 1, 1] = nearer, min(one, other)
                depth += 2
            else:
                left -= 1
                for i in range(tree.starts[node - leaves], tree.starts[node - leaves + 1]):
                    _offer(near, apart, i, _distance(tree, packed, g, i) if i != g else np.inf)
        for line in range(len(lines.group)):
            at, beside = lines.position[g, line], lines.group[line]
            for i in beside[max(0, at - _WINDOW) : at + _WINDOW + 1]:
                distance = _distance(tree, packed, g, i)
                if distance < apart[count - 1] and i != g and not _has(near, i):
                    _offer(near, apart, i, distance)
        wanted, total, reach = k - tree.sizes[g], 0.0, 0.0
        for i in range(count):
            if wanted > 0 and min(apart[i], unseen) < np.inf:
                reach, rows = min(apart[i], unseen), min(wanted, tree.sizes[near[i]])
                total, wanted = total + reach * rows, wanted - rows
        found.unseen[g] = unseen
        mean = (total + reach * max(wanted, 0)) / (k - 1)
        found.floor[g] = reach if tree.ranges == tree.point.shape[1] else mean


@inline
def _offer(near: Array, apart: Array, other: int, distance: float) -> None:
    at = len(near) - 1
    if distance < apart[at]:
        while at > 0 and apart[at - 1] > distance:
            near[at], apart[at] = near[at - 1], apart[at - 1]
            at -= 1
        near[at], apart[at] = other, distance


@inline
def _has(near: Array, other: int) -> bool:
    found = False
    for one in near:
        found |= one == other
    return found


@inline
def _distance(tree: _Tree, packed: Packed, g: int, other: int) -> float:
    distance = 0.0
    for w in range(packed.words.shape[1]):
        distance += weigh(packed, w, packed.words[g, w] ^ packed.words[other, w])
    for j in range(tree.point.shape[1]):
        gap = abs(tree.point[g, j] - tree.point[other, j])
        if gap > 0:  # not so beside a null
            distance += min(gap if j < tree.ranges else gap * gap, tree.cap[j])
    return distance


@inline
def _gap(tree: _Tree, packed: Packed, g: int, node: int) -> float:
    """No group in the node is nearer than this."""
    distance = 0.0
    for w in range(packed.words.shape[1]):
        word = packed.words[g, w]
        distance += weigh(packed, w, (tree.every[node, w] & ~word) | (word & ~tree.some[node, w]))
    for j in range(tree.point.shape[1]):
        gap = max(tree.low[node, j] - tree.point[g, j], tree.point[g, j] - tree.high[node, j])
        if gap > 0:
            distance += min(gap if j < tree.ranges else gap * gap, tree.cap[j])
    return distance
