"""Small problems, and their answers by brute force."""

from functools import cache
from itertools import combinations

import numpy as np
from hypothesis import strategies as st

from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.problem import Budget, Problem


def problem_of(rows, k, weights=None):
    codes = np.column_stack([np.unique(c, return_inverse=True)[1] for c in zip(*rows, strict=True)])
    return Problem.of(*np.unique(codes, axis=0, return_counts=True), k, weights)


def solve(problem, solver, effort="default", **budget):
    budget = Budget(effort, **budget)
    solution = select.solve(problem, select.choose(problem, solver, budget), budget).solution
    assert_valid(problem, solution)
    return solution


def assert_valid(problem, solution):
    assert np.array_equal(np.bincount(solution.group, solution.rows), problem.sizes)
    cost = 0
    for v, vector in enumerate(solution.vectors):
        groups, rows = solution.group[solution.vector == v], solution.rows[solution.vector == v]
        assert rows.sum() >= problem.k and rows.min() > 0
        assert ((problem.codes[groups] == vector) | (vector == -1)).all()
        for tags, least in zip(problem.tags, problem.distinct, strict=True):
            assert len(set(tags[groups]) - {-1}) >= least
        cost += rows.sum() * problem.weights[vector == -1].sum()
    assert solution.lower_bound <= solution.cost == cost


def optimum(rows, k, weights, alone=None):
    """Over every partition into classes of k or more. Row i may instead pay alone[i]."""

    def cost(members):
        columns = zip(*(rows[i] for i in members), strict=True)
        return len(members) * sum(
            w for w, c in zip(weights, columns, strict=True) if len(set(c)) > 1
        )

    @cache
    def best(left):
        options = [
            cost((left[0], *others)) + best(tuple(i for i in left[1:] if i not in others))
            for size in range(k - 1, len(left))
            for others in combinations(left[1:], size)
        ]
        if left and alone is not None:
            options.append(alone[left[0]] + best(left[1:]))
        return min(options, default=float("inf")) if left else 0

    return best(tuple(range(len(rows))))


@st.composite
def small_tables(draw):
    """Rows, k and weights."""
    m, k = draw(st.integers(1, 4)), draw(st.integers(2, 4))
    rows = draw(st.lists(st.tuples(*[st.integers(0, 2)] * m), min_size=k, max_size=9))
    return rows, k, draw(st.just([1] * m) | st.lists(st.integers(1, 5), min_size=m, max_size=m))


def skewed(seed, rows, m, sigma, k, weights=None):
    random = np.random.default_rng(seed)
    return problem_of(np.minimum(random.geometric(0.45, (rows, m)), sigma).tolist(), k, weights)
