"""The compiled kernels, each beside a plain twin."""

import subprocess
import sys
from importlib import import_module
from pkgutil import walk_packages

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numba.core.dispatcher import Dispatcher

from kanon_pipeline import linked, solvers
from kanon_pipeline.solvers.approx import greedy
from kanon_pipeline.solvers.approx.pricing import mining, walk
from kanon_pipeline.solvers.approx.pricing import prices as pricing
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.mining import mine
from kanon_pipeline.solvers.approx.pricing.prices import Ascent, ascend, reduced_costs
from kanon_pipeline.solvers.approx.rounding import moves, search
from kanon_pipeline.solvers.approx.rounding.flow import COST, _place, new_flow, pull, push
from kanon_pipeline.solvers.approx.wide import growing
from kanon_pipeline.solvers.exact.patterns import closed_patterns
from kanon_pipeline.solvers.kernels.compiling import random_state
from kanon_pipeline.solvers.kernels.neighbours import _scan, neighbours
from kanon_pipeline.solvers.kernels.packing import pack
from tests.solvers import twins
from tests.solvers.cases import problem_of, skewed, small_tables
from tests.solvers.twins import TWINNED, twin_of

FAR = 10**6  # a reach that no search uses up


def listed(problem):
    """Every closed pattern, and the groups of each."""
    found = mine(problem, pack(problem), np.full(problem.groups, 99.0)).candidates
    return found, np.split(found.member, found.start[1:-1])


@st.composite
def flows(draw):
    """A flow with some vectors opened at random, and one vector to act on."""
    problem = skewed(draw(st.integers(0, 999)), 25, 3, 3, draw(st.integers(2, 4)))
    found = Candidates.union([listed(problem)[0], Candidates.all_blanks(problem)])
    assume(len(found.cost) > 1)
    flow = new_flow(problem, found, prices(problem, 0))
    vectors = st.integers(0, len(found.cost) - 2)
    opening = np.array(draw(st.lists(vectors, unique=True, max_size=8)), np.int64)
    moves.open_all(flow, opening, np.zeros(len(opening), bool), FAR)
    return flow, draw(vectors)


def plain(flow):
    """The twin of a flow, once its running totals are found true."""
    twin = twins.Flow(flow)
    assert flow.load.tolist() == [twin.load(v) for v in range(len(flow.cost))]
    assert flow.counters[COST] == twin.total()
    return twin


def prices(problem, seed):
    return np.random.default_rng(seed).uniform(-1, problem.weights.sum(), problem.groups)


@twin_of(walk.advance)
@given(small_tables(), st.integers(1, 3))
def test_mining_lists_the_closed_patterns(case, walks):
    problem = problem_of(*case)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mining, "_SHARED_FROM", 0)
        patch.setattr(mining, "_WALKS", walks)
        found, members = listed(problem)
    assert sorted((c, sorted(m)) for c, m in zip(found.cost, members, strict=True)) == sorted(
        (pattern.cost, sorted(pattern.groups)) for pattern in closed_patterns(problem, 10**6)
    )


@given(small_tables(), st.integers(0, 99))
def test_the_priced_bound_counts_every_pattern_whatever_is_kept(case, seed):
    problem = problem_of(*case)
    price = prices(problem, seed)
    gains = [
        twins.reduced_cost(problem, p.groups, p.cost, price)
        for p in closed_patterns(problem, 10**6)
    ]
    expected = price @ problem.sizes + sum(gain for gain in gains if gain < 0)
    assert mine(problem, pack(problem), price, room=1).bound == pytest.approx(expected)


@twin_of(pricing._evaluate)
@given(small_tables(), st.integers(0, 99))
def test_reduced_costs(case, seed):
    problem = problem_of(*case)
    price = prices(problem, seed)
    found, members = listed(problem)
    expected = [
        twins.reduced_cost(problem, m, c, price) for m, c in zip(members, found.cost, strict=True)
    ]
    assert reduced_costs(problem, found, price) == pytest.approx(expected)


@twin_of(pricing._sweep)
@given(small_tables(), st.integers(0, 99))
def test_a_price_step(case, seed):
    problem = problem_of(*case)
    price, (found, members) = prices(problem, seed), listed(problem)
    stepping = pricing.Pricing(problem, found, price, np.full(problem.groups, np.inf))
    stepping.run(1, 0.1, 0.1)
    expected = twins.price_step(problem, members, found.cost, price, 0.1)
    assert stepping.market.price == pytest.approx(expected)


@twin_of(greedy._first_fit)
@given(small_tables())
def test_first_fit(case):
    problem = problem_of(*case)
    found, members = listed(problem)
    order, chosen = np.argsort(found.cost), np.full(problem.groups, -1)
    greedy._first_fit(found, order, problem.sizes, problem.k, chosen)
    assert chosen.tolist() == twins.first_fit(members, order, problem.sizes, problem.k)


@twin_of(_place, pull)
@given(flows())
def test_a_row_is_pulled_from_the_dearest_donor(case):
    flow, v = case
    before = plain(flow)
    donor = before.dearest_donor(v)
    assert pull(flow, v, 1, np.inf, FAR) == (donor is not None)
    assert plain(flow).total() - before.total() == (0 if donor is None else flow.cost[v] - donor)


@twin_of(push)
@given(flows())
def test_spare_rows_are_pushed_to_the_cheapest_class(case):
    flow, before = case[0], plain(case[0])
    for v in [v for v in before.open() if before.spare(v) > 0][-1:]:
        saving = flow.cost[v] - before.cheapest_receiver(v)
        assert push(flow, v, 0.0, FAR) == (saving > 0)
        after = plain(flow)
        assert before.total() - after.total() == saving * (before.load(v) - after.load(v))


