"""Follow each row whose link columns are unique in every release.

Other rows may be anyone in their class, so they count towards every crowd there. What is found
here is therefore certain, if the link is right.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.planning.by_person import told_apart
from kanon_pipeline.rows.fingerprint import crowd_sizes, distinct, mix
from kanon_pipeline.series.audit.reading import BLANK, Seen

Covers = Callable[[int, int, int], bool | None]  # a QI's number, a later cell and a first one


def link_of(release: Seen, link: Sequence[str]) -> Array:
    return np.sum([release.kept[name] for name in link], axis=0)


class Traces:
    """The arrays are by linked row, unless they say otherwise."""

    def __init__(self, seen: list[Seen], link: Sequence[str], ks: list[int], known: bool) -> None:
        """`ks` has the k of each release. A row is held to that of its first."""
        self.seen, self.ks, self.k, self.known = seen, ks, min(ks), known
        number, example = distinct(np.concatenate([link_of(release, link) for release in seen]))
        self.numbers = np.split(number, np.cumsum([len(release.vector) for release in seen])[:-1])
        count = self.count = len(example)
        self.linkable = np.all(
            [np.bincount(of_release, minlength=count) <= 1 for of_release in self.numbers], 0
        )
        self.appearances = np.bincount(number, minlength=count) * self.linkable
        self.under_k = np.zeros(count, bool)
        # By release and its row: the crowd that it is in, and the unlinkable rows beside it.
        self.crowds: list[Array] = []
        self.beside: list[Array] = []
        self._follow()

    def linked(self, release: int) -> tuple[Array, Array]:
        """The rows of one release that can be followed, and their classes."""
        is_linkable = self.linkable[self.numbers[release]]
        return self.numbers[release][is_linkable], self.seen[release].vector[is_linkable]

    @property
    def ever_frozen(self) -> Array:
        frozen = np.zeros(self.count, bool)
        for i, release in enumerate(self.seen):
            rows, vector = self.linked(i)
            frozen[rows] |= release.frozen_since[vector] > 0
        return frozen

    def _follow(self) -> None:
        trace, first = np.zeros((2, self.count), np.uint64)
        least = np.full(self.count, max(self.ks))
        strangers = np.full(self.count, np.iinfo(np.int32).max)
        for i, (release, numbers) in enumerate(zip(self.seen, self.numbers, strict=True)):
            alike = distinct(release.look)[0][release.vector]
            self.beside.append(np.bincount(alike, ~self.linkable[numbers])[alike].astype(np.int64))
            (rows, vector), followed = self.linked(i), self.linkable[numbers]
            strangers[rows] = np.minimum(strangers[rows], self.beside[i][followed])
            first[rows] = np.where(first[rows] == 0, release.look[vector], first[rows])
            least[rows] = np.minimum(least[rows], self.ks[i])
            trace = mix(trace)
            trace[rows] += release.look[vector]
            self.crowds.append(mix(first[numbers]) + release.look[release.vector])
            if not self.known:
                sizes = crowd_sizes(self.crowds[i][followed]) + self.beside[i][followed]
                self.under_k[rows] |= sizes < least[rows]
            self.under_k[numbers[np.bincount(alike)[alike] < self.ks[i]]] = True
        if self.known:
            followed = self.linkable
            self.under_k[followed] |= (
                crowd_sizes(trace[followed]) + strangers[followed] < least[followed]
            )
            self.crowds = [trace[numbers] for numbers in self.numbers]

    def cells(self) -> tuple[int, int, int]:
        """Of rows in several releases: the cells ever hidden, those revealed, those withdrawn."""
        was_blank, was_shown, shown_later = np.zeros((3, len(self.seen[0].cells), self.count), bool)
        for i, release in enumerate(self.seen):
            rows, vector = self.linked(i)
            blank = release.levels[:, vector] == BLANK
            shown_later[:, rows] |= was_blank[:, rows] & ~blank
            was_blank[:, rows] |= blank & ~release.is_yet_to_come[:, None]
            was_shown[:, rows] |= ~blank
        withdrawn = was_blank & was_shown & ~shown_later & ~self.under_k
        revealed = was_blank & was_shown & ~withdrawn
        return (
            int(was_blank[:, self.appearances > 1].sum()),
            int(revealed.sum()),
            int(withdrawn.sum()),
        )

    def showing_more(self, covers: Covers) -> tuple[Array, Array]:
        """The rows that show more than they first did, and those of which that cannot be told."""
        more, unsure = np.zeros((2, self.count), bool)
        met = np.zeros((len(self.seen[0].cells), self.count), bool)
        first_cells = np.zeros((len(self.seen[0].cells), self.count), np.uint64)
        first_levels = np.zeros(first_cells.shape, np.int8)
        for i, release in enumerate(self.seen):
            rows, vector = self.linked(i)
            for j, (cells, levels) in enumerate(zip(release.cells, release.levels, strict=True)):
                new = ~met[j, rows]
                met[j, rows] = not release.is_yet_to_come[j]
                first_cells[j, rows[new]] = cells[vector[new]]
                first_levels[j, rows[new]] = levels[vector[new]]
                was, now = first_cells[j, rows], cells[vector]
                other = (was != now) & (levels[vector] <= first_levels[j, rows])
                more[rows[other & (was == 0)]] = True
                other &= was != 0
                pairs = np.column_stack([now[other], was[other]])
                pair, example = distinct(mix(pairs[:, 0]) + pairs[:, 1])
                answers = [covers(j, *pair) for pair in pairs[example].tolist()]
                more[rows[other]] |= np.array([one is False for one in answers], bool)[pair]
                unsure[rows[other]] |= np.array([one is None for one in answers], bool)[pair]
        return more, unsure & ~more

    def may_be_two_people(self, rows: Array) -> bool:
        """Whether a leaver and an arrival with equal link columns could explain all these rows.

        They look like one row that changed, and the other leavers and arrivals seem too few.
        """
        last, gone, changed = np.zeros(self.count, np.uint64), *np.zeros((2, self.count), bool)
        steps, left_from, came_with = [], [], []
        for i, release in enumerate(self.seen):
            (here, vector), now = self.linked(i), np.zeros(self.count, np.uint64)
            now[here] = release.look[vector]
            leaving, coming = (last != 0) & (now == 0) & ~gone, (last == 0) & (now != 0) & (i > 0)
            changing = np.flatnonzero((last != 0) & (now != 0) & (gone | (now != last)))
            left_from.append(last[leaving])
            came_with.append(now[coming])
            steps.append((changing, last[changing], now[changing]))
            changed[changing], gone, last = True, now == 0, np.where(now == 0, last, now)
        row, before, after = map(np.concatenate, zip(*steps, strict=True))
        left, came = np.concatenate(left_from), np.concatenate(came_with)
        if not self.known:  # rows come and go alone, so only their rarity speaks for pairs
            are_few = rows.sum() <= max(1, self.linkable.sum() // 100) * self.k
            return bool(are_few and (changed & rows).any() and len(left) + len(came))
        paired = np.isin(before, left) & np.isin(after, came)
        explained = np.zeros(self.count, bool)
        explained[row[paired]] = True
        short = np.r_[before[paired], after[paired], np.intersect1d(left, came)]
        return bool((explained | (~changed & np.isin(last, short)))[rows].all())

    def people_told_apart(self, person: str) -> int:
        """The people whose rows, taken together, show what those of fewer than k people do."""
        shown = [
            (release.kept[person], mix(release.look[release.vector], i))
            for i, release in enumerate(self.seen)
            if person in release.kept
        ]
        together = [shown] if self.known else [[one] for one in shown]
        counts = [0]
        for some in filter(None, together):
            who, view = map(np.concatenate, zip(*some, strict=True))
            number = np.where(who == 0, -1, distinct(who)[0])
            counts.append(told_apart(number, distinct(view)[0], self.k))
        return max(counts)
