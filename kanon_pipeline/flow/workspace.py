"""A run whose stages are separate tasks. They may run on different machines, and share a folder.

The folder holds source values, so it is private and must be removed at the end. A stage that is
tried again overwrites its own files.
"""

import hashlib
import logging
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

from kanon_pipeline.core.errors import InputError, NothingToResume, VerificationError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.flow import saved
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.outputs import FolderOutput
from kanon_pipeline.flow.run import Run, input_of
from kanon_pipeline.flow.steps import STAGES, walk
from kanon_pipeline.flow.whole import run_of
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.planning.planner import Overtaken
from kanon_pipeline.policy.linked import in_table
from kanon_pipeline.release.folder import (
    joint_digest,
    read_tables,
    standing,
    with_digests,
    write_parquet,
)
from kanon_pipeline.release.metrics import Approval, Metrics
from kanon_pipeline.release.publish import staged
from kanon_pipeline.report import Report
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.formats import is_read_once
from kanon_pipeline.sources.parquet_source import ParquetSource
from kanon_pipeline.storage.location import Location, portable, sha256
from kanon_pipeline.storage.mirror import Mirror

log = logging.getLogger(__name__)
COPIES = "source"  # of an input in a database or a lake; if the workspace is local, in a bucket too
_STATE, _GROUPS, _PLAN, _SECRET = "state.json", "groups{}.arrow", "plan{}.npz", "secret"
_DRAFT = "release"
_RESULTS = ("choice", "metrics", "verdict")  # of a run, and small enough for the state
_OPTIONAL = "choose"  # a DAG may leave this stage out, and the next then takes its steps too
_AGAIN = "Run all the stages again."
_STALE = (
    "The draft was made again, and Airflow still shows the request for the earlier files. No "
    "answer to that can publish these. Trigger a new run."
)


