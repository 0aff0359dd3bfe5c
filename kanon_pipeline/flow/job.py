"""What a job on files reads and writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kanon_pipeline.core.errors import Overlap
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import is_file
from kanon_pipeline.release.exports.export import Export
from kanon_pipeline.release.publish import check_outside
from kanon_pipeline.series.store import Store
from kanon_pipeline.storage.location import Location


@dataclass(frozen=True)
class Job:
    source: Location
    destination: Location
    report: Location | None
    export: Export | None
    ledger: Store | None
    secret: Secret
    monitor: RunMonitor
    erase: Location | None = None

    def __post_init__(self) -> None:
        """These are refused before the run begins, since its history would record the failure."""
        history, policy = self.monitor.history, self.policy
        paths = {"history": history and history.file, "secret_file": policy.secret_file}
        paths |= {where: table for where, table in policy.tables.items() if is_file(table)}
        files = {option: Location.of(path) for option, path in paths.items() if path}
        if self.ledger is not None:
            files["ledger"] = self.ledger.folder
        if self.erase is not None:
            files["erase"] = self.erase
        check_outside(self.destination, files)
        for what, written in (
            ("report", self.report),
            ("export", self.export.file if self.export else None),
        ):
            if written is not None:
                for option in (option for option, file in files.items() if file.overlaps(written)):
                    raise Overlap(f"The {what} would replace `{option}`. Name another file.")
                files[what] = written

    @classmethod
    def of(
        cls,
        source: Location,
        destination: Location,
        monitor: RunMonitor,
        secret: Secret,
        locate: Callable[[str, Any], Location] = lambda option, where: Location.of(where),
    ) -> "Job":
        """`locate` finds what an option of the policy names."""
        policy = monitor.policy
        named = {name: getattr(policy, name) for name in ("report", "export", "ledger", "erase")}
        found = {option: locate(option, where) for option, where in named.items() if where}
        export = Export(found["export"], policy.blank) if "export" in found else None
        ledger = Store(found["ledger"]) if "ledger" in found else None
        report, erase = found.get("report"), found.get("erase")
        return cls(source, destination, report, export, ledger, secret, monitor, erase)

    @property
    def policy(self) -> Policy:
        return self.monitor.policy
