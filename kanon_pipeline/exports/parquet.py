"""One Parquet file."""

from itertools import zip_longest
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from kanon_pipeline.exports.rows import Batches, Exporter, with_blank_texts
from kanon_pipeline.release.folder import write_parquet
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.storage.location import Location


def write(path: Path, all_rows: Batches) -> None:
    write_parquet(Location.of(path), map(with_blank_texts, all_rows()))


def holds(path: Path, all_rows: Batches) -> bool:
    hasher = Hasher.fresh()

    def cells(table: pa.Table | None) -> object:
        return table and {n: hasher.cells(whole(table[n]), n).tobytes() for n in table.column_names}

    with pq.ParquetFile(path) as file:
        found = filter(len, map(file.read_row_group, range(file.num_row_groups)))
        return all(
            cells(a) == cells(b)
            for a, b in zip_longest(found, filter(len, map(with_blank_texts, all_rows())))
        )


PARQUET = Exporter(write, holds, only_flat=False)
