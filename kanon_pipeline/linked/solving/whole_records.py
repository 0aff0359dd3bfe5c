"""`known_rows: all`: k people have the same record, in their own QIs and in all of their rows.

1. `trimming` withholds rows, until k people have each shape of record.
2. People of one shape make one wide table, with their rows sorted by value. That is the paper's
   problem again, and the usual solvers take it.
3. `rematching` improves on that, by also choosing which rows of a class stand side by side.

Guarantee: the promise holds; there is none on the cost.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, occurrence, rank_rows
from kanon_pipeline.core.threads import each
from kanon_pipeline.linked.solving import trimming
from kanon_pipeline.linked.solving.items import Items, Slot, classes_for
from kanon_pipeline.linked.solving.rematching import rematched
from kanon_pipeline.linked.solving.tables import (
    NO_ROW,
    WITHHELD,
    Labels,
    LinkedTable,
    combined,
    has_its_parents,
)
from kanon_pipeline.linked.solving.trimming import Shape
from kanon_pipeline.solvers.problem import Budget, Problem

_SHORT = 3  # slots. Up to here the usual solvers beat `rematching`, so they get their full effort.
_LONG = 256  # and past here `rematching`, which is quadratic in them, gives way to a greedy match
_MANY = 12_000  # people of one shape. Past here the usual solvers beat `rematching` too.


class Records(NamedTuple):
    """The people of one shape. The first slot has their own rows."""

    items: Items
    label: Array


class Shaped(NamedTuple):
    """The same before they are in classes, with the kind of each slot."""

    items: Items
    kind: Array
    shape: Shape


def solve(shapes: list[Shaped], k: int, budget: Budget) -> list[Records]:
    def solved(shaped: Shaped) -> Records:
        (items, kind, _), one_stratum = shaped, np.zeros(len(shaped.items), np.int64)
        if not any(slot.table.has_qi for slot in items.slots):
            return Records(items, one_stratum)
        if len(set(kind.tolist())) == len(kind):  # there is nothing to match
            return Records(items, classes_for(items, one_stratum, k, budget))
        with_qi = Items([slot for slot in items.slots if slot.table.has_qi])
        if _repeats_one_row(with_qi):
            return Records(items, classes_for(Items(with_qi.slots[:1]), one_stratum, k, budget))
        if len(kind) > _LONG:
            some_slots = Items(items.slots[:: len(kind) // _LONG + 1])
            label = classes_for(some_slots, one_stratum, k, budget)
            return Records(matched_greedily(items, kind, label), label)
        has_other_costs = any(_has_a_cost_of_its_own(slot.table) for slot in items.slots)
        will_rematch = len(items) <= _MANY and not has_other_costs
        is_long = will_rematch and len(kind) > _SHORT
        first_try = replace(budget, effort="fast") if is_long else budget
        label = classes_for(items, one_stratum, k, first_try)
        if will_rematch:
            items, label = rematched(items, kind, label, k, budget)
        return Records(items, label)

    return list(each(solved, shapes, budget.threads))


def labels_of(tables: list[LinkedTable], shapes: list[Records]) -> Labels:
    """Each slot of each class of people is a class of rows."""
    labels, classes = {table: np.full(table.rows, WITHHELD) for table in tables}, 0
    for items, label in shapes:
        in_each_slot = int(label.max()) + 1
        for table, rows in items.slots:
            labels[table][rows] = classes + label
            classes += in_each_slot
    for table in (table for table in tables[1:] if not table.has_qi):
        labels[table][has_its_parents(table, labels)] = 0
    return labels


def _repeats_one_row(items: Items) -> bool:
    """As where the QIs are a person's own, such as their sex, and each visit has them again."""
    is_one_table = len({slot.table for slot in items.slots}) == 1
    return is_one_table and all(np.array_equal(group, items.groups[0]) for group in items.groups)


def _has_a_cost_of_its_own(table: LinkedTable) -> bool:
    """Whether it counts information or means, which `rematching` does not know."""
    return table.problem.worth is not None or table.measures.value.size > 0


