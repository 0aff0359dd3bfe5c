"""What a job on files reads and writes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kanon_pipeline.core.errors import InputError, Overlap
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.exports import Export, export_to
from kanon_pipeline.exports.rows import Form
from kanon_pipeline.exports.to_file import FileExport
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import is_file
from kanon_pipeline.release.publish import check_outside
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Place, is_database_url, overlap, place_of


@dataclass(frozen=True)
class Job:
    source: Place
    destination: Location
    places: Mapping[str, Location]  # as in `Policy.places`, but for the export
    export: Export | None
    secret: Secret
    monitor: RunMonitor

    def __post_init__(self) -> None:
        """Refuse unsafe places now: once the run begins, its history records even a failure."""
        history, policy = self.monitor.history, self.policy
        paths = {"history": history and history.file, "secret_file": policy.secret_file}
        paths |= {where: table for where, table in policy.lookups.items() if is_file(table)}
        files: dict[str, Place] = {
            option: Location.of(path) for option, path in paths.items() if path
        }
        files |= {option: place for option, place in self.places.items() if option != "report"}
        check_outside(self.destination, files)
        self.monitor.record.destination = str(self.destination)
        for what, written in (
            ("report", self.report),
            ("export", self.export.place if self.export else None),
        ):
            if written is not None:
                for option in (option for option, file in files.items() if overlap(file, written)):
                    raise Overlap(f"The {what} would replace `{option}`. Name another file.")
                files[what] = written

    @classmethod
    def of(
        cls,
        source: Place,
        destination: Location,
        monitor: RunMonitor,
        secret: Secret,
        locate: Callable[[str, Any], Location] = lambda option, where: Location.of(where),
        export_place: Place | None = None,
    ) -> "Job":
        """`locate` finds what an option names. `export_place` stands in for `export`."""
        policy = monitor.policy
        named = policy.places
        if policy.export and (policy.export_table or is_database_url(policy.export)):
            export_place = export_place or place_of(named.pop("export"), is_database=True)
        found = {option: locate(option, where) for option, where in named.items()}
        export = None
        file = found.pop("export", None)
        if export_place := export_place or file:
            export = export_to(export_place, policy.export_table, Form.of(policy), policy)
        elif policy.export_table is not None:
            raise InputError("`export_table` names a table in a database. Set `export` to its URL.")
        targets = () if isinstance(export, FileExport | None) else export.tables.values()
        if any((str(t.place), t.table) == (str(source), policy.source_table) for t in targets):
            raise InputError("`export_table` is the source itself. Name another table.")
        return cls(source, destination, found, export, secret, monitor)

    @property
    def report(self) -> Location | None:
        return self.places.get("report")

    @property
    def policy(self) -> Policy:
        return self.monitor.policy