@twin_of(moves.absorb)
@given(flows())
def test_absorbing(case):
    flow, v = case
    before = plain(flow)
    moves.absorb(flow, v)
    assert plain(flow).load(v) - before.load(v) == before.absorbable(v)


@twin_of(moves.close)
@given(flows())
def test_closing(case):
    flow, v = case
    twin = plain(flow)
    twin.close(v)
    moves.close(flow, v)
    assert plain(flow).rows == twin.rows


@twin_of(moves.fill, moves._open, moves.open_all)
@given(flows())
def test_a_vector_opens_exactly_when_a_flow_can_fill_it(case):
    flow, v = case
    before = plain(flow)
    moves.open_all(flow, np.array([v]), opened := np.zeros(1, bool), FAR)
    assert opened[0] == (before.least_cost({v, *before.open()}) is not None)
    after = plain(flow)
    assert after.spare(v) >= 0 if opened[0] else after.rows == before.rows
    assert all(after.spare(w) >= 0 for w in before.open())


@twin_of(moves.open_saving)
@given(flows())
def test_a_vector_is_opened_for_free_only_if_a_flow_does_it_at_no_cost(case):
    flow, v = case
    before = plain(flow)
    moves.open_saving(flow, np.array([v]), 0, FAR)
    after = plain(flow)
    if after.rows != before.rows:
        assert before.least_cost({v, *before.open()}) <= after.total() <= before.total()
        assert after.spare(v) >= 0


@twin_of(moves.mend_last)
@given(flows())
def test_the_all_blank_class_is_mended_exactly_when_a_flow_can_do_it(case):
    flow, before = case[0], plain(case[0])
    ways = [
        before.least_cost(before.open(), strays=False),
        before.least_cost([*before.open(), before.last]),
    ]
    assert moves.mend_last(flow, FAR) == (ways != [None, None])
    assert ways == [None, None] or not 0 < plain(flow).load(before.last) < flow.k


@twin_of(search.reassign)
@given(flows())
def test_reassigning_reaches_the_minimum_cost_flow(case):
    flow, before = case[0], plain(case[0])
    moves.close(flow, before.last)
    for _ in flow.cost:
        search.reassign(flow, FAR)
    assert plain(flow).total() == before.least_cost(before.open())


@twin_of(moves.place_strays, search._anneal)
@given(flows())
def test_cold_searches_keep_the_books_and_never_pay_more(case):
    flow, before = case[0], plain(case[0])
    moves.place_strays(flow, FAR, np.full(len(flow.cost), 2), FAR)
    can_join = plain(flow)
    search._anneal(flow, np.arange(before.last), random_state(0), 0.0, 5_000, FAR)
    after = plain(flow)
    assert after.least_cost(after.open()) <= after.total() <= can_join.total() <= before.total()
    assert all(twin.spare(v) >= 0 for twin in (can_join, after) for v in twin.open())


@twin_of(growing._grow)
@pytest.mark.parametrize("m", [4, 70])
def test_growing(m):
    problem = skewed(m, 60, m, 5, 4)
    label = growing.grow(problem, pack(problem), np.full(problem.groups, -1), problem.groups)
    classes = [np.flatnonzero(label == one).tolist() for one in set(label) - {-1}]
    assert sorted(classes) == twins.grow(problem)


@twin_of(ascend)
def test_a_price_follows_its_shortfall_up_to_its_ceiling():
    ascent = Ascent.of(np.zeros(4), np.array([1, 1, 1, 16]), 5, np.array([9, 0.1, 9, 9]))
    taken = np.array([0.0, 0, 7, 0])
    ascend(ascent, taken, 1.0, 0.5)
    assert ascent.latest == pytest.approx([0.9, 0.1, -1.8, 0.45]) and not taken.any()
    assert ascent.mean == pytest.approx(ascent.latest / 2)


def test_every_kernel_has_a_twin():
    elsewhere = "approx.test_cliques approx.test_spread_classes clustering.test_kernels"
    for tests in [*elsewhere.split(), "blind.test_merging", "clustering.test_proof"]:
        import_module(f"tests.solvers.{tests}")
    import_module("tests.linked.test_methods")
    found = (walk_packages(room.__path__, f"{room.__name__}.") for room in (solvers, linked))
    modules = (import_module(module.name) for room in found for module in room)
    compiled = {f for m in modules for f in vars(m).values() if isinstance(f, Dispatcher)}
    assert {f for f in compiled if not f.targetoptions.get("forceinline")} == TWINNED


@twin_of(_scan)
@pytest.mark.parametrize("m", [3, 90])
def test_neighbours(m):
    problem = skewed(m, 80, m, 9, 4, np.arange(m) % 3 + 1)
    distance = (problem.codes[:, None] != problem.codes) @ problem.weights
    found = neighbours(problem, pack(problem), 5, problem.groups, 2)
    assert np.array_equal(found.distance, np.sort(distance)[:, 1:6])
    assert np.array_equal(found.distance, np.take_along_axis(distance, found.nearest, 1))
    assert np.array_equal(found.reach, np.sort(np.repeat(distance, problem.sizes, 1))[:, 3])


@pytest.mark.slow
def test_kernels_are_cached_where_neither_install_nor_home_is_writable(tmp_path):
    (tmp_path / "__pycache__").write_text("a file, so that even root cannot make the folder")
    (tmp_path / "doubling.py").write_text(
        "from kanon_pipeline.solvers.kernels.compiling import kernel\n"
        "@kernel\ndef double(x): return 2 * x\n"
        "print(double(21), len(double.stats.cache_hits))"
    )
    env = {"HOME": str(tmp_path / "__pycache__"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "doubling.py"]
    runs = [subprocess.check_output(command, env=env, text=True).split() for _ in range(2)]
    assert runs == [["42", "0"], ["42", "1"]]
