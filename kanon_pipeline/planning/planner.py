"""The planner decides what each row shows.

A release varies in two ways that have nothing to do with each other. Its `Shape` is one flat table,
or linked tables. Its `Memory` is none, or the ledger of a series. The memory settles the rows that
earlier releases have shown, and the shape forms classes of the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.emitting.assign import assign
from kanon_pipeline.emitting.by_position import without_withheld
from kanon_pipeline.emitting.emit import Placement, RowClasses, Views, resolution_vectors
from kanon_pipeline.emitting.shown_labels import annex_of
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding, encode
from kanon_pipeline.grouping.kept import Kept
from kanon_pipeline.planning.costs import Plan, measure
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.release.annex import Annex
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.solvers.constraints.demands import Demands, OpenClasses
from kanon_pipeline.solvers.problem import Problem, Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Place
from kanon_pipeline.verify import Verdict
from kanon_pipeline.verify.origin import Claim


class Fresh(NamedTuple):
    """The rows of one table that have yet to be put in classes."""

    groups: Array  # of the table's encoding
    problem: Problem  # with a group for each of those
    choice: Choice | None = None  # the solver, where the memory leaves no choice
    open_classes: OpenClasses | None = None  # earlier classes that they may join
    regroup: Callable[[Solution], Solution] | None = None  # into classes that last longer
    demands: Demands | None = None  # of the whole table, in place of its encoding's


class Overtaken(Exception):
    """Another run has changed what is remembered, since this job's first stage. It says what."""


class AlreadyMade(Exception):
    """This run is for an earlier date, and the release that it made then still stands."""

    def __init__(self, metrics: Metrics) -> None:
        self.metrics = metrics


@dataclass
class Shape(ABC):
    context: Context
    handler: ClassVar[Handler]  # the options that it keeps

    @property
    def contexts(self) -> Mapping[str, Context]:
        """By table."""
        return {self.context.name: self.context}

    @abstractmethod
    def require(self, name: str, encoding: Encoding) -> None:
        """Refuse a table that cannot meet its demands."""

    @abstractmethod
    def choose(self, table: "Table") -> Choice: ...

    @abstractmethod
    def form(self, tables: list["Table"], choice: Choice) -> dict[str, Plan]:
        """Classes for each table's `fresh` rows."""

    @abstractmethod
    def summed(self, tables: list["Table"], metrics: Mapping[str, Metrics]) -> Metrics:
        """The release's metrics, given those of each table."""

    def with_answers(self, metrics: Metrics, by_table: dict[str, Metrics]) -> Metrics:
        """The same, once each table has its fidelity."""
        return metrics.with_tables(by_table)

    def check(self, draft: WrittenTables) -> Verdict:
        """What it promises of the tables together."""
        return Verdict([])


class Memory:
    """This one remembers nothing: every row is fresh, and no other run is kept out."""

    lets_rows_wait = False  # if they cannot meet a demand today

    def handler(self, shape: Shape) -> Handler:
        return shape.handler

    @property
    def stamp(self) -> object:
        """What must stay the same from one stage of a run to the next."""
        return None

    def check_place(self, source: Place | None) -> None:
        """Refuse to be kept where the input is."""

    def take_turn(self, until: ExitStack) -> None:
        """Keep other runs away from what it remembers, until that stack is closed."""

    def encode(self, context: Context, groups: Groups) -> Encoding:
        with context.timed("group"):
            return encode(groups, context.terms, context.secret)

    def settle(self, encoding: Encoding) -> Fresh:
        return Fresh(np.arange(encoding.problem.groups), encoding.problem)

    def joined(self, tables: list["Table"], formed: Mapping[str, Plan]) -> Mapping[str, Plan]:
        """Each table's plan for all rows, given that for the fresh ones."""
        return formed

    def noted(self, tables: list["Table"], metrics: Metrics) -> Metrics:
        """With figures of its own."""
        return metrics

    def placed(self, table: "Table", rows: Source, classes: RowClasses, kept: Kept) -> Placement:
        """With any rows that only it has."""
        vectors = resolution_vectors(rows, table.encoding, table.views, kept)
        return Placement(rows, classes, kept, vectors)

    def check(self, tables: list["Table"], draft: WrittenTables) -> Verdict:
        """What it promises beyond a single release."""
        return Verdict([])

    def record(self, metrics: Metrics) -> None:
        """Remember a verified release. Nobody can read it before this returns."""

    def save(self, workspace: Location) -> None:
        """Leave what the next stage needs, which may run in another process."""

    def load(self, workspace: Location) -> None:
        """Take up what `save` left."""


@dataclass
class Planner:
    shape: Shape
    memory: Memory

    @cached_property
    def tables(self) -> list["Table"]:
        return [Table(self, name, context) for name, context in self.shape.contexts.items()]

    def choose(self, table: "Table") -> Choice:
        return table.fresh.choice or self.shape.choose(table)

    def solve(self, choice: Choice) -> Metrics:
        """Give each table its plan."""
        tables, metrics = self.tables, {}
        plans = self.memory.joined(tables, self.shape.form(tables, choice))
        for table in tables:
            table.plan = plans[table.name]
            metrics[table.name] = measure(table.context, table.encoding, table.plan)
        return self.memory.noted(tables, self.shape.summed(tables, metrics))


class Table:
    """One table of a run, and what follows from its groups and its plan."""

    # Each is set by a step.
    groups: Groups
    plan: Plan

    def __init__(self, planner: Planner, name: str, context: Context) -> None:
        self._shape, self._memory = planner.shape, planner.memory
        self.name, self.context = name, context

    @cached_property
    def encoding(self) -> Encoding:
        encoding = self._memory.encode(self.context, self.groups)
        self.groups = encoding.groups  # the same in another order, so one copy is enough
        if self.groups.rows and not self._memory.lets_rows_wait:
            self._shape.require(self.name, encoding)
        return encoding

    @cached_property
    def fresh(self) -> Fresh:
        return self._memory.settle(self.encoding)

    @property
    def views(self) -> Views:
        return Views.of(self.encoding, self.plan.solution)

    @cached_property
    def placement(self) -> Placement:
        context, encoding, plan = self.context, self.encoding, self.plan
        with context.timed("emit"):
            if plan.by_row is not None:
                return self._memory.placed(self, *without_withheld(context, plan.by_row))
            classes = assign(
                context.source, encoding, plan.solution, context.secret, context.engine
            )
            return self._memory.placed(self, context.source, classes, context.kept)

    @property
    def claim(self) -> Claim:
        classes = self.placement.classes
        return Claim(classes, classes.names, self.encoding.hierarchies, self.context.source)

    @cached_property
    def annex(self) -> Annex:
        return annex_of(self.placement, self.encoding, self.context)
