"""What the rows below say of a row: whether any of them has this diagnosis, or that ward."""

from collections.abc import Iterator, Mapping
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.filling.published import Published, may_tell
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.values.declared.keyed import released_keys

_MOST_TRAITS = 32


class Traits(NamedTuple):
    """For the keys that some table refers to: a bit for each trait that one of its rows has."""

    keys: Index
    bits: Array  # by key, and last for a key that no row has
    width: int

    def of(self, keys: Array) -> Iterator[Array]:
        bits = self.bits[self.keys.find(keys)]
        return ((bits >> at) & 1 for at in range(self.width))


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
    own = _commonest(table, stated.keys)[: room - sum(traits.width for traits in further)]
    keys, bits = [], []
    for batch in table.batches():
        states = {column: table.categories(column)(whole(batch[column])) for column in dict(own)}
        has = [states[column] == state for column, state in own]
        for traits in further:
            has += traits.of(released_keys(batch, stated.key_columns))
        keys.append(released_keys(batch, referring))
        bits.append(
            sum(
                (one.astype(np.int64) << at for at, one in enumerate(has)),
                0 * keys[-1].view(np.int64),
            )
        )
    key, bit = np.concatenate(keys), np.concatenate(bits)
    order = np.argsort(key)
    starts = run_starts(key[order])
    by_key = np.bitwise_or.reduceat(bit[order], starts)
    return Traits(Index(key[order][starts]), np.r_[by_key, 0], len(has))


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
