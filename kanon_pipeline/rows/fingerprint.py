"""64-bit fingerprints of cells and rows, for any Arrow type.

They depend on a value's bits alone: not on its layout, its dictionary or its batch. So 0.0 and
-0.0 differ, a null equals only a null, and a nested value compares whole.

There are more values than fingerprints, so under any one function some value looks like a null.
Whatever decides that two cells are equal therefore uses a `Hasher` whose key nobody can foresee.
"""

import hashlib
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.rows.arrays import is_bytes, offsets, plain

Checksum = tuple[int, int]  # a number of rows, and a sum over them
MAX_CELL_BYTES = 64 * 2**20
_CACHED = 2**15  # words that stay in the processor's cache through several steps
_WORTH_PANDAS = 2**17  # keys. Its hash tables are quicker than Arrow's, but it is slow to import
_SAMPLE = 256
_NULL = np.uint64(0x6A09E667F3BCC909)
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def mix(words: Array, salt: int | np.uint64 = 0) -> Array:
    """Scramble 64-bit words one to one, with the constants of SplitMix64."""
    mixed = words.astype(np.uint64)
    for start in range(0, len(mixed), _CACHED):
        some = mixed[start : start + _CACHED]
        some += np.uint64(salt)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            some ^= some >> np.uint64(shift)
            some *= np.uint64(factor)
        some ^= some >> np.uint64(31)
    return mixed


@dataclass(frozen=True, repr=False)
class Hasher:
    """Fingerprints under one key. Only those from the same hasher can be compared."""

    key: int

    @classmethod
    def fresh(cls) -> "Hasher":
        return cls(secrets.randbits(64))

    def cells(self, array: pa.Array, name: str) -> Array:
        key = self.key.to_bytes(8) if self.key else b""
        salt = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8, key=key).digest())
        if is_bytes(array.type) and _repeats_much(array):
            array = array.dictionary_encode()
        if types.is_dictionary(array.type) and len(array.dictionary) <= len(array):
            words = _words(plain(array.dictionary), name, self.key)
            entries, indices = mix(np.r_[words, _null(self.key)], salt), array.indices
            if indices.null_count:
                indices = indices.cast(pa.int64()).fill_null(-1)
            return entries.take(np.asarray(indices))
        return mix(_words(plain(array), name, self.key), salt)

    def rows(self, columns: Mapping[str, pa.Array], names: Sequence[str], rows: int) -> Array:
        total = np.zeros(rows, np.uint64)
        for name in names:
            total += self.cells(columns[name], name)
        return total

    def checksum(self, batches: Iterable[Sequence[pa.Array]], in_order: bool = True) -> Checksum:
        """Of a table, however it is cut into batches of columns."""
        count = total = 0
        for columns in batches:
            rows, named = len(columns[0]), {str(j): cells for j, cells in enumerate(columns)}
            places = mix(np.arange(count, count + rows) * in_order)
            total += int(mix(self.rows(named, list(named), rows) + places).sum())
            count += rows
        return count, total % 2**64


FIXED = Hasher(0)  # for orders that must follow the values alone; never for equality


def distinct(keys: Array) -> tuple[Array, Array]:
    """A number for each key, shared by equal ones, and a position that has each number."""
    if len(keys) > _WORTH_PANDAS:
        import pandas as pd

        number, unique = pd.factorize(keys)
    else:
        coded = pa.array(keys).dictionary_encode()
        number, unique = np.asarray(coded.indices).astype(np.int64), coded.dictionary
    position = np.empty(len(unique), np.int64)
    position[number] = np.arange(len(keys))
    return number, position


def is_among(keys: Array, others: Array) -> Array:
    return np.asarray(pc.is_in(pa.array(keys), pa.array(others.astype(keys.dtype, copy=False))))


class Index:
    """Finds distinct keys. It is built at once, so that threads can share it."""

    def __init__(self, keys: Array) -> None:
        self._keys, self._table = pa.array(keys), None
        if len(keys) > _WORTH_PANDAS:
            import pandas as pd

            self._table = pd.Index(keys)
            self._table.get_indexer(keys[:1])

    def __len__(self) -> int:
        return len(self._keys)

    def find(self, keys: Array) -> Array:
        """The position of each, or -1."""
        if self._table is not None:
            return self._table.get_indexer(keys)
        found = pc.index_in(pa.array(keys), value_set=self._keys)
        return np.asarray(found.fill_null(-1)).astype(np.int64)


