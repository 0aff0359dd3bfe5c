"""Rows of several tables side by side, as one row of a problem for the usual solvers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct, rank_rows, sorted_set
from kanon_pipeline.linked.solving.tables import LinkedTable, combined
from kanon_pipeline.solvers.annealing.classes import classes_of
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.clustering.forming import Formed, form
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.rules import Rule
from kanon_pipeline.solvers.problem import Budget, Problem
from kanon_pipeline.solvers.solve import solve
from kanon_pipeline.solvers.strategies.task import APPROX, solve_strata


class Slot(NamedTuple):
    table: LinkedTable
    rows: Array  # by item


@dataclass(frozen=True)
class Items:
    """An *item* is one row in each slot, and its rows join a class together.

    It is a single row under `known_rows: one`, and a person's whole record under `all`.
    """

    slots: list[Slot]

    def __len__(self) -> int:
        return len(self.slots[0].rows)

    def __getitem__(self, chosen: Array) -> "Items":
        return Items([Slot(table, rows[chosen]) for table, rows in self.slots])

    @cached_property
    def groups(self) -> list[Array]:
        return [table.group[rows] for table, rows in self.slots]

    @property
    def person(self) -> Array:
        table, rows = self.slots[0]
        return table.person[rows]

    def problem(self, k: int) -> Problem:
        """With a group of one row for each item."""
        pairs = [(slot.table.problem, g) for slot, g in zip(self.slots, self.groups, strict=True)]
        codes = np.hstack([problem.codes[group] for problem, group in pairs])
        weights = np.concatenate([problem.weights for problem, _ in pairs])
        worth = [problem.worth[group] for problem, group in pairs if problem.worth is not None]
        wide = Problem.of(codes, np.ones(len(self)), k, weights)
        return replace(wide, worth=np.hstack(worth)) if worth else wide

    def measures(self) -> Measures:
        tables = [slot.table for slot in self.slots]
        each = [t.measures.subset(group) for t, group in zip(tables, self.groups, strict=True)]
        return Measures.side_by_side(each, [table.problem.m for table in tables])

    def formed(self, label: Array, k: int) -> Formed:
        """`label` is by item, and from 0."""
        problem = self.problem(k)
        everyone, no_blanks = np.arange(len(self)), np.zeros(problem.codes.shape, bool)
        return Formed(problem, self.measures(), everyone, label, no_blanks, 0)

    def costs(self, label: Array, k: int) -> Array:
        """By class."""
        formed = self.formed(label, k)
        return classes_of(formed.items, formed.measures, formed.blank, label, 0).cost


def classes_for(items: Items, stratum: Array, k: int, budget: Budget, crowd: int = 0) -> Array:
    """By item, a class of k people or more within its stratum; or all of it, if that is smaller.

    With a `crowd`, and no ranges or means, classes are those of the first slot alone. Each has so
    many people, and is chosen so that the other slots can form good classes within it.
    """
    people = count_distinct(stratum, items.person, int(stratum.max(initial=-1)) + 1)
    label = np.zeros(len(items), np.int64)
    if len(divisible := np.flatnonzero(people[stratum] >= 2 * max(k, crowd))):
        label[divisible] = _solved(items[divisible], combined(stratum[divisible]), k, crowd, budget)
    return combined(stratum, label)


def _solved(items: Items, stratum: Array, k: int, crowd: int, budget: Budget) -> Array:
    counts_people = len(sorted_set(combined(stratum, items.person))) < len(items)
    cell, first = rank_rows(
        np.column_stack([stratum, *items.groups, *[items.person] * counts_people])
    )
    cells, stratum = items[first], stratum[first]
    problem, measures = replace(cells.problem(k), sizes=np.bincount(cell)), cells.measures()
    if counts_people:
        problem = replace(problem, tags=cells.person[None].astype(np.int32), distinct=np.array([k]))

    wider = _with_stratum(problem, stratum) if crowd or len(measures.flags) else problem
    demands = Demands(fixed=np.arange(wider.m) == problem.m, brings=np.eye(wider.m, dtype=bool))
    if len(measures.flags):
        formed = form(wider, demands, measures, False, budget)
        group, label, rows = formed.group, formed.label, formed.items.sizes
    elif crowd:
        own = np.r_[: items.slots[0].table.problem.m, problem.m]
        solution = solve(wider, replace(demands, rules=[Rule(own, crowd)]), APPROX, budget).solution
        label = rank_rows(solution.vectors[:, own])[0][solution.vector]
        group, rows = solution.group, solution.rows
    else:
        solution = solve_strata(problem, stratum, APPROX, budget, None, map).solution
        group, label, rows = solution.group, solution.vector, solution.rows

    by_group, dealt = np.argsort(group, kind="stable"), np.empty(len(items), np.int64)
    dealt[np.argsort(cell, kind="stable")] = np.repeat(label[by_group], rows[by_group])
    return dealt


def _with_stratum(problem: Problem, stratum: Array) -> Problem:
    """With a last column that is so dear that no row of another stratum seems near."""
    dearest = int(problem.weights.sum()) + 1
    codes = np.column_stack([problem.codes, stratum]).astype(np.int32)
    worth = None if problem.worth is None else np.c_[problem.worth, np.full(len(codes), dearest)]
    return replace(problem, codes=codes, weights=np.r_[problem.weights, dearest], worth=worth)
