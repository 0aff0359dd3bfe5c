"""Classes as the annealing keeps them: what a change would cost, and how to make one.

An *item* is some rows of one group that move together. For each item, the box of the *rest* of its
class is kept: the AND and the OR of their words, and their ends in each range. With the class's
sums, that prices a move or a swap without a look at any other member.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.kernels.packing import Packed, field, pack, weigh
from kanon_pipeline.solvers.problem import Problem

NEXT, PREVIOUS = range(2)
_AND, _OR, _LOW, _HIGH = 0, 1, 0, 1
_OWN, _REST = 0, 2  # added to those four


class Classes(NamedTuple):
    k: int
    packed: Packed
    size: Array  # by item
    tags: Array  # by demand and item, as in the problem
    distinct: Array  # by demand
    words: Array  # by item and word: AND and OR, of its OWN and of the REST
    ends: Array  # by item and range: LOW and HIGH, likewise
    value: Array  # by item and mean
    flags: Array  # by range, and then by mean: its flag's column, or -1 if it has no nulls
    worth: Array  # by item and column. It has no rows unless information is counted.
    per_bit: Array  # by range
    blank_bits: Array  # by range: log₂ of the rows that a blank covers
    known: Array  # by item: the cost of the information that it has by itself
    label: Array  # by item
    ring: Array  # by item: the NEXT and the PREVIOUS in its class
    load: Array  # by class: its rows
    sums: Array  # by class and mean: of the values, and of their squares
    knowns: Array  # by class
    cost: Array  # by class
    spread: Array  # by class: about how much of that is for ranges and means


def classes_of(
    items: Problem, measures: Measures, blank: Array, label: Array, room: int
) -> Classes:
    """`blank` has the blanks that each item has in any class. There is `room` for more classes."""
    packed, count = pack(items), int(label.max()) + 1 + room
    words = np.repeat(packed.words[:, :, None], 4, axis=2)
    for j in np.flatnonzero(blank.any(axis=0)):
        bits = packed.mask[j] << packed.shift[j]
        words[blank[:, j], packed.word_of[j], _AND] &= ~bits
        words[blank[:, j], packed.word_of[j], _OR] |= bits
    ends = np.empty((*measures.low.shape, 4))
    ends[:, :, _LOW], ends[:, :, _HIGH] = measures.low, measures.high
    order = np.argsort(label, kind="stable")
    firsts = run_starts(label[order])
    after = np.r_[order[1:], 0]
    after[np.r_[firsts[1:], len(order)] - 1] = order[firsts]
    ring = np.empty((items.groups, 2), np.int32)
    ring[order, NEXT], ring[after, PREVIOUS] = after, order

    worth, known, per_bit = np.empty((0, items.m)), np.empty(0), np.empty(0)
    blank_bits = np.log2(np.maximum(measures.high.max(axis=0), 1))
    if items.worth is not None and measures.per_bit is not None:
        worth, per_bit = items.worth.astype(float), measures.per_bit
        own_bits = np.where(
            blank[:, measures.flags] & measures.is_null,
            blank_bits,
            np.log2(measures.high - measures.low),
        )
        known = worth.sum(axis=1) - own_bits @ per_bit
    may_be_blank = measures.is_null.any(axis=0) | blank[:, measures.flags].any(axis=0)
    classes = Classes(
        k=items.k,
        packed=packed,
        size=items.sizes,
        tags=items.tags,
        distinct=items.distinct,
        words=words,
        ends=ends,
        value=np.ascontiguousarray(measures.value),
        flags=np.where(may_be_blank, measures.flags, -1),
        worth=worth,
        per_bit=per_bit,
        blank_bits=blank_bits,
        known=known,
        label=label.astype(np.int32),
        ring=ring,
        load=np.zeros(count, np.int64),
        sums=np.zeros((count, measures.value.shape[1], 2)),
        knowns=np.zeros(count),
        cost=np.zeros(count),
        spread=np.zeros(count),
    )
    refresh_all(classes, order[firsts])
    return classes


@kernel
def refresh_all(classes: Classes, members: Array) -> None:
    for member in members:
        refresh(classes, member)


@kernel
def refresh(classes: Classes, member: int) -> None:
    """Work out all that is kept for the class of `member`, walking its ring each way."""
    ring, words, ends, c = classes.ring, classes.words, classes.ends, classes.label[member]
    first, last = member, ring[member, PREVIOUS]
    for w in range(words.shape[1]):
        i, every, some = first, -1, 0
        while True:
            words[i, w, _REST + _AND], words[i, w, _REST + _OR] = every, some
            every, some = every & words[i, w, _AND], some | words[i, w, _OR]
            if i == last:
                break
            i = ring[i, NEXT]
        every, some = -1, 0
        while i != first:
            every, some = every & words[i, w, _AND], some | words[i, w, _OR]
            i = ring[i, PREVIOUS]
            words[i, w, _REST + _AND] &= every
            words[i, w, _REST + _OR] |= some
    for j in range(ends.shape[1]):
        i, low, high = first, np.inf, -np.inf
        while True:
            ends[i, j, _REST + _LOW], ends[i, j, _REST + _HIGH] = low, high
            low, high = min(low, ends[i, j, _LOW]), max(high, ends[i, j, _HIGH])
            if i == last:
                break
            i = ring[i, NEXT]
        low, high = np.inf, -np.inf
        while i != first:
            low, high = min(low, ends[i, j, _LOW]), max(high, ends[i, j, _HIGH])
            i = ring[i, PREVIOUS]
            ends[i, j, _REST + _LOW] = min(ends[i, j, _REST + _LOW], low)
            ends[i, j, _REST + _HIGH] = max(ends[i, j, _REST + _HIGH], high)
    classes.load[c], classes.knowns[c], i = 0, 0.0, first
    for j in range(classes.value.shape[1]):
        classes.sums[c, j, 0] = classes.sums[c, j, 1] = 0.0
    while True:
        rows = classes.size[i]
        classes.load[c] += rows
        if len(classes.known):
            classes.knowns[c] += rows * classes.known[i]
        for j in range(classes.value.shape[1]):
            classes.sums[c, j, 0] += rows * classes.value[i, j]
            classes.sums[c, j, 1] += rows * classes.value[i, j] ** 2
        if i == last:
            break
        i = ring[i, NEXT]
    classes.cost[c] = cost_with(classes, member, member, classes.size[member], member, 0)
    spread = classes.cost[c]
    if len(classes.worth):
        spread *= ends.shape[1] / classes.worth.shape[1]
    else:
        for w in range(words.shape[1]):
            difference = _difference(classes, member, member, member, w)
            spread -= classes.load[c] * weigh(classes.packed, w, difference)
    classes.spread[c] = max(spread, 0.0)


@inline
def cost_after(classes: Classes, leaving: int, joining: int) -> float:
    """What the class of `leaving` costs once `joining` has taken its place."""
    return cost_with(classes, leaving, joining, classes.size[joining], joining, 0)


@inline
def cost_without(classes: Classes, leaving: int) -> float:
    mate = classes.ring[leaving, NEXT]
    return cost_with(classes, leaving, mate, 0, mate, 0)


@inline
def cost_beside(classes: Classes, member: int, joining: int) -> float:
    return cost_with(classes, member, member, classes.size[member], joining, classes.size[joining])


@inline
def cost_with(classes: Classes, out: int, a: int, a_rows: int, b: int, b_rows: int) -> float:
    """The cost of the rest of the class of `out`, with some rows of items a and b."""
    c, out_rows = classes.label[out], classes.size[out]
    rows = classes.load[c] - out_rows + a_rows + b_rows
    each, total, ends, value = 0.0, 0.0, classes.ends, classes.value
    if len(classes.worth):
        total = classes.knowns[c] - out_rows * classes.known[out]
        total += a_rows * classes.known[a] + b_rows * classes.known[b]
        for j in range(classes.worth.shape[1]):
            each -= 0.0 if _is_blank(classes, out, a, b, j) else classes.worth[a, j]
    else:
        for w in range(classes.words.shape[1]):
            each += weigh(classes.packed, w, _difference(classes, out, a, b, w))
    for j in range(ends.shape[1]):
        is_blank = classes.flags[j] >= 0 and _is_blank(classes, out, a, b, classes.flags[j])
        high = max(ends[out, j, _REST + _HIGH], ends[a, j, _HIGH], ends[b, j, _HIGH])
        width = high - min(ends[out, j, _REST + _LOW], ends[a, j, _LOW], ends[b, j, _LOW])
        if len(classes.per_bit):
            each += classes.per_bit[j] * (classes.blank_bits[j] if is_blank else np.log2(width))
        elif not is_blank:
            each += width
    share = 1 / rows
    for j in range(value.shape[1]):
        flag = classes.flags[ends.shape[1] + j]
        if flag < 0 or not _is_blank(classes, out, a, b, flag):
            gone, one, other = out_rows * value[out, j], a_rows * value[a, j], b_rows * value[b, j]
            total += (
                classes.sums[c, j, 1]
                - gone * value[out, j]
                + one * value[a, j]
                + other * value[b, j]
            )
            total -= (classes.sums[c, j, 0] - gone + one + other) ** 2 * share
    return float(total + rows * each)


@inline
def _difference(classes: Classes, out: int, a: int, b: int, w: int) -> int:
    words = classes.words
    every = words[out, w, _REST + _AND] & words[a, w, _AND] & words[b, w, _AND]
    return every ^ (words[out, w, _REST + _OR] | words[a, w, _OR] | words[b, w, _OR])


@inline
def _is_blank(classes: Classes, out: int, a: int, b: int, j: int) -> bool:
    packed = classes.packed
    return field(packed, _difference(classes, out, a, b, packed.word_of[j]), j) != 0


@inline
def stays_valid(classes: Classes, member: int, leaving: int, joining: int, seen: Array) -> bool:
    """Whether the class of `member` meets every demand after an exchange. -1 is no item."""
    rows = classes.load[classes.label[member]]
    rows += classes.size[joining] if joining >= 0 else 0
    rows -= classes.size[leaving] if leaving >= 0 else 0
    if rows < classes.k or len(classes.distinct) == 0:
        return bool(rows >= classes.k)
    return _has_enough_tags(classes, member, leaving, joining, seen)


@kernel
def _has_enough_tags(
    classes: Classes, member: int, leaving: int, joining: int, seen: Array
) -> bool:
    """`seen` is scratch, as long as the greatest demand."""
    for d, least in enumerate(classes.distinct):
        found, i, after = 0, joining, member
        while found < least:
            if i >= 0 and i != leaving and classes.tags[d, i] >= 0:
                seen[found], at = classes.tags[d, i], 0
                while seen[at] != seen[found]:
                    at += 1
                found += at == found
            if after < 0:
                break
            i = after
            after = classes.ring[i, NEXT] if classes.ring[i, NEXT] != member else -1
        if found < least:
            return False
    return True


@inline
def relink(classes: Classes, item: int, beside: int) -> None:
    """Move an item to the class of another. Both classes then need a `refresh`."""
    ring = classes.ring
    _unlink(ring, item)
    ring[item, NEXT], ring[item, PREVIOUS] = ring[beside, NEXT], beside
    ring[ring[beside, NEXT], PREVIOUS] = item
    ring[beside, NEXT] = item
    classes.label[item] = classes.label[beside]


@inline
def single_out(classes: Classes, item: int, label: int) -> None:
    """Make an item a class by itself."""
    ring = classes.ring
    _unlink(ring, item)
    ring[item, NEXT] = ring[item, PREVIOUS] = item
    classes.label[item] = label


@inline
def _unlink(ring: Array, item: int) -> None:
    after, before = ring[item, NEXT], ring[item, PREVIOUS]
    ring[before, NEXT], ring[after, PREVIOUS] = after, before
