"""Keep watch over one run: hold it to its gates, and record how it ended."""

import json
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from kanon_pipeline.core.errors import (
    GateError,
    KanonError,
    TransientError,
)
from kanon_pipeline.core.registry import LISTENERS
from kanon_pipeline.monitoring import gates
from kanon_pipeline.monitoring.html import as_rejected
from kanon_pipeline.monitoring.record import Record, metrics_of
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.metrics import Metrics

if TYPE_CHECKING:
    from kanon_pipeline.monitoring.history import History

log = logging.getLogger(__name__)


def history_at(url: str) -> "History":
    """SQLAlchemy is slow to import, so only a run that has a history does."""
    from kanon_pipeline.monitoring.history import History

    return History(url)


class RunMonitor:
    def __init__(self, policy: Policy, dataset: str, run_id: str | None = None) -> None:
        """`dataset` and `run_id` serve where the policy names none."""
        self.policy = policy
        self.history = history_at(policy.history) if policy.history else None
        run_id = policy.run_id or run_id or datetime.now(UTC).isoformat()
        self.record = Record(policy.dataset or dataset, run_id)
        self.is_scheduled = False
        self.due: datetime | None = None  # under a scheduler: when this run's data was complete
        self.was_waiting = False  # whether this goes on with a try that asked for an approval
        self._report: str | None = None

    def admit(self, metrics: Metrics, rooms: Sequence[Words]) -> Metrics:
        """Raise if the run may not be published. Gates that only warn do so in the metrics."""
        self.record.metrics, self.record.status, self.record.message = metrics, "passed", ""
        gates.require_budget(metrics, self.policy.max_cells)
        self.record.time = datetime.now(UTC)
        recent = self.history.before(self.record, gates.RECENT_RUNS) if self.history else []
        if breaches := gates.breaches(metrics, self.policy, metrics_of(recent), rooms):
            if self.policy.on_gate == "fail":
                raise GateError(f"A gate stopped the release. {breaches}")
            log.warning("%s", breaches)
            self.warned(breaches)
            metrics = metrics.model_copy(update={"warnings": [*metrics.warnings, breaches]})
        return metrics

    def warned(self, breaches: str) -> None:
        self.record.status, self.record.message = "warned", breaches

    def published(self, metrics: Metrics) -> None:
        self.record.published, self.record.metrics = True, metrics

    def reported(self, page: str) -> None:
        """Keep the report for Airflow's page. It is saved with the record."""
        self._report = page if self.record.dag_id else None

    def waits(self) -> None:
        """For an approval. Listeners are told only how a run ends."""
        self.record.status, self.record.message = "waiting", ""
        self._store()

    def end_wait(self) -> None:
        if self.history:
            why = "The run was ended while it waited, so it was not published."
            self.history.end_wait(self.record.dataset, self.record.run_id, why)

    def rejected(self, reason: str) -> None:
        self.record.status, self.record.message = "rejected", reason
        if self.history and (stored := self.history.report(self.record.report_id)):
            self._report = as_rejected(stored[1])
        self._save()

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Save the record if the run ends here, by failing or by publishing."""
        try:
            if self.history:
                self.history.version()  # a wrong URL shows before the work, not after it
        except KanonError as error:
            self.record.status, self.record.message = "failed", str(error)
            self._tell_listeners()
            raise
        try:
            for name in self.policy.listeners:  # and so does a listener that is not there
                LISTENERS.asked_for(name)
            yield
        except BaseException as error:
            self.failed(error)
            raise
        if self.record.published:
            try:
                self._save()
            except TransientError as error:
                raise TransientError(
                    f"The release is published, but not recorded. {error}"
                ) from None

    def failed(self, error: BaseException) -> None:
        known = isinstance(error, KanonError)  # other messages might quote a cell
        self.record.status = "stopped" if isinstance(error, GateError) else "failed"
        self.record.message = str(error) if known else f"Ended by {type(error).__name__}."
        try:
            self._save()
        except KanonError as second:
            log.warning("The run was not recorded. %s", second)

    def _save(self) -> None:
        try:
            self._store()
        finally:
            self._tell_listeners()

    def _store(self) -> None:
        self.record.time = datetime.now(UTC)
        if self.history:
            self.history.save(self.record, self.was_waiting)
            if self._report is not None:
                self.history.save_report(self.record, self._report)

    def _tell_listeners(self) -> None:
        for name in dict.fromkeys(self.policy.listeners):
            try:
                LISTENERS.asked_for(name)(self.record.flat())
            except (Exception, SystemExit) as error:  # its message might quote a token
                log.warning("The listener %r failed with %s.", name, type(error).__name__)


def print_run(run: dict[str, Any]) -> None:
    """The listener `stderr`: one line of JSON, for whatever collects a job's logs."""
    print(json.dumps(run), file=sys.stderr)
