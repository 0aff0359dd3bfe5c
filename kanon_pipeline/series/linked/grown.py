"""A linked table as this run sees it: the held rows that stay, and then all of today's others.

The core takes that for its source. So it counts, writes and verifies old rows like any other.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.kept import with_more_rows
from kanon_pipeline.linked.references import Linkage, numbers_of_references
from kanon_pipeline.linked.solving.tables import NO_ROW, followed
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import restore
from kanon_pipeline.rows.fingerprint import distinct, is_among
from kanon_pipeline.rows.source import BATCH_ROWS, Columns, Source, View
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.linked.held import Held
from kanon_pipeline.series.linked.today import Today

_MOST_KEYS = 10**9  # so that a spreadsheet, Stata and a 32-bit column all hold them


@dataclass(frozen=True)
class Grown:
    """The arrays are by row, unless they say otherwise."""

    keys: Array
    cells: Columns
    links: Linkage
    of_today: Array  # by row of the source: its row here
    retired: Array  # the released keys of rows that have gone

    @classmethod
    def of(
        cls,
        ledger: Ledger,
        held: Held,
        today: Today,
        above: Mapping[str, "Grown"],
        stays_above: Mapping[str, Array],
        context: Context,
        policy: Policy,
        keeps_numbers: bool,
    ) -> "Grown":
        """`stays_above` has, by table and held row, its row among those that stay."""
        gone = stays_above[context.name] == NO_ROW
        stays = np.flatnonzero(~gone)
        of_today = followed(stays_above[context.name], today.at)
        others = np.flatnonzero(of_today < 0)
        of_today[others] = len(stays) + np.arange(len(others))
        rows, keys = len(stays) + len(others), np.r_[held.keys[stays], today.keys[others]]

        references = [
            (
                other,
                np.r_[
                    followed(stays_above[other], old[stays]),
                    followed(above[other].of_today, new[others]),
                ],
            )
            for (other, old), (_, new) in zip(held.references, today.links.references, strict=True)
        ]
        is_new = np.arange(rows) >= len(stays)
        person = np.arange(rows)
        if references:
            people, first = next(iter(above.items()))
            person = np.r_[
                stays_above[people][held.person[stays]],
                followed(first.of_today, today.links.person[others]),
            ]
        for other, row in references:  # or the ledger and the source disagree on whose it is
            person[(row != NO_ROW) & (followed(above[other].links.person, row) != person)] = NO_ROW
        if today.has_keys:
            person[is_new & (is_among(keys, ledger.keys) | is_among(keys, ledger.erased))] = NO_ROW
        else:  # an equal row may have had this digest
            keys[is_new] = context.secret.words("row key", keys[is_new], len(ledger.keys))

        is_open = is_new & (person != NO_ROW)
        for other, row in references:
            is_there = (above[other].links.settled >= 0) | above[other].links.is_open
            is_open &= followed(is_there, row, otherwise=True)
        new_parents = [
            followed(above[other].links.settled, row, 0) < 0 for other, row in references
        ]
        if references and policy.known_rows == "all":
            is_open &= followed(first.links.settled, person, 0) < 0
        elif not today.has_keys:
            is_open &= np.any(new_parents, axis=0)

        stated, retired = policy.tables[context.name], ledger.retired
        numbers = numbers_of_references(
            stated, references, policy.tables, {n: t.links for n, t in above.items()}
        )
        if own := [c for c in stated.key_columns if c not in numbers and c in held.cells]:
            old = np.asarray(held.cells[own[0]])
            retired = np.r_[retired, old[gone]]
            new = (
                today.links.numbers[own[0]]
                if keeps_numbers
                else _drawn(keys[is_new], np.r_[old, retired], context)
            )
            numbers.update(zip(own, repeat(np.r_[old[stays], new])))
        cells = {
            name: pa.array(numbers[name], mask=numbers[name] == 0)
            for name in numbers
            if name in held.cells
        }
        for name, column in today.cells.items():
            cells[name] = pa.concat_arrays([held.cells[name].take(stays), column.take(others)])
        links = Linkage(np.arange(0, rows or 1, BATCH_ROWS), person, references, numbers)
        links.settled, links.is_open = np.r_[held.cohort[stays], np.full(len(others), -1)], is_open
        return cls(keys, cells, links, of_today, retired)

    def stand_in_for_the_source(self, context: Context) -> None:
        """The search for hazards goes on looking at today's table."""
        source, held = context.inspected.declared, int((self.links.settled >= 0).sum())
        old_cells = {name: column[:held] for name, column in self.cells.items()}
        context.kept = with_more_rows(context.kept, source, context.terms, [old_cells])
        cells, categories = dict(self.cells), context.kept.categories
        for name in {str(path[0]) for path in categories}:
            cells[name] = restore(cells[name], source.type_of(name), categories, (name,))
        context.source = _InMemory(source, cells, len(self.keys))


class _InMemory(View):
    def __init__(self, source: Source, cells: Columns, rows: int) -> None:
        super().__init__(source)
        self._cells, self.rows, self.chunks = cells, rows, -(-rows // BATCH_ROWS) or 1

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        yield {name: self._cells[name].slice(chunk * BATCH_ROWS, BATCH_ROWS) for name in names}


def _drawn(keys: Array, taken: Array, context: Context) -> Array:
    """A released key for each of these rows. It tells neither the source's, nor when it came."""
    numbers, left, attempt = np.zeros(len(keys), np.int64), np.argsort(keys), 0
    while len(left):
        words = context.secret.words(f"keys of {context.name}", keys[left], attempt)
        drawn = (words % np.uint64(_MOST_KEYS - 1)).astype(np.int64) + 1
        free = distinct(drawn)[1]
        free = free[~is_among(drawn[free], taken)]
        numbers[left[free]], taken = drawn[free], np.r_[taken, drawn[free]]
        left, attempt = np.delete(left, free), attempt + 1
    return numbers
