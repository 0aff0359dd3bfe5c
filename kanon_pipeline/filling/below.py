"""What the rows below say of a row: how many there are, and how many have this diagnosis."""

from collections.abc import Mapping
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, run_starts, side_by_side
from kanon_pipeline.filling.published import Published, may_tell
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.values.declared.keyed import released_keys

_MOST_TRAITS, _MOST_COUNTED = 24, 4


class Traits(NamedTuple):
    """For the keys that some table refers to: how many of their rows have each trait."""

    keys: Index
    rows: Array  # by key and trait. The last key stands for those that no row has.

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    def of(self, keys: Array) -> Array:
        """By trait, and then by key."""
        return self.rows[self.keys.find(keys)].T


def traits_below(
    name: str, tables: Mapping[str, Published], of_all: Terms, most: int = _MOST_TRAITS
) -> list[Traits]:
    """The tables below share the room evenly, and so do a table's own columns with those below."""
    links = [
        (other, columns)
        for other, table in of_all.tables.items()
        for columns, parent in table.links
        if parent == name and tables[other].rows
    ]
    room = most // max(1, len(links))
    return [_traits(*link, tables, of_all, room) for link in links if room]


def _traits(
    name: str, referring: list[str], tables: Mapping[str, Published], of_all: Terms, room: int
) -> Traits:
    table, stated = tables[name], of_all.tables[name]
    has_key = bool(stated.key_columns) and set(stated.key_columns) <= set(table.terms.keep)
    further = traits_below(name, tables, of_all, 2 * room // 3) if has_key else []
    own = _commonest(table, stated.keys)[
        : max(0, room - 1 - sum(traits.width for traits in further))
    ]
    keys, counts = [], []
    for batch in table.batches():
        states = {column: table.categories(column)(whole(batch[column])) for column in dict(own)}
        has = [np.ones(len(batch), bool), *(states[column] == state for column, state in own)]
        for traits in further:
            has += list(traits.of(released_keys(batch, stated.key_columns)))
        key, rows = _added_up(
            released_keys(batch, referring), side_by_side(has, len(batch), np.uint8)
        )
        keys.append(key)
        counts.append(rows)
    key, rows = _added_up(np.concatenate(keys), np.concatenate(counts))
    return Traits(Index(key), np.r_[rows, rows[:1] * 0])


def _added_up(keys: Array, rows: Array) -> tuple[Array, Array]:
    order = np.argsort(keys)
    starts = run_starts(keys[order])
    sums = np.add.reduceat(rows[order], starts, dtype=np.int32) if len(keys) else rows
    return keys[order][starts], sums.clip(max=_MOST_COUNTED).astype(np.uint8)


def _commonest(table: Published, keys: list[str]) -> list[tuple[str, int]]:
    """Values of columns that have few, with each column in turn. The kept ones come first."""
    terms, by_column = table.terms, []
    plain = [name for name in terms.qi or [] if terms.shown_as(name) == [name]]
    for name in (name for name in (*terms.keep, *plain) if name not in keys):
        cells = whole(table.sample[name])
        if may_tell(cells) and not pa.types.is_floating(cells.type):
            states = table.categories(name)(cells.drop_null())
            by_column.append([(name, int(s)) for s in np.flatnonzero(np.bincount(states))])
    return list(filter(None, chain(*zip_longest(*by_column))))
