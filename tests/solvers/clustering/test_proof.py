"""The bound under ranges and means, against every set and every partition of small tables."""

from dataclasses import replace
from datetime import date
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline import anonymize
from kanon_pipeline.sample import visits
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.clustering import forming
from kanon_pipeline.solvers.clustering.nearest import Layout, nearest
from kanon_pipeline.solvers.clustering.proof import best_set, boxes, column_generation, sweep
from kanon_pipeline.solvers.clustering.proof.windows import windows_of
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.limits import Limits
from kanon_pipeline.solvers.problem import Budget, Problem
from tests.helpers import ROOT
from tests.solvers.twins import twin_of

SHAPES = [(1, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (1, 1)]


class Table:
    """Columns of codes, and then a flag for each measure. Values are few, so that they tie."""

    def __init__(self, seed, shape, k, rows, columns=2, nulls=False, brings=False):
        luck, (ranges, means) = np.random.default_rng(seed), shape
        is_null = luck.random((rows, ranges + means)) < 0.2 * nulls
        steps = luck.choice([2, 4, 50])
        numbers = luck.integers(steps + 1, size=is_null.shape) / steps * ~is_null
        codes = np.c_[luck.random((rows, columns)) < luck.uniform(0.1, 0.5), is_null]
        _, first, sizes = np.unique(
            np.c_[codes, numbers], axis=0, return_index=True, return_counts=True
        )
        weights = luck.choice([1, 1, 2, 5], codes.shape[1])
        self.problem = Problem.of(codes[first], sizes, k, weights)
        self.unshown = np.where((luck.random(len(weights)) < 0.5) & brings, 1, 2)
        if brings:
            limits = Limits([], np.ones((1, len(weights)), bool), weights, self.unshown)
            self.problem = replace(self.problem, limits=limits)
        flags = columns + np.arange(ranges + means)
        low = (numbers * weights[flags])[first, :ranges]
        value = (4 * numbers * weights[flags] ** 0.5)[first, ranges:]
        self.measures = Measures(low, low, value, flags, is_null[first])
        self.rows = np.repeat(np.arange(len(sizes)), sizes)

    def cost(self, groups):
        codes, measures = self.problem.codes[groups], self.measures
        blanks = (np.ptp(codes, axis=0) > 0) | (codes[0] >= self.unshown)
        spread = np.r_[np.ptp(measures.low[groups], axis=0), measures.value[groups].var(axis=0)]
        return len(groups) * (blanks @ self.problem.weights + spread @ ~blanks[measures.flags])

    def optimum(self):
        @cache
        def cost(groups):
            return self.cost(list(groups))

        @cache
        def least(left):
            if not left:
                return 0
            options = [np.inf]
            for size in range(self.problem.k - 1, len(left)):
                for others in combinations(range(1, len(left)), size):
                    rest = tuple(g for i, g in enumerate(left) if i and i not in others)
                    options.append(cost((left[0], *(left[i] for i in others))) + least(rest))
            return min(options)

        return least(tuple(self.rows))

    def space(self):
        """It also puts the table's groups in the space's order."""
        near = nearest(self.problem, self.measures, 2, 9, Budget())
        layout, none = Layout(near.order, near.starts), np.zeros(self.problem.m, bool)
        space = boxes.space_of(self.problem, self.measures, none, layout, Budget())
        self.problem = self.problem.subset(near.order)
        self.measures = self.measures.subset(near.order)
        self.rows = np.repeat(np.arange(self.problem.groups), self.problem.sizes)
        return space

    def sets(self, size):
        return [list(groups) for groups in sorted(set(combinations(self.rows, size)))]


def small(shapes=SHAPES):
    return st.builds(
        Table,
        st.integers(0, 10**6),
        st.sampled_from(shapes),
        k=st.integers(2, 4),
        rows=st.integers(5, 10),
        columns=st.integers(1, 2),
        nulls=st.booleans(),
        brings=st.sampled_from([False, False, True]),
    )


def swept(space, price, tries=3, work=10**9, slack=0.0):
    each = np.full(len(price), slack)
    return sweep.sweep(space, sweep.Ask(price, each, each, tries, work), Budget())


@twin_of(boxes.gather, best_set.find_best, best_set._by_rows, sweep._scan, sweep._list_best)
@pytest.mark.parametrize("shape", SHAPES[1:])
@pytest.mark.parametrize("k, rows", [(2, 90), (3, 40), (4, 22), (6, 14)])
def test_each_anchor_finds_the_set_that_gains_most(shape, k, rows):
    table = Table(k, shape, k, rows, columns=4)
    space = table.space()
    sets = np.array(table.sets(k))
    costs = np.array([table.cost(groups) for groups in sets])
    price = np.random.default_rng(0).uniform(0.5, 1, len(space.sizes)) * np.median(costs) / k
    gains, dearest = price[sets].sum(axis=1) - costs, price[sets].max(axis=1)
    assert (gains > 0).any()

    state, none = best_set.new_search(space), np.empty(128, np.int64)
    box = best_set.box_at.py_func(state, 1)
    for anchor, own in enumerate(price):
        count, _ = boxes.gather(space, anchor, own, state.near, box, none, state.differ[0])
        cheaper = [g for g in state.near[:count] if price[g] <= own]
        state.near[: len(cheaper)], state.record[0] = cheaper, 0
        assert best_set.find_best(space, state, anchor, len(cheaper), price, 10**9) == -np.inf
        assert state.record[0] == pytest.approx(gains[dearest == own].max(initial=0))

    found = swept(space, price).found
    for members, cost in zip(np.split(found.member, found.start[1:-1]), found.cost, strict=True):
        if not shape[1]:
            assert table.cost(members) / len(members) <= cost + 1e-9
        elif len(members) == k:
            assert table.cost(members) / k == pytest.approx(cost)


@given(small(), st.sampled_from([1, 3]), st.sampled_from([0, 20, 10**9]), st.floats(0.2, 12))
def test_after_a_sweep_no_class_of_any_size_gains(table, tries, work, level):
    space = table.space()
    price = np.random.default_rng(0).uniform(-0.2, 1, len(space.sizes)) * level
    safe = swept(space, price, tries, work, slack=0.1).safe
    for size in range(space.k, len(table.rows) + 1):
        assert all(safe[groups].sum() <= table.cost(groups) + 1e-7 for groups in table.sets(size))


@pytest.mark.parametrize("shape", [(1, 0), (1, 1)])
@pytest.mark.parametrize("work, room", [(0, 999), (40, 999), (10**9, 20)])
def test_a_search_that_is_cut_short_still_leaves_safe_prices(monkeypatch, shape, work, room):
    monkeypatch.setattr(best_set, "_ROOM", room)
    table = Table(0, shape, 3, 45, columns=4, nulls=True)
    space = table.space()
    found = swept(space, np.random.default_rng(0).uniform(4, 8, len(space.sizes)), work=work)
    assert found.is_stuck.any()
    assert all(found.safe[groups].sum() <= table.cost(groups) + 1e-7 for groups in table.sets(3))


@given(small([(1, 0)]), st.floats(0.2, 12))
def test_a_class_gains_only_within_a_small_cell_and_no_more_than_its_best_window(table, level):
    if not (windows := windows_of(table.space())):
        return
    safe = swept(windows.space, np.random.default_rng(0).random(table.problem.groups) * level).safe
    allowed = np.zeros(table.problem.groups)
    allowed[windows.found.member] = windows.gains(safe)[
        windows.cell[windows.found.vector_of_pair()]
    ]
    for size in range(table.problem.k, len(table.rows) + 1):
        for groups in table.sets(size):
            is_starless = not np.ptp(table.problem.codes[groups], axis=0).any()
            assert (
                safe[groups].sum() - table.cost(groups) <= is_starless * allowed[groups[0]] + 1e-7
            )


@pytest.fixture
def poor_classes(monkeypatch):
    """Then the known cost does not hold the prices back."""
    monkeypatch.setitem(forming._TRIES, "default", 0)


def bound_of(table):
    demands = Demands(np.zeros(table.problem.m, bool), np.eye(table.problem.m, dtype=bool))
    return forming.form(table.problem, demands, table.measures, False, Budget()).bound


@pytest.mark.usefixtures("poor_classes")
@given(small())
def test_the_bound_is_never_above_the_optimum(table):
    assert bound_of(table) <= table.optimum() + 1e-7


@pytest.mark.usefixtures("poor_classes")
def test_the_bound_is_near_the_optimum():
    tables = [Table(seed, (1, 0), 3, 10) for seed in range(8)]
    assert sum(map(bound_of, tables)) > 0.9 * sum(table.optimum() for table in tables)


def test_partners_come_first_and_the_nearest_fill_up():
    tight = Candidates(np.array([0, 2, 4]), np.array([0, 3, 0, 4], np.uint32), *np.zeros((2, 2)))
    near = np.array([[1, 2, 3], [0, 2, 3], [1, 0, 3], [2, 1, 0], [3, 2, 1]], np.int32)
    expected = [[3, 4, 1], [0, 2, 3], [1, 0, 3], [0, 2, 1], [0, 3, 2]]
    assert column_generation.partners(tight, near).tolist() == expected


@pytest.mark.slow
def test_the_demo_is_proven_within_five_percent():
    policy = ROOT / "dags/policies/visits.yaml"
    fast, default = (
        anonymize(visits(date(2025, 1, 4)), policy=policy, effort=effort).metrics
        for effort in ("fast", "default")
    )
    assert 0 < default.gap <= 0.05 and default.lower_bound < fast.cost
