"""Turn groups and a policy into a problem in integers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import DemandError, InputError, counted, quoted
from kanon_pipeline.core.numeric import Array, count_distinct, rank_rows, side_by_side
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.columns import Cost, Levels, Measure, Plain, columns_of
from kanon_pipeline.grouping.spec import CHANGES, ProblemSpec
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import as_counted
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.diversity import Distinct, Distribution
from kanon_pipeline.solvers.constraints.limits import Limit, Limits
from kanon_pipeline.solvers.constraints.rules import Rule
from kanon_pipeline.solvers.problem import Problem, Solution
from kanon_pipeline.values.labels.hierarchy import Hierarchy

C = TypeVar("C", bound=Plain)
_MOST_WAYS = 4_096
_FINEST = 2**20  # whole units in the dearest column's bit


@dataclass(frozen=True)
class Encoding:
    spec: ProblemSpec
    problem: Problem
    demands: Demands
    unit: Fraction  # what a weight of 1 in the problem costs
    alphabets: dict[str, int]
    alike: Array  # by group, ascending: a number that it shares with those of the same QIs

    @property
    def qi_sizes(self) -> Array:
        """The rows in each group of the QIs alone."""
        return np.bincount(self.alike, self.groups.sizes).astype(np.int64)

    @property
    def terms(self) -> Terms:
        return self.spec.terms

    @property
    def groups(self) -> Groups:
        """In the problem's order."""
        return self.spec.groups

    @property
    def columns(self) -> dict[str, Plain]:
        return self.spec.columns

    def of_kind(self, kind: type[C]) -> list[C]:
        return [column for column in self.columns.values() if isinstance(column, kind)]

    @property
    def has_measures(self) -> bool:
        """Whether classes may differ in their ranges or means alone."""
        return bool(self.of_kind(Measure))

    @cached_property
    def spans(self) -> dict[str, range]:
        """By QI: its columns in the problem."""
        return {name: column.span for name, column in self.columns.items()}

    @property
    def hierarchies(self) -> dict[str, Hierarchy]:
        return {column.name: column.hierarchy for column in self.of_kind(Levels)}

    def inexact(self, solution: Solution) -> dict[str, Array]:
        return {name: column.inexact(solution) for name, column in self.columns.items()}

    def inexact_cells(self, solution: Solution) -> dict[str, int]:
        sizes = solution.class_sizes
        return {name: int(sizes[inexact].sum()) for name, inexact in self.inexact(solution).items()}

    def levels(self, solution: Solution) -> dict[str, Array]:
        return {name: column.level(solution) for name, column in self.columns.items()}

    def costs(self, solution: Solution) -> dict[str, Cost]:
        return {name: column.cost(solution) for name, column in self.columns.items()}


def encode(
    groups: Groups, terms: Terms, secret: Secret, earlier_ends: Mapping[str, pa.Array] | None = None
) -> Encoding:
    spec = _sorted_spec(groups, terms, secret, earlier_ends or {})
    for demand, value in terms.demands.items():
        if demand in CHANGES:
            CHANGES[demand](spec, value)

    qi, sizes = terms.qi or [], spec.groups.sizes
    columns = [codes for column in spec.columns.values() for codes in column.codes()]
    spans = {name: column.span for name, column in spec.columns.items()}
    brings = _hides(spec, spans)
    weights, unit = _weights(spec, spans, groups.rows)
    counts = [(count.tags, count.least) for count in spec.counts]
    alike = np.arange(len(sizes))
    if terms.tags:
        alike = rank_rows(side_by_side([spec.codes[name] for name in qi], len(sizes)))[0]
    codes = _with_parents(columns, spec, spans, brings)
    first_unshown = codes.max(axis=0, initial=0) + 1
    if terms.nulls == "blank" and qi:
        # With a code of its own, a null differs from every other row's cell, and so gets a blank.
        nulls = [np.asarray(spec.groups.values[n].is_null()) for n in qi for _ in spans[n]]
        codes = np.where(np.column_stack(nulls) @ brings, first_unshown + alike[:, None], codes)
    problem = Problem.of(codes, sizes, terms.k, weights, counts)
    if terms.objective == "information" and qi:
        bits = np.hstack([column.bits() for column in spec.columns.values()])
        units = units_per_bit(list(map(terms.weight, qi)), groups.rows)
        worth, unit = as_worth(bits, units), 1 / Fraction(units)
        problem = replace(problem, worth=worth, weights=usual_costs(worth, sizes))

    def spanned(names: list[str]) -> Array:
        return np.array([j for name in qi if name in names for j in spans[name]])

    blanks_of_pinned = [spans[name][-1] for name in spec.terms.never_suppress]
    demands = Demands(
        fixed=brings[:, blanks_of_pinned].sum(axis=1) > 0,
        brings=brings,
        rules=[Rule(spanned(rule.qi), rule.k, spec.people) for rule in spec.terms.rules],
        distributions=list(spec.distributions.values()),
    )
    if spec.floors or (codes >= first_unshown).any():
        limits = Limits(*_limits(spec, problem, spans, demands), problem.weights, first_unshown)
        problem = replace(problem, limits=limits)
    alphabets = {name: len(spec.values[name]) for name in qi}
    return Encoding(spec, problem, demands, unit, alphabets, alike)


