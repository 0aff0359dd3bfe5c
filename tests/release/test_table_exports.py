"""A release exported to a table, on real servers."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline.cli.commands import export
from kanon_pipeline.release.exports import dialects
from tests.helpers import PEOPLE_FLAGS, people, released, write
from tests.servers import execute, load


def run(kanon, database, rows, *more, expect=0):
    target = ["--export", database, "--export-table", "shown", "--effort", "fast"]
    source = write("in.parquet", people()[:rows] if isinstance(rows, int) else rows)
    return kanon("anonymize", source, "out", *(more or PEOPLE_FLAGS), *target, expect=expect)


def count(database, table="shown"):
    return execute(database, f"SELECT count(*) FROM {table}")[0][0]


def test_the_rows_are_replaced_and_a_view_survives(kanon, database):
    run(kanon, database, 100)
    execute(database, "CREATE VIEW public_view AS SELECT * FROM shown")
    run(kanon, database, 60)
    rows = released("out").drop_columns("kanon_vector_id").sort_by("row_id").to_pylist()
    assert execute(database, "SELECT * FROM public_view ORDER BY row_id") == [
        tuple(r.values()) for r in rows
    ]
    kanon("export", "out", database, "--export-table", "starred", "--blank", "*")
    assert count(database, "starred WHERE age = '*'") == released("out")["age"].null_count > 0
    kanon("verify", database, "--source-table", "shown", "--k", 3, "--qi", "age,sex,town")


def test_every_flat_type_is_read_back(kanon, database):
    cells = {
        "big": pa.scalar(2**64 - 1, pa.uint64()),
        "exact": Decimal("12345678901234567890.0123456789"),
        "float": pa.scalar(0.1, pa.float32()),
        "zero": -0.0,
        "flag": True,
        "day": date(1066, 10, 14),
        "clock": time(23, 59, 59, 1),
        "naive": pa.scalar(datetime(2024, 1, 1, 0, 0, 0, 1), pa.timestamp("ns")),
        "zoned": pa.scalar(datetime(2024, 1, 1, tzinfo=UTC), pa.timestamp("ms", "Asia/Tokyo")),
        "long": pa.scalar(10**5, pa.duration("s")),
        "text": "😀\\N\t'; -- ",
        "nothing": None,
    }
    for _ in range(2):
        run(
            kanon,
            database,
            pa.table({"q": [1, 1]} | {n: [c, None] for n, c in cells.items()}),
            "--k",
            2,
            "--qi",
            "q",
            "--others",
            "keep",
        )
    ((big, exact, text),) = execute(
        database, "SELECT big, exact, text FROM shown WHERE big IS NOT NULL"
    )
    assert (int(big), Decimal(exact), text) == (2**64 - 1, cells["exact"], cells["text"])


def test_a_table_of_someone_else_or_with_other_columns_is_left_alone(kanon, database):
    load(database, "shown", people()[:9])
    assert "did not make" in run(kanon, database, 60, expect=2).err
    assert count(database) == 9 and not Path("out").exists()
    execute(database, "DROP TABLE shown")
    run(kanon, database, 60)
    fewer = run(kanon, database, 90, "--k", 3, "--qi", "age", "--others", "drop", expect=2)
    retyped = people().set_column(0, "row_id", people()["row_id"].cast(pa.string()))
    assert "'illness'" in fewer.err and "'row_id'" in run(kanon, database, retyped, expect=2).err
    assert count(database) == len(released("out")) == 60


def test_what_a_database_changes_is_noticed_before_anything_is_published(
    kanon, sqlite, monkeypatch
):
    fill = dialects.Dialect.fill
    monkeypatch.setattr(
        dialects.Dialect, "fill", lambda *given: fill(*given[:3], list(given[3])[1:])
    )
    assert "Read back" in run(kanon, sqlite, 60, expect=3).err and not Path("out").exists()


@pytest.mark.parametrize(
    "column, words",
    [
        ({"x": [[1], [1]]}, "nested"),
        ({"x": [float("nan")] * 2}, "NaN"),
        ({"x": [1, 1], "X": [1, 1]}, "case"),
    ],
)
def test_what_a_database_cannot_hold_is_refused(kanon, sqlite, column, words):
    assert words in run(kanon, sqlite, pa.table(column), "--k", 2, expect=2).err


KILLED = """
import os, sys
from kanon_pipeline.cli import main
from kanon_pipeline.release.exports.dialects import Dialect
run = Dialect.run
def dying(self, statement, *values):
    rows = run(self, statement, *values)
    return os._exit(9) if statement.startswith("INSERT") else rows
Dialect.run = dying
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_reader_sees_old_rows_or_new_ones_through_rivals_and_a_kill(kanon, database):
    run(kanon, database, 100)
    Path("out").rename("old")
    run(kanon, database, 60)
    target = [database, "--export-table", "shown"]
    assert subprocess.run([sys.executable, "-c", KILLED, "export", "old", *target]).returncode == 9
    assert count(database) == 60

    with ThreadPoolExecutor(2) as pool:
        exports = [
            pool.submit(export, own, database, None, "shown", None) for own in ["old", "out"] * 6
        ]
        seen = {count(database)}
        while not all(own.done() for own in exports):
            seen.add(count(database))
    assert [own.result()[0]["rows"] for own in exports] == [100, 60] * 6
    assert seen | {count(database)} <= {60, 100}
