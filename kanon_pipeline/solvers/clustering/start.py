"""First classes, from the solver for blanks. Its bound holds here too, since numbers only add."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, overlay, rank_rows
from kanon_pipeline.solvers import solve as for_blanks
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.problem import Budget, Effort, Problem, Solution
from kanon_pipeline.solvers.strategies.task import APPROX

# A range stands in as two nested levels of bins: so many bins, and what it costs to span several,
# as a share of the column's width.
_BINS = (2, 0.3), (6, 0.2)
_MOST_BINNED = 2  # ranges; with more, the annealing decides most blanks anyway
_FINER = 40  # weights are multiplied by this, so that those of the bins are whole


class Shares(NamedTuple):
    group: Array
    label: Array
    rows: Array


class Start(NamedTuple):
    shares: Shares
    vectors: Array  # by label
    bound: float


def by_blanks(problem: Problem, demands: Demands, measures: Measures, budget: Budget) -> Start:
    """Solve as if numbers were free. Of demands for distinct values it takes only `entity`."""
    by_rows = replace(problem, tags=problem.tags[:0], distinct=problem.distinct[:0])
    unpeopled = replace(demands, rules=[replace(rule, people=None) for rule in demands.rules])
    is_plain = problem.limits is None and problem.worth is None and not demands.rules
    is_binned = is_plain and 0 < measures.low.shape[1] <= _MOST_BINNED and budget.effort != "fast"
    counts_people = len(problem.distinct) > 0

    is_rough = counts_people or is_binned or problem.worth is not None
    cell, solution = _solved(by_rows, unpeopled, budget, "fast" if is_rough else budget.effort)
    bound, unproven = solution.lower_bound, replace(budget, proves=False)
    if counts_people:  # a person's rows with the same codes are one row to the solver
        cell, solution = _solved(problem, demands, unproven, budget.effort)
        label = np.zeros(len(solution.group), np.int64)
        label[solution.group] = solution.vector
        return Start(
            Shares(np.arange(problem.groups), label[cell], problem.sizes), solution.vectors, bound
        )
    if is_binned and solution.cost:
        is_hurried = budget.effort == "default" and problem.repays_haste
        binned = _with_bins(by_rows, demands, measures)
        cell, solution = _solved(*binned, unproven, "fast" if is_hurried else budget.effort)

    shuffled = np.random.default_rng(budget.seed).random(len(cell))
    ours, theirs = np.lexsort((shuffled, cell)), np.argsort(solution.group, kind="stable")
    i, j, rows = overlay(problem.sizes[ours], solution.rows[theirs])
    label, first = rank_rows(vectors := solution.vectors[:, : problem.m])
    return Start(Shares(ours[i], label[solution.vector[theirs[j]]], rows), vectors[first], bound)


def _solved(
    problem: Problem, demands: Demands, budget: Budget, effort: Effort
) -> tuple[Array, Solution]:
    """Groups that differ only in numbers are one *cell*. Gives each one's, and a solution."""
    cell, first = rank_rows(np.column_stack([problem.codes, *problem.tags]))
    sizes = np.ones(len(first)) if len(problem.distinct) else np.bincount(cell, problem.sizes)
    cells, at_effort = problem.subset(first, sizes.astype(np.int64)), replace(budget, effort=effort)
    solution = for_blanks.solve(cells, demands.subset(first), APPROX, at_effort).solution
    return cell, solution


def _with_bins(problem: Problem, demands: Demands, measures: Measures) -> tuple[Problem, Demands]:
    """Add columns of bins for the ranges, so that rows which share blanks have near numbers."""
    columns, weights = [], [*problem.weights * _FINER]
    for place in measures.low.T:
        low, high = np.quantile(place, [0.02, 0.98])
        for bins, share in _BINS:
            columns.append(np.digitize(place, np.linspace(low, high, bins + 1)[1:-1]))
            weights.append(max(1, round(_FINER * share * (high - low))))
    binned = Problem.of(
        np.column_stack([problem.codes, *columns]), problem.sizes, problem.k, weights
    )
    fixed = np.r_[demands.fixed, np.zeros(len(columns), bool)]
    return binned, Demands(fixed, np.eye(binned.m, dtype=bool))
