"""Entropy and recursive l-diversity (Machanavajjhala, Kifer, Gehrke and Venkitasubramaniam, 2007).

Like closeness, each holds of a union of classes if it holds of each. So merging mends it.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kanon_pipeline.core.numeric import (
    Array,
    count_distinct,
    joined_ranges,
    occurrence,
    rank_rows,
    sorted_set,
)
from kanon_pipeline.solvers.constraints.cone import ENTROPY, RECURSIVE, Cone, renumbered
from kanon_pipeline.solvers.problem import Problem

_ROUNDING = 1e-10
_FORBIDDEN = 1_000  # a penalty that no number of different values makes up for


class Distribution(Protocol):
    """A demand on how the rows of a class are spread over some tags."""

    @property
    def tag(self) -> Array:
        """By group."""

    @property
    def fewest_values(self) -> int:
        """How many different tags any valid class has."""

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        """For each label, how far its rows are from meeting it; 0 if they do."""

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        """Given a class's rows by tag: how many could change and leave it valid; -1 if invalid."""

    def cone(self, sizes: Array) -> Cone | None:
        """The same demand for the priced solver, given the groups' rows. None if it needs none."""


def _counts(tag: Array, label: Array, rows: Array) -> tuple[Array, Array]:
    """The label and the rows of each pair of a label and a tag, commonest first. -1 is no tag."""
    span, counted = int(tag.max(initial=0)) + 1, tag >= 0
    pairs, index = np.unique((label * span + tag)[counted], return_inverse=True)
    counts = np.bincount(index, rows[counted], len(pairs))
    order = np.argsort(-counts, kind="stable")
    return pairs[order] // span, counts[order]


@dataclass(frozen=True)
class Entropy:
    """The entropy of a class's values is at least that of `least` equally common ones."""

    tag: Array
    least: float

    @property
    def fewest_values(self) -> int:
        return math.ceil(self.least - _ROUNDING)

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        owner, counts = _counts(self.tag[group], label, rows)
        labels = int(label.max(initial=-1)) + 1
        sizes = np.bincount(owner, counts, labels)
        share = counts / sizes[owner]
        entropy = -np.bincount(owner, share * np.log(share), labels)
        return np.maximum(math.log(self.least) - entropy - _ROUNDING, 0) + (sizes == 0)

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        of_values = [rows for tag, rows in counts.items() if tag >= 0]
        size = sum(of_values)
        entropy = -sum(rows / size * math.log(rows / size) for rows in of_values)
        return 0 if of_values and entropy >= math.log(self.least) - _ROUNDING else -1

    def cone(self, sizes: Array) -> Cone | None:
        """In a class of N rows, the sum of n log n is at most N log(N / l)."""
        (tag, overall), limit = renumbered(self.tag, sizes), math.log(self.least) - _ROUNDING

        def penalty(size: Array, share: Array, rows: Array) -> Array:
            return rows * np.log(np.maximum(rows, 1))

        def allowance(size: Array) -> Array:
            return size * (np.log(np.maximum(size, 1)) - limit)

        return Cone.of(ENTROPY, limit, tag, overall, (penalty, allowance))


@dataclass(frozen=True)
class Recursive:
    """The commonest value has under c times the rows of the l-th commonest and all rarer ones."""

    tag: Array
    c: float
    fewest_values: int  # l

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        owner, counts = _counts(self.tag[group], label, rows)
        labels, rank = int(label.max(initial=-1)) + 1, occurrence(owner)
        top = np.bincount(owner, counts * (rank == 0), labels)
        tail = np.bincount(owner, counts * (rank >= self.fewest_values - 1), labels)
        over = top - self.c * tail
        return np.where(over > -_ROUNDING, (over + 1) / (np.bincount(owner, counts, labels) + 1), 0)

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        descending = sorted((rows for tag, rows in counts.items() if tag >= 0), reverse=True) or [0]
        return (
            0
            if descending[0] - self.c * sum(descending[self.fewest_values - 1 :]) <= -_ROUNDING
            else -1
        )

    def cone(self, sizes: Array) -> Cone | None:
        """A class has l values, and none with more rows than would do if the next had one each."""
        (tag, overall), c, least = renumbered(self.tag, sizes), self.c, self.fewest_values

        def penalty(size: Array, share: Array, rows: Array) -> Array:
            most = np.ceil((c * (size - max(0, least - 2)) - _ROUNDING / 2) / (1 + c)) - 1
            return _FORBIDDEN * np.maximum(rows - most, 0) * (least > 1) - np.minimum(rows, 1)

        def allowance(size: Array) -> Array:
            return np.full(len(size), -least + _ROUNDING)

        return Cone.of(RECURSIVE, c, tag, overall, (penalty, allowance), least)


