"""Turn groups and a policy into a problem in integers. Each demand is a change to the problem."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kanon_pipeline.errors import DemandError, InputError, counted, quoted
from kanon_pipeline.policy import Terms
from kanon_pipeline.solvers.closeness import Closeness
from kanon_pipeline.solvers.demands import Demands
from kanon_pipeline.solvers.problem import Array, Problem, Solution, count_distinct, rank_rows
from kanon_pipeline.solvers.rules import Rule
from kanon_pipeline.tables.arrays import is_ordered
from kanon_pipeline.tables.group import Groups, ranked
from kanon_pipeline.tables.ladder import Ladder, ladders


@dataclass(frozen=True)
class Encoding:
    """A QI takes one column of the problem for each of its levels, finest first."""

    terms: Terms
    groups: Groups  # in the problem's order
    problem: Problem
    demands: Demands
    ladders: dict[str, Ladder]
    spans: dict[str, range]  # by QI: its columns in the problem
    unit: Fraction  # what a weight of 1 in the problem costs
    alphabets: dict[str, int]
    qi_sizes: Array  # rows in each group of the QIs alone

    def levels(self, solution: Solution) -> dict[str, Array]:
        """By QI, the level that each class shows. One past its coarsest level is a blank."""
        starred = solution.vectors < 0
        return {name: starred[:, span].sum(axis=1) for name, span in self.spans.items()}


def encode(groups: Groups, terms: Terms) -> Encoding:
    qi = terms.qi or []
    coded = {name: ranked(values, name) for name, values in groups.values.items()}
    order = rank_rows(np.column_stack([code for code, _ in coded.values()]))[1]
    groups, code = groups.reordered(order), {name: coded[name][0][order] for name in coded}
    coarser = ladders(terms, groups)

    columns: list[Array] = []
    spans = {}
    for name in qi:
        own = [code[name]]
        if ladder := coarser.get(name):
            own = [ranked(level, name)[0][code[name]] for level in ladder.levels]
        spans[name] = range(len(columns), len(columns) + len(own))
        columns += own
    hides = _hides(terms, spans)
    # Code a column together with those that hide it: rows then agree on it only where on them.
    linked = [spans[name] for name in terms.links]
    together = {j: np.flatnonzero(hides[:, j]) for span in linked for j in span}
    codes = np.column_stack(columns)
    for j, others in together.items():
        codes[:, j] = rank_rows(np.column_stack([columns[i] for i in others]))[0]

    def tags(name: str) -> Array:
        return np.where(np.asarray(groups.values[name].is_null()), -1, code[name])

    people = None if terms.entity is None else tags(terms.entity)
    counts = [(tags(name), least) for name, least in terms.diversity.items()]
    weights, unit = _weights(terms, spans, groups.rows)
    problem = Problem.of(
        codes,
        groups.sizes,
        terms.k,
        weights,
        counts + ([] if people is None else [(people, terms.k)]),
    )
    demands = Demands(
        fixed=hides[:, [spans[name][-1] for name in terms.never_suppress]].sum(axis=1) > 0,
        hides=hides,
        rules=[
            Rule(
                np.array([j for name in qi if name in rule.qi for j in spans[name]]), rule.k, people
            )
            for rule in terms.rules
        ],
        closeness=[
            Closeness.of(code[name], groups.sizes, limit, is_ordered(coded[name][1]))
            for name, limit in terms.closeness.items()
        ],
    )
    qi_sizes = groups.sizes
    if terms.tags:
        qi_sizes = np.bincount(rank_rows(np.column_stack([code[n] for n in qi]))[0], groups.sizes)
    alphabets = {name: len(coded[name][1]) for name in qi}
    return Encoding(terms, groups, problem, demands, coarser, spans, unit, alphabets, qi_sizes)


def _hides(terms: Terms, spans: dict[str, range]) -> Array:
    """[i, j]: a star in column i brings one in column j."""
    hides = np.eye(sum(map(len, spans.values())), dtype=bool)
    for span in spans.values():
        hides[np.ix_(span, span)] = np.tri(len(span), dtype=bool)
    for child, parents in terms.links.items():
        for parent in parents:  # all that hides the parent now hides all that the child does
            hides |= np.outer(hides[:, spans[parent][0]], hides[spans[child][-1]])
    return hides


def _weights(terms: Terms, spans: dict[str, range], rows: int) -> tuple[list[int], Fraction]:
    """Whole weights in lowest terms, and their unit. A QI's levels share its weight equally."""
    shares = [
        Fraction(str(terms.weight(name))) / len(span) for name, span in spans.items() for _ in span
    ]
    scale = math.lcm(*(share.denominator for share in shares))
    unit = Fraction(math.gcd(*(int(share * scale) for share in shares)), scale)
    weights = [int(share / unit) for share in shares]
    if sum(weights) >= 2**30 or sum(weights) * rows >= 2**53:
        raise InputError("The `weights` are too finely graded to count exactly. Round them.")
    return weights, unit


def require_feasible(encoding: Encoding) -> None:
    """Refuse what even hiding all that may be hidden would not meet."""
    terms, problem, demands = encoding.terms, encoding.problem, encoding.demands
    part = rank_rows(problem.codes[:, demands.fixed])[0]
    pinned = f"`never_suppress` keeps {quoted(terms.never_suppress)} visible"

    def require(demand: str, part: Array, tag: Array | None, least: int, noun: str) -> None:
        parts = int(part.max()) + 1
        have = np.bincount(part, problem.sizes) if tag is None else count_distinct(part, tag, parts)
        if (short := have < least).any():
            rows = counted(int(problem.sizes[short[part]].sum()), "row")
            why = f"the table has only {int(have[0]):,}. Lower it, or wait for more data"
            if parts > 1:
                why = (
                    f"{pinned}, and there are too few under {counted(int(short.sum()), 'value')} "
                    f"({rows}). Lower it, remove those rows, or allow suppression"
                )
            raise DemandError(f"{demand} needs {least:,} {noun} in each class, but {why}.")

    require(f"k={terms.k}", part, None, terms.k, "rows")
    for name, tag, least in zip(terms.diversity, problem.tags, problem.distinct, strict=False):
        require("`diversity`", part, tag, least, f"different values of {name!r}")
    if terms.entity is not None:
        require(f"`entity` ({terms.entity!r})", part, problem.tags[-1], terms.k, "people")
    for stated, rule in zip(terms.rules, demands.rules, strict=True):
        cell = rank_rows(problem.codes[:, rule.columns[demands.fixed[rule.columns]]])[0]
        noun = "rows" if rule.people is None else "people"
        require(f"`rules` on {quoted(stated.qi)}", cell, rule.people, rule.k, noun)
    for name, closeness in zip(terms.closeness, demands.closeness, strict=True):
        if far := np.count_nonzero(closeness.excess(np.arange(len(part)), part, problem.sizes)):
            raise DemandError(
                f"`closeness` of {name!r} cannot be met: {pinned}, and the rows under "
                f"{counted(far, 'value')} are too far from the whole table even taken together. "
                "Raise the limit, or allow suppression."
            )
