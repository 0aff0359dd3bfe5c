"""The bound from sets of k rows."""

from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline.solvers import approx
from kanon_pipeline.solvers.approx.wide import cliques
from kanon_pipeline.solvers.kernels.neighbours import neighbours
from kanon_pipeline.solvers.kernels.packing import pack
from kanon_pipeline.solvers.problem import Budget, Problem
from tests.solvers.twins import twin_of


def reach(problem):
    return neighbours(problem, pack(problem), 1, problem.groups, 1).reach


@twin_of(cliques._scan, cliques._room, cliques._descend)
@given(st.integers(0, 10**6))
def test_each_room_is_the_least_over_all_sets_and_the_prices_stay_safe(seed):
    random = np.random.default_rng(seed)
    k, m = random.integers(2, 5), random.integers(2, 30)
    rows = random.integers(random.integers(2, 9, m), size=(8, m))[random.integers(8, size=9)]
    codes, group, sizes = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    problem = Problem.of(codes, sizes, k, random.integers(1, 3, m))
    sets = group.ravel()[list(combinations(range(len(rows)), k))]
    blanks = (np.ptp(codes[sets], axis=1) > 0) @ problem.weights
    price = reach(problem).astype(float)
    for _ in range(3):
        slack = blanks - price[sets].mean(axis=1)
        assert slack.min() > -1e-9
        room = cliques._rooms(problem, pack(problem), price, 2.0, Budget())
        least = [min(2, slack[(sets == g).any(axis=1)].min()) for g in range(problem.groups)]
        assert np.allclose(room, least)
        price += room


def test_a_wide_table_gets_a_better_bound_than_its_neighbours_give():
    rows = np.random.default_rng(0).integers(3, size=(300, 60))
    problem = Problem.of(rows, np.ones(len(rows)), 4)
    found = approx.solve(problem, Budget())
    assert 1.05 * reach(problem).sum() < found.lower_bound <= found.cost
