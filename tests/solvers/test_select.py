import pytest

from kanon_pipeline import InputError
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.exact import fpt
from kanon_pipeline.solvers.problem import Budget
from tests.solvers.cases import assert_valid, skewed, solve


@pytest.mark.parametrize("m, sigma, solver", [(3, 3, "fpt"), (4, 5, "milp"), (9, 6, "approx")])
def test_auto_picks_by_the_tables_shape_and_says_why(m, sigma, solver):
    choice = select.choose(skewed(0, 2000, m, sigma, 5), "auto", Budget())
    assert choice.solver == solver
    assert f"m={m}, |Σ|={sigma}" in choice.reason


def test_an_exact_solver_that_runs_out_of_work_hands_over(monkeypatch):
    monkeypatch.setitem(select._PATIENCE, "default", 0.001)
    problem = skewed(0, 60, 3, 4, 5)
    outcome = select.solve(problem, select.Choice("fpt", "", by_name=True), Budget())
    assert_valid(problem, outcome.solution)
    assert outcome.remark == " fpt ran out of work and handed over to approx."


@pytest.mark.parametrize("solver", ["fpt", "milp"])
def test_an_exact_solver_refuses_a_table_that_it_cannot_state(solver):
    with pytest.raises(InputError, match=f"too large for the {solver} solver"):
        solve(skewed(0, 5000, 12, 3, 5), solver)


def test_auto_takes_another_solver_where_its_first_cannot_state_the_table(monkeypatch):
    monkeypatch.setattr(fpt, "MAX_PAIRS", 3)
    problem = skewed(0, 60, 3, 3, 5)
    outcome = select.solve(problem, select.choose(problem, "auto", Budget()), Budget())
    assert_valid(problem, outcome.solution)
    assert "too large for fpt" in outcome.remark
