"""Merge the classes of linked tables, until each meets every demand on a sensitive column.

Whoever has found a class of one table can follow the keys to any other. So a demand on a table S
must hold of the rows of S that each class *joins*: those above it, those below it, or otherwise
those of the same people. A class that joins none tells nothing, and passes.

The merging is that of `solvers/blind/`, so a reader who replays it is certain of no value.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.errors import DemandError
from kanon_pipeline.core.numeric import Array, joined_ranges, rank_rows
from kanon_pipeline.linked.solving.items import Items, Slot
from kanon_pipeline.linked.solving.tables import (
    NO_ROW,
    WITHHELD,
    Labels,
    LinkedTable,
    combined,
    followed,
    spread_out,
)
from kanon_pipeline.linked.solving.top_down import strata_of
from kanon_pipeline.linked.solving.whole_records import Records, labels_of
from kanon_pipeline.solvers.blind.merging import Draw, Values, merged
from kanon_pipeline.solvers.constraints.diversity import Distribution


class Sensitive(NamedTuple):
    title: str
    table: LinkedTable
    demand: Distribution  # whose tags are by row


# Given which rows are released, since some demands compare a class with all of those.
Demanded = Callable[[Labels], list[Sensitive]]


class Joined(NamedTuple):
    """`item[i]` joins `rows[i]` rows with the same value as the sensitive table's `row[i]`."""

    sensitive: Sensitive
    item: Array
    row: Array
    rows: Array

    def through(self, item_of: Array) -> "Joined":
        item = followed(item_of, self.item)
        return Joined(self.sensitive, *(a[item != NO_ROW] for a in (item, self.row, self.rows)))

    def fails(self, stratum: Array) -> bool:
        """Whether some stratum misses the demand even as one class."""
        label = combined(stratum[self.item])
        return bool(len(label) and self.sensitive.demand.excess(self.row, label, self.rows).any())


def top_down(
    tables: list[LinkedTable], labels: Labels, demanded: Demanded, k: int, draw: Draw
) -> Labels:
    """A class also meets the demands of the classes below it, so that those can all be mended."""
    wanted, labels = demanded(labels), dict(labels)
    joins = {t: [j for s in wanted for j in _joined(t, s, labels)] for t in tables if t.has_qi}
    for table in tables if wanted else []:
        rows = np.flatnonzero(labels[table] != WITHHELD)
        stratum, item_of = strata_of(table, rows, labels), np.full(table.rows, NO_ROW)
        item_of[rows], label = np.arange(len(rows)), stratum
        if table.has_qi and len(rows):
            ways = ((joins[below], way) for below in joins for way in below.ways_to(table))
            ours = [j.through(way).through(item_of) for some, way in ways for j in some]
            for joined in (joined for joined in ours if joined.fails(stratum)):
                raise cannot_be_met(joined.sensitive, "the rows that some table joins")
            items, label = Items([Slot(table, rows)]), combined(labels[table][rows])
            label = _merged(items, label, stratum, ours, k, draw)
        labels[table] = spread_out(label, rows, table.rows)
    return labels


def whole_records(
    tables: list[LinkedTable], shapes: list[Records], demanded: Demanded, k: int, draw: Draw
) -> list[Records]:
    """Each shape must meet every demand as one class, as `weak_shapes.py` sees to."""
    if not (wanted := demanded(labels := labels_of(tables, shapes))):
        return shapes
    return [
        Records(items, _merged(items, label, label * 0, joins, k, draw))
        for (items, label), joins in zip(
            shapes, by_shape(tables, shapes, wanted, labels), strict=True
        )
    ]


def by_shape(
    tables: list[LinkedTable], shapes: list[Records], wanted: list[Sensitive], labels: Labels
) -> list[list[Joined]]:
    """What each slot joins. A person's own slot stands for all that is not below another."""
    found: list[list[Joined]] = [[] for _ in shapes]
    for table in (table for table in tables if table.has_qi or table is tables[0]):
        relevant = (s for s in wanted if s.table.ways_to(table))
        for sensitive, item, row, rows in (j for s in relevant for j in _joined(table, s, labels)):
            order = np.argsort(item, kind="stable")
            starts = np.searchsorted(item[order], np.arange(table.rows + 1))
            for records, joins in zip(shapes, found, strict=True):
                for slot in (slot.rows for slot in records.items.slots if slot.table is table):
                    counts = starts[slot + 1] - starts[slot]
                    at = order[joined_ranges(starts[slot], counts)]
                    person = np.repeat(np.arange(len(slot)), counts)
                    joins.append(Joined(sensitive, person, row[at], rows[at]))
    return found


def _joined(table: LinkedTable, sensitive: Sensitive, labels: Labels) -> Iterator[Joined]:
    """The released rows of a table with those of a sensitive one, for each way between them."""
    other = sensitive.table
    ours, theirs = (np.flatnonzero(labels[t] != WITHHELD) for t in (table, other))
    pairs = [(ours, way[ours]) for way in table.ways_to(other)]
    pairs = pairs or [(way[theirs], theirs) for way in other.ways_to(table)]
    for item, row in pairs:
        both = (item != NO_ROW) & (row != NO_ROW)
        yield Joined(sensitive, item[both], row[both], np.ones(np.count_nonzero(both), np.int64))
    if not pairs:
        keys = np.column_stack([other.person[theirs], sensitive.demand.tag[theirs]])
        number, first = rank_rows(keys)
        low, high = (np.searchsorted(keys[first, 0], table.person[ours] + end) for end in (0, 1))
        at = joined_ranges(low, high - low)
        item = np.repeat(ours, high - low)
        yield Joined(sensitive, item, theirs[first][at], np.bincount(number)[at])


def _merged(
    items: Items, label: Array, stratum: Array, joins: list[Joined], k: int, draw: Draw
) -> Array:
    classes = int(label.max()) + 1
    values = [
        Values(demand, demand.tag[row], label[item], rows, classes)
        for (_, _, demand), item, row, rows in joins
    ]
    if classes == 1:
        return label
    luck = (
        f"{len(items.slots)} {items.slots[0].rows.sum()}"  # or each call would toss the same coins
    )
    unions = merged(
        items.formed(label, k), stratum, values, lambda why, count: draw(f"{why} {luck}", count)
    )
    return combined(unions[label])


def cannot_be_met(sensitive: Sensitive, who: str, other_cure: str = "") -> DemandError:
    return DemandError(
        f"{sensitive.title} cannot be met: {who} miss it even taken together. Relax it{other_cure}."
    )
