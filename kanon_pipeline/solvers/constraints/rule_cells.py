"""Rules as limits on the vectors, so that solvers and bounds take them into account.

A rule's *cell* is a pattern on its columns. One that fewer than the rule's k rows match can be in
no valid release, so forbidding it keeps every bound true. Closing more cells, where a solution
left them short, is a heuristic: a bound found after that is not one for the rules.
"""

from dataclasses import dataclass, replace

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct, rank_rows
from kanon_pipeline.solvers.constraints.limits import Limit, Limits
from kanon_pipeline.solvers.constraints.rules import Rule
from kanon_pipeline.solvers.problem import Problem, Solution

_MOST_WAYS = 256  # to add blanks; each is tried on every forbidden vector


@dataclass(frozen=True)
class RuleCells:
    """The cells that are open, for each rule."""

    problem: Problem
    rules: list[Rule]
    open: list[Array]
    ways: Array
    fixed: Array

    @classmethod
    def possible(
        cls, problem: Problem, rules: list[Rule], fixed: Array, brings: Array
    ) -> "RuleCells | None":
        """Those that enough rows match. None if there are no rules, or too many ways to try."""
        if not rules:
            return None
        ways = np.zeros((1, problem.m), bool)
        for j in {j for rule in rules for j in rule.columns.tolist() if not fixed[j]}:
            ways = np.unique(np.r_[ways, ways | brings[j]], axis=0)
            if len(ways) > _MOST_WAYS:
                return None
        matched = [_matched(problem, rule, ways) for rule in rules]
        if problem.limits is not None:
            ways = np.unique((ways[:, None] | problem.limits.ways).reshape(-1, problem.m), axis=0)
        return cls(problem, rules, matched, ways, fixed) if len(ways) <= _MOST_WAYS else None

    def limited(self) -> Problem:
        """The problem, where a vector must lie in an open cell of every rule."""
        problem, pairs = self.problem, zip(self.rules, self.open, strict=True)
        given = problem.limits or Limits(
            [], self.ways, problem.weights, problem.codes.max(axis=0) + 1
        )
        limits = [*given.limits, *(Limit(rule.columns, cells) for rule, cells in pairs)]
        return replace(problem, limits=replace(given, limits=limits, ways=self.ways))

    def closing(self, solution: Solution, share: float) -> "RuleCells":
        """Without the cells that `solution` fills to less than this share of their k."""
        left = []
        for rule, cells in zip(self.rules, self.open, strict=True):
            rank = rank_rows(np.r_[cells, solution.vectors[:, rule.columns]])[0]
            cell = rank[len(cells) :][solution.vector]
            load = load_of(rule, cell, solution.group, solution.rows, rank.max() + 1)
            last_resort = ((cells < 0) | self.fixed[rule.columns]).all(axis=1)
            left.append(cells[(load[rank[: len(cells)]] >= share * rule.k) | last_resort])
        return replace(self, open=left)


def _matched(problem: Problem, rule: Rule, ways: Array) -> Array:
    """The rule's cells that at least its k rows, or people, match."""
    exact, first = rank_rows(problem.codes[:, rule.columns])
    everyone, found = np.arange(problem.groups), []
    for blanks in np.unique(ways[:, rule.columns], axis=0):
        cells = np.where(blanks, -1, problem.codes[first][:, rule.columns])
        cell, distinct = rank_rows(cells)
        load = load_of(rule, cell[exact], everyone, problem.sizes, len(distinct))
        found.append(cells[distinct[load >= rule.k]])
    return np.concatenate(found)


def load_of(rule: Rule, cell: Array, group: Array, rows: Array, cells: int) -> Array:
    """By cell: what the rule counts there, given the cell of each share."""
    if rule.people is None:
        return np.bincount(cell, rows, cells)
    return count_distinct(cell, rule.people[group], cells)
