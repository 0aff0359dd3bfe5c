"""The memory of a run that goes on from a ledger. See `docs/explanations/cohorts.md`."""

import hashlib
import secrets
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.emitting.emit import Placement, RowClasses, Views, resolution_vectors
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding, encode
from kanon_pipeline.grouping.kept import Kept, with_more_rows
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.planning import warnings
from kanon_pipeline.planning.by_person import told_apart
from kanon_pipeline.planning.costs import Plan, cost_of_blanking
from kanon_pipeline.planning.planner import Fresh, Memory, Overtaken, Shape, Table
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.policy.roles import FROZEN_COLUMNS
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics, Series
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.series import messages
from kanon_pipeline.series.advance import Advance
from kanon_pipeline.series.amending.comparison import faults as amendment_faults
from kanon_pipeline.series.amending.reshaping import reshaped, with_blank_columns
from kanon_pipeline.series.check import Claim, check_series
from kanon_pipeline.series.cohorts import erasure
from kanon_pipeline.series.cohorts.freezing import Frozen, sealed_cells
from kanon_pipeline.series.cohorts.resizing import resized_for_departures
from kanon_pipeline.series.keys.erased_keys import keys_to_erase
from kanon_pipeline.series.keys.identify import Rows, identify
from kanon_pipeline.series.keys.respelling import recognising
from kanon_pipeline.series.ledger import compatibility, digests, stored_rows
from kanon_pipeline.series.ledger.contents import Header, LastRun, Ledger, Solved
from kanon_pipeline.series.ledger.ends import earlier_ends
from kanon_pipeline.series.ledger.published import Published
from kanon_pipeline.series.ledger.rekeying import with_inherited
from kanon_pipeline.series.ledger.store import Save, Store
from kanon_pipeline.series.shown import Shown, shown_by
from kanon_pipeline.series.translation import Translation
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify import Check, Verdict


