"""Show a new QI in old rows, by splitting each live cohort into pieces that agree in it.

A reader who knows the timing will see those pieces in every earlier release too. So each piece, and
the *rest* that stays blank, must meet k and every demand with the values that never changed.

That a piece stays in the rest must not prove that its values were too alike. So under `diversity`
the secret keeps some pieces there that could have gone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core import stopping
from kanon_pipeline.core.numeric import Array, members_by_label
from kanon_pipeline.grouping.columns import Range
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import CHANGED
from kanon_pipeline.series.translation import Translation

_KEPT_BACK = 0.05  # the chance for a piece of up to 2k rows; it falls with the square of the size


class _Piece(NamedTuple):
    rows: Array
    level: int


def split_by(
    name: str, ledger: Ledger, ends: Array, group: Array, translation: Translation
) -> tuple[Ledger, Array, Array]:
    """`group` is by row, and -1 for one that has gone. Also gives each cohort's earlier one."""
    splitter, today = _Splitter.of(name, ledger, group, translation), translation.today
    rows = np.flatnonzero(ledger.shown & ~ledger.frozen)
    rows = rows[np.argsort(translation.secret.words("pieces", ledger.keys[rows]))]
    cohort, parent = ledger.cohort.copy(), list(range(len(ledger.blanks)))
    shown: dict[int, _Piece] = {}
    for members in members_by_label(cohort[rows]) if len(rows) else ():
        stopping.check()
        whole, pieces = int(cohort[rows[members[0]]]), splitter.pieces(rows[members])
        has_rest = sum(len(piece.rows) for piece in pieces) < len(members)
        for piece in pieces if has_rest else pieces[1:]:
            cohort[piece.rows] = len(parent)
            parent.append(whole)
        shown |= {int(cohort[piece.rows[0]]): piece for piece in pieces}

    by_cohort = ("blanks", "views", "pristine", "family", "closed", "frozen_since")
    ledger = replace(ledger, cohort=cohort, **{n: getattr(ledger, n)[parent] for n in by_cohort})
    ends, column = ends[parent], translation.encoding.columns[name]
    for number, (members, level) in shown.items():
        columns = splitter.columns[level:]
        ledger.blanks[number, columns] = False
        ledger.views[number, columns] = today.labels[group[members[0]], columns]
        if isinstance(column, Range):
            ranks = column.scale.rank[group[members]]
            ends[number, column.number] = ranks.min(), ranks.max()
    return ledger, ends, np.array(parent, np.int64)


@dataclass(frozen=True)
class _Splitter:
    """The arrays are by row of the ledger."""

    ledger: Ledger
    translation: Translation
    name: str
    columns: Array  # the QI's, in the views
    labels: list[Array]  # by level: a code for what the row would show, or -1 if it cannot
    tags: Array

    @classmethod
    def of(cls, name: str, ledger: Ledger, group: Array, translation: Translation) -> "_Splitter":
        column, today = translation.encoding.columns[name], translation.today
        columns = np.argsort(translation.columns)[column.span]
        is_null = np.asarray(column.values.is_null())[column.code]
        labels = []
        for level, codes in enumerate(
            [column.code] if isinstance(column, Range) else column.codes()
        ):
            is_unfit = is_null & (column.terms.nulls == "blank")
            is_unfit |= np.asarray(column.labels[level].is_null())[column.code] & (level > 0)
            parents = np.setdiff1d(np.flatnonzero(today.brings[:, columns[level]]), columns)
            is_blank = ledger.blanks[:, parents].sum(axis=1) > 0
            code = np.r_[np.where(is_unfit, -1, codes), -1][group]
            labels.append(np.where(is_blank[ledger.cohort], -1, code))
        now = np.c_[today.tags, np.zeros((len(today.tags), 1), np.uint32)][:, group]
        tags = np.where((group >= 0) & (now != ledger.steady), CHANGED, ledger.steady)
        return cls(ledger, translation, name, columns, labels, tags)

    def pieces(self, rows: Array) -> list[_Piece]:
        """Of one cohort's rows, which come in the secret's order."""
        found, rest, is_whole = list[_Piece](), rows, bool(self.ledger.strands[:1, rows[0]].any())
        for level in range(len(self.labels)):
            alike = (one for one in self._alike(rest, level, is_whole) if self._may_go(one))
            found += [_Piece(one, level) for one in alike if len(one) == len(rows) or not is_whole]
            rest = rows[
                ~np.isin(rows, np.concatenate([rows[:0], *(piece.rows for piece in found)]))
            ]
        found.sort(key=lambda piece: -len(piece.rows))
        while found and len(rest) and not self._is_valid(rest):
            if (lent := self._lent(found[0].rows, rest)) is not None:
                return [found[0]._replace(rows=np.delete(found[0].rows, lent)), *found[1:]]
            rest = np.r_[rest, found.pop().rows]
        return found

    def _alike(self, rows: Array, level: int, is_whole: bool) -> Iterator[Array]:
        """The rows with one label. For a range, those with neighbouring values, k at least."""
        rows = rows[self.labels[level][rows] >= 0]
        runs = [rows[at] for at in members_by_label(self.labels[level][rows]) if len(at)]
        column = self.translation.encoding.columns[self.name]
        if not isinstance(column, Range):
            yield from runs
            return
        if runs and not column.values[int(self.labels[0][runs[-1][0]])].is_valid:
            yield runs.pop()
        k, run, left = self.translation.today.needs.k, rows[:0], sum(map(len, runs))
        for alike in runs:
            run, left = np.r_[run, alike], left - len(alike)
            if not left or (min(len(run), left) >= k and not is_whole):
                yield run
                run = rows[:0]

    def _may_go(self, rows: Array) -> bool:
        needs, name = self.translation.today.needs, self.ledger.keys[rows].sum(keepdims=True)
        if not self._is_valid(rows):
            return False
        chance = _KEPT_BACK * min(1, 2 * needs.k / len(rows)) ** 2 * bool(needs.sensitive)
        return (
            not chance
            or self.translation.secret.uniform(f"kept back {self.name}", name)[0] >= chance
        )

    def _is_valid(self, rows: Array) -> bool:
        return self.translation.today.needs.met_by(self.tags[:, rows])

    def _lent(self, piece: Array, rest: Array) -> Array | None:
        """The places of rows that a piece can spare to the rest, where only rows count."""
        needs = self.translation.today.needs
        if needs.counted:
            return None
        short = needs.k - len(rest)
        return np.arange(short) if len(piece) - short >= needs.k else None
