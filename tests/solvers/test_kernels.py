"""The compiled kernels, each beside a plain twin."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.flow import COST, new_flow
from kanon_pipeline.solvers.approx.mining import mine
from kanon_pipeline.solvers.approx.moves import open_all
from kanon_pipeline.solvers.approx.prices import reduced_costs
from kanon_pipeline.solvers.neighbours import neighbours
from kanon_pipeline.solvers.packing import pack
from kanon_pipeline.solvers.patterns import closed_patterns
from tests.solvers.cases import problem_of, skewed, small_tables


def reduced_cost(problem, groups, cost, price):
    """Take every row that pays, and fill up to k with the next cheapest."""
    rows = np.sort(np.repeat(cost - price[groups], problem.sizes[groups]))
    return rows[: max(problem.k, (rows < 0).sum())].sum()


def prices(problem, seed):
    return np.random.default_rng(seed).uniform(-1, problem.weights.sum(), problem.groups)


@given(small_tables())
def test_mining_lists_the_closed_patterns(case):
    problem = problem_of(*case)
    found = mine(problem, pack(problem), np.full(problem.groups, 99.0)).candidates
    members = np.split(found.member, found.start[1:-1])
    assert sorted((c, sorted(m)) for c, m in zip(found.cost, members, strict=True)) == sorted(
        (pattern.cost, sorted(pattern.groups)) for pattern in closed_patterns(problem, 10**6)
    )


@given(small_tables(), st.integers(0, 99))
def test_the_priced_bound_counts_every_pattern_whatever_is_kept(case, seed):
    problem = problem_of(*case)
    price = prices(problem, seed)
    gains = [
        reduced_cost(problem, p.groups, p.cost, price) for p in closed_patterns(problem, 10**6)
    ]
    expected = price @ problem.sizes + sum(gain for gain in gains if gain < 0)
    assert mine(problem, pack(problem), price, room=1).bound == pytest.approx(expected)


@given(small_tables(), st.integers(0, 99))
def test_reduced_costs(case, seed):
    problem = problem_of(*case)
    price = prices(problem, seed)
    found = mine(problem, pack(problem), np.full(problem.groups, 99.0)).candidates
    members = np.split(found.member, found.start[1:-1])
    expected = [
        reduced_cost(problem, m, c, price) for m, c in zip(members, found.cost, strict=True)
    ]
    assert reduced_costs(problem, found, price) == pytest.approx(expected)


@given(small_tables())
def test_the_flow_keeps_its_books_as_vectors_open(case):
    problem = problem_of(*case)
    price = np.full(problem.groups, 99.0)
    found = mine(problem, pack(problem), price).candidates
    found = Candidates.union([found, Candidates.all_stars(problem)])
    flow, vectors = new_flow(problem, found, price), np.arange(len(found.cost) - 1)
    open_all(flow, vectors, opened := np.zeros(len(vectors), bool), 1000)
    assert np.array_equal(np.bincount(flow.member, flow.x), problem.sizes)
    assert np.array_equal(np.bincount(flow.vector, flow.x), flow.load)
    assert flow.counters[COST] == flow.load @ found.cost
    assert np.array_equal(flow.load[:-1] >= problem.k, opened)


@pytest.mark.parametrize("m", [3, 90])
def test_neighbours(m):
    problem = skewed(m, 80, m, 9, 4, np.arange(m) % 3 + 1)
    distance = (problem.codes[:, None] != problem.codes) @ problem.weights
    found = neighbours(problem, pack(problem), 5, problem.groups, 2)
    assert np.array_equal(found.distance, np.sort(distance)[:, 1:6])
    assert np.array_equal(found.distance, np.take_along_axis(distance, found.nearest, 1))
    assert np.array_equal(found.reach, np.sort(np.repeat(distance, problem.sizes, 1))[:, 3])


def test_kernels_are_cached_where_neither_install_nor_home_is_writable(tmp_path):
    (tmp_path / "__pycache__").write_text("a file, so that even root cannot make the folder")
    (tmp_path / "doubling.py").write_text(
        "from kanon_pipeline.solvers.kernel import kernel\n"
        "@kernel\ndef double(x): return 2 * x\n"
        "print(double(21), len(double.stats.cache_hits))"
    )
    env = {"HOME": str(tmp_path / "__pycache__"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "doubling.py"]
    runs = [subprocess.check_output(command, env=env, text=True).split() for _ in range(2)]
    assert runs == [["42", "0"], ["42", "1"]]
