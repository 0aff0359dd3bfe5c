"""A table that can be read only once, such as a query's rows, kept for the passes of a run.

It is kept by column in a temporary file that has no name, so it goes with the process at the
latest.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import InputError
from kanon_pipeline.rows.arrays import is_bytes, plain, plain_type, storable
from kanon_pipeline.rows.engine import joined, serialised
from kanon_pipeline.rows.source import BATCH_BYTES, BATCH_ROWS, Columns, Source
from kanon_pipeline.storage.mirror import Piece, Scratch

Rows = Sequence[pa.Array]  # an array for each column
# Takes a column's number and its arrays. Gives its type, or raises if it has none.
Settle = Callable[[int, Iterator[pa.Array]], pa.DataType]


class Snapshot(Source):
    def __init__(self, names: list[str], batches: Iterable[Rows], settle: Settle) -> None:
        self.names, self._settle = names, settle
        self._pieces: list[list[Piece]] = []
        self._types: dict[str, pa.DataType] = {}
        scratch, rows = Scratch(), 0
        for batch in _gathered(batches):
            self._pieces.append([scratch.add(io.BytesIO(_packed(array))) for array in batch])
            rows += len(batch[0])
        self.rows, self.chunks = rows, len(self._pieces)

    def type_of(self, name: str) -> pa.DataType:
        if name not in self._types:
            column = self.names.index(name)
            kind = self._settle(column, (_unpacked(piece[column]) for piece in self._pieces))
            if not storable(kind):
                raise InputError(f"Parquet cannot store {name!r} ({kind}). Convert or drop it.")
            self._types[name] = kind
        return self._types[name]

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        columns = {}
        for name in names:
            array, kind = _unpacked(self._pieces[chunk][self.names.index(name)]), self.type_of(name)
            fits = plain_type(array.type) == plain_type(kind)
            columns[name] = array if fits else plain(array).cast(plain_type(kind))
        yield columns


def _gathered(batches: Iterable[Rows]) -> Iterator[Rows]:
    """In the plain form, with small batches joined where their types agree."""
    waiting, rows, size = list[Rows](), 0, 0
    for given in batches:
        stopping.check()
        if not given or not len(given[0]):
            continue
        batch = [plain(array) for array in given]
        agrees = all(
            a.type == b.type for last in waiting[:1] for a, b in zip(last, batch, strict=True)
        )
        if waiting and (not agrees or rows + len(batch[0]) > BATCH_ROWS or size > BATCH_BYTES):
            yield [pa.concat_arrays(arrays) for arrays in zip(*waiting, strict=True)]
            waiting, rows, size = [], 0, 0
        waiting.append(batch)
        rows, size = rows + len(batch[0]), size + sum(array.nbytes for array in batch)
    if waiting:
        yield [pa.concat_arrays(arrays) for arrays in zip(*waiting, strict=True)]


def _packed(array: pa.Array) -> bytes:
    """Text that repeats becomes a dictionary, so that every pass looks at each value once."""
    if is_bytes(array.type):
        coded = array.dictionary_encode()
        array = coded if 2 * len(coded.dictionary) < len(array) else array
    return serialised(pa.table([array], [""]), compression="lz4")


def _unpacked(piece: Piece) -> pa.Array:
    (array,) = joined([piece.scratch.read(piece.start, piece.size)]).column(0).chunks
    return array
