"""`departures: freeze`: a cohort that cannot be shown as it is today stays as it was last shown.

Those who left stay in it, so nothing sets them apart. Its weight says how many of them there are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.emitting.emit import Views
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.series.cohorts.changes import Cohorts
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import seal, unseal
from kanon_pipeline.series.ledger.ends import cells_at, ranks_of_ends
from kanon_pipeline.series.ledger.stored_rows import in_type

LastTags = Callable[[Array], Array]  # see `stored_rows.last_tags`


def rows_to_freeze(
    cohorts: Cohorts, is_live: Array, last_tags: LastTags, has_floors: bool, unshown: Array
) -> Array:
    """By row. `is_live` is by cohort: whether today's rows are shown in it.

    `unshown` has the blanks that an amendment has changed, and no release has had yet.
    """
    ledger = cohorts.ledger
    rows = ledger.shown & ~cohorts.erased & ~(is_live | cohorts.closed)[cohorts.cohort]
    wanted = (cohorts.count(rows & cohorts.in_source) > 0) & cohorts.are_valid(
        rows, last_tags(rows)
    )
    if has_floors:  # only a row that a view is true of can show that its population suffices
        wanted &= cohorts.count(rows & cohorts.present & (cohorts.edit == 0)) > 0
    changed = (cohorts.blanks != ledger.blanks[cohorts.origin]) | unshown[cohorts.origin]
    for cohort in np.flatnonzero(wanted & changed.any(axis=1)).tolist():
        blanks = _as_blanks(changed[cohort], cohorts)
        if (blanks & cohorts.today.fixed).any():
            wanted[cohort] = False
        else:
            cohorts.lost[cohort] = cohorts.lost.get(cohort, blanks) | blanks
    return rows & wanted[cohorts.cohort]


def _as_blanks(blanks: Array, cohorts: Cohorts) -> Array:
    """A frozen cell may be lost, but never changed into a coarser one."""
    levels = list(cohorts.ledger.header.levels.values())
    qi = np.repeat(np.arange(len(levels)), levels)
    return np.isin(qi, qi[blanks]) @ cohorts.today.brings


def levels_of(ledger: Ledger, cohorts: Array) -> dict[str, Array]:
    """By QI, the level that each of these cohorts shows."""
    edges = np.cumsum(list(ledger.header.levels.values()))[:-1]
    by_qi = np.split(ledger.blanks[cohorts], edges, axis=1)
    return {
        name: blanks.sum(axis=1) for name, blanks in zip(ledger.header.levels, by_qi, strict=True)
    }


def sealed_cells(
    before: Ledger,
    after: Ledger,
    origin: Array,
    live: Views,
    class_of_cohort: Array,
    secret: Secret,
) -> Array:
    """By cohort of `after`: the cells of its live class, or if it is frozen those that it had."""
    stored, cells = unseal(before.cells, secret), Columns()
    frozen = np.flatnonzero(after.frozen_since)
    for name, level in levels_of(after, frozen).items():
        if name in live.cells:  # the ends of ranges are stored apart
            values, at = live.cells[name], class_of_cohort.copy()
            if len(frozen):
                is_blank = level == after.header.levels[name]
                at[frozen] = np.where(is_blank, -1, len(values) + np.arange(len(frozen)))
                held = in_type(whole(stored[name]).take(origin[frozen]), values.type, name)
                values = pa.concat_arrays([values, held])
            cells[name] = values.take(pa.array(at, mask=at < 0))
    return seal(pa.table(cells), secret)


@dataclass(frozen=True)
class Frozen:
    """The frozen classes of a release, in an order that follows from what they show."""

    views: Views
    weight: Array
    since: Array
    class_of_cohort: Array  # from 0, or -1
    departed: int

    @classmethod
    def of(cls, ledger: Ledger, in_source: Array, encoding: Encoding, secret: Secret) -> "Frozen":
        """`in_source` is by row of the ledger."""
        cohorts, rows = np.flatnonzero(ledger.frozen_since), ledger.frozen
        sizes, there = (
            np.bincount(ledger.cohort[chosen], minlength=len(ledger.blanks))[cohorts]
            for chosen in (rows, rows & in_source)
        )
        weight = there / sizes
        since = ledger.frozen_since[cohorts]
        levels = levels_of(ledger, cohorts)
        cells = _cells(ledger, cohorts, encoding, secret)
        codes = [ranked(values, name)[0] for name, values in cells.items()]
        weights = np.unique(weight, return_inverse=True)[1]
        rank, first = rank_rows(np.column_stack([since, weights, *levels.values(), *codes]))
        views = Views(
            {name: values.take(first) for name, values in cells.items()},
            {name: level[first] for name, level in levels.items()},
            np.bincount(rank, sizes).astype(np.int64),
        )
        class_of_cohort = np.full(len(ledger.blanks), -1)
        class_of_cohort[cohorts] = rank
        return cls(views, weight[first], since[first], class_of_cohort, int((sizes - there).sum()))

    def columns(self, live_classes: int) -> list[pa.Array]:
        """The weight and the number of the release, for the live classes and then these."""
        since = np.r_[np.zeros(live_classes, np.int64), self.since]
        return [
            pa.array(np.r_[np.ones(live_classes), self.weight]),
            pa.array(since, mask=since == 0),
        ]


def _cells(ledger: Ledger, cohorts: Array, encoding: Encoding, secret: Secret) -> Columns:
    stored, cells = unseal(ledger.cells, secret), Columns()
    ends = cells_at(ranks_of_ends(ledger, encoding, secret)[cohorts], encoding)
    for name, column in encoding.columns.items():
        if name in stored.column_names:
            cells[name] = in_type(whole(stored[name]).take(cohorts), column.labels[0].type, name)
        else:
            cells |= {end: ends[end] for end in encoding.terms.shown_as(name)}
    return cells
