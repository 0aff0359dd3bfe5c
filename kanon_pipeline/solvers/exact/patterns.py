"""Every vector that an exact solver has to consider.

A class's vector is exactly what its rows agree on, so of the paper's (|Σ| + 1)^m vectors only the
closed patterns that a valid class matches are needed.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.problem import OutOfWork, Problem, blank_costs


class Pattern(NamedTuple):
    cost: int  # del(v), weighted
    groups: Array  # those compatible with it


def closed_patterns(problem: Problem, max_pairs: int) -> list[Pattern]:
    """The patterns, cheapest first. Raises OutOfWork past `max_pairs` (group, pattern) pairs."""
    found: list[Pattern] = []
    pairs = 0
    stack = [(np.arange(problem.groups), 0, np.zeros(problem.m, bool))]
    while stack:
        groups, first, passed = stack.pop()
        rows = problem.codes[groups]
        is_blank = (rows != rows[0]).any(axis=0)
        if (passed & ~is_blank).any():
            continue  # the same rows are reached by fixing the earlier column
        found.append(Pattern(int(is_blank @ problem.weights), groups))
        pairs += len(groups)
        if pairs > max_pairs:
            raise OutOfWork(f"its candidate vectors match more than {max_pairs:,} groups in all")
        for j in (first + np.flatnonzero(is_blank[first:])).tolist():
            valid = problem.satisfied(groups, rows[:, j], problem.sizes[groups])
            before = is_blank & (np.arange(problem.m) < j)
            stack += [
                (groups[rows[:, j] == value], j + 1, before) for value in np.flatnonzero(valid)
            ]
    if problem.limits is not None:
        starts = np.cumsum([0, *(len(pattern.groups) for pattern in found[:-1])])
        agreed = problem.agreed(np.concatenate([pattern.groups for pattern in found]), starts)
        costs = blank_costs(problem.lift(agreed), problem.weights).tolist()
        found = [Pattern(cost, pattern.groups) for cost, pattern in zip(costs, found, strict=True)]
    return sorted(found, key=lambda pattern: pattern.cost)
