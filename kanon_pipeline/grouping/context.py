"""What the stages of one run share: its table, policy, secret and engine, and its notes."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

from kanon_pipeline.core.errors import KanonError, input_changed
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.kept import Kept, inspect_kept
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Hazard, Hazards
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import resolve
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.solvers.problem import Budget
from kanon_pipeline.values.declared.as_declared import as_declared
from kanon_pipeline.values.declared.missing import with_missing
from kanon_pipeline.values.declared.weights import Weights

log = logging.getLogger(__name__)


@dataclass
class Context:
    open: Callable[[], Source]  # called on first use, so that a bad option is refused sooner
    policy: Policy
    secret: Secret
    engine: Engine
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # Of a linked table: its name, and the columns that join it to the others.
    name: str = UNNAMED
    keys: Sequence[str] = ()

    @cached_property
    def stored(self) -> Source:
        """The table before `missing` and `recode`."""
        return self.open()

    @cached_property
    def source(self) -> Source:
        return as_declared(self.stored, self.policy, self.secret, self.engine)

    @cached_property
    def terms(self) -> Terms:
        return resolve(self.policy, self.source.names, self.source.index)

    @cached_property
    def kept(self) -> Kept:
        return inspect_kept(self.source, self.terms, self.engine)

    @cached_property
    def weights(self) -> Weights:
        return Weights(self.source, self.policy.survey_weight, self.terms, self.engine)

    @cached_property
    def hazards(self) -> Hazards:
        return Hazards(self.policy.accept)

    @cached_property
    def inspected(self) -> Inspected:
        policy, stored = self.policy, self.stored
        raw = with_missing(stored, {name: policy.markers(name) for name in stored.names})
        return Inspected(
            raw, self.source, policy, self.terms, self.engine, policy.known_rows == "all"
        )

    def flag(self, hazards: Iterable[Hazard]) -> None:
        """Unless they are accepted, the run's next `stop_at_hazards` ends it."""
        self.hazards.add(hazards)

    def under(self, policy: Policy) -> "Context":
        """The same table as it was read, to be solved under another policy."""
        other = replace(self, policy=policy)
        other.stored, other.source = self.stored, self.source
        return other

    def budget(self) -> Budget:
        """How hard the solver may try. Its time limit starts now."""
        policy = self.policy
        deadline = math.inf if policy.time_limit is None else time.time() + policy.time_limit
        return Budget(policy.effort, policy.seed, deadline, self.engine.threads)

    def warn(self, warnings: Iterable[str]) -> None:
        """Log them now, and put them in the metrics."""
        for warning in warnings:
            if warning not in self.warnings:
                log.warning("%s", warning)
                self.warnings.append(warning)

    def completed(self, metrics: Metrics) -> Metrics:
        """The metrics with the times, the warnings and the accepted hazards so far."""
        warnings = list(dict.fromkeys([*self.warnings, *metrics.warnings]))
        seconds = {stage: round(spent, 4) for stage, spent in self.seconds.items()}
        notes = {"seconds": seconds, "warnings": warnings, "accepted": self.hazards.accepted}
        return metrics.model_copy(update=notes)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Time a stage. If it fails on an input that has changed, that is the cause to report."""
        source, start = self.stored, time.perf_counter()
        try:
            yield
        except KanonError:
            if source.changed():
                raise input_changed() from None
            raise
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - start
