"""`python -m benchmarks.database URL`: ten million rows from an empty PostgreSQL database."""

import sys
import tempfile
from pathlib import Path

import pyarrow.parquet as pq
from adbc_driver_postgresql import dbapi

from benchmarks.common import apart, header, row, timed
from benchmarks.scale import generate, release

ROWS = 10_000_000


def load(file: Path, url: str) -> None:
    with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        for batch in pq.ParquetFile(file).iter_batches(2**20):
            cursor.adbc_ingest("people", batch, mode="create_append")
        cursor.execute("VACUUM people")


def bare_read(url: str) -> float:
    with dbapi.connect(url) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM people")
        return timed(lambda: sum(map(len, cursor.fetch_record_batch())), 0)[1]


def main(url: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        file, out = Path(name, "people.parquet"), Path(name, "out")
        apart(generate, file, ROWS)
        apart(load, file, url)
        reading = apart(bare_read, url)
        _, on_parquet, _ = apart(release, file, out, "fast", {})
        _, seconds, mib = apart(release, url, out, "fast", {"source_table": "people"})
    header("bare ADBC read", "run on Parquet", "run on PostgreSQL", "× their sum", "MiB")
    times = (f"{spent:.1f} s" for spent in (reading, on_parquet, seconds))
    row(*times, f"{seconds / (reading + on_parquet):.2f}", mib)


if __name__ == "__main__":
    main(sys.argv[1])
