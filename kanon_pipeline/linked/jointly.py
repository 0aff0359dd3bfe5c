"""From each table's encoding to the solvers' linked tables, and from their classes back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from kanon_pipeline.core.errors import DemandError, input_changed, quoted
from kanon_pipeline.core.numeric import Array, count_distinct, rank_rows, run_starts
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding, sensitive_demands, usual_costs
from kanon_pipeline.grouping.group import hasher_of
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.linked.solving import top_down, unions, weak_shapes, whole_records
from kanon_pipeline.linked.solving.tables import (
    NO_ROW,
    WITHHELD,
    Labels,
    LinkedTable,
    combined,
    followed,
)
from kanon_pipeline.planning.costs import Plan, bounds
from kanon_pipeline.planning.narrow import measures_of, no_rows, renumbered
from kanon_pipeline.planning.planner import Table
from kanon_pipeline.policy.linked import in_table, only
from kanon_pipeline.rows.engine import by_row
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.rows.source import Batch
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.constraints.diversity import ByPeople, Distinct, Entropy, Recursive
from kanon_pipeline.solvers.constraints.rules import enforce
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.solvers.strategies.task import APPROX, solve_strata


def decide(
    given: list[Table], links: Mapping[str, Linkage], run: Context, choice: Choice
) -> dict[str, Plan]:
    k, budget = run.policy.k, replace(run.budget(), proves=False)  # `bound_alone` does that
    needed = _needed(links)
    sides = {
        t.name: _Side(t.name, t.context, t.encoding, links[t.name], needed[t.name]) for t in given
    }
    tables = _as_tables(sides)
    demanded = partial(_demanded, {tables[name]: side for name, side in sides.items()})
    in_order = list(tables.values())

    def draw(purpose: str, count: int) -> Array:
        return run.secret.uniform(purpose, np.arange(count))

    with budget.abandoning():
        if run.policy.known_rows == "one":
            labels = top_down.solve(in_order, k, budget)
            labels = unions.top_down(in_order, labels, demanded, k, draw)
        else:
            shaped = weak_shapes.without_weak_ones(in_order, demanded, k, draw)
            shapes = whole_records.solve(shaped, k, budget)
            shapes = unions.whole_records(in_order, shapes, demanded, k, draw)
            labels = whole_records.labels_of(in_order, shapes)
        proven = {name: side.bound(budget) for name, side in sides.items()}
    plans = {}
    for name, side in sides.items():
        with in_table(name):
            solution, vector = side.released(labels[tables[name]])
        by_row = ByPosition.of(side.context.terms, vector, side.links.starts)
        how = choice.solver, choice.reason, budget.cut_short
        plans[name] = Plan(solution, *how, by_row, bound=proven[name])
    return plans


def _needed(links: Mapping[str, Linkage]) -> dict[str, Array]:
    """By table and row. In a series, only those that may be shown now, and what they refer to."""
    needed = {name: its.is_open.copy() for name, its in links.items()}
    for name in reversed(list(links)):
        for other, row in links[name].references:
            needed[other][row[needed[name] & (row != NO_ROW)]] = True
    return needed


@dataclass
class _Side:
    """Our side of one table. A *place* is a row's number in the secret order."""

    name: str
    context: Context
    encoding: Encoding
    links: Linkage
    is_needed: Array

    def __post_init__(self) -> None:
        """A row's place follows from its cells and the secret, and not from the source's order."""
        terms, secret, groups = self.encoding.terms, self.context.secret, self.encoding.groups
        index, hasher = Index(groups.keys), hasher_of(secret)
        names = list(dict.fromkeys([*groups.values, *terms.keep]))

        def step(batch: Batch) -> list[Array]:
            group = index.find(batch.fingerprints(list(groups.values), hasher))
            return [group, secret.words("places", batch.fingerprints(names, hasher))]

        (group, lot), _ = by_row(self.context.source, names, step)
        if len(group) != len(self.links.person) or group.min(initial=0) < 0:
            raise input_changed()
        needed = np.flatnonzero(self.is_needed)
        self.row = needed[np.argsort(lot[needed])]  # by place
        self.place, self.group = np.full(len(group), NO_ROW), group[self.row]
        self.place[self.row] = np.arange(len(self.row))
        self.is_new = self.links.settled[self.row] < 0

    @cached_property
    def first(self) -> Array:
        """One of the groups for each different row of QIs."""
        return run_starts(self.encoding.alike)

    @cached_property
    def blind(self) -> Problem:
        """Of the QIs alone, without sensitive values, people or limits."""
        problem = self.encoding.problem.subset(self.first, self.encoding.qi_sizes)
        return replace(problem.without_sensitive_tags(False), limits=None)

    def as_table(
        self, unit: Fraction, person: Array, references: list[tuple[LinkedTable, Array]]
    ) -> LinkedTable:
        problem, factor = self.blind, self.encoding.unit / unit
        if problem.worth is None:
            problem = replace(problem, weights=problem.weights * int(factor))
        else:
            worth = np.ceil(problem.worth * float(factor)).astype(np.int64)
            usual = usual_costs(worth, problem.sizes)
            problem = replace(problem, worth=worth, weights=usual)
        group = self.encoding.alike[self.group]
        pinned = rank_rows(problem.codes[:, self.encoding.demands.fixed])[0][group]
        measures = measures_of(self.encoding, float(unit)).subset(self.first)
        remembered = self.links.settled[self.row], self.links.rows_to_come, self.links.release
        return LinkedTable(problem, measures, pinned, group, person, references, *remembered)

    def bound(self, budget: Budget) -> float:
        """Of the new rows."""
        encoding, groups = self.encoding, self.encoding.groups
        sizes = np.bincount(self.group[self.is_new], minlength=len(groups.sizes))
        nulls = {n: int(sizes[groups.values[n].is_null()].sum()) for n in encoding.columns}
        alike = np.bincount(encoding.alike, sizes, len(self.first)).astype(np.int64)
        proven = bound_alone(self.blind.subset(np.flatnonzero(alike), alike[alike > 0]), budget)
        every_row = replace(no_rows(encoding), rows=sizes, lower_bound=proven)
        return float(bounds(encoding, every_row, nulls)[0])

    def released(self, label: Array) -> tuple[Solution, Array]:
        """Given a label by place: the solution, and by row of the source its class there."""
        places = np.flatnonzero((label != WITHHELD) & self.is_new)
        vector = np.full(len(self.place), -1, np.int32)
        if not len(places):
            return no_rows(self.encoding), vector
        problem, label = self.encoding.problem, combined(label[places])
        order = np.argsort(label, kind="stable")
        places, label = places[order], label[order]
        share, first = rank_rows(np.column_stack([label, self.group[places]]))
        shares = self.group[places[first]], label[first], np.bincount(share)
        vectors = problem.lift(problem.agreed(shares[0], run_starts(shares[1])))
        if self.encoding.demands.rules:
            vectors = self._within_the_rules(places, label, vectors)
        solution, number = renumbered(self.encoding, Solution(*shares, vectors, 0))
        vector[self.row[places]] = number[label]
        return solution, vector

    def _within_the_rules(self, places: Array, label: Array, vectors: Array) -> Array:
        """More blanks in whole classes, which can only make more rows look alike."""
        demands, person = self.encoding.demands, self.links.person[self.row[places]]
        for stated, rule in zip(self.encoding.terms.rules, demands.rules, strict=True):
            cell = rank_rows(vectors[:, rule.columns[demands.fixed[rule.columns]]])[0][label]
            if count_distinct(cell, person, int(cell.max()) + 1).min() < rule.k:
                raise DemandError(
                    f"`rules` on {quoted(stated.qi)} needs {rule.k:,} people, and too few have "
                    "rows that can be released. Lower it."
                )
        each_row = Solution(
            np.arange(len(places)), label, np.ones(len(places), np.int64), vectors, 0
        )
        rules = [replace(rule, people=person) for rule in demands.rules]
        return enforce(self.encoding.problem, each_row, rules, demands.fixed, demands.brings)


