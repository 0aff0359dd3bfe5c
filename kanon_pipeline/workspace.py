"""The stages as separate steps, which may run on different machines and share only a folder.

The folder holds source values, so it is private and must be removed at the end. Nothing in it is
pickled, and a step that is tried again overwrites its own files.
"""

import hashlib
import io
import logging
import shutil
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from kanon_pipeline import pipeline
from kanon_pipeline.errors import InputError, NothingToResume, VerificationError
from kanon_pipeline.job import Job
from kanon_pipeline.release.folder import read_release, with_digests
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.publish import staged
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.engine import Engine, joined, serialised
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.run import Run
from kanon_pipeline.secret import Secret
from kanon_pipeline.series.ledger import Ledger
from kanon_pipeline.series_run import SeriesRun
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.sources.location import Location, portable, sha256
from kanon_pipeline.sources.mirror import Mirror
from kanon_pipeline.stages.encode import Encoding
from kanon_pipeline.verify import Verdict

log = logging.getLogger(__name__)
T = TypeVar("T")
COPIES = "source"  # of an input in an object store, where the workspace is on a disk
_AGAIN = "Run all the stages again."


class _State(BaseModel):
    """What the steps so far have found. It holds no cell value."""

    began_with: str  # a digest of the input's stamp, the terms and the secret's id
    seconds: dict[str, float] = {}
    warnings: list[str] = []
    choice: Choice | None = None
    metrics: Metrics | None = None
    gate_warning: str = ""
    verdict: Verdict | None = None


