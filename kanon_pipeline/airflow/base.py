"""What all the operators share. A DAG file is parsed often, so the pipeline loads only to run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC
from typing import TYPE_CHECKING, Any, Unpack

from airflow.sdk import Asset, BaseOperator
from airflow.sdk.exceptions import AirflowFailException

from kanon_pipeline.airflow.arguments import AIRFLOWS_OWN, OUR_OWN, JobArguments
from kanon_pipeline.airflow.links import CostLink
from kanon_pipeline.errors import KanonError, TransientError
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.signatures import spelt_out

if TYPE_CHECKING:
    from kanon_pipeline.job import Job
    from kanon_pipeline.monitoring.history import Record
    from kanon_pipeline.monitoring.monitor import RunMonitor
    from kanon_pipeline.sources.location import Location


class KanonOperator(BaseOperator):
    """Takes every option of `anonymize`. A subclass says in `work` what to do with them."""

    # Not `history`, since rendered fields are shown in the UI; nor column names, which are text.
    template_fields: Sequence[str] = (
        *("source", "destination", "source_conn_id", "destination_conn_id", "policy", "k"),
        *("solver", "effort", "max_cells", "max_rate", "dataset", "run_id", "report"),
        *("export", "ledger", "ledger_conn_id"),
    )
    operator_extra_links = (CostLink(),)
    ui_color = "#dbe8fb"
    publishes = False
    record: "Record | None" = None

    source: Any
    destination: Any
    source_conn_id: str | None
    destination_conn_id: str | None
    history_conn_id: str | None
    ledger_conn_id: str | None
    policy: Any

    @spelt_out(leaving=AIRFLOWS_OWN)
    def __init__(self, **arguments: Unpack[JobArguments]) -> None:
        """`source` and `destination` are paths or URLs. `policy` is a policy file or mapping."""
        given: dict[str, Any] = dict(arguments)
        ours = {name: given.pop(name, None) for name in OUR_OWN}
        super().__init__(**given)
        for name, value in ours.items():
            setattr(self, name, value)
        if self.publishes and not self.outlets and self._is_in_a_dag():
            self.outlets = [Asset(self.job_name)]

    def _is_in_a_dag(self) -> bool:
        """Not so for one run of a mapped task: it is built when the outlets are already fixed."""
        return self.has_dag() and self.dag.task_dict.get(self.task_id) is self

    @property
    def job_name(self) -> str:
        """The default name of the dataset and of its asset."""
        return f"{self.dag_id}.{self.task_id}"

    def work(self, job: "Job", context: Any) -> Any:
        raise NotImplementedError

    def execute(self, context: Any) -> Any:
        from kanon_pipeline.airflow import signals
        from kanon_pipeline.monitoring.metrics import summary

        context = context or {}  # as when a unit test calls this by itself
        with failing_fast():
            monitor = self._monitor(context)
            self.record = record = monitor.record
            try:
                result = self.work(self._job(monitor), context)
            finally:
                if record.published or record.status in ("stopped", "failed"):
                    signals.send_stats(record)
                    for line in summary(record.metrics).splitlines() if record.metrics else ():
                        self.log.info("%s", line)
        if record.published:
            self.log.info("Verified and published at %s", destination := self.locations()[1])
            signals.announce(context, self.outlets, record, destination)
        return result

    def locations(self) -> "tuple[Location, Location]":
        source = self.location(self.source, self.source_conn_id)
        return source, self.location(self.destination, self.destination_conn_id)

    def location(self, where: Any, conn_id: str | None) -> "Location":
        from kanon_pipeline.airflow.settings import storage_path
        from kanon_pipeline.sources.location import Location

        return Location.of(storage_path(where, conn_id))

    def _job(self, monitor: "RunMonitor") -> "Job":
        from kanon_pipeline.airflow.secret import airflow_secret
        from kanon_pipeline.job import Job

        def locate(option: str, where: Any) -> "Location":
            return self.location(
                where, self.ledger_conn_id if option == "ledger" else self.destination_conn_id
            )

        secret = airflow_secret(monitor.policy.secret_file)
        return Job.of(*self.locations(), monitor, secret, locate)

    def _monitor(self, context: Any) -> "RunMonitor":
        from kanon_pipeline.airflow.settings import history_url
        from kanon_pipeline.monitoring.monitor import RunMonitor

        options = {name: getattr(self, name) for name in Policy.model_fields}
        policy = Policy.of(self.policy or None, **options)
        if self.history_conn_id or not policy.history:
            policy = policy.model_copy(update={"history": history_url(self.history_conn_id)})
        index, run_id = getattr(context.get("ti"), "map_index", None), context.get("run_id")
        suffix = "" if index is None or index < 0 else f"[{index}]"
        monitor = RunMonitor(policy, self.job_name + suffix, run_id and run_id + suffix)
        monitor.record.dag_id, monitor.record.dag_run_id = self.dag_id, run_id
        if logical_date := context.get("logical_date"):
            monitor.record.logical_date = logical_date.astimezone(UTC)
        return monitor

    def get_openlineage_facets_on_start(self) -> Any:
        from kanon_pipeline.airflow.signals import lineage

        metrics = self.record.metrics if self.record else None
        return lineage(*self.locations(), metrics) if self.publishes else None

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        return self.get_openlineage_facets_on_start()


@contextmanager
def failing_fast() -> Iterator[None]:
    """Only a transient failure is worth a retry."""
    try:
        yield
    except TransientError:
        raise
    except KanonError as error:
        raise AirflowFailException(str(error)) from None
