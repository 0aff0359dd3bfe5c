"""Under `timing: known`, shape the new cohorts so that a later departure withholds fewer rows.

A cohort of under 2k rows cannot split, so all of it waits for one who leaves. A larger one loses
only k. So rows are moved between classes of equal cost, towards sizes of k or of 2k and more.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import islice

import numpy as np

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.rows.fingerprint import mix
from kanon_pipeline.series.cohorts.joining import matches
from kanon_pipeline.solvers.problem import Problem, Solution, blank_costs

_REACH = 40  # classes that one search may look at
_MOST_GROUPS = 100_000  # a larger batch would spend longer on this than on being solved


def exposure(rows: int, k: int) -> int:
    """The rows withheld when one leaves, summed over who that could be."""
    return rows * ((rows if rows < 2 * k else k) - 1)


def resized_for_departures(problem: Problem, solution: Solution) -> Solution:
    """The same vectors at the same cost, for a problem that counts only rows.

    A row moves along a path on which each class hands one to the next. Only the two ends change in
    size, so the cost stays the same if theirs is equal.
    """
    if not 0 < len(solution.rows) <= _MOST_GROUPS:
        return solution
    k, sizes = problem.k, solution.class_sizes.tolist()
    costs = blank_costs(solution.vectors, problem.weights).tolist()
    choices = _choices(problem, solution)
    held: list[Counter[int]] = [Counter() for _ in sizes]
    given = np.column_stack([solution.group, solution.vector, solution.rows])
    for group, vector, rows in given.tolist():
        held[vector][group] = rows

    def change(vector: int, rows: int) -> int:
        return exposure(sizes[vector] + rows, k) - exposure(sizes[vector], k)

    def hand_on(source: int) -> bool:
        """Move one row from `source` to wherever it lowers the exposure most, if anywhere."""
        came_by, queue = {source: (-1, -1)}, [source]
        for vector in queue:
            for group in islice(held[vector], _REACH):
                fresh = [other for other in choices[group] if other not in came_by]
                came_by |= dict.fromkeys(fresh, (group, vector))
                queue += fresh
            if len(queue) > _REACH:
                break
        ends = [vector for vector in queue[1:] if costs[vector] == costs[source]]
        target = min(ends, key=lambda vector: (change(vector, 1), -sizes[vector]), default=None)
        if target is None or change(source, -1) + change(target, 1) >= 0:
            return False
        sizes[source], sizes[target] = sizes[source] - 1, sizes[target] + 1
        while target != source:
            group, giver = came_by[target]
            held[target][group] += 1
            held[giver] -= Counter([group])
            target = giver
        return True

    for source in np.argsort(-solution.class_sizes, kind="stable").tolist():
        while sizes[source] > k and hand_on(source):
            pass
    shares = [
        (group, vector, rows)
        for vector, by_group in enumerate(held)
        for group, rows in by_group.items()
    ]
    group, vector, rows = np.array(shares).T
    moved = Solution.under(problem, group, vector, rows, solution.vectors)
    return replace(moved, lower_bound=solution.lower_bound)


def _choices(problem: Problem, solution: Solution) -> dict[int, list[int]]:
    """By group, the classes that it matches."""

    def labels(codes: Array) -> Array:
        return np.column_stack([mix(mix(column), j) for j, column in enumerate(codes.T)])

    groups, blanks = sorted_set(solution.group), solution.vectors < 0
    views = np.where(blanks, np.uint64(0), labels(solution.vectors))
    choices = defaultdict(list)
    for matching, vectors in matches(labels(problem.codes[groups]), blanks, views):
        for group, vector in zip(groups[matching].tolist(), vectors.tolist(), strict=True):
            choices[group].append(vector)
    return choices
