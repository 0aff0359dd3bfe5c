"""Each stage of a run. `pipeline.py` puts them in order; Airflow can give each its own task."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from kanon_pipeline.errors import KanonError, input_changed
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import resolve
from kanon_pipeline.release import folder
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.problem import Budget, Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.solve import solve
from kanon_pipeline.sources.location import Location
from kanon_pipeline.stages.assign import Assigned, assign
from kanon_pipeline.stages.emit import Sink, emit_rows, resolution_vectors
from kanon_pipeline.stages.encode import Encoding, encode, require_feasible
from kanon_pipeline.stages.group import group, settle_types
from kanon_pipeline.stages.measure import measure, warnings
from kanon_pipeline.verify import Verdict, verify_release
from kanon_pipeline.verify.origin import Claim

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class Run:
    source: Source
    policy: Policy
    engine: Engine
    seconds: dict[str, float] = field(default_factory=dict)

    @cached_property
    def terms(self) -> Terms:
        return resolve(self.policy, self.source.names, self.source.index)

    def group(self) -> Groups:
        with self.stage("load"):
            settle_types(self.source, self.terms)
        with self.stage("group"):
            return group(self.source, self.terms, self.engine)

    def encode(self, groups: Groups) -> Encoding:
        with self.stage("group"):
            encoding = encode(groups, self.terms)
            if groups.rows:
                require_feasible(encoding)
            return encoding

    def choose(self, encoding: Encoding) -> Choice:
        for warning in warnings(encoding):
            log.warning("%s", warning)
        with self.stage("solve"):
            return select.choose(encoding.problem, self.policy.solver, Budget(self.policy.effort))

    def solve(self, encoding: Encoding, choice: Choice) -> tuple[Solution, Metrics]:
        policy, problem = self.policy, encoding.problem
        deadline = math.inf if policy.time_limit is None else time.time() + policy.time_limit
        budget = Budget(policy.effort, policy.seed, deadline, self.engine.threads)
        with self.stage("solve"), self.engine.progress(f"Solving with {choice.solver}", None):
            none = np.empty(0, np.int64)
            outcome = Outcome(Solution(none, none, none, problem.codes, 0), choice.solver)
            if problem.groups:
                outcome = solve(
                    problem, encoding.demands, choice, budget, policy.blocks, self.engine.map
                )
        return outcome.solution, measure(encoding, outcome, policy, choice.reason, budget.cut_short)

    def assign(self, encoding: Encoding, solution: Solution) -> Assigned:
        with self.stage("emit"):
            return assign(self.source, encoding, solution, self.engine)

    def emit(
        self, encoding: Encoding, solution: Solution, assigned: Assigned, sink: Sink[T]
    ) -> tuple[pa.Table, list[T]]:
        """The resolution vectors, and what `sink` made of each part of the rows."""
        with self.stage("emit"):
            vectors = resolution_vectors(self.source, encoding, solution, assigned)
            parts = emit_rows(self.source, self.terms.keep, vectors, assigned, self.engine, sink)
            return vectors, parts

    def write(
        self, encoding: Encoding, solution: Solution, assigned: Assigned, to: Location
    ) -> None:
        vectors, _ = self.emit(encoding, solution, assigned, partial(folder.write_part, to))
        folder.write_parquet(to / folder.VECTORS, [vectors])

    def verify(self, written: folder.Written, encoding: Encoding, assigned: Assigned) -> Verdict:
        with self.stage("verify"):
            claim = Claim(assigned.assignment, encoding.hierarchies)
            verdict = verify_release(written, self.engine, self.source, claim)
            verdict.require()
        if self.source.changed():
            raise input_changed()
        return verdict

    def timed(self, metrics: Metrics) -> Metrics:
        seconds = {stage: round(spent, 4) for stage, spent in self.seconds.items()}
        return metrics.model_copy(update={"seconds": seconds})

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
