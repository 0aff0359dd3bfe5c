"""What a job reads and writes. None of these may cost the user another."""

from dataclasses import dataclass

from kanon_pipeline.errors import InputError
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.report import check_report_location
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.publish import check_destination, check_outside
from kanon_pipeline.secret import Secret
from kanon_pipeline.sources.location import Location


@dataclass(frozen=True)
class Job:
    source: Location
    destination: Location
    report: Location | None
    secret: Secret
    monitor: RunMonitor

    def __post_init__(self) -> None:
        """These are refused before the run begins, since its history would record the failure."""
        history, policy = self.monitor.history, self.policy
        paths = {"history": history and history.file, "secret_file": policy.secret_file}
        paths |= {f"hierarchies.{name}": file for name, file in policy.hierarchies.items()}
        files = {option: Location.of(path) for option, path in paths.items() if path}
        check_outside(self.destination, files)
        for option, file in files.items():
            if self.report is not None and file.overlaps(self.report):
                raise InputError(f"The report would replace `{option}`. Name another file.")

    @property
    def policy(self) -> Policy:
        return self.monitor.policy

    def check_locations(self) -> None:
        check_destination(self.destination, self.source)
        check_report_location(self.report, self.destination, self.source)
