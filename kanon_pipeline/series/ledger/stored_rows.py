"""Under `departures: freeze`, a ledger holds its latest release, encrypted under the secret.

The QI cells are held by cohort. The rows are held in pieces, so that few are in the clear at once.
A piece has each row's key and person as digests, and then its kept cells in the plain form.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.rows.arrays import plain, plain_type, whole
from kanon_pipeline.rows.engine import Scan, chained
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.rows.source import BATCH_BYTES, BATCH_ROWS, Batch, Columns, Source
from kanon_pipeline.series.ledger import digests
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import seal, unseal
from kanon_pipeline.values.declared.missing import nulled


@dataclass(frozen=True)
class Piece:
    keys: Array
    people: Array  # 0 without an `entity`
    kept: Columns

    def table(self) -> pa.Table:
        return pa.table([self.keys, self.people, *self.kept.values()], ["", "", *self.kept])


def opened(pieces: Iterable[Array], context: Context, keys: Array | None = None) -> Iterator[Piece]:
    """All rows, or those with these keys. They have today's kept columns, in today's types."""
    kinds = {name: plain_type(context.source.type_of(name)) for name in context.terms.keep}
    wanted = None if keys is None else Index(keys)
    for sealed in pieces if keys is None or len(keys) else ():
        table = unseal(sealed, context.secret)
        if wanted is not None:
            table = table.filter(wanted.find(np.asarray(table.column(0))) >= 0)
        if len(table):
            own_keys, people, *cells = map(whole, table.columns)
            stored = dict(zip(table.column_names[2:], cells, strict=True))
            nothing = pa.nulls(len(table))  # for a column that was added since
            kept = {n: in_type(stored.get(n, nothing), kind, n) for n, kind in kinds.items()}
            yield Piece(np.asarray(own_keys), np.asarray(people), kept)


def in_type(values: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    try:
        if (cast := values.cast(kind)).type == values.type or cast.cast(values.type).equals(values):
            return cast
    except pa.ArrowException:  # its message quotes the value
        pass
    raise InputError(
        f"Column {name!r} is now {kind}, which cannot hold what frozen rows show as {values.type}. "
        "Cast it back, or release it under another name."
    )


def last_tags(ledger: Ledger, rows: Array, context: Context) -> Array:
    """By counted column and row: the digest of the value that it was last released with.

    Only the chosen `rows` have any. A value that is now declared `missing` is none.
    """
    tags, terms = np.zeros_like(ledger.steady), context.terms
    pieces = ledger.live_rows + ledger.frozen_rows if len(tags) else ()
    for piece in opened(pieces, context, ledger.keys[rows]):
        at = ledger.find(piece.keys)
        for tag, (name, _) in zip(tags, ledger.header.counted, strict=True):
            tag[at] = (
                digests.of_tags(nulled(piece.kept[name], terms.markers(name)), name, context.secret)
                if name in terms.diversity
                else piece.people
            )
    return tags


def of_live_rows(is_live: ByPosition, context: Context) -> tuple[Array, ...]:
    terms, row_key, secret = context.terms, context.policy.row_key, context.secret

    def step(batch: Batch) -> list[Array]:
        people = np.zeros(batch.rows, np.uint32)
        if terms.entity is not None:
            people = digests.of_tags(batch.columns[terms.entity], terms.entity, secret)
        kept = {name: plain(batch.columns[name]) for name in terms.keep}
        piece = Piece(digests.of_keys(batch.columns, row_key, secret), people, kept)
        table = piece.table().filter(is_live(batch) >= 0)
        return [seal(table, secret)] if len(table) else []

    columns = list(dict.fromkeys([*row_key, *terms.keep, *terms.tags]))
    pieces: list[Array] = []
    pieces = context.engine.fold(Scan("Storing", context.source, columns, step), chained, pieces)
    return tuple(pieces)


def of_frozen_rows(before: Ledger, keys: Array, context: Context) -> tuple[Array, ...]:
    """Small pieces are joined, or each run would add one for good."""
    sealed, waiting = [], list[pa.Table]()
    for piece in opened(before.frozen_rows + before.live_rows, context, keys):
        waiting.append(piece.table())
        if sum(map(len, waiting)) >= BATCH_ROWS or sum(t.nbytes for t in waiting) >= BATCH_BYTES:
            sealed.append(seal(pa.concat_tables(waiting).combine_chunks(), context.secret))
            waiting = []
    if waiting:
        sealed.append(seal(pa.concat_tables(waiting).combine_chunks(), context.secret))
    return tuple(sealed)


class FrozenRows(Source):
    """A ledger's frozen rows, each with its class and its kept cells."""

    def __init__(self, ledger: Ledger, class_of_cohort: Array, context: Context) -> None:
        frozen = ledger.frozen
        self._index = Index(ledger.keys[frozen])
        self._class = class_of_cohort[ledger.cohort[frozen]]
        self._pieces, self._context = ledger.frozen_rows, context
        self.names, self.rows = [VECTOR_ID, *context.terms.keep], len(self._class)
        self.chunks = len(self._pieces)

    def type_of(self, name: str) -> pa.DataType:
        return pa.int64() if name == VECTOR_ID else self._context.source.type_of(name)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        for piece in opened([self._pieces[chunk]], self._context):
            vector = self._class[self._index.find(piece.keys)]
            yield piece.kept | {VECTOR_ID: pa.array(vector, pa.int64())}
