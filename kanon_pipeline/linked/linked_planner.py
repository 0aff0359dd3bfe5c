"""The planner of linked tables, and of one table under `known_rows: all`.

`docs/guides/linked.md` has the two promises, and `solvers/linked/` the methods.
"""

import io
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import cast

import numpy as np

from kanon_pipeline.core.errors import DemandError, InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Hazard
from kanon_pipeline.linked import summing, withheld_rows
from kanon_pipeline.linked.jointly import Decided, decide
from kanon_pipeline.linked.one_table import links_by_entity
from kanon_pipeline.linked.references import Linkage, Links, rows_in
from kanon_pipeline.policy import linked
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.sources.extract import Extract, in_table
from kanon_pipeline.stages.context import Context
from kanon_pipeline.stages.emitting.by_position import ByPosition, without_withheld
from kanon_pipeline.stages.emitting.emit import Placement, Views, resolution_vectors
from kanon_pipeline.stages.encoding.encode import (
    Encoding,
    encode,
    require_feasible,
    require_showable,
)
from kanon_pipeline.stages.planner import SINGLE
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify import Verdict

LINKED = Handler(
    "planner",
    "A release of linked rows",
    SINGLE.handles - {"blocks"} | {"tables", "known_rows", "max_withheld"},
    "It applies to a series of releases, which cannot have `tables` or `known_rows: all` yet.",
    {"blocks": "It solves all of a person's rows together, so remove `blocks`."},
)
_CHOICE = Choice("approx", "Only approx can solve a person's rows together.")
_CLASSES = "classes.npz"


@dataclass
class LinkedPlanner:
    context: Context
    handler = LINKED
    vectors: dict[str, Array] = field(default_factory=dict)  # by table and row: its class, or -1
    decided: Decided = field(init=False)

    @cached_property
    def tables(self) -> dict[str, "_TablePlanner"]:
        context, policy = self.context, self.context.policy
        if policy.solver not in ("auto", "approx"):
            other_cure = ", or set `known_rows: one`" * (not policy.tables)
            raise InputError(
                f"The {policy.solver} solver cannot solve linked rows. Use approx{other_cure}."
            )
        if not policy.tables:
            linkage = links_by_entity(context)
            context.flag(withheld_rows.of_nobody(linkage, policy))
            return {"": _TablePlanner(self, "", context, linkage, is_top=True)}
        extract = cast(Extract, context.stored)
        links, tables = Links(extract.tables, policy, context.secret), dict[str, _TablePlanner]()
        for name, linkage in links.tables.items():
            with in_table(name):
                its_context = _TableContext.of(context, name, links, tables)
                its_context.flag(withheld_rows.of_nobody(linkage, policy))
                tables[name] = _TablePlanner(self, name, its_context, linkage, is_top=not tables)
                its_context.terms  # noqa: B018  a wrong name is refused before any table is read
        with_qi = [name for name in tables if tables[name].context.terms.qi]
        if not with_qi:
            raise InputError("No table has a quasi-identifier. Name at least one in `qi`.")
        linked.require_each_refers_to_people(policy, with_qi)
        return tables

    def solve_together(self, encodings: Mapping[str, Encoding]) -> None:
        tables = {n: (t.context, encodings[n], t.linkage) for n, t in self.tables.items()}
        with self.context.timed("solve"), self.context.engine.progress("Solving", None):
            self.decided = decide(tables, self.context)
        self.vectors = self.decided.vectors

    def totals(self, metrics: Mapping[str, Metrics]) -> Metrics:
        linkages = {name: table.linkage for name, table in self.tables.items()}
        found = summing.of_all(metrics, self.decided, linkages, self.context.policy)
        for name, table in self.tables.items():
            nobodys = table.linkage.nobodys
            table.context.flag(withheld_rows.for_good(metrics[name], nobodys, self.context.policy))
        return found

    def save(self, workspace: Location) -> None:
        if self.vectors:
            np.savez(saved := io.BytesIO(), *self.vectors.values())
            (workspace / _CLASSES).write(saved.getvalue())

    def load(self, workspace: Location) -> None:
        if (workspace / _CLASSES).kind():
            saved = np.load(io.BytesIO((workspace / _CLASSES).read()))
            self.vectors = dict(zip(self.tables, saved.values(), strict=True))

    def take_turn(self, until: ExitStack) -> None:
        """It remembers nothing from run to run."""

    def commit(self, metrics: Metrics) -> None:
        """It remembers nothing from run to run."""


