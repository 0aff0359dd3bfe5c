"""What every memory with a ledger does: take its turn, carry the ledger along, and store it."""

import hashlib
import secrets
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.planning.planner import Memory, Overtaken
from kanon_pipeline.release.metrics import Metrics, Series
from kanon_pipeline.series.ledger import compatibility
from kanon_pipeline.series.ledger.contents import Header, LastRun, Ledger
from kanon_pipeline.series.ledger.published import Published
from kanon_pipeline.series.ledger.rekeying import with_inherited
from kanon_pipeline.series.ledger.store import Save, Store
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Place


@dataclass
class LedgerMemory(Memory):
    lets_rows_wait = True
    context: Context
    store: Store
    run: Record
    published: Published
    erase: Location | None = None
    # "before" is the ledger that this run began from, or None in a first run. Solving adds "after",
    # and "amended" if it had an amendment to carry out.
    _ledgers: dict[str, Ledger | None] = field(init=False, default_factory=dict)
    _saved: dict[str, Ledger | None] = field(init=False, default_factory=dict)  # in the workspace
    _save: Save | None = field(init=False, default=None)  # while it is this run's turn

    @property
    def stamp(self) -> object:
        policy = self.context.policy
        return self.store.folder.digest, policy.row_key, policy.timing, policy.departures

    def check_place(self, source: Place | None) -> None:
        if source is not None and self.store.folder.overlaps(source):
            raise InputError("`ledger` overlaps the input. Put it elsewhere.")

    def take_turn(self, until: ExitStack) -> None:
        if self._save is not None:
            return
        compatibility.check_secret(self.context.secret)
        self._save = until.enter_context(self.store.held())
        current = self.published.confirmed(self.store)
        self._ledgers.setdefault("before", current)
        if _mark(current) not in map(_mark, self._ledgers.values()):
            raise Overtaken("Another run has moved the ledger on")
        self.context.secret = with_inherited(self.context.secret, current)

    def record(self, metrics: Metrics) -> None:
        """The ledger goes first: taking a release as seen when it was not is safe."""
        assert self._save is not None
        last_run = LastRun(
            time=datetime.now(UTC),
            dataset=self.run.dataset,
            run_id=self.run.run_id,
            rows=metrics.rows,
            withheld_rows=metrics.withheld_rows,
            destination=where.digest if (where := self.published.destination) else None,
        )
        header = self._after.header
        noted = {"last_run": last_run, "dated": self.published.with_this_run(header, self.run)}
        after = replace(self._after, header=header.model_copy(update=noted))
        self._save(after.with_files(metrics.files.values()))

    def save(self, workspace: Location) -> None:
        for name, ledger in self._ledgers.items():
            if ledger is not None and ledger is not self._saved.get(name):
                (workspace / f"{name}.kanon").write(ledger.to_bytes())

    def load(self, workspace: Location) -> None:
        self._saved = {"before": None}
        for name in ("before", "amended", "after"):
            if (file := workspace / f"{name}.kanon").kind():
                self._saved[name] = Ledger.from_bytes(file.read(), workspace)
        self.look_at(self._saved)

    def look_at(self, ledgers: dict[str, Ledger | None]) -> None:
        """Go on from these, without a turn of its own."""
        self._ledgers = dict(ledgers)
        self.context.secret = with_inherited(self.context.secret, ledgers["before"])

    @property
    def _after(self) -> Ledger:
        after = self._ledgers["after"]
        assert after is not None
        return after

    def _series(self) -> Series:
        header = self._after.header
        return Series(
            ledger_id=header.id,
            release=header.release,
            mark=header.mark,
            location=self.store.folder.digest,
            timing=header.terms["timing"],
            adopted=header.adopted is not None,
            departures=header.departures,
            erasures=self.context.policy.erasures or header.terms["timing"],
            amendments=header.amendments,
        )


def first_header(context: Context, terms: dict[str, Any], families: dict[str, str]) -> Header:
    """That of a ledger that began with this run, but for its levels."""
    return Header(
        id=secrets.token_hex(8),
        secret_id=context.secret.id,
        terms=terms,
        levels={},
        families=families,
        knows_its_kept=True,
        departures=context.policy.departures or "withhold",
    )


def moved_on(header: Header, source: str, **fields: object) -> Header:
    """That of the next release, made from the source with this digest."""
    mark = hashlib.sha256(f"{header.id} {header.mark} {source}".encode()).hexdigest()[:16]
    following = {"release": header.release + 1, "mark": mark, "source": source}
    return header.model_copy(update=following | fields)


def _mark(ledger: Ledger | None) -> object:
    """It differs after each release, and each amendment."""
    return ledger and (ledger.header.mark, ledger.header.amendments)