def _repeats_much(array: pa.Array) -> bool:
    """Whether it would be quicker to hash each different value once, to judge by a sample."""
    if len(array) < 4 * _SAMPLE or array.type in (pa.string_view(), pa.binary_view()):
        return False
    return len(array.take(np.arange(_SAMPLE) * (len(array) // _SAMPLE)).unique()) < _SAMPLE / 2


def _null(key: int) -> np.uint64:
    return _NULL ^ np.uint64(key)


def _words(array: pa.Array, name: str, key: int) -> Array:
    """One word for each value of a plain array."""
    if not key:  # an order must survive being written
        array = _as_parquet_has_it(array)
    kind = array.type
    if array.null_count == len(array):
        return np.full(len(array), _null(key))
    if types.is_struct(kind):
        children = (
            mix(_words(child, name, key), i ^ key) for i, child in enumerate(array.flatten())
        )
        words = sum(map(mix, children, range(len(kind))), np.zeros(len(array), np.uint64))
    elif kind.num_fields:
        ends = offsets(array)
        words = _sequences(_words(array.flatten(), name, key), ends, key) + mix(np.diff(ends))
    elif types.is_boolean(kind):
        words = np.asarray(array.fill_null(False)).astype(np.uint64)
    elif is_bytes(kind):
        bounds = np.frombuffer(array.buffers()[1], np.int64, len(array) + 1, 8 * array.offset)
        words = _byte_strings(array.buffers()[2], bounds, name, key)
    elif (width := kind.byte_width) in (1, 2, 4, 8):
        words = np.frombuffer(array.buffers()[1], f"u{width}", len(array), width * array.offset)
    else:
        bounds = (np.arange(len(array) + 1) + array.offset) * width
        words = _byte_strings(array.buffers()[1], bounds, name, key)
    if not key:  # one known value would sort as a null
        words = np.where(words == _NULL, ~_NULL, words)
    return np.where(np.asarray(pc.is_null(array)), _null(key), words) if array.null_count else words


def _as_parquet_has_it(array: pa.Array) -> pa.Array:
    kind = array.type
    if types.is_timestamp(kind) and kind.unit == "s":
        return array.cast(pa.timestamp("ms", kind.tz), safe=False)
    if kind in (pa.date64(), pa.time32("s")):
        return array.cast(pa.date32() if types.is_date(kind) else pa.time32("ms"), safe=False)
    return array


def _byte_strings(buffer: pa.Buffer | None, bounds: Array, name: str, key: int) -> Array:
    lengths = np.diff(bounds)
    if lengths.max() > MAX_CELL_BYTES:
        raise InputError(
            f"A cell of {name!r} is over the limit of {MAX_CELL_BYTES >> 20} MiB. Drop the column."
        )
    content = np.frombuffer(buffer or b"", np.uint8)[bounds[0] : bounds[-1]]
    padded = np.concatenate([content, np.zeros(8, np.uint8)])
    word_at = np.ndarray(len(content) + 1, "<u8", padded, strides=(1,))
    counts = (lengths + 7) >> 3
    ends = np.r_[0, np.cumsum(counts)]
    starts = np.repeat(bounds[:-1] - bounds[0] - 8 * ends[:-1], counts)
    starts += np.arange(0, 8 * ends[-1], 8)
    words = word_at[starts]
    # A string's last word runs on into the next string: shift that part out.
    words[ends[1:][counts > 0] - 1] <<= (-lengths[counts > 0] % 8 * 8).astype(np.uint64)
    return _sequences(words, ends, key) + mix(lengths)


def _sequences(words: Array, ends: Array, key: int) -> Array:
    """One word for each stretch words[ends[i]:ends[i + 1]], that depends on its order."""
    keyed = np.arange(1, len(words) + 1, dtype=np.uint64)
    keyed -= np.repeat(ends[:-1].astype(np.uint64), np.diff(ends))
    keyed *= _STRIDE
    keyed += words
    sums = np.zeros(len(words) + 1, np.uint64)
    np.cumsum(mix(keyed, key), out=sums[1:])
    return np.diff(sums[ends])


def crowd_sizes(keys: Array) -> Array:
    """For each key, how many are equal to it."""
    number = distinct(keys)[0]
    return np.bincount(number)[number]
