"""What a job reads and writes, and the checks that come before its work."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from kanon_pipeline.errors import InputError, KanonError, Overlap
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.report import check_report_location
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import is_file
from kanon_pipeline.release.exports.export import FORMATS, Export
from kanon_pipeline.release.folder import Written, joint_digest, read_metrics, with_digests
from kanon_pipeline.release.metrics import Metrics, Series
from kanon_pipeline.release.publish import check_destination, check_outside
from kanon_pipeline.rows.source import Source
from kanon_pipeline.secret import Secret
from kanon_pipeline.series import fit
from kanon_pipeline.series.ledger import Ledger
from kanon_pipeline.series.store import Store
from kanon_pipeline.sources.location import Location


@dataclass(frozen=True)
class Job:
    source: Location
    destination: Location
    report: Location | None
    export: Export | None
    ledger: Store | None
    secret: Secret
    monitor: RunMonitor

    def __post_init__(self) -> None:
        """These are refused before the run begins, since its history would record the failure."""
        history, policy = self.monitor.history, self.policy
        paths = {"history": history and history.file, "secret_file": policy.secret_file}
        paths |= {where: table for where, table in policy.tables.items() if is_file(table)}
        files = {option: Location.of(path) for option, path in paths.items() if path}
        if self.ledger is not None:
            files["ledger"] = self.ledger.folder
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
        named = {option: getattr(policy, option) for option in ("report", "export", "ledger")}
        found = {option: locate(option, where) for option, where in named.items() if where}
        export = Export(found["export"], policy.blank) if "export" in found else None
        ledger = Store(found["ledger"]) if "ledger" in found else None
        return cls(source, destination, found.get("report"), export, ledger, secret, monitor)

    @property
    def policy(self) -> Policy:
        return self.monitor.policy

    def check(self) -> None:
        fit.check_options(self.policy)
        check_destination(self.destination, self.source)
        check_report_location(self.report, self.destination, self.source)
        if self.export is not None:
            self.export.check_place(self.source, self.destination)
        elif self.policy.blank:
            raise InputError("`blank` is the text of a blank in an export. Set `export` too.")
        if self.ledger is not None:
            fit.check_secret(self.secret)
            if self.ledger.folder.overlaps(self.source):
                raise InputError("`ledger` overlaps the input. Put it elsewhere.")

    def check_table(self, source: Source, terms: Terms, rows: int) -> list[str]:
        """Before the solver runs. Returns warnings."""
        found = [] if self.export is None else self.export.check_table(source, terms, rows)
        if self.destination.name.lower().endswith((*FORMATS, ".xls", ".ods", ".txt", ".zip")):
            found.append(
                f"{self.destination.name!r} is named like a file, but a release is a folder. For "
                "one file, add `export` (--export)."
            )
        return found

    def exporting(self, written: Written) -> AbstractContextManager[None]:
        return nullcontext() if self.export is None else self.export.drafted(written)

    def load_ledger(self) -> Ledger | None:
        """The ledger, unless the destination or the history shows a release that it lacks."""
        assert self.ledger is not None
        # Read these first: a ledger is saved before them, so it can then only be ahead.
        standing, seen = self.standing(), list[tuple[str, Series]]()
        if history := self.monitor.history:
            runs = history.in_series(self.monitor.record.dataset, self.ledger.digest)
            seen += [("the history", series) for series in runs]
        if standing and standing.series:
            seen.append((f"the destination {self.destination}", standing.series))
        ledger = self.ledger.load()
        header = ledger.header if ledger else None
        fit.check_current(header, seen, self.ledger.folder)
        outside = standing is not None and standing.rows and not standing.series
        if outside and (header is None or header.adopted != joint_digest(self.destination)):
            raise InputError(
                f"{self.destination} holds a release that the ledger does not know, and the "
                "next one could be combined with it. If it was published, start the ledger "
                "from it with `kanon ledger adopt`. If it was not, remove it."
            )
        return ledger

    def on_replacing(self, metrics: Metrics) -> list[str]:
        """A warning, if this release replaces a different one and no ledger ties the two."""
        standing = self.standing()
        if self.ledger is not None or standing is None or not (standing.rows and metrics.rows):
            return []
        if (standing.files or with_digests(standing, self.destination).files) == metrics.files:
            return []
        return [
            "This replaces a different release. If they have people in common, a reader who holds "
            "both can combine them and see hidden cells. To release a table again and again, set "
            "`ledger` (--ledger)."
        ]

    def standing(self) -> Metrics | None:
        """Those of the release that is at the destination now."""
        with suppress(KanonError, FileNotFoundError):
            return read_metrics(self.destination)
        return None
