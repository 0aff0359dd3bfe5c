"""Know each row of a series again, by the digest of its key."""

from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.errors import InputError, counted, input_changed, quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import hasher_of
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.engine import by_row
from kanon_pipeline.rows.fingerprint import Index, mix
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Batch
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

    def step(batch: Batch) -> list[Array]:
        group = index.find(batch.fingerprints(names, hasher)).astype(np.int32)
        absent = [np.asarray(as_counted(plain(batch.columns[name])).is_null()) for name in row_key]
        keys = digests.of_keys(batch.columns, row_key, secret)
        kept = keys[:0] if held is None else mix(keys + batch.fingerprints(held, hasher))
        return [keys, group, np.any(absent, axis=0), kept.sum(keepdims=True)]

    columns = names + row_key + (held or [])
    (keys, group, is_null, kept), starts = by_row(source, columns, step, context.engine)
    if is_null.any():
        raise InputError(
            f"`row_key` {quoted(row_key)} is null in {counted(is_null.sum(), 'row')}. Give each "
            "row a key, or leave those rows out."
        )
    keys, group, number = in_key_order(keys, group, row_key)
    if (groups and len(keys) != groups.rows) or group.min(initial=0) < 0:
        raise input_changed()
    return Rows(keys, group, number, starts, kept.sum(keepdims=True) + np.uint64(held is not None))


def in_key_order(keys: Array, group: Array, row_key: list[str]) -> tuple[Array, Array, Array]:
    order = np.argsort(keys).astype(np.min_scalar_type(len(keys)))
    keys = keys[order]
    if repeats := np.count_nonzero(keys[1:] == keys[:-1]):
        raise InputError(
            f"`row_key` {quoted(row_key)} repeats in {counted(repeats, 'row')}. It must be unique: "
            "add a column to it, or remove the duplicates."
        )
    return keys, group[order], order
