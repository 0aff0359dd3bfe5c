"""One Parquet file. A QI becomes text if its blanks are to show one."""

from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kanon_pipeline.release.exports.format import AllRows, Format, written_out
from kanon_pipeline.release.folder import write_parquet
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.storage.location import Location


def _tables(all_rows: AllRows) -> Iterator[pa.Table]:
    for rows in all_rows():
        table = rows.table
        for name, hidden in rows.hidden.items():
            text = pc.if_else(hidden, rows.blank, written_out(whole(table[name])).cast(pa.string()))
            table = table.set_column(table.column_names.index(name), name, text)
        yield table


def _write(path: Path, all_rows: AllRows) -> None:
    write_parquet(Location.of(path), _tables(all_rows))


def _holds(path: Path, all_rows: AllRows) -> bool:
    hasher = Hasher.fresh()

    def cells(table: pa.Table | None) -> object:
        return table and {n: hasher.cells(whole(table[n]), n).tobytes() for n in table.column_names}

    with pq.ParquetFile(path) as file:
        found = filter(len, map(file.read_row_group, range(file.num_row_groups)))
        return all(
            cells(a) == cells(b) for a, b in zip_longest(found, filter(len, _tables(all_rows)))
        )


PARQUET = Format(_write, _holds, only_flat=False)