def by_shape(tables: list[LinkedTable], k: int, joins_to: Mapping[Shape, Shape]) -> list[Shaped]:
    """The people come first, and every other table with QIs refers to them alone.

    Rows are of one *kind* if they are of one table, and agree in all that is never suppressed.
    The people of a shape in `joins_to` are trimmed to the one that it gives.
    """
    known = [tables[0], *(table for table in tables[1:] if table.has_qi)]
    owned = [np.flatnonzero(table.person != NO_ROW) for table in known]
    of_table = np.repeat(np.arange(len(known)), list(map(len, owned)))
    by_table = [
        (table.person[rows], table.pinned[rows], _rank_by_value(table)[rows])
        for table, rows in zip(known, owned, strict=True)
    ]
    person, pinned, by_value = map(np.concatenate, zip(*by_table, strict=True))
    row, kind = np.concatenate(owned), rank_rows(np.column_stack([of_table, pinned]))[0]

    shape, is_kept = _trimmed(person, kind, tables[0].rows, k, joins_to)
    order = np.lexsort((by_value, kind, person))
    order = order[is_kept[order]]
    found = []
    for cells in members_by_label(shape[person[order]]) if len(order) else []:
        at = order[cells]
        at = at.reshape(-1, np.count_nonzero(person[at] == person[at[0]]))  # by person and slot
        slots = [Slot(known[of_table[column[0]]], row[column]) for column in at.T]
        found.append(
            Shaped(Items(slots), kind[at[0]], tuple(Counter(kind[at[0]].tolist()).items()))
        )
    return found


def _trimmed(
    person: Array, kind: Array, people: int, k: int, joins_to: Mapping[Shape, Shape]
) -> tuple[Array, Array]:
    """Each person's final shape, and by row whether it stays. The people's own rows are first."""
    before, shapes = trimming.shapes_of(person, kind, people)
    own_kinds = int(kind[:people].max(initial=-1)) + 1
    after = trimming.trimmed(shapes, np.bincount(before).tolist(), own_kinds, k)
    while any(shape in joins_to for shape in after):
        after = [shape and joins_to.get(shape, shape) for shape in after]
    numbers = {shape: i for i, shape in enumerate(dict.fromkeys(after))}

    pair, first = rank_rows(np.column_stack([before[person], kind]))
    allowed = [
        dict(after[shape] or ()).get(of_kind, 0)
        for shape, of_kind in zip(before[person[first]].tolist(), kind[first].tolist(), strict=True)
    ]
    place = occurrence(rank_rows(np.column_stack([person, kind]))[0])
    shape_after = np.array([numbers[shape] for shape in after], np.int64)
    return shape_after[before], place < np.array(allowed)[pair]


def _rank_by_value(table: LinkedTable) -> Array:
    """By row. Columns of few values count most, and groups are in the order of their numbers."""
    problem = table.problem
    by_codes = problem.codes[:, np.argsort(problem.alphabets, kind="stable")]
    return rank_rows(np.column_stack([by_codes, np.arange(problem.groups)]))[0][table.group]


def matched_greedily(items: Items, kind: Array, label: Array) -> Items:
    """The same people in the same classes, with their rows in other slots of the same `kind`.

    Rows that all people of a class have alike stand side by side first. Then come those that are
    alike in all columns but one, and then in ever fewer. Time: about 2m sorts of the rows.
    """
    slots: list[Slot] = []
    for table in dict.fromkeys(slot.table for slot in items.slots):
        at = [i for i, slot in enumerate(items.slots) if slot.table is table]
        rows = np.column_stack([items.slots[i].rows for i in at])  # by person and slot
        person, slot = np.indices(rows.shape).reshape(2, -1)
        codes = table.problem.codes[table.group[rows.ravel()]]
        stratum = combined(label[person], kind[at][slot])
        match = _matches(table.problem, codes, person, stratum, np.bincount(label)[label[person]])
        in_order = rows.ravel()[np.lexsort((match, stratum, person))].reshape(rows.shape)
        slots += [Slot(table, column) for column in in_order.T]
    return Items(slots)


def _matches(problem: Problem, codes: Array, person: Array, stratum: Array, people: Array) -> Array:
    """By row: a number that it shares with one row of each of the other `people` of its class."""
    match, left = np.empty(len(codes), np.int64), np.arange(len(codes))
    for turn, columns in enumerate(_choices(problem)):
        if not len(left):
            break
        alike = rank_rows(np.column_stack([stratum[left], codes[left][:, columns]]))[0]
        together = combined(alike, occurrence(combined(alike, person[left])))
        match[left] = turn * len(codes) + together
        left = left[np.bincount(together)[together] < people[left]]
    return match


def _choices(problem: Problem) -> Iterator[Array]:
    """The columns to agree in. The last choice has none, so it matches all the rows that remain."""
    dearest = np.lexsort((np.array(problem.alphabets), -problem.weights))
    yield dearest
    yield from (np.delete(dearest, j) for j in reversed(range(problem.m)))
    yield from (dearest[:count] for count in reversed(range(problem.m - 1)))
