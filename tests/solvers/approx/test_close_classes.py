"""Classes that are formed for closeness, against brute force and against merging."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline.solvers import approx
from kanon_pipeline.solvers.approx import close_classes, mixing
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.constraints.closeness import Closeness, merge_until_close
from kanon_pipeline.solvers.problem import Budget, Problem
from tests.solvers.twins import twin_of


def grouped(rows, k, limit, ordered=False, weights=None):
    """The last column is the sensitive one."""
    groups, sizes = np.unique(rows, axis=0, return_counts=True)
    tag = np.unique(groups[:, -1], return_inverse=True)[1]
    return Problem.of(groups[:, :-1], sizes, k, weights), Closeness.of(tag, sizes, limit, ordered)


def is_close(own, rows, limit, ordered):
    values = np.unique(rows[:, -1])
    ahead = [np.mean(own[:, -1] == v) - np.mean(rows[:, -1] == v) for v in values]
    if ordered:
        return np.abs(np.cumsum(ahead)).sum() <= (limit + 1e-9) * max(1, len(values) - 1)
    return np.abs(ahead).sum() / 2 <= limit + 1e-9


def optimum(rows, k, limit, ordered, weights):
    @cache
    def cost(members):
        own = rows[list(members)]
        valid = is_close(own, rows, limit, ordered)
        return len(own) * ((np.ptp(own[:, :-1], axis=0) > 0) @ weights) if valid else np.inf

    @cache
    def best(left):
        classes = (
            (left[0], *others)
            for size in range(k - 1, len(left))
            for others in combinations(left[1:], size)
        )
        costs = (cost(own) + best(tuple(i for i in left if i not in own)) for own in classes)
        return min(costs, default=np.inf) if left else 0

    return best(tuple(range(len(rows))))


def assert_valid(problem, demand, found):
    assert (np.bincount(found.group, found.rows) == problem.sizes).all()
    assert found.class_sizes.min() >= problem.k
    assert not demand.excess(found.group, found.vector, found.rows).any()


@twin_of(mixing.offer, mixing._choose)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 0.25, 0.4]))
def test_with_two_values_a_vector_takes_its_best_close_set_of_rows(seed, limit):
    random = np.random.default_rng(seed)
    rows = np.c_[random.integers(4, size=8), [0, 1, *random.integers(2, size=6)]]
    problem, demand = grouped(rows, random.integers(1, 4), limit)
    price, rows = random.uniform(0, 2, problem.groups), rows[np.lexsort(rows.T[::-1])]
    loss = np.repeat(1 - price, problem.sizes)
    sets = (list(s) for size in range(problem.k, 9) for s in combinations(range(8), size))
    least = min(loss[s].sum() for s in sets if is_close(rows[s], rows, limit, False))

    mixer, reduced, wanted = mixing.Mixer.of(problem, demand, 1), np.zeros(1), np.zeros(len(price))
    mixer.set_prices(price)
    mixing.offer(mixer, Candidates.all_stars(problem), np.arange(1), 99.0, reduced, wanted)
    assert reduced[0] == pytest.approx(least)
    assert wanted @ (1 - price) == pytest.approx(min(least, 0))


@twin_of(mixing.commit)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 0.25, 0.4]), st.booleans())
def test_the_optimum_lies_between_the_bound_and_the_cost(seed, limit, ordered):
    random = np.random.default_rng(seed)
    k, values, weights = random.integers(1, 4), random.choice([2, 2, 4]), random.integers(1, 4, 3)
    rows = random.integers([2, 2, 3, values], size=(random.integers(4, 10), 4))
    problem, demand = grouped(rows, k, limit, ordered, weights)
    found = close_classes.solve(problem, demand, Budget())
    assert_valid(problem, demand, found)
    assert found.lower_bound <= optimum(rows, k, limit, ordered, weights) <= found.cost


@pytest.mark.parametrize(
    "values, ordered, limit", [(2, False, 0.15), (5, False, 0.3), (90, True, 0.1)]
)
def test_it_beats_merging_where_the_value_follows_the_qis(values, ordered, limit):
    random = np.random.default_rng(0)
    codes = random.integers(4, size=(1500, 5))
    score = (codes[:, :2].sum(axis=1) + 6 * random.random(len(codes))) / 12
    problem, demand = grouped(np.c_[codes, (score * values).astype(int)], 5, limit, ordered)
    part, plain = np.zeros(problem.groups, int), approx.solve(problem, Budget("fast"))
    found = close_classes.solve(problem, demand, Budget())
    mended = merge_until_close(problem, found, [demand], part)
    assert_valid(problem, demand, mended)
    assert mended.cost < 0.9 * merge_until_close(problem, plain, [demand], part).cost
    assert values > 2 or found.lower_bound > max(plain.cost, 0.9 * found.cost)


def test_out_of_time_it_leaves_the_table_to_merging():
    rows = np.random.default_rng(0).integers(3, size=(200, 4))
    assert close_classes.solve(*grouped(rows, 3, 0.1), Budget(deadline=0)) is None
