"""Where a run keeps its draft, and what publishing it means: in a folder, or in memory."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from kanon_pipeline.core.errors import InputError, KanonError, TransientError
from kanon_pipeline.emitting.emit import Sink
from kanon_pipeline.exports import Tables, check_tables
from kanon_pipeline.exports.tailoring import tailored
from kanon_pipeline.flow import job_hazards
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.run import Run
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.hazards.kinds import Hazard
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.release import folder
from kanon_pipeline.release.annex import Annex
from kanon_pipeline.release.folder import (
    WrittenTables,
    read_tables,
    with_digests,
)
from kanon_pipeline.release.in_memory import TableInMemory
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.publish import Stage, check_destination, staged
from kanon_pipeline.report import check_report_location, write_report
from kanon_pipeline.sources.formats import our_suffixes
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.mirror import Mirror
from kanon_pipeline.storage.places import Place

_ON_FILES = frozenset(
    "history max_rise report export export_table labels blank source_table source_query engine "
    "spark_master recipient export_columns".split()
)


class Output:
    """This one keeps the tables in memory, for the caller. Publishing them is returning them."""

    handler = Handler("output", "A run in memory", frozenset(), "Use anonymize_files.")
    source: Place | None = None
    destination: Location | None = None

    def __init__(self) -> None:
        self.tables: dict[str, TableInMemory] = {}

    def check(self) -> None:
        """Refuse a place that cannot be used, before the table is opened."""

    def check_tables(self, tables: Tables) -> list[str]:
        """Refuse a table that cannot go there, before the solver runs. Returns warnings."""
        return []

    def hazards(self, tables: Tables) -> Iterable[Hazard]:
        """To what is there now."""
        return []

    def begin(self, until: ExitStack) -> None:
        """Start a draft that lasts until that stack is closed."""

    def add(self, name: str, annex: Annex) -> Sink:
        """Start a table of the draft. The sink takes its rows."""
        self.tables[name] = table = TableInMemory(annex, {})
        return lambda number, row_groups: table.parts.update({number: list(row_groups)})

    def read(self, metrics: Metrics) -> WrittenTables:
        """The draft, as the verifier will see it."""
        written = {name: t.as_written(metrics.by_table[name]) for name, t in self.tables.items()}
        return WrittenTables(written, metrics)

    def on_replacing(self, metrics: Metrics) -> Iterable[Hazard]:
        """The hazards to what is there now, once the draft's files are known."""
        return []

    def publishing(self, metrics: Metrics, context: Context) -> AbstractContextManager[None]:
        """Get the draft ready. It is published when the block ends well."""
        return nullcontext()

    def report(self, run: Run) -> None:
        """Write the report, if one is asked for."""


class FolderOutput(Output):
    """A release folder, with its export and its report. The draft lies beside it."""

    handler = Handler("output", "A run on files", _ON_FILES, "Remove it.")
    _stage: Stage
    _draft: Location
    _written: WrittenTables

    def __init__(self, job: Job) -> None:
        self.job = job
        self.source, self.destination = job.source, job.destination

    def check(self) -> None:
        job = self.job
        check_destination(job.destination, job.source)
        check_report_location(job.report, job.destination, job.source)
        if job.export is not None:
            job.export.check_place(job.source, job.destination)
        elif job.policy.labels:
            raise InputError("`labels` is for an export to SPSS or Stata. Set `export` too.")
        elif job.policy.blank:
            raise InputError("`blank` is the text of a blank in an export. Set `export` too.")
        elif job.policy.recipient or job.policy.export_columns:
            raise InputError(
                "`recipient` and `export_columns` are for an export. Set `export` too."
            )

    def check_tables(self, tables: Tables) -> list[str]:
        export, called = self.job.export, self.job.destination.name
        found = [] if export is None else check_tables(export, self.job.policy, tables)
        if called.lower().endswith(our_suffixes()):
            found.append(
                f"{called!r} is named like a file, but a release is a folder. For one file, add "
                "`export` (--export)."
            )
        return found

    def begin(self, until: ExitStack) -> None:
        self._stage = until.enter_context(staged(self.job.destination))
        self._draft = self._stage.folder

    def add(self, name: str, annex: Annex) -> Sink:
        return folder.begin_table(self._draft, name, annex)

    def read(self, metrics: Metrics) -> WrittenTables:
        draft = Mirror().of(self._draft) if self.job.policy.engine == "local" else self._draft
        self._written = read_tables(draft, with_digests(metrics, draft))
        return self._written

    def hazards(self, tables: Tables) -> Iterable[Hazard]:
        return job_hazards.at_the_destination(self.job, tables)

    def on_replacing(self, metrics: Metrics) -> Iterable[Hazard]:
        return job_hazards.of_other_files(self.job.destination, metrics)

    @contextmanager
    def publishing(self, metrics: Metrics, context: Context) -> Iterator[None]:
        """The release appears first, and then its export."""
        export, is_published = self.job.export, False
        try:
            with ExitStack() as drafts:
                if export is not None:
                    with context.engine.progress("Exporting", None):
                        theirs = tailored(self._written, export, context.secret)
                        drafts.enter_context(export.drafted(drafts.enter_context(theirs)))
                folder.write_metrics(self._stage.folder, metrics)
                yield
                self._stage.publish()
                is_published = True
        except (OSError, KanonError) as error:
            if not is_published or export is None:
                raise
            self.job.monitor.published(metrics)
            cause = (
                str(error).rstrip(".") if isinstance(error, KanonError) else type(error).__name__
            )
            raise TransientError(
                f"The release is published at {self.destination}, but its export could not be "
                f"written to {export} ({cause}). Run again, or `kanon export`."
            ) from None

    def report(self, run: Run) -> None:
        job, metrics = self.job, self.job.monitor.record.metrics
        if job.report is not None or (metrics and metrics.approval):
            release = read_tables(Mirror().of(job.destination))
            job.monitor.reported(page := run.report_on(release).html(run.context.secret))
            if job.report is not None:
                write_report(job.report, page)
