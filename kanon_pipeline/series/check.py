"""Check the promise against the ledger, before anything is published.

It reads the source and the written files again, and shares nothing with `cohorts.py` or the stages
but the ledger's format. If each step from one ledger to the next passes, the whole series holds.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array, count_distinct
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.policy.roles import FROZEN_SINCE, VECTOR_ID, WEIGHT
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.engine import Scan, by_row
from kanon_pipeline.rows.fingerprint import Hasher, Index, distinct, mix
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Batch, Columns
from kanon_pipeline.series.ledger import digests, stored_rows
from kanon_pipeline.series.ledger.contents import Header, Ledger
from kanon_pipeline.series.ledger.digests import CHANGED, unseal
from kanon_pipeline.series.ledger.ends import stored_ends
from kanon_pipeline.verify import Check
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.distributions import everybodys, is_diverse, lacking_others


class Claim(NamedTuple):
    """What a run says that it did."""

    vector_of: Callable[[Batch], Array]  # the live class of each source row, or -1
    class_of_cohort: Array  # live or frozen, or -1
    erased: Array  # the keys that it was asked to erase


class _Today(NamedTuple):
    """The source. The arrays of live rows are in order of their keys."""

    keys: Array
    vector: Array
    tags: Array
    other_keys: Array  # of the rows that are withheld or frozen
    checksum: int  # of the live rows' keys with their kept cells, where the ledger holds them


def check_series(
    before: Ledger, after: Ledger, written: Written, claim: Claim, context: Context
) -> Check:
    step = _Step(before, after, written, claim, context)
    faults = chain(step.of_rows(), step.of_cohorts(), step.of_ranges(), step.of_traces())
    fault = next(chain(faults, step.of_frozen_cohorts(), step.of_stored_rows()), None)
    k, timing = after.header.terms["k"], after.header.terms["timing"]
    ks = [str(one.old) for one in after.header.amendments if one.option == "k"]
    older = f", or for older rows {' or '.join(ks)}" * bool(ks)
    holds = f"with timing {timing}, linking all releases so far leaves each row among {k} or more"
    return Check("series", fault is None, fault or holds + older)


def lacking(
    header: Header, cohort: Array, tags: Array, cohorts: int, k: Array | None = None
) -> Array:
    """By cohort: whether it has rows, but too few of them, or too few values or people."""
    rows, least = np.bincount(cohort, minlength=cohorts), header.terms["k"] if k is None else k
    is_lacking = rows < least
    for values, (name, need) in zip(tags, header.counted, strict=True):
        code = np.where(values > CHANGED, distinct(values)[0], -1)
        if name == header.terms.get("entity"):
            is_lacking |= count_distinct(cohort, code, cohorts) < least
            continue
        for unknown in (0, np.bincount(cohort, values == CHANGED, cohorts)):
            is_lacking |= ~is_diverse(cohort, code, np.ones(len(cohort)), cohorts, need, unknown)
    return is_lacking & (rows > 0)


class _Step:
    """From one ledger to the next. Each `of_` method yields faults, if those before found none."""

    def __init__(
        self, before: Ledger, after: Ledger, written: Written, claim: Claim, context: Context
    ) -> None:
        self.before, self.after, self.written, self.claim = before, after, written, claim
        self.context, self.secret = context, context.secret
        self.classes, self.hasher = Classes.read(written, written.terms), Hasher.fresh()
        self.known, self.cohorts = after.header.terms["timing"] == "known", len(after.blanks)
        self.freezes = after.header.departures == "freeze"
        self.today, self.frozen = self._read(), after.frozen
        self.live, self.vector = after.shown & ~self.frozen, claim.class_of_cohort
        self.old = after.find(before.keys)  # by earlier row: where it is now, or -1
        self.stays = self.old >= 0

    @cached_property
    def origin(self) -> Array:
        """By cohort: the earlier cohort that its rows were in, or -1."""
        origin = np.full(self.cohorts, -1, np.int32)
        origin[self.after.cohort[self.old[self.stays]]] = self.before.cohort[self.stays]
        return origin

    @cached_property
    def aged(self) -> Array:
        return np.flatnonzero(self.origin >= 0)

    def of_rows(self) -> Iterator[str]:
        before, after, today = self.before, self.after, self.today
        if (after.keys[1:] <= after.keys[:-1]).any():
            yield "the ledger holds a row twice"
        if not np.isin(np.r_[before.erased, before.keys[~self.stays]], after.erased).all():
            yield "the ledger has forgotten rows"
        if (after.find(after.erased) >= 0).any() or not after.is_erased(self.claim.erased).all():
            yield "a row that is to be erased is still there"
        if not np.array_equal(
            before.strands[:, self.stays], after.strands[:, self.old[self.stays]]
        ):
            yield "the ledger has forgotten which cohorts were joined"
        if not np.array_equal(after.keys[self.live], today.keys):
            yield "the ledger does not record the rows that were released"
        if (self._is_new() & ~self.live).any():
            yield "the ledger records a row that was never released"
        left_out = len(today.other_keys) - self._frozen_in_source.sum()
        if left_out != self.written.metrics.withheld_rows:
            yield "the withheld rows are miscounted"

    def of_cohorts(self) -> Iterator[str]:
        before, after, aged, was = self.before, self.after, self.aged, self.origin[self.aged]
        cohort = after.cohort[self.live]
        is_shown = np.bincount(after.cohort[after.shown], minlength=self.cohorts) > 0
        if (self.vector[cohort] != self.today.vector).any() or (
            is_shown != (self.vector >= 0)
        ).any():
            yield "the rows of a cohort do not all show the same"
        if not self._show_their_views():
            yield "a cohort does not show what the ledger records"
        weak = self._weak_strands(self.live, self.today.tags)
        if short := weak + np.count_nonzero(self._invalid(cohort, self.today.tags)):
            yield f"{counted(short, 'cohort')} shown with too few rows, values or people"
        if (self.origin[after.cohort[self.old[self.stays]]] != before.cohort[self.stays]).any():
            yield "rows that showed different things were put in one cohort"
        differs = before.blanks[was] | (after.views[aged] != before.views[was])
        if (differs & ~after.blanks[aged]).any():
            yield "a row shows something that it did not show before"
        if (after.closed & is_shown).any() or (before.closed[was] & ~after.closed[aged]).any():
            yield "a cohort that was closed for an erasure is open again"
        joined = np.intersect1d(after.cohort[self._is_new()], aged)
        if len(joined) and (self.known or not after.pristine[joined].all()):
            yield "new rows joined rows that a reader can tell from them"

    def of_ranges(self) -> Iterator[str]:
        before, after, aged, was = self.before, self.after, self.aged, self.origin[self.aged]
        terms, is_shown = self.classes.terms, self.vector >= 0
        unchanged = (after.blanks[aged] == before.blanks[was]).all(axis=1)
        for name in terms.ranges:
            shown = [self.classes.values[end] for end in terms.shown_as(name)]
            old, new = (
                stored_ends(ledger, name, shown[0].type, self.secret) for ledger in (before, after)
            )
            for side, is_within in enumerate((pc.greater, pc.less)):
                was_at, now_at = old[side].take(was), new[side].take(aged)
                if is_within(now_at, was_at).true_count:
                    yield "a range is narrower than it was"
                if not new[side].filter(is_shown).equals(shown[side].take(self.vector[is_shown])):
                    yield "a cohort does not show the range that the ledger records"
                unchanged &= np.asarray(pc.equal(now_at, was_at).fill_null(True))
        if (after.pristine[aged] != (before.pristine[was] & unchanged)).any():
            yield "the ledger misstates which cohorts have lost cells"

    def of_traces(self) -> Iterator[str]:
        """A reader who knows the timing tells the pieces of a cohort apart, in every release."""
        before, after = self.before, self.after
        if not self.known:
            return
        if (self.vector[after.cohort[~after.shown]] >= 0).any():
            yield "a cohort is shown without all of its rows"
        piece, steady = np.full(len(self.old), -1, np.int32), before.steady.copy()
        piece[self.stays] = after.cohort[self.old[self.stays]]
        steady[:, self.stays] = after.steady[:, self.old[self.stays]]
        for now, true in ((steady, before.steady), (after.steady[:, self.live], self.today.tags)):
            if ((now != true) & (now != CHANGED)).any():
                yield "a value that changed is recorded as steady"
        # What is erased of a cohort, and what is closed with it, is one piece.
        is_gone = np.r_[after.closed, True][piece]
        piece[is_gone] = self.cohorts + before.cohort[is_gone]
        origin = np.full(self.cohorts + len(before.blanks), len(before.blanks))
        origin[piece] = before.cohort
        is_split = np.bincount(origin)[origin] > 1
        if is_split[piece[before.has_strand]].any():
            yield "a cohort that was joined for a higher k is split"
        if short := np.count_nonzero(is_split & self._invalid(piece, steady, len(origin))):
            yield f"{counted(short, 'cohort')} split off with too few rows, values or people"

    def of_frozen_cohorts(self) -> Iterator[str]:
        before, after, classes = self.before, self.after, self.classes
        cohorts, vector = np.flatnonzero(after.frozen_since), self.vector[after.frozen_since > 0]
        if (self.vector[after.cohort[self.live]] >= len(classes.live.sizes)).any():
            yield "a live row is marked as frozen"
        if not len(cohorts):
            return
        earlier = before.find(after.keys[self.frozen])
        if before.header.departures != "freeze" or not before.shown[earlier].all():
            yield "a frozen row was not in the last release"
        cohort, was = after.cohort[self.frozen], self.origin[cohorts]
        tags = stored_rows.last_tags(before, earlier, self.context)[:, earlier]
        weak = self._weak_strands(self.frozen, tags)
        if short := weak + np.count_nonzero(self._invalid(cohort, tags)):
            yield f"{counted(short, 'cohort')} frozen with too few rows, values or people"
        there, rows = (
            np.bincount(cohort, w, self.cohorts)[cohorts] for w in (self._frozen_in_source, None)
        )
        since = np.where(before.frozen_since[was], before.frozen_since[was], after.header.release)
        for name, true in ((WEIGHT, there / rows), (FROZEN_SINCE, since)):
            if classes.values[name].take(vector).to_pylist() != true.tolist():
                yield f"a frozen cohort has a wrong {name}"
        for name, (shown, last) in self._stored_cells(before, cohorts, was).items():
            if ((shown != last) & ~classes.blank[name][vector]).any():
                yield "a frozen cohort shows a cell that it did not show last"

    def of_stored_rows(self) -> Iterator[str]:
        """The frozen rows are those that were stored, and what is stored now is this release."""
        before, after, context = self.before, self.after, self.context
        if not self.freezes:
            if after.live_rows or after.frozen_rows or len(after.cells):
                yield "the ledger holds rows that it has no use for"
            return
        keys, vector = after.keys[self.frozen], self.vector[after.cohort[self.frozen]]
        index, by_key, by_class = Index(keys), 0, 0
        for piece in stored_rows.opened(before.live_rows + before.frozen_rows, context, keys):
            by_key += self._checksum(piece.keys, piece.kept)
            by_class += self._checksum(vector[index.find(piece.keys)], piece.kept)
        if (by_class - self._written_frozen_rows()) % 2**64:
            yield "a frozen row is not as it was last released"
        for pieces, true in ((after.frozen_rows, by_key), (after.live_rows, self.today.checksum)):
            stored = (self._checksum(p.keys, p.kept) for p in stored_rows.opened(pieces, context))
            if (sum(stored) - true) % 2**64:
                yield "the ledger does not hold the rows as they were released"
        cohorts = np.flatnonzero(self.vector >= 0)
        if any((a != b).any() for a, b in self._stored_cells(after, cohorts, cohorts).values()):
            yield "the ledger does not hold the cells as they were released"

    def _read(self) -> _Today:
        ledger, secret, context = self.after, self.secret, self.context
        row_key, names = ledger.header.terms["row_key"], [n for n, _ in ledger.header.counted]
        held = context.terms.keep if self.freezes else []

        def step(batch: Batch) -> list[Array]:
            tags = [digests.of_tags(batch.columns[name], name, secret) for name in names]
            keys = digests.of_keys(batch.columns, row_key, secret)
            vector = self.claim.vector_of(batch)
            live, by_column = vector >= 0, np.array(tags, np.uint32).reshape(len(names), batch.rows)
            words = self._words(keys, {name: batch.columns[name] for name in held})[live]
            of_live_rows = keys[live], vector[live].astype(np.int32), by_column[:, live]
            return [*of_live_rows, keys[~live], words.sum(keepdims=True)]

        (keys, vector, tags, others, sums), _ = by_row(
            context.source, [*row_key, *names, *held], step, context.engine, "Checking the series"
        )
        order = np.argsort(keys)
        return _Today(keys[order], vector[order], tags[:, order], others, int(sums.sum()))

    def _words(self, names: Array, kept: Columns) -> Array:
        """One for each row, given a number that names it and its kept cells."""
        return mix(mix(names, self.hasher.key) + self.hasher.rows(kept, list(kept), len(names)))

    def _checksum(self, names: Array, kept: Columns) -> int:
        return int(self._words(names, kept).sum())

    def _written_frozen_rows(self) -> int:
        keep, first = self.context.terms.keep, len(self.classes.live.sizes)

        def step(batch: Batch) -> int:
            vector = np.asarray(batch.columns[VECTOR_ID])
            if vector.max() < first:
                return 0
            return int(
                self._words(vector, {n: batch.columns[n] for n in keep})[vector >= first].sum()
            )

        scan = Scan("Checking the series", self.written.data, [VECTOR_ID, *keep], step)
        return self.context.engine.fold(scan, sum, 0)

    def _stored_cells(
        self, ledger: Ledger, cohorts: Array, at: Array
    ) -> dict[str, tuple[Array, Array]]:
        """By QI that is no range: hashes of what some cohorts show, and of a ledger's cells."""
        stored, classes, found = unseal(ledger.cells, self.secret), self.classes, {}
        for name in (name for name in classes.cells if name in classes.values):
            held = stored_rows.in_type(
                whole(stored[name]).take(at), classes.values[name].type, name
            )
            found[name] = (
                classes.cells[name][self.vector[cohorts]],
                classes.hasher.cells(held, name),
            )
        return found

    @cached_property
    def _frozen_in_source(self) -> Array:
        return Index(self.today.other_keys).find(self.after.keys[self.frozen]) >= 0

    def _is_new(self) -> Array:
        is_new = np.ones(len(self.after.keys), bool)
        is_new[self.old[self.stays]] = False
        return is_new

    def _invalid(self, cohort: Array, tags: Array, cohorts: int | None = None) -> Array:
        is_lacking = lacking(self.after.header, cohort, tags, cohorts or self.cohorts)
        # Under `entity`, which comes last, `diversity` also counts people.
        for values, (_, need), exempt in zip(
            tags, self.after.header.counted, self._exempt, strict=False
        ):
            person, code = (
                np.where(t > CHANGED, t.astype(np.int64), -1) for t in (tags[-1], values)
            )
            member = cohort.astype(np.int64) << 32 | tags[-1]
            is_sure = ~np.isin(member, member[values == CHANGED])
            is_lacking[
                lacking_others(cohort, np.where(is_sure, person, -1), code, need, exempt)
            ] = True
        return is_lacking

    @cached_property
    def _exempt(self) -> list[Array]:
        """By column of `diversity`: the digests of the values that everybody in the source has."""
        entity, context, found = self.context.terms.entity, self.context, []
        for name, _ in self.after.header.counted[:-1] if entity else ():
            cells = count_groups(context.source, [entity or "", name], context.engine).values
            person, tag = (digests.of_tags(cells[n], n, self.secret) for n in cells)
            values, code = np.unique(tag, return_inverse=True)
            person = np.where(person > CHANGED, person.astype(np.int64), -1)
            found.append(values[everybodys(person, np.where(tag > CHANGED, code, -1))])
        return found

    def _weak_strands(self, rows: Array, tags: Array) -> int:
        """Among these rows, the strands of a cohort that miss their own k or a demand."""
        if not len(self.after.strands):
            return 0
        cohort, (strand, least) = self.after.cohort[rows], self.after.strands[:, rows]
        part, first = distinct(cohort.astype(np.int64) << 32 | strand)
        is_weak = lacking(self.after.header, part, tags, len(first), least[first])
        return int(np.count_nonzero(is_weak & (strand[first] > 0)))

    def _show_their_views(self) -> bool:
        """A frozen cohort's labels may be spelt as of old, so `of_frozen_cohorts` checks those."""
        ledger, classes = self.after, self.classes
        shown, start = np.flatnonzero(self.vector >= 0), 0
        vector, is_live = self.vector[shown], ledger.frozen_since[shown] == 0
        for name, levels in ledger.header.levels.items():
            level = np.where(classes.blank[name], levels, classes.level[name])[vector]
            values = classes.values[classes.terms.shown_as(name)[0]]
            values = values.is_null() if classes.terms.kind(name).is_measure else values
            for i in range(levels):
                blanks, views = ledger.blanks[shown, start + i], ledger.views[shown, start + i]
                labels = digests.of_labels(values, name, i, self.secret)[vector]
                has_other_label = is_live & (level == i) & (labels != views)
                if (blanks != (level > i)).any() or has_other_label.any():
                    return False
            start += levels
        return True