@dataclass
class _TablePlanner:
    planner: LinkedPlanner
    name: str
    context: Context
    linkage: Linkage
    is_top: bool

    def encode(self, groups: Groups) -> Encoding:
        """Too few people stop the run. Too few rows in a table below are only withheld."""
        context, terms = self.context, self.context.terms
        with context.timed("group"):
            encoding = encode(groups, terms, context.secret)
        if self.is_top and 0 < groups.rows < terms.k:
            raise DemandError(
                f"k={terms.k} needs {terms.k:,} people, but the table has only {groups.rows:,}. "
                "Lower it, or wait for more data."
            )
        if groups.rows:
            (require_feasible if self.is_top else require_showable)(encoding)
        return encoding

    def choose(self, encoding: Encoding) -> Choice:
        return _CHOICE

    def solve(self, encoding: Encoding, choice: Choice) -> tuple[Solution, Metrics]:
        decided, promise = self.planner.decided, self.planner.context.policy.known_rows or ""
        metrics = summing.of_table(self.name, self.context, encoding, decided, choice, promise)
        return decided.solutions[self.name], metrics

    def place(self, encoding: Encoding, solution: Solution) -> Placement:
        context, terms = self.context, self.context.terms
        any_column = [*(terms.qi or []), *terms.keep][:1]
        classes = ByPosition(any_column, self.planner.vectors[self.name], self.linkage.starts)
        with context.timed("emit"):
            rows, classes, kept = without_withheld(context, classes)
            vectors = resolution_vectors(rows, encoding, Views.of(encoding, solution), kept)
            return Placement(rows, classes, kept, vectors)

    def check(self, encoding: Encoding, written: Written) -> Verdict:
        """The promise is checked on all the tables together."""
        return Verdict([])


class _TableContext(Context):
    """It reads its keys as numbers, and gives its warnings and hazards to the whole run."""

    _run: Context
    _name: str
    _links: Links
    _above: list[tuple[Context, Array]]

    @classmethod
    def of(
        cls, run: Context, name: str, links: Links, earlier: Mapping[str, _TablePlanner]
    ) -> "_TableContext":
        extract = cast(Extract, run.stored)
        policy, keys = linked.of_table(run.policy, name), run.policy.tables[name].keys
        table = cls(lambda: extract.tables[name], policy, run.secret, run.engine, keys=keys)
        table._run, table._name, table._links = run, name, links
        table._above = [(earlier[other].context, row) for other, row in links.above(name)]
        return table

    @cached_property
    def source(self) -> Source:
        return self._links.declared(self._name, self.policy, self.engine)

    @cached_property
    def inspected(self) -> Inspected:
        starts = self._links.tables[self._name].starts
        return Inspected(
            self._links.raw(self._name, self.policy),
            self.source,
            self.policy,
            self.terms,
            self.engine,
            knows_all_rows=self._run.policy.known_rows == "all",
            name=self._name,
            keys=self.keys,
            above=[(other.inspected, partial(rows_in, row, starts)) for other, row in self._above],
        )

    def flag(self, hazards: Iterable[Hazard]) -> None:
        self._run.flag(hazard.in_table(self._name) for hazard in hazards)

    def warn(self, warnings: Iterable[str]) -> None:
        self._run.warn(f"In the table {self._name!r}: {warning}" for warning in warnings)

    def timed(self, stage: str) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._run.timed(stage)
