"""Under `rules`, solve with the impossible cells forbidden, then try two ways to do better.

A rule's *cell* is what some rows show in its columns, such as (female, *, Leeds).
"""

from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, overlay, rank_rows
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.rule_cells import RuleCells
from kanon_pipeline.solvers.constraints.rules import propagate_blanks
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.solvers.strategies import for_distributions
from kanon_pipeline.solvers.strategies.task import APPROX, Answer, Task, solve_strata

# By effort, a share for each round. A round forbids the cells that the last answer filled to less
# than that share of the rule's k: at 0.6 and k=50, those with under 30 rows.
_CLOSING = {"fast": [0.6, 0.9], "default": [0.4, 0.7, 0.9], "high": [0.2, 0.4, 0.6, 0.75, 0.9]}
_DOMINANT = 0.5  # rules that take this share of the cost by themselves are also tried first


def solve(task: Task) -> Answer:
    demands = task.demands
    cells = RuleCells.possible(task.problem, demands.rules, demands.fixed, demands.brings)
    outcome, best = for_distributions.solve(
        replace(task, problem=cells.limited()) if cells else task
    )
    if best.cost == outcome.solution.cost:
        return Answer(outcome, best)
    if cells is not None:
        best = _closing_cells(task, cells, outcome.solution, best)
    if not best.optimal and not task.budget.expired():
        best = _rules_first(task, best, _DOMINANT if cells else 0)
    return Answer(outcome, best)


def _closing_cells(task: Task, cells: RuleCells, latest: Solution, best: Solution) -> Solution:
    """Solve again and again, each time without the cells that were furthest from full."""
    shares = _CLOSING[task.budget.effort]
    for share in shares:
        if task.budget.expired():
            break
        cells = cells.closing(latest, share)
        limited = replace(task, problem=cells.limited(), choice=APPROX)
        latest = limited.solved("fast" if share < shares[-1] else None).solution
        best = best.or_better(limited.mended(replace(latest, lower_bound=0)))
    return best


def _rules_first(task: Task, best: Solution, share: float) -> Solution:
    """Blank for the rules and then for k, if the rules alone take this share of the cost."""
    problem = task.problem
    group, rows, codes, bound = _solve_rules(problem, task.demands, task.budget)
    bound *= problem.worth is None  # it counted blanks by their usual cost
    if problem.costs(codes, group) @ rows < share * best.cost:
        return best.bounded(bound)
    blanked = replace(problem.subset(group, rows), codes=codes + 1, limits=None, worth=None)
    again = (
        replace(task, problem=blanked, stratum=task.stratum[group], choice=APPROX).solved().solution
    )
    vectors = problem.lift(np.maximum(again.vectors - 1, -1))
    lifted = Solution.under(problem, group[again.group], again.vector, again.rows, vectors)
    return best.or_better(task.mended(lifted)).bounded(bound)


def _solve_rules(
    problem: Problem, demands: Demands, budget: Budget
) -> tuple[Array, Array, Array, float]:
    """Solve each rule on its own columns. Returns shares, their codes with blanks, and a bound."""
    group, rows, codes, bound = np.arange(problem.groups), problem.sizes, problem.codes, 0.0
    for rule in demands.rules:
        cell, first = rank_rows(codes[:, rule.columns])
        weights, fixed = problem.weights[rule.columns], demands.fixed[rule.columns]
        cells = Problem.of(
            codes[first][:, rule.columns] + 1, np.bincount(cell, rows), rule.k, weights
        )
        stratum = rank_rows(cells.codes[:, fixed])[0]
        solution = solve_strata(cells, stratum, APPROX, budget, None, map).solution
        outside = np.setdiff1d(np.arange(problem.m), rule.columns)
        # The rule's own optimum bounds ours, unless its codes carry blanks or a linked column.
        if codes.min() >= 0 and not demands.brings[outside][:, rule.columns].any():
            bound = max(bound, solution.lower_bound)

        # Within a cell, the most blanks go to the smallest groups.
        ours = np.lexsort((rows, cell))
        theirs = np.lexsort((-(solution.vectors < 0).sum(axis=1)[solution.vector], solution.group))
        i, j, rows = overlay(rows[ours], solution.rows[theirs])
        group, codes = group[ours[i]], codes[ours[i]]
        codes[:, rule.columns] = np.maximum(solution.vectors[solution.vector[theirs[j]]] - 1, -1)
        codes = propagate_blanks(codes, demands.brings)
    return group, rows, codes, bound
