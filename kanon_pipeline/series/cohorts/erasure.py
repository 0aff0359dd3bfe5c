"""`erase`: take rows out of a series for good. `changes.py` picks those that go with them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.series.cohorts.changes import Today, moved_out
from kanon_pipeline.series.keys.erased_keys import (
    keys_to_erase,
    lists_people,
    rows_and_people,
    tags_of_people,
)
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.storage.location import Location


class Listed(NamedTuple):
    rows: Array  # the digests of their keys, ascending
    people: Array  # of all who have ever been erased by `entity`
    unmatched: int = 0  # of those that are listed now, the people who have no row


def listed(file: Location | None, ledger: Ledger, rows: Rows, context: Context) -> Listed:
    """The rows of a person are those that the source or the ledger says are theirs."""
    keys, people, unmatched = rows.keys[:0], ledger.erased_people, 0
    by_person = file is not None and lists_people(file, context)
    if file is not None and not by_person:
        keys = keys_to_erase(file, context, [rows.keys, ledger.keys, ledger.erased[ledger.matched]])
    if not (by_person or len(people)):
        return Listed(keys, people)
    of_row, person = rows_and_people(context)
    if file is not None and by_person:
        naming = context.under(
            context.policy.model_copy(update={"row_key": [context.policy.entity]})
        )
        naming.stored = context.stored
        named, tags = keys_to_erase(file, naming, [person, people]), tags_of_people(file, naming)
        keys = ledger.keys[np.isin(ledger.steady[-1], tags)]
        still_here = ledger.steady[-1, np.isin(ledger.keys, of_row)]
        have_left = np.sum(np.isin(tags, ledger.steady[-1]) & ~np.isin(tags, still_here))
        unmatched = max(0, int(np.sum(~np.isin(named, np.r_[person, people]))) - int(have_left))
        people = sorted_set(people, named)
    return Listed(sorted_set(keys, of_row[np.isin(person, people)]), people, unmatched)


def with_erased(ledger: Ledger, listed: Array, source_keys: Array) -> Ledger:
    """A key that matches no row is remembered too, since its row may yet come back."""
    erased = sorted_set(ledger.erased, listed)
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
    hit, blanks, ends = sorted_set(ledger.cohort[erased]), ledger.blanks.copy(), ends.copy()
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
