"""A planner decides what each row shows. This one has nothing to remember.

The others are `series/series_planner.py` and `linked/linked_planner.py`. The steps of a run use
all three in the same way.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.stages import warnings
from kanon_pipeline.stages.context import Context
from kanon_pipeline.stages.costs import measure
from kanon_pipeline.stages.emitting.assign import assign
from kanon_pipeline.stages.emitting.emit import Placement, Views, resolution_vectors
from kanon_pipeline.stages.encoding.encode import Encoding, encode, require_feasible
from kanon_pipeline.stages.solving.by_person import told_apart
from kanon_pipeline.stages.solving.dispatch import Solving, choose_solver, redrawn
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify import Verdict

SINGLE = Handler(
    "planner",
    "A single release",
    frozenset(
        "missing recode nulls weights never_suppress links bins hierarchies ranges means objective "
        "diversity closeness privacy_models resist_minimality entity rules population "
        "known_rows.one totals blocks".split()
    ),
    "It applies to a series of releases, so set `ledger` too.",
)


class TablePlanner(Protocol):
    @property
    def context(self) -> Context: ...

    def encode(self, groups: Groups) -> Encoding: ...

    def choose(self, encoding: Encoding) -> Choice: ...

    def solve(self, encoding: Encoding, choice: Choice) -> tuple[Solution, Metrics]: ...

    def place(self, encoding: Encoding, solution: Solution) -> Placement: ...

    def check(self, encoding: Encoding, written: Written) -> Verdict:
        """What it promises beyond a single release."""


class Planner(Protocol):
    """Whatever is by table has the name "" where a release has only one."""

    @property
    def handler(self) -> Handler:
        """The options that it keeps."""

    @property
    def tables(self) -> Mapping[str, TablePlanner]: ...

    def take_turn(self, until: ExitStack) -> None:
        """Keep other runs away from what it remembers, until that stack is closed."""

    def solve_together(self, encodings: Mapping[str, Encoding]) -> None:
        """Decide what cannot be decided for one table at a time."""

    def totals(self, metrics: Mapping[str, Metrics]) -> Metrics: ...

    def commit(self, metrics: Metrics) -> None:
        """Remember a verified release. Nobody can read it before this returns."""

    def save(self, workspace: Location) -> None:
        """Leave what the next stage needs, which may run in another process."""

    def load(self, workspace: Location) -> None: ...


class OneTable:
    """For a planner that is also that of its only table."""

    @property
    def tables(self) -> Mapping[str, TablePlanner]:
        return {"": cast(TablePlanner, self)}

    def solve_together(self, encodings: Mapping[str, Encoding]) -> None:
        """Its `solve` does it all."""

    def totals(self, metrics: Mapping[str, Metrics]) -> Metrics:
        return metrics[""]


@dataclass
class SinglePlanner(OneTable):
    """For a release that stands alone: every row is released, and solved afresh."""

    context: Context
    handler = SINGLE

    def encode(self, groups: Groups) -> Encoding:
        with self.context.timed("group"):
            encoding = encode(groups, self.context.terms, self.context.secret)
            if groups.rows:
                require_feasible(encoding)
            return encoding

    def choose(self, encoding: Encoding) -> Choice:
        return choose_solver(self.context, encoding.problem)

    def solve(self, encoding: Encoding, choice: Choice) -> tuple[Solution, Metrics]:
        context, budget = self.context, self.context.budget()
        with context.timed("solve"):
            everyone = np.arange(encoding.problem.groups)
            outcome = Solving(context, choice, budget).run(encoding, everyone, encoding.problem)
            solution = redrawn(encoding, outcome.solution, context.secret)
        if (person := encoding.spec.people) is not None:
            exposed = told_apart(
                person[solution.group], solution.vector, context.terms.k, solution.rows
            )
            context.warn(warnings.on_people(exposed, context.terms))
        return solution, measure(context, encoding, outcome, choice.reason, budget.cut_short)

    def place(self, encoding: Encoding, solution: Solution) -> Placement:
        context = self.context
        with context.timed("emit"):
            classes = assign(context.source, encoding, solution, context.secret, context.engine)
            views = Views.of(encoding, solution)
            vectors = resolution_vectors(context.source, encoding, views, context.kept)
            return Placement(context.source, classes, context.kept, vectors)

    def check(self, encoding: Encoding, written: Written) -> Verdict:
        return Verdict([])

    def _nothing(self, *given: object, **named: object) -> None:
        """With no memory, there is nothing to lock, to record or to hand on."""

    take_turn = commit = save = load = _nothing
