"""Know each row of a series again, by the digest of its key."""

from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.errors import InputError, counted, input_changed, quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import hasher_of
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.engine import Scan, chained
from kanon_pipeline.rows.fingerprint import Index, mix
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import CHUNK_BITS, Batch
from kanon_pipeline.series.ledger import digests


@dataclass(frozen=True)
class Rows:
    """The source's rows, in order of their keys."""

    keys: Array
    group: Array
    number: Array  # where it comes in the source
    starts: Array  # by chunk: the number of its first row
    kept: Array  # one word: a checksum of the kept cells where a ledger holds them, or else 0


def identify(context: Context, groups: Groups | None) -> Rows:
    """Without `groups`, all rows are of one."""
    source, row_key, secret = context.source, context.policy.row_key, context.secret
    held = context.terms.keep if context.policy.departures == "freeze" else None
    names, hasher = list(groups.values if groups else ()), hasher_of(secret)
    index = Index(groups.keys if groups else np.zeros(1, np.uint64))

    def step(batch: Batch) -> list[tuple[int, Array, Array, int, Array]]:
        group = index.find(batch.fingerprints(names, hasher)).astype(np.int32)
        absent = [np.asarray(as_counted(plain(batch.columns[name])).is_null()) for name in row_key]
        keys = digests.of_keys(batch.columns, row_key, secret)
        kept = keys[:0] if held is None else mix(keys + batch.fingerprints(held, hasher))
        nulls = int(np.any(absent, axis=0).sum())
        return [(batch.position, keys, group, nulls, kept.sum(keepdims=True))]

    scan = Scan("Identifying", source, list(dict.fromkeys(names + row_key + (held or []))), step)
    nothing = [
        (
            0,
            np.empty(0, np.uint64),
            np.empty(0, np.int32),
            0,
            np.array([held is not None], np.uint64),
        )
    ]
    pieces = nothing + context.engine.fold(scan, chained, nothing[:0])
    positions, keys, group, nulls, kept = zip(
        *sorted(pieces, key=lambda piece: piece[0]), strict=True
    )
    if sum(nulls):
        raise InputError(
            f"`row_key` {quoted(row_key)} is null in {counted(sum(nulls), 'row')}. Give each row "
            "a key, or leave those rows out."
        )
    sizes = np.bincount(np.array(positions) >> CHUNK_BITS, [len(k) for k in keys], source.chunks)
    rows = in_key_order(np.concatenate(keys), np.concatenate(group), row_key)
    if (groups and len(rows[0]) != groups.rows) or rows[1].min(initial=0) < 0:
        raise input_changed()
    return Rows(*rows, (np.cumsum(sizes) - sizes).astype(np.int64), np.sum(kept, axis=0))


def in_key_order(keys: Array, group: Array, row_key: list[str]) -> tuple[Array, Array, Array]:
    order = np.argsort(keys).astype(np.min_scalar_type(len(keys)))
    keys = keys[order]
    if repeats := np.count_nonzero(keys[1:] == keys[:-1]):
        raise InputError(
            f"`row_key` {quoted(row_key)} repeats in {counted(repeats, 'row')}. It must be unique: "
            "add a column to it, or remove the duplicates."
        )
    return keys, group[order], order
