"""Classes that are formed for a demand on their counts, against brute force and against merging."""

from collections import Counter
from functools import cache
from itertools import combinations, product

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from kanon_pipeline import anonymize
from kanon_pipeline.solvers import approx
from kanon_pipeline.solvers.approx.mixes import cuts, mix_search, mixing, spread_classes
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.constraints import cone as cones
from kanon_pipeline.solvers.constraints.closeness import Closeness, merge_until_close
from kanon_pipeline.solvers.constraints.diversity import Entropy, Recursive
from kanon_pipeline.solvers.problem import Budget, Problem
from tests.series.reader import is_diverse
from tests.solvers.twins import twin_of

ASKED = st.sampled_from(
    [
        *({"t": t, "ordered": ordered} for t in (0, 0.1, 0.25, 0.4) for ordered in (False, True)),
        *({"entropy": least} for least in (1.3, 1.8, 2, 2.5)),
        *({"recursive": pair} for pair in ([2, 2], [3, 2], [1.5, 2], [3, 3], [2, 1])),
    ]
)
SEEDS = st.integers(0, 10**6)


def grouped(rows, k, asked, weights=None):
    """The last column is the sensitive one. Under diversity, a 3 there is a null."""
    groups, sizes = np.unique(rows, axis=0, return_counts=True)
    tag = np.unique(groups[:, -1], return_inverse=True)[1]
    if "t" in asked:
        demand = Closeness.of(tag, sizes, asked["t"], asked["ordered"])
    else:
        tag = np.where(groups[:, -1] == 3, -1, tag)
        demand = (
            Entropy(tag, asked["entropy"])
            if "entropy" in asked
            else Recursive(tag, *asked["recursive"])
        )
    return Problem.of(groups[:, :-1], sizes, k, weights), demand


def meets(own, rows, asked):
    if "t" not in asked:
        return is_diverse([None if value == 3 else value for value in own[:, -1]], asked)
    values = np.unique(rows[:, -1])
    ahead = [np.mean(own[:, -1] == v) - np.mean(rows[:, -1] == v) for v in values]
    if asked["ordered"]:
        return np.abs(np.cumsum(ahead)).sum() <= (asked["t"] + 1e-9) * max(1, len(values) - 1)
    return np.abs(ahead).sum() / 2 <= asked["t"] + 1e-9


def optimum(rows, k, asked, weights):
    @cache
    def cost(members):
        own = rows[list(members)]
        blanks = (np.ptp(own[:, :-1], axis=0) > 0) @ weights
        return len(own) * blanks if meets(own, rows, asked) else np.inf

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


