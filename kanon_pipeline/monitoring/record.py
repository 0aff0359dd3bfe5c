"""What is known of one run. `history.py` stores it."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal

from kanon_pipeline.release.metrics import Metrics

Status = Literal["passed", "warned", "stopped", "failed", "waiting", "rejected"]


@dataclass
class Record:
    """`status` is that of the gates, or of an approval, or else `failed`."""

    dataset: str
    run_id: str
    time: datetime = field(default_factory=lambda: datetime.now(UTC))
    published: bool = False
    status: Status = "passed"
    message: str = ""
    dag_id: str | None = None
    dag_run_id: str | None = None
    logical_date: datetime | None = None
    metrics: Metrics | None = None
    destination: str | None = None  # a history of format 1 did not record it

    @property
    def when(self) -> datetime:
        """The date that it is for. A run that is made again later keeps its place."""
        return self.logical_date or self.time

    @property
    def report_id(self) -> str:
        """Of the report on this run's files."""
        about = [self.dataset, self.run_id, self.dag_id, self.metrics and self.metrics.files]
        return hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest()

    @property
    def has_ended_badly(self) -> bool:
        return self.status in ("stopped", "failed", "rejected")

    def flat(self) -> dict[str, Any]:
        """For JSON, with the metrics beside the other fields."""
        plain = {name: value for name, value in vars(self).items() if name != "metrics"}
        figures = self.metrics.model_dump() if self.metrics else dict.fromkeys(Metrics.model_fields)
        times = {name: at.isoformat() for name, at in plain.items() if isinstance(at, datetime)}
        return plain | times | figures


def metrics_of(runs: Iterable[Record]) -> list[Metrics]:
    return [run.metrics for run in runs if run.metrics]
