"""The stages as separate steps, which may run on different machines and share only a folder.

The folder holds source values, so it is private and must be removed at the end. Nothing in it is
pickled, and a step that is tried again overwrites its own files.
"""

import hashlib
import io
import shutil
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from kanon_pipeline.errors import InputError, VerificationError
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.report import check_report_location, write_report
from kanon_pipeline.release.folder import DATA, read_release, write_metrics
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.publish import check_destination, staged
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.engine import joined, serialised
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.run import Run
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.sources.location import Location, sha256
from kanon_pipeline.stages.encode import Encoding
from kanon_pipeline.verify import Verdict

T = TypeVar("T")
_AGAIN = "Run all the stages again."


class _State(BaseModel):
    """What the steps so far have found. It holds no cell value."""

    began_with: str  # a digest of the input's stamp and the terms
    seconds: dict[str, float] = {}
    choice: Choice | None = None
    metrics: Metrics | None = None
    gate_warning: str = ""
    verdict: Verdict | None = None
    digests: dict[str, str] = {}  # of the files that were verified


@dataclass
class Workspace:
    folder: Location
    destination: Location
    report: Location | None
    run: Run
    monitor: RunMonitor

    def group(self, source: Location) -> Groups:
        check_destination(self.destination, source)
        check_report_location(self.report, self.destination, source)
        if self.folder.overlaps(source) or self.folder.overlaps(self.destination):
            raise InputError("`workspace` overlaps the input or the release. Put it elsewhere.")
        groups = self.run.group()
        self.folder.remove()
        self.folder.make_folder(0o700)
        table = pa.table(
            [groups.keys, groups.sizes, *groups.values.values()], ["", "", *groups.values]
        )
        (self.folder / "groups.arrow").write(serialised(table))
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
        np.savez(saved := io.BytesIO(), **vars(solution))
        (self.folder / "solution.npz").write(saved.getvalue())
        self._save(state)
        return state.metrics

    def emit(self) -> None:
        state, encoding, solution = self._load(), self._encoding(), self._solution()
        state.metrics = self.monitor.admit(self.run.timed(_done(state.metrics, "solve")))
        state.gate_warning, state.verdict = self.monitor.record.message, None
        self._draft.remove()
        self._draft.make_folder()
        self.run.write(encoding, solution, self.run.assign(encoding, solution), self._draft)
        self._save(state)

    def verify(self) -> None:
        state, encoding, solution = self._load(), self._encoding(), self._solution()
        state.digests = {name: sha256([self._draft / name]) for name in self._draft.files()}
        written = read_release(self._draft, _done(state.metrics, "solve"))
        state.verdict = self.run.verify(written, encoding, self.run.assign(encoding, solution))
        self._save(state)

    def publish(self) -> Metrics:
        state = self._load()
        verdict, metrics = _done(state.verdict, "verify"), _done(state.metrics, "solve")
        with staged(self.destination) as stage:
            (stage / DATA).make_folder()
            for name, digest in state.digests.items():
                with (self._draft / name).open() as draft, (stage / name).open("wb") as copy:
                    shutil.copyfileobj(draft, copy)
                if sha256([stage / name]) != digest:
                    raise VerificationError(f"{name} changed after it was verified. {_AGAIN}")
            write_metrics(stage, metrics := self.run.timed(metrics))
        if state.gate_warning:
            self.monitor.warned(state.gate_warning)
        self.monitor.published(metrics)
        if self.report is not None:
            written, name = read_release(self.destination), self.monitor.record.dataset
            write_report(self.report, name, written, self.run.source, verdict, self.run.engine)
        return metrics

    @property
    def _draft(self) -> Location:
        return self.folder / "release"

    def _stamp(self) -> str:
        return hashlib.sha256(f"{self.run.source.stamp} {self.run.terms!r}".encode()).hexdigest()

    def _save(self, state: _State) -> None:
        state.seconds = self.run.seconds
        (self.folder / "state.json").write(state.model_dump_json().encode())

    def _load(self) -> _State:
        state = _State.model_validate_json(self._read("state.json"))
        if state.began_with != self._stamp():
            raise InputError(f"The input or the policy changed after the first stage. {_AGAIN}")
        self.run.seconds, self.monitor.record.metrics = state.seconds, state.metrics
        return state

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
            raise InputError(
                f"An earlier stage's {name} is not in the workspace. Every worker must reach the "
                f"same `workspace`, and it is emptied when a run ends. {_AGAIN}"
            )
        return (self.folder / name).read()


def _done(result: T | None, stage: str) -> T:
    if result is None:
        raise InputError(f"The {stage} stage has not run. {_AGAIN}")
    return result
