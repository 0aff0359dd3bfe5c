"""How many rows of a Parquet file to hold at once. A small file can unpack to gigabytes."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kanon_pipeline.rows.arrays import is_bytes, leaf_arrays, plain
from kanon_pipeline.rows.source import BATCH_BYTES, BATCH_ROWS, Columns

_LONGEST_DELTA = 2**16  # taken for a value that is stored as its difference from the last


def batch_rows(
    reader: pq.ParquetFile,
    groups: range,
    leaves: list[int],
    longest_of: Callable[[int, list[int]], list[int]],
) -> int:
    """By what the row groups say of themselves: their sizes, counts and dictionaries."""
    width = 1.0
    for group in groups:
        stored = reader.metadata.row_group(group)
        chunks = {leaf: stored.column(leaf) for leaf in leaves}
        texts = {n: c for n, c in chunks.items() if c.physical_type == "BYTE_ARRAY"}
        # A chunk holds no value longer than itself, so a small one needs no closer look.
        roomy = [
            n
            for n, c in texts.items()
            if c.total_uncompressed_size * c.num_values > BATCH_BYTES / 8
        ]
        coded = [n for n in roomy if any("DICTIONARY" in name for name in texts[n].encodings)]
        longest = dict(zip(coded, longest_of(group, coded), strict=True))
        size = 0.0
        for leaf, chunk in chunks.items():
            cell = max(8, reader.schema.column(leaf).length, longest.get(leaf, 0))
            if leaf in roomy and "DELTA_BYTE_ARRAY" in chunk.encodings:
                cell = max(cell, min(chunk.total_uncompressed_size, _LONGEST_DELTA))
            size += max(chunk.total_uncompressed_size, cell * chunk.num_values)
        width = max(width, size / max(1, stored.num_rows))
    return int(np.clip(BATCH_BYTES / width, 1, BATCH_ROWS))


def longest_entry(reader: pq.ParquetFile, group: int, leaf: int) -> int:
    """`reader` reads the leaf as a dictionary, which comes whole with the first value."""
    rows, most = 1, reader.metadata.row_group(group).num_rows
    while True:
        for batch in reader.reader.iter_batches(rows, [group], [leaf], use_threads=False):
            (array,) = leaf_arrays(batch.column(0))
            entries = plain(array.dictionary if pa.types.is_dictionary(array.type) else array)
            if len(entries) or rows >= most:
                return (
                    (pc.max(pc.binary_length(entries)).as_py() or 0)
                    if is_bytes(entries.type)
                    else 0
                )
            break
        else:
            return 0
        rows *= 16


def in_slices(columns: Columns, rows: int) -> Iterator[Columns]:
    """A batch that turned out large, in pieces that are not."""
    size = sum(array.nbytes for array in columns.values())
    step = -(-rows // max(1, round(size / BATCH_BYTES)))
    if step >= rows:
        yield columns
        return
    for start in range(0, rows, step):
        yield {name: array[start : start + step] for name, array in columns.items()}