@dataclass
class Workspace:
    folder: Location
    job: Job
    run: Run

    @classmethod
    def open(cls, folder: Location, job: Job, engine: Engine) -> "Workspace":
        if folder.local and job.policy.engine == "local":
            job = replace(job, source=Mirror(Path(folder.path, COPIES)).of(job.source))
        return cls(folder, job, pipeline.begin(job, engine, load=False))

    def group(self) -> Groups:
        self.job.check()
        if self.folder.overlaps(self.job.source) or self.folder.overlaps(self.job.destination):
            raise InputError("`workspace` overlaps the input or the release. Put it elsewhere.")
        if self.job.ledger is not None and self.folder.overlaps(self.job.ledger.folder):
            raise InputError("`workspace` overlaps the ledger. Put it elsewhere.")
        groups = self.run.group()
        self.run.warn(self.job.check_table(self.run.source, self.run.terms, groups.rows))
        for name in {name.split("/")[0] for name in self.folder.files()} - {COPIES}:
            (self.folder / name).remove()
        self.folder.make_folder(0o700)
        table = pa.table(
            [groups.keys, groups.sizes, *groups.values.values()], ["", "", *groups.values]
        )
        (self.folder / "groups.arrow").write(serialised(table))
        if not self.run.secret.kept:  # the later steps could not find it anywhere else
            (self.folder / "secret").write(self.run.secret.material)
        if self.job.ledger is not None and (ledger := self.job.load_ledger()):
            (self.folder / "before.kanon").write(ledger.to_bytes())
        self._save(_State(began_with=self._stamp()))
        return groups

    def choose(self) -> Choice:
        state = self._load()
        state.choice = self.run.choose(self._encoding())
        self._save(state)
        return state.choice

    def solve(self) -> Metrics:
        state, encoding = self._load(), self._encoding()
        choice = state.choice or self.run.choose(encoding)
        solution, state.metrics = self.run.solve(encoding, choice)
        if isinstance(self.run, SeriesRun) and self.run.after is not None:
            (self.folder / "after.kanon").write(self.run.after.to_bytes())
        np.savez(saved := io.BytesIO(), **vars(solution))
        (self.folder / "solution.npz").write(saved.getvalue())
        self._save(state)
        return state.metrics

    def emit(self) -> None:
        state, encoding, solution = self._load(), self._encoding(), self._solution()
        state.metrics = self.job.monitor.admit(self.run.completed(_done(state.metrics, "solve")))
        state.gate_warning, state.verdict = self.job.monitor.record.message, None
        self._draft.remove()
        self._draft.make_folder()
        self.run.write(encoding, solution, self.run.assign(encoding, solution), self._draft)
        self._save(state)

    def verify(self) -> None:
        state, encoding, solution = self._load(), self._encoding(), self._solution()
        draft = Mirror().of(self._draft) if self.job.policy.engine == "local" else self._draft
        state.metrics = with_digests(_done(state.metrics, "solve"), draft)
        written = read_release(draft, state.metrics)
        state.verdict = self.run.verify(written, encoding, self.run.assign(encoding, solution))
        self._save(state)

    def chosen(self) -> str | None:
        """The solver, if a step has picked one."""
        choice = self._load().choice
        return None if choice is None else choice.solver

    def already_published(self) -> Metrics | None:
        """Those of this very run, if it has ended and its release still stands."""
        monitor = self.job.monitor
        if (self.folder / "state.json").kind() or not monitor.history:
            return None
        runs = monitor.history.runs(monitor.record.dataset)
        ours = [r.metrics for r in runs if r.run_id == monitor.record.run_id and r.published]
        return next((metrics for metrics in ours if metrics == self.job.standing()), None)

    def publish(self) -> Metrics:
        state = self._load()
        verdict, metrics = _done(state.verdict, "verify"), _done(state.metrics, "solve")
        with pipeline.holding(self.job.ledger) as save:
            if isinstance(run := self.run, SeriesRun):
                run.save = save
                if _mark(self.job.load_ledger()) not in (_mark(run.before), _mark(run.after)):
                    log.warning("Another run has moved the ledger on, so this job starts over.")
                    return pipeline.release(self.job, pipeline.begin(self.job, run.engine, save))
            metrics = self._move_into_place(metrics)
        if state.gate_warning:
            self.job.monitor.warned(state.gate_warning)
        return pipeline.announce(self.job, self.run, metrics, verdict)

    def _move_into_place(self, metrics: Metrics) -> Metrics:
        with ExitStack() as export, staged(self.job.destination) as stage:
            for name, digest in metrics.files.items():
                with (self._draft / name).open() as draft, (stage / name).open("wb") as copy:
                    shutil.copyfileobj(draft, copy)
                if sha256([stage / name]) != digest:
                    raise VerificationError(f"{name} changed after it was verified. {_AGAIN}")
            if self.job.export is not None:
                export.enter_context(self.job.exporting(read_release(Mirror().of(stage), metrics)))
            return pipeline.seal(self.job, self.run, metrics, stage)

    @property
    def _draft(self) -> Location:
        return self.folder / "release"

    def _stamp(self) -> str:
        run = self.run
        series = self.job.ledger and (self.job.ledger.digest, run.policy.row_key, run.policy.timing)
        return hashlib.sha256(
            f"{portable(run.source.stamp)} {run.terms!r} {run.secret.id} {series}".encode()
        ).hexdigest()

    def _save(self, state: _State) -> None:
        state.seconds, state.warnings = self.run.seconds, self.run.warnings
        (self.folder / "state.json").write(state.model_dump_json().encode())

    def _load(self) -> _State:
        state = _State.model_validate_json(self._read("state.json"))
        if (self.folder / "secret").kind():
            self.run.secret = Secret(self._read("secret"), kept=False)
        if state.began_with != self._stamp():
            raise InputError(
                f"The input, the policy or the secret changed after the first stage. {_AGAIN}"
            )
        self.run.seconds, self.job.monitor.record.metrics = state.seconds, state.metrics
        self.run.warnings = state.warnings
        if isinstance(self.run, SeriesRun):
            self.run.before, self.run.after = self._ledger("before"), self._ledger("after")
        return state

    def _ledger(self, which: str) -> Ledger | None:
        file = self.folder / f"{which}.kanon"
        return Ledger.from_bytes(file.read(), self.folder) if file.kind() else None

    def _encoding(self) -> Encoding:
        table = joined([self._read("groups.arrow")])
        keys, sizes, *values = map(whole, table.columns)
        named = dict(zip(table.column_names[2:], values, strict=True))
        return self.run.encode(Groups(np.asarray(keys), np.asarray(sizes), named))

    def _solution(self) -> Solution:
        saved = np.load(io.BytesIO(self._read("solution.npz")))
        return Solution(*(saved[field.name][()] for field in fields(Solution)))

    def _read(self, name: str) -> bytes:
        if (self.folder / name).kind() is None:
            raise NothingToResume(
                f"An earlier stage's {name} is not in the workspace. Every worker must reach the "
                f"same `workspace`, and it is emptied when a run ends. {_AGAIN}"
            )
        return (self.folder / name).read()


def _mark(ledger: Ledger | None) -> str | None:
    return None if ledger is None else ledger.header.mark


def _done(result: T | None, stage: str) -> T:
    if result is None:
        raise InputError(f"The {stage} stage has not run. {_AGAIN}")
    return result
