"""One Parquet file."""

from collections.abc import Iterable, Iterator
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
    def columns(tables: Iterable[pa.Table]) -> Iterator[list[pa.Array]]:
        return ([whole(table[name]) for name in names] for table in tables)

    checksum, names = Hasher.fresh().checksum, next(all_rows()).table.column_names
    with pq.ParquetFile(path) as file:
        found = columns(map(file.read_row_group, range(file.num_row_groups)))
        meant = columns(map(with_blank_texts, all_rows()))
        return file.schema_arrow.names == names and checksum(found) == checksum(meant)


PARQUET = Exporter(write, holds, only_flat=False)
