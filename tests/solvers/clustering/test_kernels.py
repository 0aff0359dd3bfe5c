"""The compiled kernels, each beside a plain twin."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline.solvers.annealing import classes, swaps
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.clustering import nearest
from kanon_pipeline.solvers.clustering.runs import _shortest_path, best_runs, in_runs
from kanon_pipeline.solvers.clustering.splitting import split
from kanon_pipeline.solvers.problem import Budget, Problem
from tests.solvers.twins import twin_of


def table(seed, ranges, means, groups=70, k=3, people=False):
    """Two columns of codes, and then a flag for each measure. The first measure has nulls."""
    luck, measured = np.random.default_rng(seed), ranges + means
    is_null = luck.random((groups, measured)) < [0.1, *[0] * (measured - 1)]
    numbers = luck.random((groups, measured)) * ~is_null
    codes = np.c_[luck.integers(2, size=(groups, 2)), is_null]
    counts = [(luck.integers(-1, 30, groups), k)] * people
    problem = Problem.of(codes, luck.integers(1, 3, groups), k, None, counts)
    low = numbers[:, :ranges].copy()
    return problem, Measures(low, low, numbers[:, ranges:], np.arange(measured) + 2, is_null)


def class_cost(problem, measures, members):
    rows = np.repeat(members, problem.sizes[members])
    blanks = np.ptp(problem.codes[rows], axis=0) > 0
    spread = np.r_[np.ptp(measures.low[rows], axis=0), measures.value[rows].var(axis=0)]
    return len(rows) * (blanks.sum() + spread @ ~blanks[measures.flags])


@twin_of(nearest._search)
@pytest.mark.parametrize("ranges, means", [(2, 0), (0, 2), (1, 1)])
def test_the_nearest_groups_and_the_floors(ranges, means):
    problem, measures = table(1, ranges, means, k=4)
    found = nearest.nearest(problem, measures, 6, 10**6, Budget())
    point = np.where(measures.is_null, np.nan, np.c_[measures.low, measures.value])[found.order]
    gaps = np.nan_to_num(np.abs(point[:, None] - point))
    apart = gaps[:, :, :ranges].sum(axis=2) + (gaps[:, :, ranges:] ** 2).sum(axis=2) * 3 / 8
    apart += (problem.codes[found.order][:, None] != problem.codes[found.order]).sum(axis=2)
    assert np.allclose(np.take_along_axis(apart, found.groups, 1), np.sort(apart)[:, 1:7])
    others = np.sort(np.repeat(apart, problem.sizes[found.order], 1))[:, 1:4]
    assert np.allclose(found.floor, others.mean(axis=1) if means else others[:, -1])
    cut_short = nearest.nearest(problem, measures, 6, 1, Budget())
    assert (
        cut_short.floor <= found.floor + 1e-12
    ).all() and cut_short.floor.sum() < found.floor.sum()


@twin_of(nearest._halve)
@pytest.mark.parametrize("seed", range(5))
def test_the_tree_halves_by_codes_and_then_along_the_widest_column(seed):
    problem, measures = table(seed, ranges=2, means=0, groups=300)
    order, starts = nearest.laid_out(problem, point := measures.low.round(1))
    assert sorted(order) == list(range(300)) and np.diff(starts).max() <= nearest._LEAF
    cells = list(map(tuple, problem.codes[order][:, np.argsort(problem.alphabets, kind="stable")]))
    assert cells == sorted(cells)

    def check(first, last):
        if last - first > 1:
            cut, middle = starts[(first + last) // 2], (first + last) // 2
            tied = np.array(
                [i for i in range(starts[first], starts[last]) if cells[i] == cells[cut]]
            )
            along = point[order[tied], np.ptp(point[order[tied]], axis=0).argmax()]
            assert along[tied < cut].max(initial=-1) <= along[tied >= cut].min()
            check(first, middle)
            check(middle, last)

    check(0, len(starts) - 1)


@twin_of(_shortest_path)
@given(
    st.dictionaries(st.integers(0, 40), st.sampled_from([1, 1, 2, 23]), min_size=3, max_size=8),
    st.integers(2, 3),
)
def test_the_best_runs(sizes, k):
    value, sizes = np.array(list(sizes), float), np.array(list(sizes.values()))
    rows = np.sort(np.repeat(value, sizes))

    @cache
    def least(end):
        runs = (
            least(start) + rows[start:end].var() * (end - start) for start in range(end - k + 1)
        )
        return min(runs, default=np.inf) if end else 0

    group, label, counts, cost = best_runs(value, sizes, k)
    formed = [np.repeat(value[group[label == c]], counts[label == c]) for c in np.unique(label)]
    assert min(map(len, formed)) >= k and np.array_equal(np.bincount(group, counts), sizes)
    assert cost == pytest.approx(least(len(rows))) == sum(own.var() * len(own) for own in formed)


@twin_of(classes.refresh, classes.refresh_all, classes._has_enough_tags)
@twin_of(swaps._stage, swaps._reshape, swaps._shift)
@pytest.mark.parametrize("people", [False, True])
@pytest.mark.parametrize("ranges, means", [(2, 0), (0, 2), (1, 1)])
def test_annealing_keeps_every_class_valid_and_its_cost_true(ranges, means, people):
    problem, measures = table(2, ranges, means, people=people)
    near = nearest.nearest(problem, measures, 12, 10**6, Budget())
    problem, measures = problem.subset(near.order), measures.subset(near.order)
    none = np.zeros(problem.groups, np.int64)
    start = split(problem, measures, none, 2 * problem.k)
    state = classes.classes_of(problem, measures, problem.codes < 0, start, 20)
    before = state.cost.sum()
    swaps.anneal(state, near.groups, none, swaps.Schedule.for_numbers(30_000, start), Budget())
    assert state.cost.sum() < 0.8 * before and np.count_nonzero(state.load) > start.max() + 1
    for label in np.unique(state.label):
        members = np.flatnonzero(state.label == label)
        assert problem.admits(members) and state.load[label] == problem.sizes[members].sum()
        assert state.cost[label] == pytest.approx(class_cost(problem, measures, members), abs=1e-9)
    assert not state.cost[state.load == 0].any()


def test_any_number_of_threads_gives_the_same_classes():
    problem, measures = table(3, 1, 1, groups=2_500)
    near, none = nearest.nearest(problem, measures, 12, 50, Budget()), np.zeros(2_500, np.int64)
    problem, measures = problem.subset(near.order), measures.subset(near.order)

    def labels(threads):
        state = classes.classes_of(
            problem, measures, problem.codes < 0, split(problem, measures, none, 3.3), 200
        )
        return swaps.anneal(
            state,
            near.groups,
            none,
            swaps.Schedule.for_numbers(100_000, state.label),
            replace(Budget(), threads=threads),
        )

    assert np.array_equal(labels(1), labels(3))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("ranges, people", [(1, False), (1, True), (0, False), (0, True)])
def test_runs_are_valid_and_the_cheapest_cuts_of_each_class(seed, ranges, people):
    problem, measures = table(seed, ranges, 1 - ranges, groups=40, people=people)
    label, value = np.arange(40) % 2, np.c_[measures.low, measures.value][:, 0]

    def cost(members):
        rows = np.repeat(value[members], problem.sizes[members])
        paid = len(rows) * (np.ptp(rows) if ranges else rows.var())
        return paid if problem.admits(members) else np.inf

    def cheapest(line):
        least = [0]
        for end in range(1, len(line) + 1):
            least.append(min(least[start] + cost(line[start:end]) for start in range(end)))
        return least[-1]

    runs, order = in_runs(problem, measures, label), np.argsort(value, kind="stable")
    assert all(len(set(label[runs == run])) == 1 for run in set(runs))
    found = sum(cost(np.flatnonzero(runs == run)) for run in set(runs))
    assert found == pytest.approx(sum(cheapest(order[label[order] == c]) for c in (0, 1)))
