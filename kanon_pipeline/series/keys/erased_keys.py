"""Read the keys in `erase`. A missed erasure is worse than a failed run."""

import unicodedata
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.core.numeric import Array, count_distinct, sorted_set
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import as_counted, is_text, plain, plain_type, whole
from kanon_pipeline.rows.engine import Scan, by_row, chained
from kanon_pipeline.rows.fingerprint import Hasher, Index, distinct
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.series.ledger import digests
from kanon_pipeline.sources.formats import open_table, without_options
from kanon_pipeline.sources.memory import MemorySource
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.declared.as_declared import as_declared
from kanon_pipeline.values.text import ids

_HASHER = Hasher.fresh()
_UNSEEN = r"[\pZ\pC]+"  # spaces, and characters that take no room
_LOOK_ALIKES: list[Callable[[str], str]] = [
    *(partial(unicodedata.normalize, form) for form in ("NFC", "NFD", "NFKC")),
    lambda text: " ".join(text.split()),
    lambda text: unicodedata.normalize("NFD", " ".join(text.split())),
    lambda text: unicodedata.normalize("NFKC", " ".join(text.split())),
    *ids.RESPELLINGS,
]


def keys_to_erase(file: Location, context: Context, known: list[Array]) -> Array:
    """Their digests, ascending. `known` has those of the rows of the source and of the ledger.

    A key that matches no row stands for the one that differs from it only in spaces or in its
    Unicode form. Where that row is less sure, the run stops.
    """
    listed = _listed(file, context)
    keys = _digests(listed, context)
    is_found = np.any([np.isin(keys, rows) for rows in known], axis=0)
    if is_found.all() or not any(map(is_text, listed.schema.types)):
        return sorted_set(keys)
    missed = listed.filter(~is_found)
    near = pa.concat_tables([_in_source(missed, context), *_respelt(missed)])
    near_keys = _digests(near, context)
    is_known = np.any([np.isin(near_keys, rows) for rows in known], axis=0)
    near, near_keys = near.filter(is_known), near_keys[is_known]

    number = distinct(np.r_[_folded(missed, loosely=True), _folded(near, loosely=True)])[0]
    ours, theirs = number[: len(missed)], number[len(missed) :]
    rows_near = count_distinct(theirs, distinct(near_keys)[0], len(number))[ours]
    is_same = np.isin(_folded(missed), _folded(near))
    if unsure := np.count_nonzero((rows_near > 1) | ((rows_near == 1) & ~is_same)):
        raise InputError(
            f"`erase` has {counted(unsure, 'key')} that no row has, but that differ from some "
            "row's only in case, spaces, hyphens or leading zeros. Write each exactly as the "
            "source does, or remove it if it is someone else's."
        )
    return sorted_set(np.r_[keys[is_found], keys[~is_found][~is_same], near_keys])


def lists_people(file: Location, context: Context) -> bool:
    """Whether it has the `entity` of one table, and not all of its `row_key`."""
    policy, names = context.policy, _opened(file, context.policy).names
    return policy.entity in names and not set(policy.row_key) <= set(names)


def tags_of_people(file: Location, context: Context) -> Array:
    """As a ledger has them for its rows. The `row_key` of this context is the `entity`."""
    (name,), declared = context.policy.row_key, _declared(_listed(file, context), context)
    return digests.of_tags(declared.whole_column(name), name, context.secret)


def rows_and_people(context: Context) -> tuple[Array, Array]:
    """By row of the source, the digests of its key and of its person."""
    row_key, entity, secret = context.policy.row_key, context.policy.entity or "", context.secret

    def step(batch: Batch) -> list[Array]:
        return [digests.of_keys(batch.columns, names, secret) for names in (row_key, [entity])]

    keys, person = by_row(context.source, [*row_key, entity], step, context.engine)[0]
    return keys, person


def _opened(file: Location, policy: Policy) -> Source:
    names = [*policy.row_key, *filter(None, [policy.entity])]
    with without_options("table of keys to erase"):
        return open_table(file, Policy(k=policy.k, row_key=names, encoding=policy.encoding))


