"""What all the operators share. A DAG file is parsed often, so the pipeline loads only to run."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from kanon_pipeline.airflow.arguments import (
    AIRFLOWS_OWN,
    OUR_OWN,
    JobArguments,
    resolved,
    results_in,
)
from kanon_pipeline.airflow.compat import (
    HAS_COST_PAGE,
    AirflowFailException,
    AirflowTaskTimeout,
    Asset,
    BaseOperator,
    ObjectStoragePath,
    XComArg,
    connection_of,
)
from kanon_pipeline.airflow.links import CostLink
from kanon_pipeline.airflow.passwords import (
    MASKED,
    STORED,
    Hidden,
    Veiled,
    has_password,
    masked,
)
from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import InputError, KanonError, Overlap, TransientError
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.signatures import spelt_out

if TYPE_CHECKING:
    from kanon_pipeline.flow.file_job import Job
    from kanon_pipeline.monitoring.monitor import RunMonitor
    from kanon_pipeline.monitoring.record import Record
    from kanon_pipeline.storage.location import Location
    from kanon_pipeline.storage.places import Place

_UNSHOWN = ("history", "secret_file")


class _Killed(BaseException):
    """Passes through every `except Exception` on its way out of the run."""


class KanonOperator(BaseOperator):
    """Takes every option of `anonymize`. A subclass says in `work` what to do with them."""

    # Rendered fields are shown in the UI, so the `_UNSHOWN` are rendered apart. A column name is
    # text. `upstream_results` makes the task wait for the results that such options hold.
    template_fields: Sequence[str] = (
        *("source", "destination", "source_conn_id", "destination_conn_id", "policy", "k"),
        *("solver", "effort", "max_cells", "max_rate", "dataset", "run_id", "report"),
        *("export", "ledger", "ledger_conn_id", "erase", "upstream_results"),
        *("source_table", "source_query", "export_table", "export_conn_id"),
    )
    template_ext: Sequence[str] = (".sql",)
    template_fields_renderers = {"source_query": "sql"}  # noqa: RUF012
    operator_extra_links = (CostLink(),) if HAS_COST_PAGE else ()
    ui_color = "#dbe8fb"
    publishes = False
    follows_a_request = False  # for an approval
    record: "Record | None" = None
    _job: "Hidden[Job | None]" = Hidden(None)
    _running = _killed = False

    _unmasked: Hidden[dict[str, Any]] = Hidden({})
    source: Any
    destination: Any
    source_conn_id: str | None
    destination_conn_id: str | None
    export_conn_id: str | None
    history_conn_id: str | None
    ledger_conn_id: str | None
    policy: Any
    source_table: str | None
    source_query: str | None

    @spelt_out(leaving=AIRFLOWS_OWN)
    def __init__(self, **arguments: Unpack[JobArguments]) -> None:
        """`source` and `destination` are paths or URLs. `policy` is a policy file or mapping.

        With a SQL connection in `source_conn_id` or `export_conn_id`, no URL is needed there.
        """
        given: dict[str, Any] = dict(arguments)
        if given.get("approval"):
            raise InputError("`approval` needs a task of its own. Use `anonymize_in_stages`.")
        ours = {name: given.pop(name, None) for name in OUR_OWN}
        super().__init__(**given)
        ours["upstream_results"] = self._results_to_wait_for(ours)
        self._warn_of_stored_passwords(ours)
        ours = {name: v.value if isinstance(v, Veiled) else v for name, v in ours.items()}
        # What has a password is kept apart from its field. Airflow renders only the masked one.
        self._templates = Hidden({name: ours[name] for name in MASKED if has_password(ours[name])})
        for name, value in ours.items():
            setattr(self, name, value)
        if self._is_in_a_dag():
            XComArg.apply_upstream_relationship(self, [ours[name] for name in _UNSHOWN])
        if self.publishes and not self.outlets and self._is_in_a_dag():
            self.outlets = [Asset(self.job_name)]

    @classmethod
    def partial(cls, **arguments: Any) -> Any:
        waited_for = cls._results_to_wait_for(arguments)
        for name in (name for name in MASKED if has_password(arguments.get(name))):
            waited_for += results_in(arguments[name])
            arguments[name] = Veiled(arguments[name])
        return super().partial(**arguments, upstream_results=waited_for)

    @classmethod
    def _results_to_wait_for(cls, arguments: dict[str, Any]) -> list[XComArg]:
        others = set(OUR_OWN) - {*cls.template_fields, *_UNSHOWN}
        return results_in([value for name, value in arguments.items() if name in others])

    def __setattr__(self, name: str, value: Any) -> None:
        """A password may also come from rendering a template, as `{{ var.value.url }}` gives it."""
        if name in MASKED:
            vars(self)["_unmasked"] = Hidden(self._unmasked.value | {name: value})
            value = masked(value)
        super().__setattr__(name, value)

    def _warn_of_stored_passwords(self, ours: dict[str, Any]) -> None:
        is_mapped = self.has_dag() and not self._is_in_a_dag()
        holders = [self.dag, self.task_group] if self.has_dag() else []
        defaults = [getattr(holder, "default_args", None) or {} for holder in holders]
        for name in MASKED:
            stored = [*(some.get(name) for some in defaults), ours[name] if is_mapped else None]
            if has_password(stored):
                self.log.warning(STORED, name)

    def _is_in_a_dag(self) -> bool:
        """Whether it is being added to a DAG. A mapped task's run is built later than that."""
        return self.has_dag() and self.dag.task_dict.get(self.task_id) is self

    @property
    def job_name(self) -> str:
        """The default name of the dataset and of its asset."""
        return f"{self.dag_id}.{self.task_id}"

    def work(self, job: "Job", context: Any) -> Any:
        raise NotImplementedError

    def execute(self, context: Any) -> Any:
        return self._perform(context)

    def _perform(self, context: Any) -> Any:
        from kanon_pipeline.airflow import signals

        context, self.record = context or {}, None  # no context, where a unit test calls this
        try:
            with failing_fast(), self._stoppable():
                result = self.work(self._begin(context), context)
        finally:
            record = self.record
            if record and (record.published or record.has_ended_badly):
                signals.send_stats(record)
                self._log_summary(record)
        if record and record.published:
            signals.announce(context, self.outlets, record, self._destination())
        return result

    def _log_summary(self, record: "Record") -> None:
        from kanon_pipeline.flow.summary import announcement, summary

        if (metrics := record.metrics) is not None:
            text = summary(metrics)
            if record.published and (job := self._job.value):
                text = announcement(metrics, job.destination, job.export, verbose=True)
            for line in text.splitlines():
                self.log.info("%s", line)

    def on_kill(self) -> None:
        """Airflow calls this from its handler of SIGTERM, and would then let the task go on."""
        self._killed = True
        if self._running:
            stopping.request(_Killed())

    @contextmanager
    def _stoppable(self) -> Iterator[None]:
        seconds = self.execution_timeout.total_seconds() if self.execution_timeout else None
        try:
            with stopping.watched(seconds, AirflowTaskTimeout):
                self._running = True
                if self._killed:
                    raise _Killed
                yield
        except _Killed:
            raise TransientError("The task was told to stop.") from None
        finally:
            self._running = False

    def _source(self, is_database: bool) -> "Place":
        from kanon_pipeline.airflow.settings import database_of
        from kanon_pipeline.storage.places import is_database_url, place_of

        where = self._unmasked.value["source"]
        if not where and not self.source_conn_id:
            raise InputError("Give `source`, or a SQL connection in `source_conn_id`.")
        if (
            is_database
            or is_database_url(where)
            or not where
            or str(where).startswith("iceberg://")
        ):
            if where and self.source_conn_id:
                raise InputError(
                    "Give a database or a catalog in `source` or in `source_conn_id`, and not in "
                    "both."
                )
            return place_of(where, is_database) if where else database_of(self.source_conn_id or "")
        return self.location(where, self.source_conn_id, "source")

    def _destination(self) -> "Location":
        return self.location(self.destination, self.destination_conn_id, "destination")

    def _export_place(self, policy: Policy) -> "Place | None":
        from kanon_pipeline.airflow.settings import database_of

        if not self.export_conn_id:
            return None
        if policy.export is None:
            return database_of(self.export_conn_id)
        if policy.export_table is not None:
            raise InputError("Give a database in `export` or in `export_conn_id`, and not in both.")
        return self.location(policy.export, self.export_conn_id, "export")

    def location(
        self, where: Any, conn_id: str | None, option: str, default: str | None = None
    ) -> "Location":
        from kanon_pipeline.airflow.settings import storage_path
        from kanon_pipeline.storage.location import Location

        if isinstance(where, int) and not isinstance(where, bool):  # as a native template gives
            where = str(where)
        if not isinstance(where, str | os.PathLike | ObjectStoragePath):
            raise InputError(
                f"`{option}` is a {type(where).__name__}, and must be a path or a URL. If a native "
                "template gives it, begin it with a folder, as in `./`."
            )
        return Location.of(storage_path(where, conn_id, option, default))

    def _begin(self, context: Any) -> "Job":
        """A failure on the way is recorded too, with as much of the policy as can be used."""
        from kanon_pipeline.airflow.task_secret import airflow_secret
        from kanon_pipeline.flow.file_job import Job

        options: dict[str, Any] = {}
        try:
            options = self._options(context)
            monitor = self._monitor(Policy.of(**options), context)
            secret = airflow_secret(monitor.policy.secret_file)
            source = self._source(monitor.policy.reads_a_database)
            export = self._export_place(monitor.policy)
            job = Job.of(source, self._destination(), monitor, secret, self._locate, export)
            self._job = Hidden(job)
            return job
        except Exception as error:
            self._record_failure(error, options, context, to_history=not isinstance(error, Overlap))
            raise

    def _options(self, context: Any) -> dict[str, Any]:
        for name in set(OUR_OWN) - set(self.template_fields) - set(_UNSHOWN):
            if results_in(value := getattr(self, name)):
                setattr(self, name, resolved(value, context))
        for name, template in self._templates.value.items():
            is_rendered_here = context and name not in _UNSHOWN
            setattr(
                self,
                name,
                self.render_template(template, context) if is_rendered_here else template,
            )
        options = {name: getattr(self, name) for name in Policy.model_fields}
        options |= {name: self._unmasked.value[name] for name in ("export", "history")}
        for name in _UNSHOWN:
            if isinstance(options[name], str | XComArg) and context:
                options[name] = self.render_template(options[name], context)
        return options | {"policy": self._policy_file()}

    def _policy_file(self) -> Any:
        """A relative path is sought where Airflow seeks a .sql file, and then as it stands."""
        if not isinstance(self.policy, str | os.PathLike) or not self.policy or not self.has_dag():
            return self._unmasked.value["policy"] or None
        folders = [self.dag.folder, *(self.dag.template_searchpath or [])]
        found = (Path(folder, self.policy) for folder in folders)
        return next((path for path in found if path.is_file()), self.policy)

    def _locate(self, option: str, where: Any) -> "Location":
        from kanon_pipeline.airflow.settings import is_remote

        if option == "ledger":
            return self.location(where, self.ledger_conn_id, option)
        if option == "erase":  # it is as private as the ledger
            return self.location(where, None, option, self.ledger_conn_id)
        inherited = self.destination_conn_id
        if not inherited and is_remote(destination := self.destination):
            path = ObjectStoragePath(destination) if isinstance(destination, str) else destination
            inherited = connection_of(path)
        return self.location(where, None, option, inherited)

    def _monitor(self, policy: Policy, context: Any, with_history: bool = True) -> "RunMonitor":
        from kanon_pipeline.airflow.settings import history_url
        from kanon_pipeline.monitoring.monitor import RunMonitor

        if with_history and (self.history_conn_id or not policy.history):
            policy = policy.model_copy(update={"history": history_url(self.history_conn_id)})
        index, run_id = getattr(context.get("ti"), "map_index", None), context.get("run_id")
        suffix = "" if index is None or index < 0 else f"[{index}]"
        monitor = RunMonitor(policy, self.job_name + suffix, run_id and run_id + suffix)
        monitor.record.dag_id, monitor.record.dag_run_id = self.dag_id, run_id
        timetable = type(self.dag.timetable).__name__ if self.has_dag() else "NullTimetable"
        monitor.is_scheduled = timetable not in ("NullTimetable", "OnceTimetable")
        monitor.was_waiting = self.follows_a_request
        started_for = getattr(
            context.get("dag_run"), "run_after", None
        )  # a manual run has only this
        if logical_date := context.get("logical_date") or started_for:
            monitor.record.logical_date = datetime.fromtimestamp(logical_date.timestamp(), UTC)
        if due := context.get("data_interval_end") or logical_date:
            monitor.due = datetime.fromtimestamp(due.timestamp(), UTC)
        self.record = monitor.record
        return monitor

    def _record_failure(
        self, error: Exception, options: dict[str, Any], context: Any, to_history: bool
    ) -> None:
        usable = Policy.salvaged(["dataset", "run_id", "history", "listeners"], **options)
        if to_history:
            with suppress(KanonError):
                return self._monitor(usable, context).failed(error)
        unrecorded = usable.model_copy(update={"history": None})
        return self._monitor(unrecorded, context, with_history=False).failed(error)

    def get_openlineage_facets_on_start(self) -> Any:
        from kanon_pipeline.airflow.lineage import lineage

        metrics = self.record.metrics if self.record else None
        if not self.publishes:
            return None
        if job := self._job.value:
            return lineage(job.source, job.destination, job.policy, metrics, job.export)
        names = ["tables", "source_table", "source_query"]
        given = {name: getattr(self, name) for name in names}
        policy = Policy.salvaged(names, policy=self._policy_file(), **given)
        return lineage(self._source(policy.reads_a_database), self._destination(), policy)

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        return self.get_openlineage_facets_on_start()


@contextmanager
def failing_fast() -> Iterator[None]:
    """Tell Airflow not to retry, unless the failure is a transient one."""
    try:
        yield
    except TransientError:
        raise
    except KanonError as error:
        raise AirflowFailException(str(error)) from None
