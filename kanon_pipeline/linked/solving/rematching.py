"""Anneal on which people share a class, and on which of their rows stand side by side.

A try moves a person to a neighbour's class, or swaps two. Whoever joins a class has their rows
matched to its slots, by exchanges from a random start. Every class keeps k people. There is no
guarantee on the cost. Time: the tries, each quadratic in a person's rows of one kind.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence
from kanon_pipeline.linked.solving.items import Items, Slot
from kanon_pipeline.linked.solving.tables import combined
from kanon_pipeline.solvers.clustering.nearest import nearest
from kanon_pipeline.solvers.kernels.compiling import below, inline, kernel, random_state, tolerance
from kanon_pipeline.solvers.kernels.packing import Packed, pack, weigh
from kanon_pipeline.solvers.problem import Budget, Effort, Problem

_TRIES: dict[Effort, int] = {"fast": 100, "default": 2_000, "high": 12_000}  # for each person
_USUAL_SLOTS = 5  # a longer record takes longer to match, so it gets fewer tries
_USUAL_PEOPLE, _MOST_SCALE = 2_000, 3  # more people get fewer each
# Heats by stage, in blanks for each person of a class. Where the first classes are nearly as good
# as any, the long schedule only melts them. Once it has raised the cost so far, the short one runs.
_LONG, _SHORT = [*np.geomspace(0.3, 0.1, 19), 0.0], [0.1, 0.07, 0.0]
_MELTED = 1.1
_NEIGHBOURS, _VISITS = 48, 400
_NOBODY = -1


class _Records(NamedTuple):
    """A *cell* is one row of one person. The columns of other tables are 0 there."""

    k: int
    packed: Packed  # by cell
    place: Array  # by cell and range
    kind_start: Array  # by slot: the first of its kind
    near: Array  # by person
    cell: Array  # by person and slot
    label: Array  # by person
    members: Array  # by class: its people, and then anything
    size: Array  # by class
    cost: Array  # by class

    def copy(self) -> "_Records":
        """With its own arrays of all that the annealing changes."""
        changing = ("cell", "label", "members", "size", "cost")
        return self._replace(**{name: getattr(self, name).copy() for name in changing})


class _Scratch(NamedTuple):
    every: Array  # by slot and word: the AND of a class's cells
    some: Array  # and their OR
    low: Array  # by slot and range
    high: Array
    price: Array  # by slot of the newcomer and slot of the class
    matched: Array  # by side and slot: the newcomer's cell there
    source: Array  # by slot of the class: the newcomer's slot that is matched to it


def rematched(
    items: Items, kind: Array, label: Array, k: int, budget: Budget
) -> tuple[Items, Array]:
    """The same people, with their rows in other slots of the same `kind`; and their classes."""
    people, slots = len(items), len(kind)
    begun, scratch = _begun(items, kind, label, k, budget)
    scale = min((_USUAL_PEOPLE / people) ** 0.5, _MOST_SCALE)
    tries = (
        _TRIES[budget.effort] * scale * min(1, _USUAL_SLOTS / slots) ** 1.5 * people / len(_LONG)
    )
    blank = float(np.median(items.slots[-1].table.problem.weights)) * min(k, 5)
    state = random_state(budget.seed)
    _anneal(begun, scratch, 0, 0.0, state)
    least, best = begun.cost.sum(), (begun.cell, begun.label)
    for schedule in (_LONG, _SHORT):
        records = begun.copy()
        for heat in schedule:
            if budget.expired() or least == 0 or records.cost.sum() > _MELTED * begun.cost.sum():
                break
            _anneal(records, scratch, int(tries) + 1, float(heat * blank), state)
            if records.cost.sum() < least:
                least, best = records.cost.sum(), (records.cell.copy(), records.label.copy())
        else:
            break
    rows = np.concatenate([slot.rows for slot in items.slots])[best[0]]
    return Items([Slot(s.table, rows[:, i]) for i, s in enumerate(items.slots)]), best[1]


def _begun(
    items: Items, kind: Array, label: Array, k: int, budget: Budget
) -> tuple[_Records, _Scratch]:
    people, slots = len(items), len(kind)
    packed, place = _cells(items)
    found = nearest(items.problem(k), items.measures(), _NEIGHBOURS, _VISITS, budget)
    near = found.order[found.groups][np.argsort(found.order)]
    label = combined(label, occurrence(label) % (np.bincount(label) // k)[label])  # of under 2k
    members = np.zeros((label.max() + 1, 2 * k), np.int64)
    members[label, occurrence(label)] = np.arange(people)
    cell = np.arange(people * slots).reshape(slots, people).T.copy()
    records = _Records(
        *(k, packed, place, np.searchsorted(kind, kind), near, cell, label, members),
        size=np.bincount(label),
        cost=np.zeros(len(members)),
    )
    every, some = np.empty((2, slots, packed.words.shape[1]), np.int64)
    low, high = np.empty((2, slots, place.shape[1]))
    matched, source = np.empty((2, slots), np.int64), np.empty(slots, np.int64)
    return records, _Scratch(every, some, low, high, np.empty((slots, slots)), matched, source)


def _cells(items: Items) -> tuple[Packed, Array]:
    """Slot after slot, each with the columns of every table."""
    tables = list(dict.fromkeys(slot.table for slot in items.slots))
    codes, places = [], []
    for (table, _), group in zip(items.slots, items.groups, strict=True):
        blocks = [(t.problem.codes, t.measures.low, t is table) for t in tables]
        codes.append(np.hstack([c[group * is_ours] * is_ours for c, _, is_ours in blocks]))
        places.append(np.hstack([low[group * is_ours] * is_ours for _, low, is_ours in blocks]))
    weights = np.concatenate([table.problem.weights for table in tables])
    cells = Problem.of(np.vstack(codes), np.ones(len(items) * len(codes)), 2, weights)
    return pack(cells), np.vstack(places)


@kernel
def _anneal(
    records: _Records, scratch: _Scratch, tries: int, temperature: float, state: Array
) -> None:
    """With no tries, it works out the cost of each class."""
    label, size, cost = records.label, records.size, records.cost
    for c in range(len(size) if tries == 0 else 0):
        cost[c] = size[c] * _boxed(records, scratch, c, _NOBODY)
    a = below(state, len(label))
    for _ in range(tries):
        a = a + 1 if a + 1 < len(label) else 0
        ours, near = label[a], records.near[a, below(state, records.near.shape[1])]
        theirs = label[near]
        if cost[ours] == 0:
            continue
        if ours == theirs:  # match the person's rows again where they are
            _boxed(records, scratch, ours, a)
            after = size[ours] * _match(records, scratch, a, 0, state)
            if after <= cost[ours]:
                _settle(records, scratch, a, 0)
                cost[ours] = after
            continue
        may_move = size[ours] > records.k and size[theirs] < 2 * records.k - 1
        at = below(state, size[theirs] + (size[theirs] if may_move else 0))
        b = records.members[theirs, at] if at < size[theirs] else _NOBODY
        moved, limit = int(b == _NOBODY), cost[ours] + cost[theirs] + tolerance(state, temperature)
        _boxed(records, scratch, theirs, b)
        there = (size[theirs] + moved) * _match(records, scratch, a, 0, state)
        here = (size[ours] - moved) * _boxed(records, scratch, ours, a)
        if here + there <= limit and not moved:
            here = size[ours] * _match(records, scratch, b, 1, state)
        if here + there <= limit:
            _exchange(records, a, b, theirs)
            _settle(records, scratch, a, 0)
            if not moved:
                _settle(records, scratch, b, 1)
            cost[ours], cost[theirs] = here, there


@inline
def _boxed(records: _Records, scratch: _Scratch, c: int, without: int) -> float:
    """Note what each slot of a class spans without one person. Returns what each other pays."""
    paid = 0.0
    for s in range(records.cell.shape[1]):
        for w in range(scratch.every.shape[1]):
            every, some = -1, 0
            for i in range(records.size[c]):
                if records.members[c, i] != without:
                    word = records.packed.words[records.cell[records.members[c, i], s], w]
                    every, some = every & word, some | word
            scratch.every[s, w], scratch.some[s, w] = every, some
            paid += weigh(records.packed, w, every ^ some)
        for j in range(scratch.low.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(records.size[c]):
                if records.members[c, i] != without:
                    place = records.place[records.cell[records.members[c, i], s], j]
                    low, high = min(low, place), max(high, place)
            scratch.low[s, j], scratch.high[s, j] = low, high
            paid += high - low
    return paid


@inline
def _price(records: _Records, scratch: _Scratch, cell: int, s: int) -> float:
    """What a row pays in slot s, once this cell has joined it."""
    paid = 0.0
    for w in range(scratch.every.shape[1]):
        word = records.packed.words[cell, w]
        paid += weigh(records.packed, w, (scratch.every[s, w] & word) ^ (scratch.some[s, w] | word))
    for j in range(scratch.low.shape[1]):
        place = records.place[cell, j]
        paid += max(scratch.high[s, j], place) - min(scratch.low[s, j], place)
    return paid


@inline
def _match(records: _Records, scratch: _Scratch, person: int, side: int, state: Array) -> float:
    """Match a person's rows to the slots that `_boxed` noted. Returns what each member pays."""
    price, source, first, paid = scratch.price, scratch.source, records.kind_start, 0.0
    for s in range(len(source)):
        other = first[s] + below(state, s - first[s] + 1)  # a shuffle, so that ties fall by chance
        source[s] = source[other]
        source[other] = s
        for t in range(first[s], s + 1):
            price[s, t] = _price(records, scratch, records.cell[person, s], t)
            price[t, s] = _price(records, scratch, records.cell[person, t], s)
    is_improving = True
    while is_improving:
        is_improving = False
        for s in range(len(source)):
            for t in range(first[s], s):
                now = price[source[s], s] + price[source[t], t]
                if price[source[t], s] + price[source[s], t] < now - 1e-9:
                    source[s], source[t], is_improving = source[t], source[s], True
    for s in range(len(source)):
        scratch.matched[side, s] = records.cell[person, source[s]]
        paid += price[source[s], s]
    return paid


@inline
def _settle(records: _Records, scratch: _Scratch, person: int, side: int) -> None:
    for s in range(records.cell.shape[1]):
        records.cell[person, s] = scratch.matched[side, s]


@inline
def _exchange(records: _Records, a: int, b: int, theirs: int) -> None:
    """Put a in the class `theirs`, and b, unless that is nobody, in a's."""
    members, size, ours = records.members, records.size, records.label[a]
    here, there = 0, 0
    while members[ours, here] != a:
        here += 1
    while there < size[theirs] and members[theirs, there] != b:
        there += 1
    if b == _NOBODY:
        size[ours], size[theirs] = size[ours] - 1, size[theirs] + 1
        b = members[ours, size[ours]]
    members[ours, here], records.label[b] = b, ours
    members[theirs, there], records.label[a] = a, theirs