class Workspace:
    def __init__(self, folder: Location, job: Job, engine: Engine) -> None:
        if folder.local and job.policy.engine == "local" and isinstance(job.source, Location):
            job = replace(job, source=Mirror(Path(folder.path, COPIES)).of(job.source))
        self.folder, self.job, self.engine = folder, job, engine

    def take(self, stage: str, needs_approval: bool = False) -> Run:
        """Take the steps of one stage, from where the earlier ones left the run."""
        earlier = list(STAGES)[: list(STAGES).index(stage)]
        run, missing = self._resumed(earlier)
        if stage == "publish" and (needs_approval or self._state().asked_about):
            _require_approval(run.metrics, self.folder / _DRAFT)
        try:
            walk(run, [*missing, stage])
        except Overtaken as overtaken:
            if stage == "publish" and run.metrics.approval:
                raise InputError(
                    f"{overtaken}, so the approved files cannot be published. {_AGAIN}"
                ) from None
            log.warning("%s, so this job starts over.", overtaken)
            return walk(run_of(FolderOutput(self.job), self.engine))
        if run.is_past:
            self.folder.make_folder(0o700)
            past = saved.State(began_with="", metrics=run.metrics, is_past=True)
            (self.folder / _STATE).write(past.model_dump_json().encode())
        elif not run.monitor.record.published:
            self._save(run, [*earlier, stage])
        return run

    def ask(self) -> Report:
        """Record that the verified draft waits for an approval, and give the report on it."""
        run = self._resumed(list(STAGES)[:-1])[0]
        _require_as_verified(run.metrics, draft := Mirror().of(self.folder / _DRAFT))
        report = run.report_on(read_tables(draft, run.context.completed(run.metrics)))
        unapproved = run.metrics.model_copy(update={"approval": None})
        self._note(metrics=unapproved, asked_about=report.digest, is_rejected=False)
        run.monitor.reported(report.html(run.context.secret))
        run.monitor.waits()
        return report

    def withdraw(self) -> None:
        """The approver is shown other files than the draft's, so no answer can approve it."""
        log.warning(_STALE)
        self._note(asked_about=None)

    def approve(self, by: str, at: datetime) -> None:
        state, monitor = self._state(), self.job.monitor
        if state.asked_about is None or state.metrics is None:
            raise InputError(_STALE)
        approval = Approval(by=by, at=at.isoformat(), sha256=state.asked_about)
        monitor.record.metrics = state.metrics.model_copy(update={"approval": approval})
        self._note(metrics=monitor.record.metrics)
        monitor.waits()  # so that the history has the approval, whatever becomes of publishing

    def reject(self, reason: str) -> None:
        with suppress(NothingToResume):
            self.job.monitor.record.metrics = self._state().metrics
            self._note(is_rejected=True)
        self.job.monitor.rejected(reason)

    def made_long_ago(self) -> Metrics | None:
        """Of this run's release, if a stage has found that it stands and is not the latest."""
        is_past = (self.folder / _STATE).kind() and self._state().is_past
        return self._state().metrics if is_past else None

    def is_rejected(self) -> bool:
        return bool((self.folder / _STATE).kind()) and self._state().is_rejected

    def _note(self, **changes: object) -> None:
        (self.folder / _STATE).write(
            self._state().model_copy(update=changes).model_dump_json().encode()
        )

    def _resumed(self, earlier: list[str]) -> tuple[Run, list[str]]:
        """The run after these stages, and any optional one that was left out."""
        opener = partial(self._open, is_first=not earlier)
        run = run_of(_WorkspaceOutput(self.job, self.folder), self.engine, opener)
        done = self._load(run) if earlier else []
        missing = [name for name in earlier if name not in done]
        for name in (name for name in missing if name != _OPTIONAL):
            raise NothingToResume(f"The {name} stage has not run. {_AGAIN}")
        return run, missing

    def chosen(self) -> str | None:
        """The solver, if a stage has picked one."""
        choice = self._state().choice
        return None if choice is None else choice.solver

    def already_published(self) -> Metrics | None:
        """The metrics of this very run, if it has ended and its release still stands."""
        monitor = self.job.monitor
        if (self.folder / _STATE).kind() or not monitor.history:
            return None
        tries = monitor.history.tries(monitor.record.dataset, monitor.record.run_id)
        ours = [one.metrics for one in tries if one.published]
        return found if ours and (found := standing(self.job.destination)) in ours else None

    def _open(self, is_first: bool) -> Source:
        """A database or a lake is read by the first stage alone, so all see the same rows."""
        job, policy, opening = self.job, self.job.policy, input_of(self.job.policy)
        if not any(map(is_read_once, opening.places(job.source))):
            return opening.at(job.source)
        if is_first:
            source = opening.at(job.source)
            self.folder.make_folder(0o700)
            (self.folder / COPIES).make_folder(0o700)
            for name, table in opening.taken_apart(source).items():
                with in_table(name):
                    write_parquet(self._copy_of(name), saved.needed_cells(table, policy, name))
            title, version, schema_id = source.title, source.version, source.schema_id
        else:
            state = self._state()
            title, version, schema_id = (
                state.source_title,
                state.source_version,
                state.source_schema,
            )
        copies = {name: ParquetSource(Mirror().of(self._copy_of(name))) for name in policy.layout}
        for copy in copies.values():
            copy.files, copy.index = (), ()
        source = opening.put_together(copies)
        source.title, source.version, source.schema_id = title, version, schema_id
        return source

    def _copy_of(self, table: str) -> Location:
        return self.folder / COPIES / f"snapshot{table}.parquet"

    def _save(self, run: Run, done: list[str]) -> None:
        context, folder = run.context, self.folder
        if done[-1] == "group":
            for name in {name.split("/")[0] for name in folder.files()} - {COPIES}:
                (folder / name).remove()
            folder.make_folder(0o700)
            for table in run.tables:
                (folder / _GROUPS.format(table.name)).write(saved.groups_to_bytes(table.groups))
            if not context.secret.kept:  # the later stages could not find it anywhere else
                (folder / _SECRET).write(context.secret.material)
        for table in run.tables if done[-1] == "solve" else ():
            (folder / _PLAN.format(table.name)).write(saved.plan_to_bytes(table.plan))
        run.memory.save(folder)
        state = saved.State(
            began_with=self._stamp(run),
            source_title=context.stored.title,
            source_version=context.stored.version,
            source_schema=context.stored.schema_id,
            done=done,
            seconds=context.seconds,
            warnings=context.warnings,
            accepted=context.hazards.accepted,
            gate_warning=run.monitor.record.message,
            **{name: getattr(run, name) for name in _RESULTS if hasattr(run, name)},
        )
        (folder / _STATE).write(state.model_dump_json().encode())

    def _load(self, run: Run) -> list[str]:
        """Returns the stages that are done."""
        state, context = self._state(), run.context
        if (self.folder / _SECRET).kind():
            context.secret = Secret(self._read(_SECRET), kept=False)
        run.memory.load(self.folder)  # first, since a ledger may add to the secret
        if state.began_with != self._stamp(run):
            raise InputError(
                f"The input, the policy or the secret changed after the first stage. {_AGAIN}"
            )
        context.seconds, context.warnings = state.seconds, state.warnings
        context.hazards.accepted = state.accepted
        vars(run).update({name: getattr(state, name) for name in _RESULTS if getattr(state, name)})
        run.monitor.record.metrics = state.metrics
        if state.gate_warning:
            run.monitor.warned(state.gate_warning)
        for table in run.tables:
            table.groups = saved.groups_from_bytes(self._read(_GROUPS.format(table.name)))
            if "solve" in state.done:
                content = self._read(_PLAN.format(table.name))
                table.plan = saved.plan_from_bytes(content, table.context.terms)
        return state.done

    def _stamp(self, run: Run) -> str:
        context, policy = run.context, self.job.policy
        terms = [table.context.terms for table in run.tables], policy.known_rows, policy.tables
        stamps = [portable(table.context.source.stamp) for table in run.tables]
        whole = portable(context.stored.stamp), stamps, terms, context.secret.id, run.memory.stamp
        return hashlib.sha256(repr(whole).encode()).hexdigest()

    def _state(self) -> saved.State:
        return saved.State.model_validate_json(self._read(_STATE))

    def _read(self, name: str) -> bytes:
        if (self.folder / name).kind() is None:
            raise NothingToResume(
                f"An earlier stage's {name} is not in the workspace. Every worker must reach the "
                f"same `workspace`, and it is emptied when a run ends. {_AGAIN}"
            )
        return (self.folder / name).read()


