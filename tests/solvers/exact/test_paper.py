"""The paper's figure, its graph G(R, S') and its two reductions."""

from itertools import combinations, count

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline import anonymize
from kanon_pipeline.solvers.exact import fpt
from kanon_pipeline.solvers.exact.matching import assign
from kanon_pipeline.solvers.exact.patterns import closed_patterns
from tests.solvers.cases import problem_of, small_tables, solve
from tests.solvers.exact.literal import BLANK, literal_cost

FIGURE = ["aaa"] * 4 + ["aba", "bbb", "bbc"]


def test_the_figure_costs_4_by_fpt():
    metrics = anonymize(pa.table(list(zip(*FIGURE, strict=True)), list("xyz")), k=2).metrics
    assert (metrics.suppressed_cells, metrics.solver, metrics.optimal) == (4, "fpt", True)


def test_the_figure_costs_4_in_the_literal_graph():
    rows = [tuple(map(ord, row)) for row in FIGURE]
    a, b = ord("a"), ord("b")
    assert literal_cost(rows, [(a, a, a), (a, BLANK, a), (b, b, BLANK)], 2) == 4


@pytest.mark.parametrize("solver", ["fpt", "milp", "approx"])
def test_a_group_of_k_rows_may_have_to_give_way(solver):
    assert solve(problem_of(["aa"] * 3 + ["ab"], 3), solver).cost == 4


@given(small_tables(), st.data())
def test_the_flow_on_groups_equals_the_literal_matching(case, data):
    problem = problem_of(*case[:2])
    patterns = closed_patterns(problem, 10**6)
    patterns = [
        patterns[v]
        for v in sorted(
            data.draw(st.sets(st.sampled_from(range(len(patterns))), min_size=1, max_size=3))
        )
    ]
    members = [problem.codes[pattern.groups] for pattern in patterns]
    vectors = [tuple(np.where((rows == rows[0]).all(axis=0), rows[0], BLANK)) for rows in members]
    matches = np.array([np.isin(range(problem.groups), pattern.groups) for pattern in patterns])
    flow = None
    if matches.any(axis=0).all():
        flow = assign(problem, patterns, range(len(patterns)), matches.argmax(axis=0))
    cost = None if flow is None else sum(patterns[v].cost * rows for (_, v), rows in flow.items())
    rows = [tuple(row) for row in np.repeat(problem.codes, problem.sizes, axis=0)]
    assert cost == literal_cost(rows, vectors, problem.k)


def test_the_work_of_fpt_does_not_depend_on_the_rows(monkeypatch):
    calls = []
    monkeypatch.setattr(fpt, "assign", lambda *given: calls.append(1) or assign(*given))
    problem, matchings = problem_of(FIGURE, 2), []
    for rows in (10, 10**12):
        problem.sizes[0] = rows
        assert solve(problem, "fpt").cost == 4
        matchings.append(len(calls))
    assert matchings[1] == 2 * matchings[0] > 0


def vertex_cover_table(graph):
    rows, fresh = [(f"w{i}",) * 3 for i in range(3)], count()
    docks = {v: [f"s{v}.{h}" for h in range(3)] for v in graph}
    for v in graph:
        for dock in docks[v]:
            rows += [(dock, f"s{v}", dock)] * 2 + [(f"s{v}", f"s{v}", dock)]
    for u, v in graph.edges:
        x, y, edge = docks[u].pop(), docks[v].pop(), f"e{u}.{v}"
        rows += [(x, edge, x), (x, edge, y), (x, edge, y), (y, edge, y)]
        rows += [(f"t{i}", edge, f"t{i}") for i in (next(fresh), next(fresh), next(fresh))]
    return rows


@pytest.mark.parametrize(
    "graph, cover, cost",
    [
        (nx.complete_graph(4), 3, 108),
        (nx.petersen_graph(), 6, 252),
        (nx.dodecahedral_graph(), 12, 495),
    ],
)
def test_the_reduction_from_vertex_cover(graph, cover, cost):
    solution = solve(problem_of(vertex_cover_table(graph), 3), "auto")
    assert solution.optimal
    assert solution.cost == cost == 6 * len(graph) + 3 * cover + 11 * len(graph.edges) + 9


@pytest.mark.parametrize("solver", ["fpt", "milp"])
@pytest.mark.parametrize("graph, cost", [(nx.complete_graph(4), 162), (nx.cycle_graph(5), 180)])
def test_the_reduction_from_clique(graph, cost, solver):
    h = 3
    k = 2 * h * h
    rows = [(0,) * (2 * h + len(graph))] * (k - len(list(combinations(range(h), 2))))
    for symbol, edge in enumerate(graph.edges, 1):
        rows += [(symbol,) * (2 * h) + tuple(int(v in edge) for v in graph)] * (k + 1)
    solution = solve(problem_of(rows, k), solver)
    assert (solution.cost, solution.optimal) == (cost, True)
