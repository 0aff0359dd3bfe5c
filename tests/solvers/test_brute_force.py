import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline.solvers.classic import cover, forest
from kanon_pipeline.solvers.constraints.demands import Demands, OpenClasses
from kanon_pipeline.solvers.problem import Budget
from kanon_pipeline.solvers.solve import extend
from tests.solvers.cases import optimum, problem_of, skewed, small_tables, solve


@pytest.mark.parametrize("solver", ["fpt", "milp", "auto"])
@given(small_tables())
def test_exact_solvers_equal_brute_force(solver, case):
    solution = solve(problem_of(*case), solver)
    assert solution.lower_bound == solution.cost == optimum(*case)


@pytest.mark.parametrize(
    "solver, effort",
    [("approx", "fast"), ("approx", "default"), ("forest", "default"), ("cover", "default")],
)
@given(small_tables())
def test_the_optimum_lies_between_bound_and_cost(solver, effort, case):
    solution = solve(problem_of(*case), solver, effort)
    assert solution.lower_bound <= optimum(*case) <= solution.cost


@pytest.mark.parametrize(
    "solver, guarantee", [("forest", forest.guarantee), ("cover", cover.guarantee)]
)
@given(small_tables())
def test_an_approximation_keeps_its_guarantee(solver, guarantee, case):
    assert solve(problem_of(*case), solver).cost <= guarantee(case[1]) * optimum(*case)


@pytest.mark.parametrize("k", [2, 3, 7])
@pytest.mark.parametrize("solver", ["forest", "approx", "cover"])
def test_the_guarantee_is_certified_on_larger_tables(solver, k):
    solution = solve(skewed(k, 600, 8, 5, k), solver)
    assert 0 < solution.cost <= forest.guarantee(k) * solution.lower_bound


@given(small_tables(), st.data())
def test_with_open_vectors_the_optimum_lies_between_bound_and_cost(case, data):
    problem, (_, k, weights) = problem_of(*case), case
    masks = st.lists(st.booleans(), min_size=problem.m, max_size=problem.m)
    blanks = [data.draw(st.none() | masks) for _ in range(problem.groups)]
    opened = [
        np.where(mask, -1, row) for mask, row in zip(blanks, problem.codes, strict=True) if mask
    ]
    open_classes = OpenClasses(problem.codes.copy(), np.full(problem.groups, np.inf))
    for vector in sorted(opened, key=lambda vector: -((vector < 0) @ weights)):
        fits = ((problem.codes == vector) | (vector < 0)).all(axis=1)
        open_classes.vectors[fits], open_classes.cost[fits] = vector, (vector < 0) @ weights
    demands = Demands(np.zeros(problem.m, bool), np.eye(problem.m, dtype=bool))
    solution = extend(problem, demands, open_classes, Budget()).solution

    rows = list(map(tuple, np.repeat(problem.codes, problem.sizes, axis=0)))
    best = optimum(rows, k, weights, np.repeat(open_classes.cost, problem.sizes))
    assert solution.lower_bound <= best <= solution.cost
    assert np.array_equal(np.bincount(solution.group, solution.rows), problem.sizes)
    for vector, size in zip(solution.vectors, solution.class_sizes, strict=True):
        assert size >= k or any((vector == home).all() for home in opened)
