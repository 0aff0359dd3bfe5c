"""The memory of a run that goes on from a ledger. See `docs/explanations/cohorts.md`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.emitting.emit import Placement, RowClasses, Views, resolution_vectors
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding, encode
from kanon_pipeline.grouping.kept import Kept, with_more_rows
from kanon_pipeline.planning import warnings
from kanon_pipeline.planning.by_person import told_apart
from kanon_pipeline.planning.costs import Plan, cost_of_rows
from kanon_pipeline.planning.planner import Fresh, Shape, Table
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.policy.roles import CLASS_NOTES
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.release.metrics import Metrics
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
from kanon_pipeline.series.cohorts.rules import for_new_rows, within_the_rules
from kanon_pipeline.series.keys.identify import Rows, identify
from kanon_pipeline.series.keys.respelling import recognising
from kanon_pipeline.series.ledger import compatibility, digests, stored_rows
from kanon_pipeline.series.ledger.contents import Header, Ledger, Solved
from kanon_pipeline.series.ledger.ends import earlier_ends
from kanon_pipeline.series.ledger.keeping import LedgerMemory, first_header, moved_on
from kanon_pipeline.series.shown import Shown, shown_by
from kanon_pipeline.series.translation import Translation
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.verify import Check, Verdict


@dataclass
class CohortMemory(LedgerMemory):
    """For one table. It lets no row show more than the ledger allows."""

    _translation: Translation = field(init=False)

    def handler(self, shape: Shape) -> Handler:
        return compatibility.handler_for(self.context.policy)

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
        terms, regroup = encoding.terms, None
        a_move_could_do_harm = terms.tags or terms.rules or terms.objective == "information"
        if advance.cohorts.known and not (a_move_could_do_harm or encoding.has_measures):
            regroup = partial(resized_for_departures, encoding.problem)
        problem, demands = for_new_rows(advance)
        return Fresh(advance.groups, problem, choice, advance.open_classes, regroup, demands)

    def joined(self, tables: list[Table], plans: Mapping[str, Plan]) -> dict[str, Plan]:
        """The new rows' classes become cohorts of the next ledger."""
        ((name, formed),) = plans.items()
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
                after = within_the_rules(after, self.advance)
        self.decide(after)
        solved, frozen = after.header.solved, self._frozen
        plan = Plan(
            self._shown.solution,
            solved.solver,
            solved.reason,
            solved.cut_short,
            self._by_row,
            *((frozen.views, frozen.departed) if frozen else (None, 0)),
        )
        return {name: plan}

    def decide(self, after: Ledger) -> None:
        """Take this as the next ledger. `record` stores it."""
        kept = sorted({*after.header.kept, *self.context.terms.keep})
        after = replace(after, header=after.header.model_copy(update={"kept": kept}))
        self._ledgers["after"] = after = replace(after, erased_people=self._erasure.people)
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
        for name, column in zip(CLASS_NOTES, frozen.columns(len(views.sizes)), strict=True):
            vectors = vectors.append_column(name, column)
        return Placement(rows, classes, kept, vectors, stored)

    def check(self, tables: list[Table], draft: WrittenTables) -> Verdict:
        encoding, (written,) = tables[0].encoding, draft.tables.values()
        if self._ledgers.get("amended") and (stored := self._ledgers["before"]):
            ranges = {name: encoding.columns[name].values.type for name in encoding.terms.ranges}
            for fault in amendment_faults(stored, self._before, ranges, self.context.secret):
                return Verdict([Check("series", False, fault)])
        claim = Claim(self._by_row, self._class_of_cohort, self._listed)
        return Verdict([check_series(self._before, self._after, written, claim, self.context)])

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
        return moved_on(self._translation.header, self._source_digest, **fields)

    def _first_header(self, groups: Groups) -> Header:
        """That of a ledger that began with this run, but for its levels."""
        context = self.context
        names = [*(context.terms.qi or []), *context.policy.row_key] if groups.rows else []
        families = {name: digests.family(context.source.type_of(name)) for name in names}
        for name in dict.fromkeys(names):  # text of numbers is whole on one day and not on the next
            if context.terms.kind(name).is_measure and families[name] in ("integer", "float"):
                has_values = groups.values[name].null_count < len(groups.keys)
                families[name] = "number" if has_values else None
        terms = compatibility.fixed_terms(context.terms, context.policy)
        return first_header(context, terms, {name: its for name, its in families.items() if its})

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

    def noted(self, tables: list[Table], metrics: Metrics) -> Metrics:
        context, shown, encoding = self.context, self._shown, self._translation.encoding
        after, frozen, header = self._after, self._frozen, self._after.header
        rows = encoding.groups.rows
        context.warn(messages.on_withheld(shown.too_few, shown.waiting, rows, context.policy))
        if context.terms.entity_is_kept:
            exposed = told_apart(*after.people_in_cohorts(), context.terms.k)
            context.warn(warnings.on_people(exposed, context.terms))
        matched = int(np.isin(self._listed, after.erased[after.matched]).sum())
        self.context.warn(
            erasure.on_unmatched(len(self._listed) - matched + self._erasure.unmatched)
        )
        figures = {"series": self._series(), "erased_rows": matched}
        figures |= self._of_new_rows(encoding)
        if frozen is not None:
            sizes, figures["departed_rows"] = frozen.views.sizes, frozen.departed
            figures["frozen_rows"] = int(sizes.sum())
            figures["newly_frozen_rows"] = int(sizes[frozen.since == header.release].sum())
        return metrics.model_copy(update=figures)

    def _of_new_rows(self, encoding: Encoding) -> dict[str, Any]:
        """The rows that this run shows first, and their loss."""
        rows, is_new = self._rows, self._before.find(self._rows.keys) < 0
        vector, group = self._shown.vector[rows.number[is_new]], rows.group[is_new]
        shown = vector >= 0
        cost, if_blank = cost_of_rows(encoding, self._shown.solution, group[shown], vector[shown])
        return {"new_rows": int(shown.sum()), "new_loss": float(cost / (if_blank or 1))}

    @cached_property
    def _rows(self) -> Rows:
        context, groups = self.context, self._translation.encoding.groups
        with context.timed("group"):
            return identify(context, groups)

    @cached_property
    def _erasure(self) -> erasure.Listed:
        return erasure.listed(self.erase, self._before, self._rows, self.context)

    @property
    def _listed(self) -> Array:
        """The digests of the keys of the rows that are to be erased."""
        return self._erasure.rows

    @cached_property
    def _source_digest(self) -> str:
        return self._translation.digest(self._rows, sorted_set(self._before.erased, self._listed))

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