def cone_of(problem, demand, small):
    """With a low `small`, even these tiny classes are bounded by cuts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cones, "SMALL", small)
        return demand.cone(problem.sizes)


@twin_of(cuts.excess, cuts.cut)
@given(SEEDS, ASKED)
def test_a_cut_holds_for_all_valid_counts_and_excess_tells_which_those_are(seed, asked):
    random = np.random.default_rng(seed)
    rows = np.c_[np.zeros(9, int), [0, 1, 2, *random.integers(3, size=6)]]
    problem, demand = grouped(rows, 1, asked)
    cone, row = demand.cone(problem.sizes), np.zeros(4)
    cuts.cut(cone, np.r_[random.integers(9, size=3), 0], row)
    for counts in list(product(range(5), repeat=3))[1:]:
        is_valid = meets(np.repeat(np.arange(3), counts)[:, None], rows, asked)
        assert (cuts.excess(cone, np.r_[counts, 0]) <= 0) == is_valid
        assert not is_valid or row[:3] @ counts <= 1e-9


@twin_of(mixing.offer, mixing._choose, mixing.trim, mix_search.search, mix_search._filled)
@given(SEEDS, ASKED, st.sampled_from([2, 3, 4]), st.sampled_from([3, 32]))
def test_the_best_set_of_rows_lies_between_the_relaxed_choice_and_the_valid_one(
    seed, asked, values, small
):
    random = np.random.default_rng(seed)
    rows = np.c_[random.integers(4, size=8), [0, 1, *random.integers(values, size=6)]]
    problem, demand = grouped(rows, random.integers(1, 4), asked)
    price, rows = random.uniform(0, 2, problem.groups), rows[np.lexsort(rows.T[::-1])]
    loss = np.repeat(1 - price, problem.sizes)
    sets = (list(s) for size in range(problem.k, 9) for s in combinations(range(8), size))
    assume(meets(rows, rows, asked))
    least = min(loss[s].sum() for s in sets if meets(rows[s], rows, asked))

    mixer = mix_search.Mixer.of(problem, cone_of(problem, demand, small), 1)
    valid, relaxed = np.zeros((2, 1))
    wanted = np.zeros(len(price))
    found = Candidates.all_blanks(problem)
    mixer.set_prices(price)
    mixing.offer(mixer, found, np.arange(1), 99.0, valid, wanted)
    mixing.trim(
        mixer._replace(tries=50, step=0.5), found, 99.0, relaxed, np.zeros(len(price), bool)
    )
    assert relaxed[0] - 1e-9 <= least <= valid[0] + 1e-9
    assert values > 2 or relaxed[0] == pytest.approx(valid[0])
    assert wanted @ (1 - price) == pytest.approx(min(valid[0], 0))
    if valid[0] < 0:
        assert meets(np.repeat(np.unique(rows, axis=0), wanted.astype(int), axis=0), rows, asked)


@twin_of(mixing.commit)
@given(SEEDS, ASKED, st.sampled_from([3, 32]), st.booleans())
def test_the_optimum_lies_between_the_bound_and_the_cost(seed, asked, small, is_all):
    random = np.random.default_rng(seed)
    k, values, weights = random.integers(1, 4), random.choice([2, 3, 4]), random.integers(1, 4, 3)
    rows = random.integers([2, 2, 3, values], size=(random.integers(4, 10), 4))
    assume(meets(rows, rows, asked))
    problem, demand = grouped(rows, k, asked, weights)
    with pytest.MonkeyPatch.context() as patch:
        if not is_all:  # the list then lacks every pattern but one
            patch.setattr(
                spread_classes, "_list", lambda own, *_: (Candidates.all_blanks(own), False)
            )
        found = spread_classes.solve(problem, cone_of(problem, demand, small), Budget())
    assert_valid(problem, demand, found)
    assert found.lower_bound <= optimum(rows, k, asked, weights) <= found.cost


@pytest.mark.parametrize(
    "values, asked",
    [
        (2, {"t": 0.15, "ordered": False}),
        (5, {"t": 0.3, "ordered": False}),
        (90, {"t": 0.1, "ordered": True}),
        (3, {"entropy": 2.2}),
        (2, {"recursive": [2, 2]}),
    ],
)
def test_it_beats_merging_where_the_value_follows_the_qis(values, asked):
    random = np.random.default_rng(0)
    codes = random.integers(4, size=(1500, 5))
    score = (codes[:, :2].sum(axis=1) + 6 * random.random(len(codes))) / 12
    problem, demand = grouped(np.c_[codes, (score * values).astype(int)], 5, asked)
    part, plain = np.zeros(problem.groups, int), approx.solve(problem, Budget("fast"))
    found = spread_classes.solve(problem, demand.cone(problem.sizes), Budget())
    mended = merge_until_close(problem, found, [demand], part)
    assert_valid(problem, demand, mended)
    assert mended.cost < 0.9 * merge_until_close(problem, plain, [demand], part).cost
    assert values > 5 or found.lower_bound > max(plain.cost, 0.9 * found.cost)


def test_a_class_gives_up_only_the_rows_that_it_must():
    table = pa.table({"q": [*"a" * 10, *"b" * 10], "s": [*"x" * 9, "y", *"xy" * 5]})
    made = anonymize(table, 2, "q", diversity={"s": {"recursive": [3, 2]}}, resist_minimality=False)
    assert Counter(made.table["q"].to_pylist())[None] == made.metrics.lower_bound == 10


def test_out_of_time_it_leaves_the_table_to_merging():
    problem, demand = grouped(
        np.random.default_rng(0).integers(3, size=(200, 4)), 3, {"t": 0.1, "ordered": False}
    )
    assert spread_classes.solve(problem, demand.cone(problem.sizes), Budget(deadline=0)) is None