def _require_approval(metrics: Metrics, draft: Location) -> None:
    """Publishing then compares each file with the metrics, as it copies it."""
    if metrics.approval is None:
        raise VerificationError(
            "Nobody has approved these files, so they are not published. Run `approve` again."
        )
    _require_as_verified(metrics, draft)
    if joint_digest(draft) != metrics.approval.sha256:
        raise VerificationError("These are not the files that were approved. Run the job again.")


def _require_as_verified(metrics: Metrics, draft: Location) -> None:
    if with_digests(metrics, draft).files != metrics.files:
        raise VerificationError("The draft changed after it was verified. Run the job again.")


class _WorkspaceOutput(FolderOutput):
    """The draft waits in the workspace, and is copied beside the destination once verified."""

    def __init__(self, job: Job, workspace: Location) -> None:
        super().__init__(job)
        self._workspace, self._draft = workspace, workspace / _DRAFT

    def check(self) -> None:
        super().check()
        job, workspace = self.job, self._workspace
        if workspace.overlaps(job.source) or workspace.overlaps(job.destination):
            raise InputError("`workspace` overlaps the input or the release. Put it elsewhere.")
        for option in (option for option, place in job.places.items() if workspace.overlaps(place)):
            raise InputError(f"`workspace` overlaps the {option}. Put it elsewhere.")

    def begin(self, until: ExitStack) -> None:
        self._draft.remove()
        self._draft.make_folder()

    @contextmanager
    def publishing(self, metrics: Metrics, context: Context) -> Iterator[None]:
        with staged(self.job.destination) as self._stage:
            for name, digest in metrics.files.items():
                (target := self._stage.folder / name).parent.make_folder()
                with (self._draft / name).open() as draft, target.open("wb") as copy:
                    shutil.copyfileobj(draft, copy)
                if sha256([target]) != digest:
                    raise VerificationError(f"{name} changed after it was verified. {_AGAIN}")
            if self.job.export is not None:
                self._written = read_tables(Mirror().of(self._stage.folder), metrics)
            with super().publishing(metrics, context):
                yield
