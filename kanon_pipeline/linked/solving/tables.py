"""Linked tables in integers, and which of their rows join which."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.problem import Problem

WITHHELD = NO_ROW = -1


@dataclass(frozen=True, eq=False)
class LinkedTable:
    """The arrays are by row, and rows are in a secret order. All tables share a unit of cost."""

    problem: Problem  # by group of the same QIs. It has no columns if the table has no QIs.
    measures: Measures
    pinned: Array  # a number that a row shares with those of the same never-suppressed cells
    group: Array
    person: Array  # a row of the people's table, or NO_ROW
    references: list[tuple["LinkedTable", Array]]  # each other table, and its row or NO_ROW
    # In a series, some rows have been shown, and are here only since new ones refer to them.
    cohort: Array | None = None  # of each of those, and -1 for a new row
    rows_to_come: tuple[float, int] = (0, 0)  # below each row in a release; and in how many
    release: int = 0

    @cached_property
    def settled(self) -> Array:
        return np.full(self.rows, -1) if self.cohort is None else self.cohort

    @property
    def rows(self) -> int:
        return len(self.group)

    @property
    def has_qi(self) -> bool:
        return self.problem.m > 0

    @cached_property
    def ancestors(self) -> list[tuple["LinkedTable", Array]]:
        """Itself and each table above it, with the row that it leads to, once for each way."""
        found = [(self, np.arange(self.rows))]
        for parent, row in self.references:
            for above, further in parent.ancestors:
                reached = followed(further, row) if above.references else self.person
                if not any(above is t and np.array_equal(reached, rows) for t, rows in found):
                    found.append((above, reached))
        return found

    def ways_to(self, other: "LinkedTable") -> list[Array]:
        return [rows for table, rows in self.ancestors if table is other]


Labels = dict[LinkedTable, Array]  # by row: its class, or WITHHELD


def followed(values: Array, row: Array, otherwise: int = NO_ROW) -> Array:
    """The value of each row that is referred to, and `otherwise` for a null reference."""
    return np.append(values, otherwise)[row]


def has_its_parents(table: LinkedTable, labels: Labels) -> Array:
    """By row: whether it is somebody's, and all that it refers to is released."""
    is_released = table.person != NO_ROW
    for parent, row in table.references:
        is_released &= followed(labels[parent], row, otherwise=0) != WITHHELD
    return is_released


def combined(*numbers: Array) -> Array:
    """One number for each different combination of these, from 0."""
    return rank_rows(np.column_stack(numbers))[0]


def spread_out(label: Array, rows: Array, count: int) -> Array:
    """A label for each of `count` rows, of which only these are released."""
    everyone = np.full(count, WITHHELD)
    everyone[rows] = label
    return everyone
