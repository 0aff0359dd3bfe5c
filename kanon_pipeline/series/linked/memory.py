"""The memory of a run of linked tables that goes on from a ledger.

1. `held.py` opens the rows of the latest release, and `today.py` finds them in the source.
2. `erasing.py` says which of them go.
3. `grown.py` puts the others before the source's new rows. The shape forms classes of those.
4. `traces.py` plays the reader on what was written, before the ledger is stored.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.emitting.emit import Views
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding, encode, require_showable
from kanon_pipeline.grouping.group import groups_of
from kanon_pipeline.linked.references import Linkage, Links, tables_above
from kanon_pipeline.linked.solving.tables import NO_ROW, combined, followed
from kanon_pipeline.planning.costs import Plan, cost_of_rows
from kanon_pipeline.planning.narrow import renumbered
from kanon_pipeline.planning.planner import Shape, Table
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.policy.linked import in_table
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.fingerprint import FIXED, is_among, mix
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.series import messages
from kanon_pipeline.series.cohorts.erasure import on_unmatched, with_erased
from kanon_pipeline.series.keys.erased_keys import keys_to_erase
from kanon_pipeline.series.keys.identify import Rows, identify
from kanon_pipeline.series.keys.respelling import recognising
from kanon_pipeline.series.ledger import compatibility, digests
from kanon_pipeline.series.ledger.contents import Header, Ledger
from kanon_pipeline.series.ledger.ends import as_solution
from kanon_pipeline.series.ledger.keeping import LedgerMemory, first_header, moved_on
from kanon_pipeline.series.ledger.stored_rows import Piece
from kanon_pipeline.series.linked import erasing, traces
from kanon_pipeline.series.linked.grown import Grown
from kanon_pipeline.series.linked.held import Held, holding
from kanon_pipeline.series.linked.today import Today, identifying
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.verify.checks import Verdict

_RELEASES_AHEAD = 12  # that a class is made to last for; in an older series, as many as it has had


@dataclass
class _Recalled:
    context: Context
    ledger: Ledger  # its own, within that of the series
    held: Held
    grown: Grown
    stale_rows: int


@dataclass
class LinkedMemory(LedgerMemory):
    adopted: str | None = None  # the digest of a release that it starts from, keys and all
    _tables: dict[str, _Recalled] = field(init=False, default_factory=dict)
    _header: Header = field(init=False)  # of the release that this run makes
    _erased_people: int = field(init=False, default=0)

    def handler(self, shape: Shape) -> Handler:
        return compatibility.LINKED_SERIES

    def recall(self, links: Links, contexts: Mapping[str, Context]) -> dict[str, Linkage]:
        """Give each table its held rows, and say which of the others may join them."""
        policy, header = self.context.policy, self._checked_header()
        ledgers, held, today = dict[str, Ledger](), dict[str, Held](), dict[str, Today]()
        for name, context in contexts.items():
            with in_table(name):
                ledgers[name], rows = self._identified(context, is_of_people=not ledgers)
                held[name] = Held.of(ledgers[name], context, policy.tables, held)
                today[name] = Today.of(context, rows, links.tables[name], held[name], today)
        erased = next(iter(ledgers.values())).erased
        checksum = np.sum(
            [mix(erased).sum(), *(t.checksum[0] for t in today.values())], keepdims=True
        )
        source = f"{self.context.secret.words('source', checksum)[0]:016x}"
        is_a_retry = source == header.source
        self._header = header if is_a_retry else moved_on(header, source)

        gone, grown = erasing.going(held, today, erased, policy), dict[str, Grown]()
        staying = {
            name: np.where(goes, NO_ROW, np.cumsum(~goes) - 1) for name, goes in gone.items()
        }
        for name, context in contexts.items():
            ledger = self._with_absent_rows(
                ledgers[name], held[name], today[name], gone[name], context
            )
            table = Grown.of(
                ledger, held[name], today[name], grown, staying, context, policy, bool(self.adopted)
            )
            table.links.is_open &= not is_a_retry
            table.stand_in_for_the_source(context)
            context.source.stamp += source  # so that a later stage notices a new erasure
            is_current = np.zeros(len(gone[name]), bool)
            is_current[today[name].at[today[name].is_unchanged]] = True
            stale = int(np.count_nonzero(~is_current & ~gone[name]))
            grown[name] = table
            self._tables[name] = _Recalled(context, ledger, held[name], table, stale)
        linkages = {name: table.links for name, table in grown.items()}
        for name, its in linkages.items():
            its.release = self._header.release
            its.rows_to_come = (
                self._rows_to_come(name, linkages),
                max(_RELEASES_AHEAD, header.release),
            )
        return linkages

    def _checked_header(self) -> Header:
        policy, before = self.context.policy, self._ledgers["before"]
        tables = {
            name: [t.key_columns, sorted(map(list, t.links))] for name, t in policy.tables.items()
        }
        terms = {"k": policy.k, "known_rows": policy.known_rows, "timing": "known"}
        ours = first_header(self.context, terms | {"tables": json.loads(json.dumps(tables))}, {})
        if before is not None:
            compatibility.check_terms(before.header, ours, self.store.folder)
        return ours if before is None else before.header

    def _identified(self, context: Context, is_of_people: bool) -> tuple[Ledger, Rows | None]:
        """A table's ledger, with today's erasures; and its rows' keys, if it has any."""
        before, terms = self._ledgers["before"], context.terms
        naming = identifying(context, self.context.policy.tables[context.name])
        families = {
            n: digests.family(context.source.type_of(n)) for n in (*(terms.qi or []), *terms.keep)
        }
        families = {n: "number" if f in ("integer", "float") else f for n, f in families.items()}
        if naming is not None:
            families |= {n: digests.family(naming.source.type_of(n)) for n in naming.policy.row_key}
        known = {name: family for name, family in families.items() if family}
        ours = first_header(context, compatibility.fixed_terms(terms, context.policy), known)
        ledger = Ledger.empty(ours) if before is None else before.tables[context.name]
        header = ledger.header.model_copy(update={"secret_id": ours.secret_id})
        compatibility.check_terms(header, ours, self.store.folder)
        ledger = replace(
            ledger, header=header.model_copy(update={"families": header.families | known})
        )
        if naming is None:
            return ledger, None
        rows = identify(naming, None)
        ledger = recognising(ledger, rows, naming)
        if is_of_people:
            listed = ledger.keys[:0]
            if self.erase is not None:
                listed = keys_to_erase(
                    self.erase, naming, [rows.keys, ledger.keys, ledger.erased[ledger.matched]]
                )
            ledger = with_erased(ledger, listed, rows.keys)
            self._erased_people = int(is_among(listed, ledger.erased[ledger.matched]).sum())
            self.context.warn(on_unmatched(len(listed) - self._erased_people))
        return ledger, rows

    def _with_absent_rows(
        self, ledger: Ledger, held: Held, today: Today, gone: Array, context: Context
    ) -> Ledger:
        """Rows that leave stay in the release. If many do, they may be back under other keys."""
        if not today.has_keys:
            return ledger
        absent = int(
            np.count_nonzero(~gone & (np.bincount(today.at + 1, minlength=len(gone) + 1)[1:] == 0))
        )
        left, came = absent - ledger.header.absent_rows, int(np.count_nonzero(today.at < 0))
        context.flag(messages.of_rekeyed_rows(left, came, len(held.keys), context.policy.k))
        return replace(ledger, header=ledger.header.model_copy(update={"absent_rows": absent}))

    def _rows_to_come(self, name: str, linkages: Mapping[str, Linkage]) -> float:
        """For each row of a table: how many rows with QIs will come below it, in each release.

        The ledger has seen that. Before it has, people are taken to get as many more rows as they
        have beyond their first.
        """
        since, release = self._since(name), self._header.release
        later = repeats = 0
        for below, table in self._tables.items():
            for above, row in tables_above(linkages, below) if table.context.terms.qi else ():
                is_owned = (row != NO_ROW) & (linkages[below].person != NO_ROW)
                if above == name:
                    later += np.sum((self._since(below) > followed(since, row))[is_owned])
                    repeats += is_owned.sum() - len(sorted_set(row[is_owned]))
        if releases_seen := int((release - since).sum()):
            return later / releases_seen
        return 0 if linkages[name].references else repeats / max(1, len(since)) / _RELEASES_AHEAD

    def _since(self, name: str) -> Array:
        """By row: the first release that has it, or this one."""
        table = self._tables[name]
        return followed(table.held.since, table.grown.links.settled, self._header.release)

    def encode(self, context: Context, groups: Groups) -> Encoding:
        table, terms = self._tables[context.name], context.terms
        cells = table.held.views.cells
        ends = {
            n: pa.concat_arrays([cells[end] for end in terms.shown_as(n)]) for n in terms.ranges
        }
        with context.timed("group"):
            encoding = encode(groups, terms, context.secret, ends)
        levels = {name: len(span) for name, span in encoding.spans.items()}
        header = table.ledger.header.model_copy(update={"levels": levels})
        if table.ledger.header.levels:
            compatibility.check_levels(table.ledger.header, header, self.store.folder)
        table.ledger = replace(table.ledger, header=header)
        require_showable(encoding)
        return encoding

    def joined(self, tables: list[Table], formed: Mapping[str, Plan]) -> dict[str, Plan]:
        plans, cohorts = {}, dict[str, Array]()
        for table in tables:
            with in_table(table.name), table.context.timed("solve"):
                plan = plans[table.name] = self._with_held_rows(table, formed[table.name])
            assert plan.by_row is not None
            links, vector = self._tables[table.name].grown.links, plan.by_row.vector
            new = np.flatnonzero((vector >= 0) & (links.settled < 0))
            above = (followed(cohorts[other], row[new]) for other, row in links.references)
            cohorts[table.name] = cohort = links.settled.copy()
            cohort[new] = len(self._tables[table.name].held.since) + combined(vector[new], *above)
        if self.context.policy.known_rows == "all":
            self._split_by_record(cohorts)
        header = self._header.model_copy(update={"adopted": self.adopted or self._header.adopted})
        ledger = self._ledgers["before"] or Ledger.empty(header)
        after = {t.name: self._holding(t, plans[t.name], cohorts[t.name]) for t in tables}
        self._ledgers["after"] = replace(ledger, header=header, tables=after)
        return plans

    def _with_held_rows(self, table: Table, formed: Plan) -> Plan:
        """Each of those shows what its cohort did."""
        recalled, encoding = self._tables[table.name], table.encoding
        grown, views, new = recalled.grown, recalled.held.views, formed.solution
        assert formed.by_row is not None
        if not len(rows := np.flatnonzero(grown.links.settled >= 0)):
            return formed
        group = groups_of(grown.cells, len(grown.keys), encoding, table.context.secret)
        cohorts, label = np.unique(grown.links.settled[rows], return_inverse=True)
        levels = {name: level[cohorts] for name, level in views.levels.items()}
        cells = {name: column.take(cohorts) for name, column in views.cells.items()}
        old = as_solution(encoding, levels, cells, group[rows], label)
        both = Solution(
            np.r_[old.group, new.group],
            np.r_[old.vector, new.vector + len(cohorts)],
            np.r_[old.rows, new.rows],
            np.r_[old.vectors, new.vectors],
            cost=0,
            ends=np.r_[old.ends, new.ends] if encoding.has_measures else old.ends,
        )
        solution, number = renumbered(encoding, both)
        shown = Views.of(encoding, solution).cells
        if changed := [
            n for n in cells if not _are_equal(shown[n].take(number[: len(cohorts)]), cells[n])
        ]:
            raise InputError(
                f"Rows that have been released would show other labels in {quoted(changed)}. Give "
                "it the hierarchy that it had, and no values finer than those that its bins had."
            )
        vector = followed(number[len(cohorts) :], formed.by_row.vector).astype(np.int32)
        vector[rows] = number[label]
        bound = (formed.bound or 0) + float(sum(encoding.costs(old).values()))
        return replace(
            formed, solution=solution, by_row=replace(formed.by_row, vector=vector), bound=bound
        )

    def _split_by_record(self, cohorts: dict[str, Array]) -> None:
        """Under `all`, a cohort of people also has the same rows."""
        people = next(iter(cohorts))
        record = np.zeros(len(cohorts[people]), np.uint64)
        first = len(self._tables[people].held.since)
        for j, (name, table) in enumerate(self._tables.items()):
            is_counted = (cohorts[name] >= 0) & bool(table.context.terms.qi or name == people)
            np.add.at(
                record, table.grown.links.person[is_counted], mix(mix(cohorts[name][is_counted]), j)
            )
        new = cohorts[people] >= first
        cohorts[people][new] = first + np.unique(record[new], return_inverse=True)[1]

    def _holding(self, table: Table, plan: Plan, cohort: Array) -> Ledger:
        recalled, shown = self._tables[table.name], np.flatnonzero(cohort >= 0)
        grown, since = recalled.grown, recalled.held.since
        assert plan.by_row is not None
        since = np.r_[
            since, np.full(max(0, cohort.max(initial=-1) + 1 - len(since)), self._header.release)
        ]
        vector = np.full(len(since), -1)
        vector[cohort[shown]] = plan.by_row.vector[shown]
        views, at = Views.of(table.encoding, plan.solution), pa.array(vector, mask=vector < 0)
        by_cohort = Views(
            {name: column.take(at) for name, column in views.cells.items()},
            {name: followed(level, vector) for name, level in views.levels.items()},
            since * 0,
        )
        cells = {name: column.take(shown) for name, column in grown.cells.items()}
        rows = Piece(grown.keys[shown], np.zeros(len(shown), np.uint32), cells)
        ledger = replace(recalled.ledger, retired=grown.retired)
        return holding(ledger, rows, cohort[shown], since, by_cohort, table.context)

    def noted(self, tables: list[Table], metrics: Metrics) -> Metrics:
        each, costs, series = {}, np.zeros(2), self._series()
        for table in tables:
            recalled, by_row = self._tables[table.name], table.plan.by_row
            assert by_row is not None
            rows = np.flatnonzero(
                (self._since(table.name) == series.release) & (by_row.vector >= 0)
            )
            cells = {name: recalled.grown.cells[name].take(rows) for name in table.encoding.columns}
            group = groups_of(cells, len(rows), table.encoding, table.context.secret)
            cost = cost_of_rows(table.encoding, table.plan.solution, group, by_row.vector[rows])
            figures = {"new_rows": len(rows), "new_loss": cost[0] / (cost[1] or 1)}
            figures |= {"series": series, "stale_rows": recalled.stale_rows}
            each[table.name] = metrics.tables[table.name].model_copy(update=figures)
            costs = costs + cost
        totals = {n: sum(getattr(t, n) for t in each.values()) for n in ("new_rows", "stale_rows")}
        totals |= {
            "new_loss": float(costs[0] / (costs[1] or 1)),
            "erased_rows": self._erased_people,
        }
        return metrics.model_copy(update=totals | {"series": series, "tables": each})

    def check(self, tables: list[Table], draft: WrittenTables) -> Verdict:
        contexts = {table.name: table.context for table in tables}
        before, held = self._ledgers["before"], {n: its.held for n, its in self._tables.items()}
        return Verdict(
            [traces.check(before, held, self._after, draft, contexts, self.context.policy)]
        )


def _are_equal(ours: pa.Array, theirs: pa.Array) -> bool:
    """NaN is equal to itself here."""
    return np.array_equal(FIXED.cells(ours, ""), FIXED.cells(theirs.cast(ours.type), ""))
