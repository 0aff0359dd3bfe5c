from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline import anonymize
from kanon_pipeline.linked.jointly import bound_alone
from kanon_pipeline.linked.solving import rematching, trimming
from kanon_pipeline.linked.solving.items import Items, Slot
from kanon_pipeline.linked.solving.tables import LinkedTable
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.problem import Budget, Problem
from tests.solvers.twins import twin_of


@twin_of(rematching._anneal)
@pytest.mark.parametrize("ranges", [0, 1])
def test_rematching_keeps_each_persons_rows_and_counts_its_cost(ranges, monkeypatch):
    random, rows, seen, compiled = np.random.default_rng(0), np.arange(120), [], rematching._anneal
    monkeypatch.setattr(
        rematching, "_anneal", lambda *given: seen.append(given[0]) or compiled(*given)
    )
    codes, place = np.c_[rows * 0, random.integers(3, size=(120, 2))], random.random((120, ranges))
    measures = Measures(place, place, place[:, :0], np.zeros(ranges, int), place < 0)
    table = LinkedTable(Problem.of(codes, rows * 0 + 1, 3), measures, rows * 0, rows, rows // 3, [])
    items, start = Items([Slot(table, rows[i::3]) for i in range(3)]), np.arange(40) // 4
    after, label = rematching.rematched(items, np.zeros(3, int), start, 3, Budget("fast"))
    assert np.array_equal(np.sort([slot.rows for slot in after.slots], axis=0).T.ravel(), rows)
    assert (
        np.bincount(label).min() >= 3
        and after.costs(label, 3).sum() < 0.7 * items.costs(start, 3).sum()
    )
    records, cell_row = seen[0], np.concatenate([slot.rows for slot in items.slots])
    last = Items([Slot(table, cell_row[cells]) for cells in records.cell.T])
    assert records.cost.sum() == pytest.approx(last.costs(records.label, 3).sum())


@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 3)), min_size=1, max_size=30),
    st.integers(2, 4),
)
def test_trimming_leaves_k_people_of_each_shape_and_spares_the_common_ones(counts, k):
    people = Counter(
        ((0, 1), *((kind, n) for kind, n in enumerate(rows, 1) if n)) for rows in counts
    )
    after, crowds = trimming.trimmed(list(people), list(people.values()), 1, k), Counter()
    for shape, trimmed in zip(people, after, strict=True):
        crowds[trimmed] += people[shape]
        assert Counter(dict(trimmed or ())) <= Counter(dict(shape))
        assert trimmed == shape or people[shape] < k
    assert all(count >= k if shape else count < k for shape, count in crowds.items())


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=9, max_size=11))
def test_the_bound_holds_of_any_release_that_withholds_rows(rows):
    """Brute force over which rows go into which class, where any may be withheld instead."""
    least = {(): 0}
    for chosen in sorted(product([0, 1], repeat=len(rows)), key=sum)[1:]:
        first, *others = left = tuple(i for i in range(len(rows)) if chosen[i])
        classes = [(first, a) for a in others] + [
            (first, a, b) for a in others for b in others if a < b
        ]
        least[left] = min(
            [2 + least[tuple(others)]]
            + [
                len(members) * sum(len({rows[i][j] for i in members}) > 1 for j in (0, 1))
                + least[tuple(i for i in others if i not in members)]
                for members in classes
            ]
        )
    problem = Problem.of(*np.unique(rows, axis=0, return_counts=True), 2)
    assert bound_alone(problem, Budget()) <= least[tuple(range(len(rows)))]


def test_rows_that_repeat_a_persons_own_qis_cost_what_one_row_each_would():
    random = np.random.default_rng(0)
    people = pd.DataFrame({"who": range(400), **{q: random.integers(5, size=400) for q in "abcd"}})
    once = anonymize(people.drop(columns="who"), 4).metrics
    thrice = anonymize(pd.concat([people] * 3, ignore_index=True), 4, entity="who").metrics
    assert 3 * once.lower_bound <= thrice.cost <= 3 * once.cost * 1.02
