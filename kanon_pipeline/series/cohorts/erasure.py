"""`erase`: take rows out of a series for good. `changes.py` picks those that go with them."""

from dataclasses import replace

import numpy as np

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.series.cohorts.changes import Today, moved_out
from kanon_pipeline.series.ledger.contents import Ledger


def with_erased(ledger: Ledger, listed: Array, source_keys: Array) -> Ledger:
    """A key that matches no row is remembered too, since its row may yet come back."""
    erased = np.union1d(ledger.erased, listed)
    at = np.searchsorted(source_keys, erased).clip(max=len(source_keys) - 1)
    matched = (ledger.find(erased) >= 0) | np.isin(erased, ledger.erased[ledger.matched])
    if len(source_keys):
        matched |= source_keys[at] == erased
    return replace(ledger, erased=erased, matched=matched)


def on_unmatched(count: int) -> list[str]:
    if count == 0:
        return []
    return [
        f"`erase` has {counted(count, 'key')} that no row of the source or the ledger has. Check "
        "that they are spelt as in the source. A row that arrives with one will not be released."
    ]


def without_their_values(
    ledger: Ledger, ends: Array, erased: Array, today: Today
) -> tuple[Ledger, Array]:
    """Widen the ranges of each cohort that has an `erased` row. Gives the new ends too.

    Either end may be that row's value. If only such an end moved, a reader would see whose row
    had vanished. So both move, whoever it was, to ends that other families of cohorts have shown.
    """
    if not erased.any() or not len(today.flags):
        return ledger, ends
    hit, blanks, ends = np.unique(ledger.cohort[erased]), ledger.blanks.copy(), ends.copy()
    stops = ends[~np.isin(ledger.family, ledger.family[hit])]
    had_ends = (ends[hit] >= 0).any(axis=(1, 2))
    ends[hit], is_blank = moved_out(ends[hit], np.ones(ends[hit].shape, bool), stops)
    blanks[np.ix_(hit, today.flags)] |= is_blank
    pristine = ledger.pristine.copy()
    pristine[hit[had_ends]] = False
    changed = replace(
        ledger,
        blanks=blanks,
        views=np.where(blanks, np.uint64(0), ledger.views),
        pristine=pristine,
        closed=ledger.closed | (blanks @ today.fixed),
    )
    return changed, ends
