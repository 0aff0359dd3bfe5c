"""Notice a ledger that was lost or rolled back, from the releases that are known to be out."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.planning.planner import AlreadyMade
from kanon_pipeline.release.folder import (
    METRICS,
    joint_digest,
    release_files,
    standing,
    with_digests,
)
from kanon_pipeline.release.metrics import Series
from kanon_pipeline.series.ledger.contents import Dated, Header, Ledger
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.storage.location import Location, sha256

if TYPE_CHECKING:
    from kanon_pipeline.monitoring.history import History

Remember = Callable[[Iterable[str]], None]  # takes the SHA-256 of each file to publish
_RESTORE = (
    "Restore its latest backup, or correct `ledger`. Only for people who were in no earlier "
    "release, start a new ledger with a new destination and `dataset`."
)


@dataclass(frozen=True)
class Published:
    """The places that can show an earlier release of the series."""

    destination: Location | None = None
    history: "History | None" = None
    dataset: str = ""
    due: datetime | None = None  # under a scheduler: this run's date

    def confirmed(self, store: Store) -> Ledger | None:
        """The stored ledger, unless one of them shows a release that it lacks."""
        ledger = store.load()
        if self.history is not None:
            runs = self.history.in_series(self.dataset, store.folder.digest)
            check_current(ledger, [("the history", series) for series in runs], store.folder)
        if self.destination is not None:
            _check_destination(ledger, self.destination, store.folder)
            if ledger is not None:
                self._keep_the_past(ledger.header, self.destination)
        return ledger

    def with_this_run(self, header: Header, run: Record) -> list[Dated]:
        if self.due is None:
            return header.dated
        ours = Dated(dataset=self.dataset, run_id=run.run_id, due=self.due, release=header.release)
        return [*(one for one in header.dated if one != ours), ours]

    def _keep_the_past(self, header: Header, destination: Location) -> None:
        """Today's rows replace no release of an earlier day."""
        metrics = standing(destination)
        runs = [r for r in header.dated if r.dataset == self.dataset]
        there = metrics.series.release if metrics and metrics.series else None
        if self.due is None or not runs:
            # If the last run was meant for here too, it was killed, and this one takes its place.
            last = header.last_run and header.last_run.destination
            if (
                there is not None
                and there < header.release
                and last not in (None, destination.digest)
            ):
                raise InputError(
                    f"{destination} holds release {there} of a series that has gone on elsewhere, "
                    f"to release {header.release}. Today's rows will not replace an earlier "
                    "release. Name a new destination, or remove that one."
                )
        elif self.due < (latest := max(run.due for run in runs)):
            is_its_own = any((run.due, run.release) == (self.due, there) for run in runs)
            if metrics and is_its_own and with_digests(metrics, destination).files == metrics.files:
                raise AlreadyMade(metrics)
            raise InputError(
                f"This run is for {self.due:%Y-%m-%d %H:%M} UTC, and the series has gone on to "
                f"{latest:%Y-%m-%d %H:%M}. {destination} does not hold a release of this run, and "
                "today's rows cannot stand for that day's. Run the latest date, or a new one."
            )


@contextmanager
def writing_later(store: Store, destination: Location) -> Iterator[Remember]:
    """For a release that was made in memory, and only now gets a destination and files."""
    with store.held() as save:
        ledger = Published(destination).confirmed(store)
        yield lambda files: None if ledger is None else save(ledger.with_files(files))


def _check_destination(ledger: Ledger | None, destination: Location, where: object) -> None:
    metrics = standing(destination)
    if metrics is None:
        _check_bare_files(ledger, destination, where)
    elif metrics.series:
        check_current(ledger, [(f"the destination {destination}", metrics.series)], where)
    elif metrics.rows and (ledger is None or ledger.header.adopted != joint_digest(destination)):
        raise InputError(
            f"{destination} holds a release that the ledger does not know, and the "
            "next one could be combined with it. If it was published, start the ledger "
            "from it with `kanon ledger adopt`. If it was not, remove it."
        )


def _check_bare_files(ledger: Ledger | None, destination: Location, where: object) -> None:
    """A release without its `metrics.json`, which a user removed or a killed run had yet to add."""
    with suppress(FileNotFoundError):  # another run is replacing it, and has made this check
        names = [name for name in release_files(destination)[0] if name != METRICS]
        if not names or (ledger is not None and not ledger.knows_its_files):
            return
        digests = (sha256([destination / name]) for name in names)
        if ledger is None or not ledger.has_files(digests):
            fault = "is missing" if ledger is None else "is outdated, or of another series"
            raise InputError(
                f"The ledger at {where} {fault}: the destination {destination} has the files of a "
                f"release that it does not know. {_RESTORE}"
            )


def check_current(stored: Ledger | None, seen: Iterable[tuple[str, Series]], where: object) -> None:
    """`seen` has the releases that are known to have been published, each with who says so."""
    for place, series in seen:
        shows = f"{place} shows release {series.release} of a series"
        if stored is None:
            raise InputError(f"The ledger at {where} is missing, but {shows}. {_RESTORE}")
        if stored.header.id != series.ledger_id:
            raise InputError(f"{shows}, made with another ledger than that at {where}. {_RESTORE}")
        if not stored.has_release(series.release, series.mark):
            raise InputError(
                f"The ledger at {where} is outdated: it ends at release {stored.header.release}, "
                f"and {shows} that it does not have. {_RESTORE}"
            )
