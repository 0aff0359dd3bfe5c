"""What all the operators share. A DAG file is parsed often, so the pipeline loads only to run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC
from typing import TYPE_CHECKING, Any

from airflow.sdk import Asset, BaseOperator
from airflow.sdk.exceptions import AirflowFailException

from kanon_pipeline.airflow.links import CostLink
from kanon_pipeline.errors import KanonError, TransientError

if TYPE_CHECKING:
    from kanon_pipeline.monitoring.history import Record
    from kanon_pipeline.monitoring.watch import Watch
    from kanon_pipeline.tables.place import Place


class KanonOperator(BaseOperator):
    """Takes every option of `anonymize`. They are spelt out because task mapping needs that."""

    # Not `history`, since rendered fields are shown in the UI; nor column names, which are text.
    template_fields: Sequence[str] = (
        *("source", "destination", "source_conn_id", "destination_conn_id", "policy", "k"),
        *("solver", "effort", "max_cells", "max_rate", "dataset", "run_id", "report"),
    )
    operator_extra_links = (CostLink(),)
    ui_color = "#dbe8fb"
    publishes = False
    record: Record | None = None

    source: Any
    destination: Any
    source_conn_id: str | None
    destination_conn_id: str | None
    history_conn_id: str | None
    policy: Any

    def __init__(
        self,
        *,
        source: Any,
        destination: Any,
        source_conn_id: str | None = None,
        destination_conn_id: str | None = None,
        history_conn_id: str | None = None,
        policy: Any = None,
        k: int | str | None = None,
        qi: Sequence[str] | None = None,
        keep: Sequence[str] | None = None,
        drop: Sequence[str] | None = None,
        others: str | None = None,
        weights: Mapping[str, float] | None = None,
        never_suppress: Sequence[str] | None = None,
        links: Mapping[str, Any] | None = None,
        bins: Mapping[str, Any] | None = None,
        hierarchies: Mapping[str, Any] | None = None,
        diversity: Mapping[str, int] | None = None,
        closeness: Mapping[str, float] | None = None,
        entity: str | None = None,
        rules: Sequence[Mapping[str, Any]] | None = None,
        solver: str | None = None,
        effort: str | None = None,
        seed: int | None = None,
        time_limit: float | None = None,
        blocks: int | None = None,
        max_cells: int | str | None = None,
        max_rate: float | str | None = None,
        max_column_rate: Mapping[str, float] | float | None = None,
        max_rise: float | None = None,
        on_gate: str | None = None,
        history: str | None = None,
        dataset: str | None = None,
        run_id: str | None = None,
        report: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        skip_rows: int | None = None,
        engine: str | None = None,
        spark_master: str | None = None,
        **kwargs: Any,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in _NOT_OPTIONS}
        super().__init__(**kwargs)
        for name, value in given.items():
            setattr(self, name, value)
        # A mapped task's outlets are fixed when the DAG is parsed, before this runs.
        mapped = getattr(self, "_BaseOperator__from_mapped", False)
        if self.publishes and not self.outlets and self.has_dag() and not mapped:
            self.outlets = [Asset(self.job_name)]

    @property
    def job_name(self) -> str:
        """The default name of the dataset and of its asset."""
        return f"{self.dag_id}.{self.task_id}"

    def work(self, watch: Watch, context: Any) -> Any:
        raise NotImplementedError

    def execute(self, context: Any) -> Any:
        from kanon_pipeline.airflow import signals
        from kanon_pipeline.metrics import summary

        context = context or {}  # as when a unit test calls this by itself
        with failing_fast():
            watch = self._watch(context)
            self.record = record = watch.record
            try:
                result = self.work(watch, context)
            finally:
                if record.published or record.status in ("stopped", "failed"):
                    signals.send_stats(record)
                    for line in summary(record.metrics).splitlines() if record.metrics else ():
                        self.log.info("%s", line)
        if record.published:
            self.log.info("Verified and published at %s", destination := self.places()[1])
            signals.announce(context, self.outlets, record, destination)
        return result

    def places(self) -> tuple[Place, Place]:
        source = self.place(self.source, self.source_conn_id)
        return source, self.place(self.destination, self.destination_conn_id)

    def place(self, where: Any, conn_id: str | None) -> Place:
        from kanon_pipeline.airflow.settings import storage_path
        from kanon_pipeline.tables.place import Place

        return Place.of(storage_path(where, conn_id))

    def report_place(self, watch: Watch) -> Place | None:
        report = watch.policy.report
        return self.place(report, self.destination_conn_id) if report else None

    def _watch(self, context: Any) -> Watch:
        from kanon_pipeline.airflow.settings import history_url
        from kanon_pipeline.monitoring.watch import Watch
        from kanon_pipeline.policy import Policy

        options = {name: getattr(self, name) for name in Policy.model_fields}
        policy = Policy.of(self.policy or None, **options)
        if self.history_conn_id or not policy.history:
            policy = policy.model_copy(update={"history": history_url(self.history_conn_id)})
        index, run_id = getattr(context.get("ti"), "map_index", None), context.get("run_id")
        suffix = "" if index is None or index < 0 else f"[{index}]"
        watch = Watch(policy, self.job_name + suffix, run_id and run_id + suffix)
        watch.record.dag_id, watch.record.dag_run_id = self.dag_id, run_id
        if logical_date := context.get("logical_date"):
            watch.record.logical_date = logical_date.astimezone(UTC)
        return watch

    def get_openlineage_facets_on_start(self) -> Any:
        from kanon_pipeline.airflow.signals import lineage

        metrics = self.record.metrics if self.record else None
        return lineage(*self.places(), metrics) if self.publishes else None

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        return self.get_openlineage_facets_on_start()


_NOT_OPTIONS = ("self", "kwargs", "__class__")


@contextmanager
def failing_fast() -> Iterator[None]:
    """Only a transient failure is worth a retry."""
    try:
        yield
    except TransientError:
        raise
    except KanonError as error:
        raise AirflowFailException(str(error)) from None
