"""Each stage of a run. `pipeline.py` puts them in order; Airflow can give each its own task."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import pyarrow as pa

from kanon_pipeline.errors import KanonError, input_changed, quoted
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import resolve
from kanon_pipeline.release import folder
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.secret import NOT_KEPT, Secret
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.solve import Demands, solve
from kanon_pipeline.sources.location import Location
from kanon_pipeline.stages import advice
from kanon_pipeline.stages.assign import assign
from kanon_pipeline.stages.deal import deal
from kanon_pipeline.stages.emit import RowClasses, Sink, emit_rows, resolution_vectors
from kanon_pipeline.stages.encode import Encoding, encode, require_feasible
from kanon_pipeline.stages.group import group, settle_types
from kanon_pipeline.stages.kept import Kept, inspect_kept
from kanon_pipeline.stages.measure import measure
from kanon_pipeline.verify import Verdict, verify_release
from kanon_pipeline.verify.origin import Claim

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class Run:
    source: Source
    policy: Policy
    secret: Secret
    engine: Engine
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def terms(self) -> Terms:
        return resolve(self.policy, self.source.names, self.source.index)

    @cached_property
    def kept(self) -> Kept:
        return inspect_kept(self.source, self.terms, self.engine)

    def warn(self, warnings: Iterable[str]) -> None:
        """Log them now, and put them in the metrics."""
        for warning in warnings:
            if warning not in self.warnings:
                log.warning("%s", warning)
                self.warnings.append(warning)

    def group(self) -> Groups:
        with self.stage("load"):
            settle_types(self.source, self.terms)
        with self.stage("group"):
            if self.source.skipped:
                log.warning("Skipped in the input, as not rows: %s.", quoted(self.source.skipped))
            self.warn([] if self.secret.kept else [NOT_KEPT])
            self.warn(self.source.remarks([*(self.terms.qi or []), *self.terms.keep]))
            self.warn(advice.on_kept(self.kept))
            return group(self.source, self.terms, self.secret, self.engine)

    def encode(self, groups: Groups) -> Encoding:
        with self.stage("group"):
            encoding = encode(groups, self.terms, self.secret)
            if groups.rows:
                require_feasible(encoding)
            return encoding

    def choose(self, encoding: Encoding) -> Choice:
        self.warn(advice.on_groups(encoding))
        with self.stage("solve"):
            return select.choose(encoding.problem, self.policy.solver, Budget(self.policy.effort))

    def solve(self, encoding: Encoding, choice: Choice) -> tuple[Solution, Metrics]:
        budget = self.budget()
        with self.stage("solve"):
            outcome = self.outcome(encoding.problem, encoding.demands, choice, budget)
            solution = deal(encoding, outcome.solution, self.secret)
        metrics = measure(
            encoding, outcome, self.policy, choice.reason, budget.cut_short, self.secret
        )
        return solution, metrics

    def budget(self) -> Budget:
        policy = self.policy
        deadline = math.inf if policy.time_limit is None else time.time() + policy.time_limit
        return Budget(policy.effort, policy.seed, deadline, self.engine.threads)

    def outcome(
        self, problem: Problem, demands: Demands, choice: Choice, budget: Budget
    ) -> Outcome:
        if not problem.groups:
            return Outcome(Solution.empty(problem), choice.solver)
        with budget.abandoning(), self.engine.progress(f"Solving with {choice.solver}", None):
            return solve(problem, demands, choice, budget, self.policy.blocks, self.engine.map)

    def assign(self, encoding: Encoding, solution: Solution) -> RowClasses:
        with self.stage("emit"):
            return assign(self.source, encoding, solution, self.secret, self.engine)

    def emit(
        self, encoding: Encoding, solution: Solution, assignment: RowClasses, sink: Sink[T]
    ) -> tuple[pa.Table, list[T]]:
        """The resolution vectors, and what `sink` made of each part of the rows."""
        with self.stage("emit"):
            vectors = resolution_vectors(self.source, encoding, solution, self.kept)
            parts = emit_rows(
                self.source, self.terms, vectors, assignment, self.kept, self.engine, sink
            )
            return vectors, parts

    def write(
        self, encoding: Encoding, solution: Solution, assignment: RowClasses, to: Location
    ) -> None:
        vectors, _ = self.emit(encoding, solution, assignment, partial(folder.write_part, to))
        folder.write_parquet(to / folder.VECTORS, [vectors])

    def verify(
        self, written: folder.Written, encoding: Encoding, assignment: RowClasses
    ) -> Verdict:
        with self.stage("verify"):
            claim = Claim(assignment, encoding.hierarchies)
            verdict = verify_release(
                replace(written, opened=self.terms), self.engine, self.source, claim
            )
            verdict.require()
        if self.source.changed():
            raise input_changed()
        return verdict

    def commit(self, metrics: Metrics) -> None:
        """The last step before a verified release can be read. A single one has none to take."""

    def completed(self, metrics: Metrics) -> Metrics:
        """With the times and the warnings so far."""
        warnings = list(dict.fromkeys([*self.warnings, *metrics.warnings]))
        seconds = {stage: round(spent, 4) for stage, spent in self.seconds.items()}
        return metrics.model_copy(update={"seconds": seconds, "warnings": warnings})

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. If it fails on an input that has changed, that is the cause to report."""
        start = time.perf_counter()
        try:
            yield
        except KanonError:
            if self.source.changed():
                raise input_changed() from None
            raise
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start
