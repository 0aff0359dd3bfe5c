"""Match the rows of people who have too many for `rematching`, greedily.

Rows that all people of a class have alike stand side by side first. Then come those that are alike
in all columns but one, and then in ever fewer. There is no guarantee on the cost. Time: a sort of
the rows for each of about 2m choices of columns.
"""

from collections.abc import Iterator

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence, rank_rows
from kanon_pipeline.linked.solving.items import Items, Slot
from kanon_pipeline.linked.solving.tables import combined
from kanon_pipeline.solvers.problem import Problem


def matched(items: Items, kind: Array, label: Array) -> Items:
    """The same people in the same classes, with their rows in other slots of the same `kind`."""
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