def _sorted_spec(
    groups: Groups, terms: Terms, secret: Secret, earlier_ends: Mapping[str, pa.Array]
) -> ProblemSpec:
    """The groups in order of their QIs, so that the input's order decides nothing.

    Solvers break ties by this order, so among groups with the same QIs the secret sets it, and
    never the sensitive values. A larger group is that much likelier to come first.
    """
    codes, values = _coded(groups, terms)
    rank, order = rank_rows(side_by_side([codes[n] for n in terms.qi or []], len(groups.sizes)))
    if terms.tags:
        order = np.lexsort((-np.log(secret.uniform("order", groups.keys)) / groups.sizes, rank))
    groups, codes = groups.reordered(order), {name: codes[name][order] for name in codes}
    columns = columns_of(terms, groups, codes, values, earlier_ends)
    return ProblemSpec(terms, groups, codes, values, columns)


def _coded(groups: Groups, terms: Terms) -> tuple[dict[str, Array], dict[str, pa.Array]]:
    """By column: each group's code, and each code's value."""
    codes, values = {}, {}
    for name, column in groups.values.items():
        counted_as = as_counted(column) if name in terms.tags else column
        codes[name], values[name] = ranked(counted_as, name)
    return codes, values


def sensitive_demands(groups: Groups, terms: Terms) -> dict[str, Distribution]:
    """By title: the demands on sensitive columns, were these groups the whole table."""
    sensitive = replace(groups, values={name: groups.values[name] for name in terms.sensitive})
    spec = ProblemSpec(terms, sensitive, *_coded(sensitive, terms), columns={})
    for demand in terms.demanded("keep"):
        CHANGES[demand](spec, getattr(terms, demand))
    counts = {f"{c.demand}, {c.least} {c.noun},": Distinct(c.tags, c.least) for c in spec.counts}
    return spec.distributions | counts


def _hides(spec: ProblemSpec, spans: dict[str, range]) -> Array:
    """[i, j]: a blank in column i brings one in column j."""
    brings = np.eye(sum(map(len, spans.values())), dtype=bool)
    for span in spans.values():  # a blank at one level hides every finer one
        brings[np.ix_(span, span)] = np.tri(len(span), dtype=bool)
    for child, parents in spec.terms.links.items():
        for parent in parents:
            # Links chain: a blank that takes the parent's exact value blanks the child, and with
            # it whatever a blank child already hides.
            takes_parent = brings[:, spans[parent][0]]
            goes_with_child = brings[spans[child][-1]]
            brings |= np.outer(takes_parent, goes_with_child)
    return brings


def _with_parents(
    columns: list[Array], spec: ProblemSpec, spans: dict[str, range], brings: Array
) -> Array:
    """The matrix of codes, in which a linked column's code stands for its parents' values too.

    A solver blanks a column where the rows of a class differ in it. With `county` coded as the
    pair (state, county), rows that differ in state also differ in county, so both are blanked.
    """
    codes = side_by_side(columns, len(spec.groups.sizes)).astype(np.int32)
    for child in spec.terms.links:
        for j in spans[child]:
            hiding = np.flatnonzero(brings[:, j])
            codes[:, j] = rank_rows(np.column_stack([columns[i] for i in hiding]))[0]
    return codes


def _limits(
    spec: ProblemSpec, problem: Problem, spans: dict[str, range], demands: Demands
) -> tuple[list[Limit], Array]:
    """A limit for each `population`, and the sets of blanks that could bring a class within it."""

    def blanks(qi: list[str], levels: tuple[int, ...]) -> Array:
        is_blank = [j for name, level in zip(qi, levels, strict=True) for j in spans[name][:level]]
        return np.isin(np.arange(problem.m), is_blank)

    limits = []
    for floor in spec.floors:
        columns = np.array([j for name in floor.qi for j in spans[name]])
        first = rank_rows(problem.codes[:, columns])[1]
        allowed = [
            np.where(blanks(floor.qi, levels), -1, problem.codes[first[groups[first]]])[:, columns]
            for levels, groups in floor.allowed.items()
        ]
        limits.append(Limit(columns, np.concatenate(allowed)))
    qi = list(dict.fromkeys(name for floor in spec.floors for name in floor.qi))
    if math.prod(len(spans[name]) + 1 for name in qi) > _MOST_WAYS:
        raise InputError(
            f"The QIs of `population` can be shown in over {_MOST_WAYS:,} ways, which is the "
            "limit. Use fewer of them, or fewer levels."
        )
    every = product(*(range(len(spans[name]) + 1) for name in qi))
    ways = np.array([blanks(qi, levels) for levels in every]) @ demands.brings
    return limits, ways[~(ways @ demands.fixed)]


