import pytest
from hypothesis import given

from kanon_pipeline.solvers import forest
from tests.solvers.cases import optimum, problem_of, skewed, small_tables, solve


@pytest.mark.parametrize("solver", ["fpt", "milp", "auto"])
@given(small_tables())
def test_exact_solvers_equal_brute_force(solver, case):
    solution = solve(problem_of(*case), solver)
    assert solution.lower_bound == solution.cost == optimum(*case)


@pytest.mark.parametrize(
    "solver, effort", [("approx", "fast"), ("approx", "default"), ("forest", "default")]
)
@given(small_tables())
def test_the_optimum_lies_between_bound_and_cost(solver, effort, case):
    solution = solve(problem_of(*case), solver, effort)
    assert solution.lower_bound <= optimum(*case) <= solution.cost


@given(small_tables())
def test_forest_keeps_its_guarantee(case):
    assert solve(problem_of(*case), "forest").cost <= forest.guarantee(case[1]) * optimum(*case)


@pytest.mark.parametrize("k", [2, 3, 7])
@pytest.mark.parametrize("solver", ["forest", "approx"])
def test_the_guarantee_is_certified_on_larger_tables(solver, k):
    solution = solve(skewed(k, 600, 8, 5, k), solver)
    assert 0 < solution.cost <= forest.guarantee(k) * solution.lower_bound
