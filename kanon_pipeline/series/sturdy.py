"""Under `timing: known`, shape the new parts so that a later departure withholds fewer rows.

A part of under 2k rows cannot split, so all of it waits for one who leaves. A larger one loses
only k. So rows are moved between classes of equal cost, towards sizes of k or of 2k and more.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from kanon_pipeline.numeric import Array
from kanon_pipeline.rows.fingerprint import mix
from kanon_pipeline.series.joining import matches
from kanon_pipeline.solvers.problem import Problem, Solution, star_costs

_PASSES = 3  # a later one finds little


def exposure(rows: int, k: int) -> int:
    """The rows withheld when one leaves, summed over who that could be."""
    return rows * ((rows if rows < 2 * k else k) - 1)


def sturdier(problem: Problem, solution: Solution) -> Solution:
    """The same vectors at the same cost. Classes that count values are left as they are."""
    if len(problem.distinct) or not len(solution.rows):
        return solution
    k, sizes = problem.k, solution.class_sizes.tolist()
    shares = zip(solution.group.tolist(), solution.vector.tolist(), strict=True)
    rows = Counter(dict(zip(shares, solution.rows.tolist(), strict=True)))
    moves = _moves(problem, solution).tolist()

    def gain(source: int, target: int, count: int) -> int:
        before = exposure(sizes[source], k) + exposure(sizes[target], k)
        return before - exposure(sizes[source] - count, k) - exposure(sizes[target] + count, k)

    for _ in range(_PASSES):
        for group, source, target in moves:
            most = min(rows[group, source], sizes[source] - k, k)
            count = max(range(most + 1), key=lambda count: gain(source, target, count))
            rows[group, source] -= count
            rows[group, target] += count
            sizes[source], sizes[target] = sizes[source] - count, sizes[target] + count
    group, vector, count = np.array([(*share, n) for share, n in rows.items() if n]).T
    moved = Solution.under(problem, group, vector, count, solution.vectors)
    return replace(moved, lower_bound=solution.lower_bound)


def _moves(problem: Problem, solution: Solution) -> Array:
    """Each (group, class that can spare a row of it, other class that it matches at that cost)."""
    sizes, costs = solution.class_sizes, star_costs(solution.vectors, problem.weights)
    spare = (sizes[solution.vector] > problem.k) & (costs[solution.vector] > 0)
    group, source = solution.group[spare], solution.vector[spare]

    def labels(codes: Array) -> Array:
        return np.column_stack([mix(mix(column), j) for j, column in enumerate(codes.T)])

    stars, found = solution.vectors < 0, [np.empty((0, 3), np.int64)]
    views = np.where(stars, np.uint64(0), labels(solution.vectors))
    for cost in np.unique(costs[source]):
        own, alike = np.flatnonzero(costs[source] == cost), np.flatnonzero(costs == cost)
        for share, view in matches(labels(problem.codes[group[own]]), stars[alike], views[alike]):
            found.append(np.column_stack([group[own[share]], source[own[share]], alike[view]]))
    moves = np.concatenate(found)
    moves = moves[moves[:, 1] != moves[:, 2]]
    return moves[np.minimum(sizes[moves[:, 1]], sizes[moves[:, 2]]) < 2 * problem.k]
