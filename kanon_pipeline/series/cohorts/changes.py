"""How the cohorts of a ledger change when rows leave, return or are edited.

Here cohorts split and never merge, so the rows of one keep showing the same. Which rows share the
fate of one that left or changed is drawn with the secret.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, run_starts, sorted_set, stable_order
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.rows.fingerprint import distinct
from kanon_pipeline.series.cohorts.companions import Needs
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import CHANGED

_KEPT_WHOLE = 0.05  # the chance for a cohort of 2k rows; it falls with the square of the size


@dataclass(frozen=True)
class Today:
    """Today's groups in the ledger's terms, and what a cohort must hold."""

    labels: Array  # by group and column: the digest of its label
    tags: Array  # by counted column and group: the digest of its value, or 0
    ranks: Array  # by group and range: its value's place on the scale, or -1
    flags: Array  # by range: the column that tells its nulls from its values
    needs: Needs
    ties_people: bool  # whether a reader can see which rows are one person's
    brings: Array  # [i, j]: a blank in column i brings one in column j
    fixed: Array  # by column: never blanked
    showable: Array  # by group, and False at the end: whether any vector is allowed for it


class Cohorts:
    """A ledger's cohorts on their way to the next release. The arrays are by row or by cohort."""

    def __init__(
        self, ledger: Ledger, group: Array, erased: Array, ends: Array, today: Today, secret: Secret
    ) -> None:
        """`group` has today's group for each row of the ledger, or -1 if it is absent or `erased`.

        `ends` has the ranks of the ends of the ledger's ranges.
        """
        self._group, self._last_ends = group, ends
        self.ledger, self.today, self.secret = ledger, today, secret
        self.known = ledger.header.terms["timing"] == "known"
        self.cohort, self.present, self.erased = ledger.cohort.copy(), group >= 0, erased
        self.origin = list(
            range(len(ledger.blanks))
        )  # by cohort: the ledger's cohort that it is from
        self.lost: dict[int, Array] = {}  # by cohort: the blanks that it gets now, if it shows less

        self.tags = np.zeros_like(ledger.steady)
        self.tags[:, self.present] = today.tags[:, group[self.present]]
        self.steady = np.where(self.present & (self.tags != ledger.steady), CHANGED, ledger.steady)
        self.edit, self.edits = self._find_edits(group)
        # A row that cannot be shown truly without a forbidden blank is treated as if it had left.
        self.present &= (
            ~(self._blanks_of(self.edits) @ today.fixed)[self.edit] & today.showable[group]
        )

        if self.known:
            self._take_out_erased()
        else:
            # Where a strand has fallen under its own k, its last rows are treated as if they had
            # left too. Otherwise they would make their whole cohort wait.
            self.present &= ~self._in_weak_strands(self.present, self.tags)
        self._close()
        if self.known:
            self._send_away()
        self.shown = self.present & self._can_show()[self.cohort]
        self._blank_edits()
        self._ends = self._widened()
        if not self.known:
            self._move_both_ends()

    @property
    def in_source(self) -> Array:
        return self._group >= 0

    @property
    def closed(self) -> Array:
        """A cohort that is split off later is open."""
        return np.r_[self._closed, np.zeros(len(self.origin) - len(self._closed), bool)]

    @property
    def blanks(self) -> Array:
        blanks = self.ledger.blanks[self.origin]
        for cohort, lost in self.lost.items():
            blanks[cohort] |= lost
        return blanks

    @property
    def views(self) -> Array:
        return np.where(self.blanks, np.uint64(0), self.ledger.views[self.origin])

    @property
    def ends(self) -> Array:
        """By cohort, range and side. A blank has none."""
        return np.where(self.blanks[:, self.today.flags, None], -1, self._ends)

    @property
    def pristine(self) -> Array:
        """By cohort: whether it still shows all that it first did."""
        same_blanks = (self.blanks == self.ledger.blanks[self.origin]).all(axis=1)
        same_ends = (self.ends == self._last_ends[self.origin]).all(axis=(1, 2))
        return self.ledger.pristine[self.origin] & same_blanks & same_ends

    def members(self, chosen: Array) -> Iterator[Array]:
        """The `chosen` rows of each cohort, in an order that only the secret gives."""
        rows = np.flatnonzero(chosen)
        rows = rows[stable_order(self.cohort[rows])]
        draws = self.secret.words("companions", self.ledger.keys[rows], self.ledger.header.release)
        for start, end in pairwise([*run_starts(self.cohort[rows]), len(rows)]):
            yield rows[start:end][np.argsort(draws[start:end])]

    def _find_edits(self, group: Array) -> tuple[Array, Array]:
        """By row, a number for its edit, and by edit the blanks and then the wider ranges it needs.

        Edit 0 needs none.
        """
        ledger, rows = self.ledger, np.flatnonzero(self.present)
        pair, example = distinct(self.cohort[rows].astype(np.int64) << 32 | group[rows])
        cohort, labels = self.cohort[rows[example]], self.today.labels[group[rows[example]]]
        untrue = (labels != ledger.views[cohort]) & ~ledger.blanks[cohort]
        rank, ends = self.today.ranks[group[rows[example]]], self._last_ends[cohort]
        outside = (
            (rank >= 0) & (ends[:, :, 0] >= 0) & ((rank < ends[:, :, 0]) | (rank > ends[:, :, 1]))
        )
        needed = np.c_[untrue @ self.today.brings & ~ledger.blanks[cohort], outside]
        needed = np.vstack([np.zeros(needed.shape[1], bool), needed])
        number, first = rank_rows(needed)
        edit = np.zeros(len(group), np.min_scalar_type(len(first)))
        edit[rows] = number[1:].astype(edit.dtype)[pair]
        return edit, needed[first]

    def _blanks_of(self, edits: Array) -> Array:
        return edits[:, : len(self.today.fixed)]

    def count(self, rows: Array) -> Array:
        return np.bincount(self.cohort[rows], minlength=len(self.origin))

    def are_valid(self, rows: Array, tags: Array) -> Array:
        """By cohort: whether these of its rows, with these tags, meet every demand."""
        least = np.full(len(self.origin), self.today.needs.k)
        valid = self.today.needs.met_by_each(self.cohort[rows], tags[:, rows], least)
        return valid & (self.count(self._in_weak_strands(rows, tags)) == 0)

    def _in_weak_strands(self, rows: Array, tags: Array) -> Array:
        """Those of the rows whose strand misses its own k or a demand, within their cohort."""
        rows, is_weak = rows & self.ledger.has_strand, np.zeros(len(rows), bool)
        if rows.any():
            strand, least = self.ledger.strands[:, rows]
            part, first = rank_rows(np.c_[self.cohort[rows], strand])
            is_weak[rows] = ~self.today.needs.met_by_each(part, tags[:, rows], least[first])[part]
        return is_weak

    def _can_show(self) -> Array:
        valid = self.are_valid(self.present, self.tags) & ~self.closed
        return valid & (self.count(~self.present) == 0) if self.known else valid

    def _take_out_erased(self) -> None:
        """Split the erased rows off their cohort, with as many others as make k rows.

        Those others are withheld for good, so rows that have left the source are taken first.
        """
        is_hit = (self.count(self.erased) > 0) & ~self.ledger.closed
        for rows in self.members(is_hit[self.cohort]):
            others = rows[~self.erased[rows]]
            absent_first = self._cheapest_first(others, self.in_source[others])
            self._split(rows[self.erased[rows]], absent_first, rows[:0])

    def _close(self) -> None:
        """Close each cohort that an erasure ends, and blank its view: the erased row had it too."""
        erased, others = self.count(self.erased), self.count(~self.erased)
        closed_by_erasure = (erased > 0) & (self.known | (others == 0))
        self._closed = self.ledger.closed[self.origin] | closed_by_erasure
        blanks = self.ledger.blanks[self.origin]
        for cohort in np.flatnonzero(self._closed & ~blanks.all(axis=1)).tolist():
            self.lost[cohort] = np.ones(blanks.shape[1], bool)

    def _send_away(self) -> None:
        """Split a cohort that has lost rows, so that k stay away and the rest can be shown."""
        here, away = self.count(self.present), self.count(~self.present)
        divisible = (
            (away > 0) & (here >= self.today.needs.k) & (here + away >= 2 * self.today.needs.k)
        )
        for rows in self.members((divisible & ~self.closed)[self.cohort]):
            staying = rows[self.present[rows]]
            edited_first = self._cheapest_first(staying, self.edit[staying] == 0)  # fewer blanks
            self._split(rows[~self.present[rows]], edited_first, rows[:0])

    def _blank_edits(self) -> None:
        """Hide or widen what has become untrue of a row, in k rows of its cohort or else in all."""
        edited = self.shown & (self.edit > 0)
        for rows in self.members(self.shown & (self.count(edited) > 0)[self.cohort]):
            cohort, edit = self.cohort[rows[0]], self.edit[rows]
            kinds, counts = np.unique(edit[edit > 0], return_counts=True)
            common = (
                counts >= self.today.needs.k
            )  # these need no companions, and no blanks but their own
            for together in [*kinds[common, None], kinds[~common]]:
                rows = rows[self.cohort[rows] == cohort]
                going, unedited = np.isin(self.edit[rows], together), self.edit[rows] == 0
                if going.any():
                    self._split(rows[going], rows[unedited], rows[~going & ~unedited])
                    if self.cohort[rows[going][0]] != cohort:
                        self.lost[len(self.origin) - 1] = self._blanks_of(self.edits[together]).max(
                            axis=0
                        )
            rows = rows[self.cohort[rows] == cohort]
            if self.edit[rows].any():
                if not self.known:  # those of its rows that are away have not shown the blanks
                    cohort = self._new_cohort(rows)
                self.lost[cohort] = self._blanks_of(self.edits[self.edit[rows]]).max(axis=0)

    def _widened(self) -> Array:
        """The ends of each range, moved out to hold the live rows. A frozen row moves none."""
        ends, rows = self._last_ends[self.origin], np.flatnonzero(self.shown & (self.edit > 0))
        np.minimum.at(ends[:, :, 0], self.cohort[rows], self.today.ranks[self._group[rows]])
        np.maximum.at(ends[:, :, 1], self.cohort[rows], self.today.ranks[self._group[rows]])
        return ends

    def _move_both_ends(self) -> None:
        """Where a row vanishes as all the others move one end, move their other end too.

        The cause is an edit. But it looks as if the end had gone with the row, which would tell
        whose row that was, and an audit cannot tell the two apart.
        """
        ledger, origin, last = self.ledger, np.array(self.origin, np.int64), self._last_ends
        has_moved, is_live = self.ends != last[origin], self.count(self.shown) > 0
        suspect = np.zeros(last.shape[:2], bool)  # by cohort of the ledger, and range
        suspect[ledger.cohort[ledger.shown & ~self.shown]] = True
        np.logical_and.at(suspect, origin[is_live], has_moved[is_live].any(axis=2))
        moving = ~has_moved & (suspect[origin] & is_live[:, None])[:, :, None]
        self._ends, is_blank = moved_out(self._ends, moving, last)
        for cohort in np.flatnonzero(is_blank.any(axis=1)).tolist():
            blanks = self.today.brings[self.today.flags[is_blank[cohort]]].any(axis=0)
            if (blanks & self.today.fixed).any():  # it waits for a release in which no row goes
                self.shown[self.cohort == cohort] = False
                self._ends[cohort] = last[origin[cohort]]
            else:
                self.lost[cohort] = self.lost.get(cohort, blanks) | blanks

    def _cheapest_first(self, rows: Array, is_dear: Array) -> Array:
        """Where values count, the secret's order stays: to pass a cheap row over would show why."""
        return rows if self.today.needs.sensitive else rows[np.argsort(is_dear, kind="stable")]

    def _is_kept_whole(self, rows: Array) -> bool:
        """Now and then the secret forbids a split, so that a cohort that waits proves nothing."""
        if not (self.known and self.today.needs.sensitive):
            return False
        name = self.ledger.keys[rows].sum(keepdims=True)
        draw = self.secret.uniform("kept whole", name, self.ledger.header.release)[0]
        return draw < _KEPT_WHOLE * (2 * self.today.needs.k / len(rows)) ** 2

    def _split(self, going: Array, offered: Array, staying: Array) -> None:
        """Make a cohort of `going` and some of `offered`, if both it and the rest are valid.

        A reader who knows the timing will see the two apart in every earlier release too, so for
        them only values that never changed count.
        """
        if self.ledger.strands[:1, going].any():
            return
        tags = self.steady if self.known else self.tags
        needs = self.today.needs
        taken = needs.companions(tags[:, going], tags[:, offered], tags[:, staying])
        if taken is None or self._is_kept_whole(np.r_[going, offered, staying]):
            return
        if self.today.ties_people:  # a person's rows go together, where that leaves enough
            person = tags[-1, offered]
            whole = np.flatnonzero(
                np.isin(person, tags[-1, np.r_[going, offered[taken]]]) & (person > CHANGED)
            )
            whole = sorted_set(whole, taken)
            sides = np.r_[going, offered[whole]], np.r_[np.delete(offered, whole), staying]
            taken = whole if all(needs.met_by(tags[:, side]) for side in sides) else taken
        self._new_cohort(np.r_[going, offered[taken]])

    def _new_cohort(self, rows: Array) -> int:
        self.origin.append(self.origin[self.cohort[rows[0]]])
        self.cohort[rows] = len(self.origin) - 1
        return len(self.origin) - 1


def moved_out(ends: Array, moving: Array, stops: Array) -> tuple[Array, Array]:
    """Each end that is `moving` goes to the next of the `stops` beyond it.

    All three are by cohort, range and side, and have ranks, or -1 for no end. The stops are ends of
    other cohorts, so no new value is shown. Also gives, by cohort and range, where there was no
    stop: such a range must become a blank.
    """
    ends, moving = ends.copy(), moving & (ends >= 0)
    for j in range(ends.shape[1]):
        known = sorted_set(stops[:, j][stops[:, j] >= 0])
        below = np.searchsorted(known, ends[:, j, 0]) - 1
        above = np.searchsorted(known, ends[:, j, 1], "right")
        ends[:, j] = np.where(moving[:, j], np.r_[known, -1][np.c_[below, above]], ends[:, j])
    is_blank = (moving & (ends < 0)).max(axis=2, initial=False)
    ends[is_blank] = -1
    return ends, is_blank