def _listed(file: Location, context: Context) -> pa.Table:
    """The columns of `row_key`, in the types that they have in the source."""
    table, row_key = _opened(file, context.policy), context.policy.row_key
    with without_options("table of keys to erase"):
        if absent := [name for name in row_key if name not in table.names]:
            raise InputError(
                f"`erase` has no column {quoted(absent)}. It needs a header, and every column of "
                "the key that names a row, or a person."
            )
        return pa.table({name: _as_in(context.stored, table, name) for name in row_key})


def _declared(keys: pa.Table, context: Context) -> Source:
    """The keys, read as those of the source are."""
    policy = context.policy
    recode = {name: recoding for name, recoding in policy.recode.items() if name in policy.row_key}
    policy = policy.model_copy(update={"recode": recode})
    return as_declared(MemorySource(keys), policy, context.secret, context.engine)


def _digests(keys: pa.Table, context: Context) -> Array:
    row_key, found = context.policy.row_key, [np.empty(0, np.uint64)]
    for batch in _declared(keys, context).all_batches(row_key):
        if any(as_counted(plain(column)).null_count for column in batch.columns.values()):
            raise InputError("`erase` has a row without a key. Fill it in, or remove that row.")
        found.append(digests.of_keys(batch.columns, row_key, context.secret))
    return np.concatenate(found)


def _folded(keys: pa.Table, loosely: bool = False) -> Array:
    """A fingerprint for each key, equal for two that look the same."""
    columns = {name: whole(keys[name]) for name in keys.column_names}
    for name in (name for name in columns if is_text(columns[name].type)):
        text = pc.replace_substring_regex(pc.utf8_normalize(columns[name], "NFKD"), _UNSEEN, "")
        if loosely:
            text = pc.replace_substring(pc.utf8_lower(ids.loosely(text)), "-", "")
            text = pc.replace_substring_regex(text, r"(^|\D)0+(\d)", r"\1\2")
        columns[name] = text
    return _HASHER.rows(columns, keys.column_names, len(keys))


def _in_source(missed: pa.Table, context: Context) -> pa.Table:
    """The source's keys that are loosely equal to some of these."""
    wanted = Index(sorted_set(_folded(missed, loosely=True)))

    def step(batch: Batch) -> list[pa.Table]:
        keys = pa.table({name: plain(column) for name, column in batch.columns.items()})
        keys = keys.select(missed.column_names).cast(missed.schema)
        return [keys.filter(wanted.find(_folded(keys, loosely=True)) >= 0)]

    scan = Scan("Identifying", context.stored, missed.column_names, step)
    return pa.concat_tables(context.engine.fold(scan, chained, [missed[:0]]))


def _respelt(missed: pa.Table) -> Iterator[pa.Table]:
    """For rows that have left the source: the ledger has only digests of their keys."""
    texts = {f.name: missed[f.name].to_pylist() for f in missed.schema if is_text(f.type)}
    for respell in _LOOK_ALIKES:
        respelt = {name: list(map(respell, column)) for name, column in texts.items()}
        guessed = pa.table(
            {n: respelt.get(n, missed[n]) for n in missed.column_names}, missed.schema
        )
        yield guessed.filter(_folded(guessed, loosely=True) == _folded(missed, loosely=True))


def _as_in(source: Source, table: Source, name: str) -> pa.Array:
    """A column of the table in the type that it has in the source."""
    kind, values = plain_type(source.type_of(name)), table.whole_column(name)
    if pa.types.is_null(kind) or values.type == kind:
        return values
    try:
        if pa.types.is_integer(kind):  # a key may be too large for the source's own width
            return ids.loosely(values).cast(pa.uint64() if kind == pa.uint64() else pa.int64())
        return ids.as_text(values) if is_text(kind) else values.cast(kind)
    except pa.ArrowException:  # its message quotes the value
        raise InputError(
            f"Column {name!r} of `erase` has a key that is not {kind}, as those of the source are. "
            "Correct it, or save the table as Parquet with that type."
        ) from None
