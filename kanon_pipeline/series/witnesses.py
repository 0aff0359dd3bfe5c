"""Notice a ledger that was lost or rolled back, from the releases that are known to be out."""

from collections.abc import Iterable
from dataclasses import dataclass

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.release.folder import joint_digest, standing
from kanon_pipeline.release.metrics import Series
from kanon_pipeline.series.ledger import Header, Ledger
from kanon_pipeline.series.store import Store
from kanon_pipeline.storage.location import Location

_RESTORE = (
    "Restore its latest backup, or correct `ledger`. Only for people who were in no earlier "
    "release, start a new ledger with a new destination and `dataset`."
)


@dataclass(frozen=True)
class Witnesses:
    """The places that can show an earlier release of the series."""

    destination: Location | None = None
    history: History | None = None
    dataset: str = ""

    def confirmed(self, store: Store) -> Ledger | None:
        """The stored ledger, unless a witness shows a release that it lacks."""
        ledger = store.load()
        header = ledger.header if ledger else None
        if self.history is not None:
            runs = self.history.in_series(self.dataset, store.digest)
            check_current(header, [("the history", series) for series in runs], store.folder)
        if self.destination is not None:
            _check_destination(header, self.destination, store.folder)
        return ledger


def _check_destination(header: Header | None, destination: Location, where: object) -> None:
    if (metrics := standing(destination)) is None:
        return
    if metrics.series:
        check_current(header, [(f"the destination {destination}", metrics.series)], where)
    elif metrics.rows and (header is None or header.adopted != joint_digest(destination)):
        raise InputError(
            f"{destination} holds a release that the ledger does not know, and the "
            "next one could be combined with it. If it was published, start the ledger "
            "from it with `kanon ledger adopt`. If it was not, remove it."
        )


def check_current(stored: Header | None, seen: Iterable[tuple[str, Series]], where: object) -> None:
    """`seen` has the releases that are known to have been published, each with who says so."""
    for witness, series in seen:
        shows = f"{witness} shows release {series.release} of a series"
        if stored is None:
            raise InputError(f"The ledger at {where} is missing, but {shows}. {_RESTORE}")
        if stored.id != series.ledger_id:
            raise InputError(f"{shows}, made with another ledger than that at {where}. {_RESTORE}")
        if stored.release < series.release or (
            stored.release == series.release and stored.mark != series.mark
        ):
            raise InputError(
                f"The ledger at {where} is outdated: it ends at release {stored.release}, and "
                f"{shows} that it does not have. {_RESTORE}"
            )
