"""Find how an extract's tables are linked. Constraints, names and values are weighed together."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.recognition import words
from kanon_pipeline.recognition.keys import Column, columns_of, evidence, likeliest_key
from kanon_pipeline.rows.fingerprint import is_among, mix
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.databases.catalogue import Constraints
from kanon_pipeline.values.declared.keyed import words_of_keys

_DECLARED, _OF_A_PAIR = 100, 10  # evidence, above all that one column's name and values can give
_ABOUT_EQUAL = 0.1
_SAY_WHICH = (
    "Say which in a policy file, with `key` and `references` under `tables`, and draft again "
    "with --policy."
)


class Edge(NamedTuple):
    """Some columns of a table hold the key of another."""

    table: str
    columns: tuple[str, ...]
    other: str
    key: tuple[str, ...]
    evidence: float


@dataclass
class Keys:
    key: tuple[str, ...] = ()
    references: list[Edge] = field(default_factory=list)
    lookups: list[Edge] = field(default_factory=list)  # to tables that belong to nobody
    unfollowed: dict[str, str] = field(default_factory=dict)  # by column: why it must be dropped
    lasting: tuple[str, ...] = ()  # what a series could know its rows by

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.key, *(c for e in self.references for c in e.columns)]))

    def leave(self, edge: Edge, why: str) -> None:
        self.unfollowed |= {name: why for name in edge.columns if name not in self.columns}


def keys_of(
    tables: Mapping[str, Source], people: str, declared: Mapping[str, Constraints]
) -> dict[str, Keys]:
    """For the people, and for each table that leads to them."""
    columns = [column for name in tables for column in columns_of(name, tables[name])]
    for name in (name for name, its in declared.items() if its.is_complete):
        columns = [c for c in columns if c.table != name or c.name in declared[name].key]
    edges = list(_declared(declared, tables))
    stated = {(t, c) for t, its in declared.items() for names in its.references for c in names}
    undeclared = [column for column in columns if (column.table, column.name) not in stated]
    edges += _inferred(undeclared, columns, edges, people)
    edges += _of_pairs(tables, columns, edges, stated)
    by_name = {(column.table, column.name): column for column in columns}
    found = _leading_to(people, sorted(edges, key=lambda edge: _rank(edge, by_name)))
    for name, keys in found.items():
        its = declared.get(name, Constraints((), {}))
        keys.lasting = keys.key or its.key or likeliest_key([c for c in columns if c.table == name])
        for names, (other, _) in its.references.items():
            if other not in tables:
                keys.leave(Edge(name, names, other, (), 0), "it is the key of a table elsewhere")
    found[people].key = found[people].lasting
    if not found[people].key:
        raise InputError(
            f"No column of {people!r} is different in every row, and none seems to name a person. "
            f"Give it a column that does. {_SAY_WHICH}"
        )
    return found


def _declared(declared: Mapping[str, Constraints], tables: Mapping[str, Source]) -> Iterator[Edge]:
    for table, constraints in declared.items():
        for columns, (other, key) in constraints.references.items():
            if table in tables and other in tables and key:
                yield Edge(table, columns, other, key, _DECLARED)


def _inferred(
    undeclared: list[Column], columns: list[Column], declared: list[Edge], people: str
) -> list[Edge]:
    """For each column, the one key that it most likely holds."""
    keys = [column for column in columns if column.as_a_key]
    weighed = {
        column: {key: found for key in keys if (found := evidence(column, key, people))}
        for column in undeclared
    }
    nearness = {edge.table: 1 for edge in declared if edge.other == people} | {
        column.table: 1 for column in weighed if any(k.table == people for k in weighed[column])
    }
    nearness[people] = 2
    # In a table that is one to one with another, the key is only a copy of that one's.
    for column, targets in weighed.items():
        for key in list(targets) * column.is_unique:
            if key not in weighed or not _owns(key, column, nearness):
                del targets[key]
    edges = []
    for column, targets in weighed.items():
        originals = [key for key in targets if targets.keys().isdisjoint(weighed.get(key, ()))]
        ranked = sorted(originals, key=lambda key: (-targets[key], key.table, key.name))
        if len(ranked) > 1 and targets[ranked[0]] - targets[ranked[1]] < _ABOUT_EQUAL:
            raise InputError(
                f"{_named(column)} could refer to {_named(ranked[0])} or to {_named(ranked[1])}. "
                f"{_SAY_WHICH}"
            )
        for key in ranked[:1]:
            edges.append(Edge(column.table, (column.name,), key.table, (key.name,), targets[key]))
    return edges


def _owns(key: Column, copy: Column, nearness: Mapping[str, int]) -> bool:
    """Both are unique, and have about the same values. Whether `key` is the original.

    `nearness` is 2 for the people's table, and 1 for a table that refers to it.
    """

    def claim(column: Column) -> tuple[bool, int, int, int]:
        near = nearness.get(column.table, 0)
        return near == 2, column.naming(column.table), near, column.rows

    if not copy.thing or copy.naming(copy.table) == 3:  # its own table's key
        return nearness.get(key.table) == 2 and key.is_long
    if copy.naming(key.table) > copy.naming(copy.table) or copy.thing != key.thing:
        return True
    if claim(key) == claim(copy):
        raise InputError(
            f"{_named(key)} and {_named(copy)} are one to one, and either table could be the one "
            f"that refers to the other. {_SAY_WHICH}"
        )
    return claim(key) > claim(copy)


def _of_pairs(
    tables: Mapping[str, Source],
    columns: list[Column],
    edges: list[Edge],
    stated: set[tuple[str, str]],
) -> list[Edge]:
    """Keys such as a holder with the number of their loan, where two tables have both columns."""

    def pairs(table: str, names: tuple[str, ...]) -> Array:
        first, second = (words_of_keys(tables[table].whole_column(n))[0] for n in names)
        return first + mix(second, 0)

    taken = stated | {(edge.table, name) for edge in edges for name in edge.columns}
    numbers = defaultdict(set)
    for column in columns:
        is_free = (column.table, column.name) not in taken and not column.is_unique
        if is_free and column.is_named_as_an_id and column.filled == column.rows:
            numbers[column.table].add(column.name)
    found = []
    for ours, theirs in permutations((edge for edge in edges if len(edge.columns) == 1), 2):
        if ours.other != theirs.other or ours.table == theirs.table:
            continue
        for name in sorted(numbers[ours.table] & numbers[theirs.table]):
            referring, key = (*ours.columns, name), (*theirs.columns, name)
            below, above = pairs(ours.table, referring), pairs(theirs.table, key)
            is_a_key = len(sorted_set(above)) == len(above) and len(sorted_set(below)) < len(below)
            if is_a_key and np.mean(is_among(below, above)) > 0.99:
                found.append(Edge(ours.table, referring, theirs.table, key, _OF_A_PAIR))
    return found


def _rank(edge: Edge, columns: Mapping[tuple[str, str], Column]) -> tuple[object, ...]:
    """The surest first. Of two parties to a row, the one who acts, or who is more often known."""
    if (column := columns.get((edge.table, edge.columns[0]))) is None:
        return -len(edge.columns), -edge.evidence, 0, 0, 0, edge
    acts = not words.ACTING.isdisjoint(words.words_of(column.name))
    surely = -len(edge.columns), -round(edge.evidence), -column.naming(edge.other)
    return *surely, -acts, -column.filled, edge


def _leading_to(people: str, edges: list[Edge]) -> dict[str, Keys]:
    """Take each reference to a table that is already linked, unless it would close a cycle."""
    found = {people: Keys()}

    def leads(start: str, goal: str) -> bool:
        return start == goal or any(leads(up.other, goal) for up in found[start].references)

    def obstacle(edge: Edge) -> str:
        ours = found.get(edge.table, Keys())
        if edge.table == edge.other:
            return "it ties two rows of this table together, which no promise covers"
        for first in (first for first in ours.references if first.other == edge.other):
            return f"a second reference to {edge.other!r}; rows go by {quoted(first.columns)}"
        if leads(edge.other, edge.table):
            return f"it refers back to {edge.other!r}"
        if found[edge.other].key not in ((), edge.key):
            return f"it refers to {edge.other!r} by another column than its key"
        return ""

    waiting, left = list(edges), []
    while ready := [e for e in waiting if e.other in found and e.table != people]:
        waiting = [edge for edge in waiting if edge not in ready]
        for edge in ready:
            taken = [c for e in found.get(edge.table, Keys()).references for c in e.columns]
            if why := obstacle(edge):
                left.append((edge, why))
            elif not set(edge.columns) <= set(taken):
                found[edge.other].key = edge.key
                ours = found.setdefault(edge.table, Keys())
                others = (e for e in ours.references if not set(e.columns) < set(edge.columns))
                ours.references = [*others, edge]
    for edge in (edge for edge in waiting if edge.table in found):
        if edge.other in found:
            left.append((edge, obstacle(edge)))
        elif len(edge.columns) == 1 and edge.columns[0] not in found[edge.table].columns:
            found[edge.table].lookups.append(edge)
        else:
            left.append((edge, "it is the key of a table that is left out"))
    for edge, why in left:
        found.get(edge.table, Keys()).leave(edge, why)
    return found


def _named(column: Column) -> str:
    return f"{column.name!r} of {column.table!r}"
