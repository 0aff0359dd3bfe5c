"""Under `timing: secret`, new rows may join the cohorts that still show all that they first did."""

from collections.abc import Iterator

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, occurrence, rank_rows
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.series.cohorts.changes import Cohorts

_OFFERED = 8  # rows of each group that may refill cohorts, in units of k


def matches(labels: Array, blanks: Array, views: Array) -> Iterator[tuple[Array, Array]]:
    """Pairs of a row of `labels` and a view that is true of it. No two views may be equal."""
    for alike in members_by_label(rank_rows(blanks)[0]) if len(blanks) else []:
        shown = ~blanks[alike[0]]
        found = Index(views[alike].sum(axis=1)).find(labels[:, shown].sum(axis=1))
        yield np.flatnonzero(found >= 0), alike[found[found >= 0]]


def cheapest(labels: Array, blanks: Array, views: Array, weights: Array) -> Array:
    """For each row of `labels`, the cheapest view that is true of it, or -1."""
    best, least = np.full(len(labels), -1), np.full(len(labels), np.inf)
    for rows, view in matches(labels, blanks, views):
        better = blanks[view] @ weights < least[rows]
        best[rows[better]], least[rows[better]] = view[better], blanks[view[better]] @ weights
    return best


def refill(cohorts: Cohorts, group: Array, dearness: Array) -> Array:
    """Fill the cohorts that wait for want of rows. Gives the cohort of each new row, or -1.

    `group` has the new rows' groups, in a secret order. `dearness` is what each row would cost
    elsewhere: the dearest go first, after those that fewest other cohorts could use.
    """
    today, joined = cohorts.today, np.full(len(group), -1)
    waiting = (
        cohorts.present & ~cohorts.shown & (cohorts.edit == 0) & cohorts.pristine[cohorts.cohort]
    )
    held = list(cohorts.members(waiting))
    short = np.array([cohorts.cohort[rows[0]] for rows in held], np.int64)
    offered = np.flatnonzero(occurrence(group) < _OFFERED * today.needs.k)
    pairs = list(matches(today.labels[group[offered]], cohorts.blanks[short], cohorts.views[short]))
    if not pairs:
        return joined
    row, wanted_by = map(np.concatenate, zip(*pairs, strict=True))
    order = np.lexsort((row, -dearness[offered[row]], np.bincount(row)[row]))
    row, wanted_by = offered[row[order]], wanted_by[order]
    choices = {
        wanted_by[wanted[0]]: row[wanted] for wanted in members_by_label(wanted_by) if len(wanted)
    }

    for i in sorted(choices, key=lambda i: (-len(held[i]), len(choices[i]))):
        free = choices[i][joined[choices[i]] < 0]
        taken = today.needs.top_up(cohorts.tags[:, held[i]], today.tags[:, group[free]])
        if taken is not None:
            joined[free[taken]], cohorts.shown[held[i]] = short[i], True
    return joined