def _weights(spec: ProblemSpec, spans: dict[str, range], rows: int) -> tuple[list[int], Fraction]:
    """Whole weights in lowest terms, and their unit. A QI's levels share its weight equally."""
    shares: list[Fraction] = []
    for name, span in spans.items():
        shares += [Fraction(str(spec.terms.weight(name))) / len(span)] * len(span)
    scale = math.lcm(*(share.denominator for share in shares))
    unit = Fraction(math.gcd(*(int(share * scale) for share in shares)) or 1, scale)
    weights = [int(share / unit) for share in shares]
    if sum(weights) >= 2**30 or sum(weights) * rows >= 2**53:
        raise InputError("The `weights` are too finely graded to count exactly. Round them.")
    return weights, unit


def require_feasible(encoding: Encoding) -> None:
    """Refuse what even hiding all that may be hidden would not meet."""
    spec, problem, demands = encoding.spec, encoding.problem, encoding.demands
    stratum = rank_rows(problem.codes[:, demands.fixed])[0]
    pinned = f"`never_suppress` keeps {quoted(spec.terms.never_suppress)} visible"

    def require(demand: str, stratum: Array, tag: Array | None, least: int, noun: str) -> None:
        strata = int(stratum.max()) + 1
        have = (
            np.bincount(stratum, problem.sizes)
            if tag is None
            else count_distinct(stratum, tag, strata)
        )
        if (short := have < least).any():
            rows = counted(int(problem.sizes[short[stratum]].sum()), "row")
            why = f"the table has only {int(have[0]):,}. Lower it, or wait for more data"
            if strata > 1:
                why = (
                    f"{pinned}, and there are too few under {counted(int(short.sum()), 'value')} "
                    f"({rows}). Lower it, remove those rows, or allow suppression"
                )
            raise DemandError(f"{demand} needs {least:,} {noun} in each class, but {why}.")

    require_showable(encoding)
    require(f"k={problem.k}", stratum, None, problem.k, "rows")
    for count in spec.counts:
        require(count.demand, stratum, count.tags, count.least, count.noun)
    for stated, rule in zip(spec.terms.rules, demands.rules, strict=True):
        cell = rank_rows(problem.codes[:, rule.columns[demands.fixed[rule.columns]]])[0]
        noun = "rows" if rule.people is None else "people"
        require(f"`rules` on {quoted(stated.qi)}", cell, rule.people, rule.k, noun)
    for title, demand in spec.distributions.items():
        if far := np.count_nonzero(demand.excess(np.arange(len(stratum)), stratum, problem.sizes)):
            why = "even the whole table misses it. Relax it"
            if stratum.max() > 0:
                why = (
                    f"{pinned}, and the rows under {counted(far, 'value')} miss it even taken "
                    "together. Relax it, or allow suppression"
                )
            raise DemandError(f"{title} cannot be met: {why}.")


def require_showable(encoding: Encoding) -> None:
    """Refuse a cell that is never suppressed, and yet may not be shown."""
    spec, problem, demands = encoding.spec, encoding.problem, encoding.demands
    pinned = f"`never_suppress` keeps {quoted(spec.terms.never_suppress)} visible"
    if problem.limits and (problem.codes >= problem.limits.first_unshown)[:, demands.fixed].any():
        raise DemandError(
            f"{pinned}, but it has nulls, which `nulls: blank` makes blanks. Fill them in, or "
            "remove one of the two."
        )
    limits = problem.limits.limits if problem.limits else []
    for floor, limit in zip(spec.floors, limits, strict=True):
        if (bare := ~limit.allows(np.where(demands.fixed, problem.codes, -1))).any():
            raise DemandError(
                f"{floor.demand} cannot be met: {pinned}, and too few people match "
                f"{counted(problem.sizes[bare].sum(), 'row')}. Remove those, or allow suppression."
            )


def units_per_bit(weights: list[float], rows: int) -> float:
    """How many whole units make a bit: as many as let a table's cost be summed exactly."""
    most = sum(weights) * np.log2(rows + 2) * (rows + 1)
    return float(min(_FINEST / max(weights), 2**52 / most))


def as_worth(bits: Array, units: float) -> Array:
    """In whole units, and at most one too many: the solvers need every blank to cost something."""
    return (bits * units).astype(np.int64) + 1


def usual_costs(worth: Array, sizes: Array) -> Array:
    """By column, as a power of two, since columns of one weight are compared together."""
    mean = (worth * sizes[:, None].astype(float)).sum(axis=0) / max(1, sizes.sum())
    return (2 ** np.rint(np.log2(mean + 1))).astype(np.int64)