def _as_tables(sides: dict[str, _Side]) -> dict[str | None, LinkedTable]:
    """Where the only table has an `entity`, its people are added under None."""
    unit = _common_unit([side.encoding for side in sides.values() if side.encoding.columns])
    if not any(sides):
        side = only(sides)
        person = side.links.person[side.row]
        people = _without_columns(int(person.max(initial=NO_ROW)) + 1, side.blind.k)
        return {None: people, side.name: side.as_table(unit, person, [(people, person)])}
    tables: dict[str | None, LinkedTable] = {}
    of_people = next(iter(sides.values())).place
    for name, side in sides.items():
        references = [
            (tables[other], followed(sides[other].place, row[side.row]))
            for other, row in side.links.references
        ]
        person = followed(of_people, side.links.person[side.row])
        tables[name] = side.as_table(unit, person, references)
    return tables


def _common_unit(encodings: list[Encoding]) -> Fraction:
    units = [encoding.unit for encoding in encodings]
    if encodings[0].terms.objective == "information":  # bits are rounded anyway
        return max(units)
    scale = math.lcm(*(unit.denominator for unit in units))
    return Fraction(math.gcd(*(int(unit * scale) for unit in units)), scale)


def _without_columns(rows: int, k: int) -> LinkedTable:
    alike = np.zeros(rows, np.int64)
    problem = Problem.of(np.empty((1, 0)), [rows], k)
    return LinkedTable(problem, Measures.none(1), alike, alike, np.arange(rows), [])


def _demanded(sides: dict[LinkedTable, _Side], labels: Labels) -> list[unions.Sensitive]:
    """`closeness` compares a class with the rows that are released, as a reader would."""
    wanted = []
    for table, side in sides.items():
        encoding, is_released = side.encoding, labels[table] != WITHHELD
        if encoding.terms.sensitive and is_released.any():
            used, sizes = np.unique(side.group[is_released], return_counts=True)
            groups = replace(encoding.groups.reordered(used), sizes=sizes)
            at = np.searchsorted(used, side.group).clip(max=len(used) - 1)
            for title, demand in sensitive_demands(groups, encoding.terms).items():
                by_place = replace(demand, tag=demand.tag[at])  # type: ignore[type-var]
                where = f" in {side.name!r}" * bool(side.name)
                wanted.append(unions.Sensitive(title + where, table, by_place))
                if table.references and isinstance(demand, Distinct | Entropy | Recursive):
                    value = np.where(is_released, by_place.tag, -1)
                    by_people = ByPeople.of(table.person, value, demand.fewest_values)
                    wanted.append(
                        unions.Sensitive(f"{title}{where}, counted in people,", table, by_people)
                    )
    return wanted


def bound_alone(problem: Problem, budget: Budget) -> float:
    """A bound on one table's blanks, where a withheld row costs all of its own. It has no join.

    Take any release that keeps either promise, and show its withheld rows with all blanks. Each
    other class has k rows. If that one has fewer, blank spare rows or one small class to fill it:
    under 2k rows. The table is then k-anonymous, so it costs at least what a solver proves of it.
    Ranges and means only add.
    """
    if not problem.m or problem.sizes.sum() < problem.k:
        return 0
    quickly, together = replace(budget, effort="fast", proves=True), problem.sizes * 0
    proven = solve_strata(problem, together, APPROX, quickly, None, map).solution.lower_bound
    return max(0, proven - (2 * problem.k - 1) * int(problem.blanked.max()))