@dataclass(frozen=True)
class ByPlugin:
    """A privacy model. All that we know is which classes meet it, so it is not priced."""

    tag: Array
    holds: Callable[[Array, Array, Array], Array]  # by label, given shares' labels, tags and rows
    fewest_values: int = 1

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        return 1.0 - self.holds(label, self.tag[group], rows)

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        tags, rows = np.array(list(counts.items())).T
        return 0 if self.holds(np.zeros_like(tags), tags, rows)[0] else -1

    def cone(self, sizes: Array) -> None:
        return None


@dataclass(frozen=True)
class Distinct:
    """A problem's own demand for distinct values, for classes that were formed without it."""

    tag: Array
    fewest_values: int

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        values = count_distinct(label, self.tag[group], int(label.max(initial=-1)) + 1)
        return np.maximum(1 - values / self.fewest_values, 0)

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        return max(-1, len(counts) - (-1 in counts) - self.fewest_values)

    def cone(self, sizes: Array) -> None:
        """None is needed: every solver that takes this demand prices it already."""


def counts_of(problem: Problem) -> list[Distinct]:
    return list(map(Distinct, problem.tags, problem.distinct.tolist()))


@dataclass(frozen=True)
class ByPeople:
    """For each value, a class has `least` - 1 people who have other values and not that one.

    Rows can be diverse where people are not: if each has two diagnoses, one can be HIV for all. A
    person's values are those in all their rows, in whichever class. So a union of valid classes is
    valid, even where one person is in both. A value that everybody has is exempt.
    """

    tag: Array  # by group: its person, or -1 if it has no value
    least: int
    value: Array  # by group of the whole table
    exempt: Array
    held: Array  # each person's values that are not exempt, one person after another
    starts: Array  # by person: where those begin
    fewest_values: int = 1

    @classmethod
    def of(cls, person: Array, value: Array, least: int, exempt: Array | None = None) -> "ByPeople":
        tag = np.where(value >= 0, person, -1)
        pairs = np.column_stack([tag, value])[tag >= 0]
        owner, held = pairs[rank_rows(pairs)[1]].T
        if exempt is None:
            exempt = np.flatnonzero(np.bincount(held) == len(sorted_set(owner)))
        counts = ~np.isin(held, exempt)
        starts = np.searchsorted(owner[counts], np.arange(tag.max(initial=-1) + 2))
        return cls(tag, least, value, exempt, held[counts], starts)

    def of_others(self, person: Array, value: Array) -> "ByPeople":
        return self.of(person, value, self.least, self.exempt)

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        labels, person = int(label.max(initial=-1)) + 1, self.tag[group]
        pairs = np.column_stack([label, person])[person >= 0]
        label, person = pairs[rank_rows(pairs)[1]].T
        values = np.diff(self.starts)[person]
        held = self.held[joined_ranges(self.starts[person], values)]
        owner, holders = _counts(held, np.repeat(label, values), np.ones(len(held)))
        most = np.zeros(labels)
        np.maximum.at(most, owner, holders)
        lacking = np.bincount(label, minlength=labels) - most
        return np.maximum(self.least - 1 - lacking, 0) * (most > 0) / self.least

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        """Among the first few people, every value usually finds enough who lack it."""
        holders = Counter[int]()
        for people, person in enumerate((person for person in counts if person >= 0), 1):
            holders.update(self.held[self.starts[person] : self.starts[person + 1]].tolist())
            if people - max(holders.values(), default=0) >= self.least - 1:
                return 0
        return -bool(holders)

    def cone(self, sizes: Array) -> None:
        """No solver prices it. Only merging meets it."""