@dataclass
class LedgerMemory(Memory):
    """It lets no row show more than the ledger allows."""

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
    _translation: Translation = field(init=False)

    def handler(self, shape: Shape) -> Handler:
        return compatibility.handler_for(self.context.policy)

    def take_turn(self, until: ExitStack) -> None:
        if self._save is not None:
            return
        compatibility.check_secret(self.context.secret)
        self._save = until.enter_context(self.store.held())
        current = self.published.confirmed(self.store)
        self._ledgers.setdefault("before", current)
        if _mark(current) not in map(_mark, self._ledgers.values()):
            raise Overtaken
        self.context.secret = with_inherited(self.context.secret, current)

    def encode(self, context: Context, groups: Groups) -> Encoding:
        header, before, ends = self._first_header(groups), self._ledgers["before"], {}
        if before is not None:
            compatibility.check_terms(before.header, header, self.store.folder)
            ends = earlier_ends(before, groups, context.terms, context.secret)
        with context.timed("group"):
            encoding = encode(groups, context.terms, context.secret, ends)
        levels = {name: len(encoding.spans[name]) for name in sorted(encoding.spans)}
        header = header.model_copy(update={"levels": levels})
        if before is not None:
            before = with_blank_columns(before, header, context.secret)
            compatibility.check_levels(before.header, header, self.store.folder)
            families = before.header.families | header.families
            today = {"families": families, "departures": header.departures}
            header = before.header.model_copy(update=today)
        self._translation = Translation(encoding, header, context.secret)
        if before is not None:
            self._ledgers["before"] = self._translation.relabelled(before)
        return encoding

    def settle(self, encoding: Encoding) -> Fresh:
        if (advance := self.advance) is None:
            solved, none = self._before.header.solved, np.empty(0, np.int64)
            return Fresh(none, encoding.problem.subset(none), Choice(solved.solver, solved.reason))
        self.context.flag(messages.of_absent_rows(advance, self.context))
        choice = None
        if advance.open_classes is not None:
            reason = "The new rows may join open vectors, which only approx can take into account."
            choice = Choice("approx", reason)
        elif not advance.problem.groups:
            choice = Choice("fpt", "No new rows can be released, so there is nothing to solve.")
        a_move_could_do_harm, regroup = encoding.terms.tags or encoding.has_measures, None
        if advance.cohorts.known and not a_move_could_do_harm:
            regroup = partial(resized_for_departures, encoding.problem)
        return Fresh(advance.groups, advance.problem, choice, advance.open_classes, regroup)

    def joined(self, formed: Plan) -> Plan:
        """The new rows' classes become cohorts of the next ledger."""
        after, arrivals = self._before, formed.solution
        if self.advance is not None:
            solved = Solved(
                solver=formed.solver,
                reason=formed.reason,
                cut_short=formed.cut_short,
                unproven=arrivals.cost - arrivals.lower_bound,
            )
            with self.context.timed("solve"):
                after = self.advance.finish(arrivals, self.next_header(solved=solved))
        self.decide(after)
        solved, frozen = after.header.solved, self._frozen
        return Plan(
            self._shown.solution,
            solved.solver,
            solved.reason,
            solved.cut_short,
            self._by_row,
            *((frozen.views, frozen.departed) if frozen else (None, 0)),
        )

    def decide(self, after: Ledger) -> None:
        """Take this as the next ledger. `record` stores it."""
        self._ledgers["after"] = after
        origin = np.array(self.advance.cohorts.origin, np.int64) if self.advance else None
        del self.advance  # it holds several arrays with an entry for each row
        if origin is not None and after.header.departures == "freeze":
            self._ledgers["after"] = self._with_its_rows(origin, self._translation.encoding)

    def placed(self, table: Table, rows: Source, classes: RowClasses, kept: Kept) -> Placement:
        if (frozen := self._frozen) is None:
            return super().placed(table, rows, classes, kept)
        context, views = self.context, table.views
        stored = stored_rows.FrozenRows(self._after, self._class_of_cohort, context)
        cells = (batch.columns for batch in stored.all_batches(stored.names))
        kept = with_more_rows(kept, rows, context.terms, chain([frozen.views.cells], cells))
        vectors = resolution_vectors(rows, table.encoding, views.followed_by(frozen.views), kept)
        for name, column in zip(FROZEN_COLUMNS, frozen.columns(len(views.sizes)), strict=True):
            vectors = vectors.append_column(name, column)
        return Placement(rows, classes, kept, vectors, stored)

    def check(self, table: Table, written: Written) -> Verdict:
        encoding = table.encoding
        if self._ledgers.get("amended") and (stored := self._ledgers["before"]):
            ranges = {name: encoding.columns[name].values.type for name in encoding.terms.ranges}
            for fault in amendment_faults(stored, self._before, ranges, self.context.secret):
                return Verdict([Check("series", False, fault)])
        claim = Claim(self._by_row, self._class_of_cohort, self._listed)
        return Verdict([check_series(self._before, self._after, written, claim, self.context)])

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
        kept = sorted({*self._after.header.kept, *self.context.terms.keep})
        header = self._after.header.model_copy(update={"last_run": last_run, "kept": kept})
        self._save(replace(self._after, header=header).with_files(metrics.files.values()))

    def save(self, workspace: Location) -> None:
        for name, ledger in self._ledgers.items():
            if ledger is not None and ledger is not self._saved.get(name):
                (workspace / f"{name}.kanon").write(ledger.to_bytes())

    def load(self, workspace: Location) -> None:
        self._saved = {"before": None}
        for name in ("before", "amended", "after"):
            if (file := workspace / f"{name}.kanon").kind():
                self._saved[name] = Ledger.from_bytes(file.read(), workspace)
        self._ledgers = dict(self._saved)
        self.context.secret = with_inherited(self.context.secret, self._ledgers["before"])

    @cached_property
    def advance(self) -> Advance | None:
        """None if the source has not changed, so that the latest release is made again."""
        rows = self._rows
        with self.context.timed("solve"):
            if self._source_digest == self._before.header.source:
                return None
            before = self._ledgers["before"] or self._before
            if self._ledgers["before"] is not None:
                self._ledgers["before"] = before = recognising(before, rows, self.context)
            amended, unshown = reshaped(before, rows, self._listed, self._translation)
            if amended is not before:
                self._ledgers["amended"] = amended
            ledger = erasure.with_erased(amended, self._listed, rows.keys)
            last_tags = partial(stored_rows.last_tags, ledger, context=self.context)
            return Advance(ledger, rows, self._translation, last_tags, unshown)

    def next_header(self, **fields: object) -> Header:
        header, source = self._translation.header, self._source_digest
        mark = hashlib.sha256(f"{header.id} {header.mark} {source}".encode()).hexdigest()[:16]
        moved_on = {"release": header.release + 1, "mark": mark, "source": source}
        return header.model_copy(update=moved_on | fields)

    def _first_header(self, groups: Groups) -> Header:
        """That of a ledger that began with this run, but for its levels."""
        context = self.context
        names = [*(context.terms.qi or []), *context.policy.row_key] if groups.rows else []
        families = {name: digests.family(context.source.type_of(name)) for name in names}
        for name in dict.fromkeys(names):  # text of numbers is whole on one day and not on the next
            if context.terms.kind(name).is_measure and families[name] in ("integer", "float"):
                has_values = groups.values[name].null_count < len(groups.keys)
                families[name] = "number" if has_values else None
        return Header(
            id=secrets.token_hex(8),
            secret_id=context.secret.id,
            terms=compatibility.fixed_terms(context.terms, context.policy),
            levels={},
            knows_its_kept=True,
            departures=context.policy.departures or "withhold",
            families={name: family for name, family in families.items() if family},
        )

    def _with_its_rows(self, origin: Array, encoding: Encoding) -> Ledger:
        """The next ledger with its release in it. `origin` maps each cohort to its last one."""
        context, before, after, shown = self.context, self._before, self._after, self._shown
        with context.timed("emit"):
            views = Views.of(encoding, shown.solution)
            return replace(
                after,
                cells=sealed_cells(
                    before, after, origin, views, shown.class_of_cohort, context.secret
                ),
                live_rows=stored_rows.of_live_rows(self._by_row, context),
                frozen_rows=stored_rows.of_frozen_rows(before, after.keys[after.frozen], context),
            )

    def noted(self, metrics: Metrics) -> Metrics:
        context, shown, encoding = self.context, self._shown, self._translation.encoding
        after, frozen, header = self._after, self._frozen, self._after.header
        rows = encoding.groups.rows
        context.warn(messages.on_withheld(shown.too_few, shown.waiting, rows, context.policy))
        if context.terms.entity_is_kept:
            exposed = told_apart(*after.people_in_cohorts(), context.terms.k)
            context.warn(warnings.on_people(exposed, context.terms))
        matched = int(np.isin(self._listed, after.erased[after.matched]).sum())
        self.context.warn(erasure.on_unmatched(len(self._listed) - matched))
        series = Series(
            ledger_id=header.id,
            release=header.release,
            mark=header.mark,
            location=self.store.folder.digest,
            timing=header.terms["timing"],
            adopted=header.adopted is not None,
            departures=header.departures,
            amendments=header.amendments,
        )
        figures = {"series": series, "erased_rows": matched}
        figures |= self._of_new_rows(encoding)
        if frozen is not None:
            sizes, figures["departed_rows"] = frozen.views.sizes, frozen.departed
            figures["frozen_rows"] = int(sizes.sum())
            figures["newly_frozen_rows"] = int(sizes[frozen.since == header.release].sum())
        return metrics.model_copy(update=figures)

    def _of_new_rows(self, encoding: Encoding) -> dict[str, Any]:
        """The rows that this run shows first, and their loss."""
        rows, is_new = self._rows, self._before.find(self._rows.keys) < 0
        shares = np.column_stack([self._shown.vector[rows.number[is_new]], rows.group[is_new]])
        number, first = rank_rows(shares := shares[shares[:, 0] >= 0].astype(np.int64))
        vector, group = shares[first].T
        new = replace(self._shown.solution, group=group, vector=vector, rows=np.bincount(number))
        if not len(shares):
            return {"new_rows": 0, "new_loss": 0.0}
        cost, if_blank = encoding.costs(new), cost_of_blanking(encoding, new)
        return {
            "new_rows": len(shares),
            "new_loss": float(sum(cost.values()) / (sum(if_blank.values()) or 1)),
        }

    @cached_property
    def _rows(self) -> Rows:
        context, groups = self.context, self._translation.encoding.groups
        with context.timed("group"):
            return identify(context, groups)

    @cached_property
    def _listed(self) -> Array:
        """The digests of the keys in `erase`."""
        if self.erase is None:
            return np.empty(0, np.uint64)
        before = self._before
        known = [self._rows.keys, before.keys, before.erased[before.matched]]
        return keys_to_erase(self.erase, self.context, known)

    @cached_property
    def _source_digest(self) -> str:
        return self._translation.digest(self._rows, np.union1d(self._before.erased, self._listed))

    @cached_property
    def _frozen(self) -> Frozen | None:
        if self._after.header.departures != "freeze":
            return None
        encoding, secret = self._translation.encoding, self.context.secret
        return Frozen.of(self._after, self._shown.in_source, encoding, secret)

    @property
    def _class_of_cohort(self) -> Array:
        """The frozen classes come after the live ones."""
        live, frozen = self._shown, self._frozen
        if frozen is None:
            return live.class_of_cohort
        after_live = frozen.class_of_cohort + len(live.solution.vectors)
        return np.where(frozen.class_of_cohort >= 0, after_live, live.class_of_cohort)

    @cached_property
    def _shown(self) -> Shown:
        rows = self._rows
        with self.context.timed("emit"):
            return shown_by(self._after, rows, self._translation)

    @property
    def _by_row(self) -> ByPosition:
        return ByPosition.of(self.context.terms, self._shown.vector, self._rows.starts)

    @property
    def _before(self) -> Ledger:
        before = self._ledgers.get("amended") or self._ledgers["before"]
        return before or Ledger.empty(self._translation.header)

    @property
    def _after(self) -> Ledger:
        after = self._ledgers["after"]
        assert after is not None
        return after


def _mark(ledger: Ledger | None) -> object:
    """It differs after each release, and each amendment."""
    return ledger and (ledger.header.mark, ledger.header.amendments)
