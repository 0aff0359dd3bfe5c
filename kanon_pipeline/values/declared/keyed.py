"""Pseudonyms and date shifts: what the secret makes of an id.

What integers and text give here has been released, and must never change.
"""

import binascii
from collections.abc import Mapping, Sequence
from datetime import date
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.rows.arrays import as_counted, is_text, null_where, plain
from kanon_pipeline.rows.fingerprint import Hasher, Index, mix
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.values.text import ids

# Outside these, a date stands for "never" or "always". Everybody knows it, so moving it would
# give the shift away. Nanoseconds end in 1677 and 2262, so their own extremes are used for that.
_REAL_DAYS = date(1000, 1, 1), date(2500, 1, 1)
_REAL_NANOSECONDS = date(1678, 1, 1), date(2262, 1, 1)
_EPOCH = date(1970, 1, 1)
_ANY_SECRET = Secret(b"these words are only compared")


def pseudonyms(values: pa.Array, secret: Secret) -> pa.Array:
    return _in_hex(*_keyed(values, "pseudonym", secret))


def key_words(values: pa.Array, secret: Secret) -> tuple[Array, Array]:
    """A word for each key, equal where their pseudonyms are; and which of them are null.

    A CSV file from a data frame has `7.0` for 7 where the column has a gap, so those match too.
    """
    if is_text(values.type):
        values = pc.replace_substring_regex(values, r"^(-?\d+)\.0+$", r"\1")
    words, is_null = _keyed(values, "key", secret)
    return words, np.asarray(is_null)


def words_of_keys(cells: pa.Array) -> tuple[Array, Array]:
    """A word for each cell, which is the same for 7 and `7.0`; and whether it is null."""
    return key_words(plain(cells), _ANY_SECRET)


def released_keys(cells: Mapping[str, pa.Array] | pa.Table, columns: Sequence[str]) -> Array:
    """A word for each row's made-up key of one column or more, and 0 where any of them is null."""
    numbers = [np.asarray(cells[column].fill_null(0)) for column in columns]
    word = reduce(lambda before, number: mix(before) + mix(number), numbers[1:], mix(numbers[0]))
    return word * np.all(numbers, axis=0)


def rows_referred_to(cells: Columns, columns: list[str], theirs: Columns, key: list[str]) -> Array:
    """By released row: the row of another table whose `key` these `columns` hold, or -1."""
    return Index(released_keys(theirs, key)).find(released_keys(cells, columns))


def earlier_pseudonyms(values: pa.Array, secret: Secret) -> pa.Array:
    """As in a ledger of format 1: from a decimal's bytes, and a float as Arrow writes it."""
    values = values.cast(pa.large_string()) if types.is_floating(values.type) else values
    return _in_hex(
        secret.words("pseudonym", *_words(values, "pseudonym", secret)), values.is_null()
    )


def day_numbers(dates: pa.Array) -> Array:
    """Days since 1970, by the clock on the wall. A null gives 0."""
    return np.asarray(dates.cast(pa.date32()).cast(pa.int32()).fill_null(0)).astype(np.int64)


def shifted(dates: pa.Array, people: pa.Array, most: int, fixed: Array, secret: Secret) -> pa.Array:
    """The days in `fixed` stay. A date of nobody's becomes null: all would share one shift."""
    words, is_nobody = _keyed(people, "shift", secret)
    days = (words % np.uint64(2 * most + 1)).astype(np.int64) - most
    kind, day = dates.type, day_numbers(dates)
    first, last = _REAL_NANOSECONDS if getattr(kind, "unit", "") == "ns" else _REAL_DAYS
    is_real = (day - most > (first - _EPOCH).days) & (day + most < (last - _EPOCH).days)
    is_real &= ~np.isin(day, fixed)
    days = pa.array(days * is_real, mask=np.asarray(is_nobody))
    if not types.is_timestamp(kind):
        moved = pc.add(dates.cast(pa.date32()).cast(pa.int32()), days).cast(pa.int32())
        return moved.cast(pa.date32()).cast(kind)
    # By the clock on the wall: an hour's difference would tell the true season.
    real = pc.if_else(is_real, dates, None)
    seconds = pc.multiply(days, 86_400).cast(pa.duration("s"))
    moved = pc.add_checked(pc.local_timestamp(real), seconds)
    if kind.tz is not None:
        moved = pc.assume_timezone(moved, kind.tz, ambiguous="earliest", nonexistent="latest")
    return pc.if_else(is_real | np.asarray(is_nobody), moved.cast(kind), dates)


def _keyed(values: pa.Array, purpose: str, secret: Secret) -> tuple[Array, pa.Array]:
    """A word for each value, whatever its column or its type; and which values are nobody's."""
    is_number = types.is_floating(values.type) or types.is_decimal(values.type)
    values = ids.as_text(values) if is_number else as_counted(values)
    first, second = _words(values, purpose, secret)
    if is_number:  # text of 19 digits is hashed, but such a number is still an integer
        for i in np.flatnonzero(pc.match_substring_regex(values, r"^-?\d{19}$").fill_null(False)):
            first[i], second[i] = int(values[i].as_py()) % 2**64, 0
    return secret.words(purpose, first, second), values.is_null()


def _words(values: pa.Array, purpose: str, secret: Secret) -> tuple[Array, Array]:
    if types.is_integer(values.type):
        whole = np.asarray(values.fill_null(0).cast(pa.int64(), safe=False))
        return whole, np.zeros(len(whole), np.uint64)
    first, second = (Hasher(secret.word(f"{purpose} {i}")).cells(values, "") for i in (1, 2))
    if is_text(values.type):
        is_whole = pc.match_substring_regex(values, r"^(0|-?[1-9][0-9]{0,17})$").fill_null(False)
        whole = np.asarray(is_whole)
        first[whole], second[whole] = np.asarray(values.filter(is_whole).cast(pa.int64())), 0
    return first, second


def _in_hex(words: Array, is_null: pa.Array) -> pa.Array:
    digits = pa.py_buffer(binascii.hexlify(words.astype("<u8").tobytes()))
    ends = pa.py_buffer(np.arange(len(words) + 1, dtype=np.int64) * 16)
    names = pa.LargeStringArray.from_buffers(len(words), ends, digits)
    return null_where(is_null, names) if is_null.true_count else names
