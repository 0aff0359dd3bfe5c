"""A release exported to a table, on real servers."""

import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest
import sqlalchemy

from kanon_pipeline import InputError
from kanon_pipeline.cli.commands import export
from kanon_pipeline.exports import dialects
from kanon_pipeline.storage.databases.connecting import to_sqlite
from tests.helpers import PEOPLE_FLAGS, people, released, write
from tests.servers import engine_of, execute, load


def run(kanon, database, rows, *more, expect=0):
    target = ["--export", database, "--export-table", "shown", "--effort", "fast"]
    source = write("in.parquet", people()[:rows] if isinstance(rows, int) else rows)
    return kanon("anonymize", source, "out", *(more or PEOPLE_FLAGS), *target, expect=expect)


def count(database, table="shown"):
    return execute(database, f"SELECT count(*) FROM {table}")[0][0]


@pytest.mark.accepts("replace")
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


@pytest.mark.accepts("replace")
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
    monkeypatch.setattr(dialects.Dialect, "fill", lambda *given: fill(*given[:2], given[2][1:]))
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
from kanon_pipeline.exports.to_table import TableExport
refill = TableExport.refill
TableExport.refill = lambda *given: (refill(*given), os._exit(9))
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
        exports = [pool.submit(export, own, database, "shown", None) for own in ["old", "out"] * 6]
        seen = {count(database)}
        while not all(own.done() for own in exports):
            seen.add(count(database))
    assert [own.result()[0]["rows"] for own in exports] == [100, 60] * 6
    assert seen | {count(database)} <= {60, 100}


def exported(kanon, database, expect=0, **columns):
    table = pa.table({"q": [1, 1]} | {name: [cell, None] for name, cell in columns.items()})
    return run(kanon, database, table, "--k", 2, "--qi", "q", "--others", "keep", expect=expect)


def first(database, name):
    return execute(database, f"SELECT {name} FROM shown WHERE {name} IS NOT NULL")[0][0]


def test_a_float_of_32_bits_keeps_its_digits(kanon, database):
    exported(kanon, database, x=pa.scalar(70.1, pa.float32()))
    assert first(database, "x") == 70.1


@pytest.mark.parametrize("precision", [38, 9])
@pytest.mark.accepts("replace")
def test_a_decimal_may_gain_and_lose_digits(kanon, database, precision):
    for text in ("1.5", "2.25", "1234567.5", "3"):
        kind = pa.decimal128(precision, len(text.partition(".")[2]))
        exported(kanon, database, x=pa.scalar(Decimal(text), kind))
        assert Decimal(first(database, "x")) == Decimal(text)
        if precision == 38:
            execute(database, f"CREATE VIEW v{len(text)} AS SELECT x FROM shown")


@pytest.mark.slow
@pytest.mark.accepts("replace")
def test_a_table_that_postgresql_replicates_is_refilled(kanon, postgres):
    run(kanon, postgres, 100)
    execute(postgres, "CREATE PUBLICATION everything FOR ALL TABLES")
    run(kanon, postgres, 60)
    kanon("export", "out", postgres, "--export-table", "new")
    assert count(postgres) == count(postgres, "new") == 60


@pytest.mark.slow
@pytest.mark.accepts("identifier:row_id", "replace")
def test_the_settings_of_a_hosted_mysql_do_not_stop_it(kanon, strict_mariadb):
    url, name = strict_mariadb[0], "é" * 64
    for rows in (100, 60):
        table = people()[:rows].rename_columns({"illness": name})
        flags = ["--k", 3, "--qi", "age", "--others", "keep", "--export-table", "Shown"]
        kanon("anonymize", write("in.parquet", table), "out", *flags, "--export", url)
        shown = execute(url, "SELECT * FROM shown")
        assert (len(shown), len(shown[0])) == (rows, 5)


@pytest.mark.accepts("replace")
def test_what_the_database_refuses_stops_the_release(kanon, sqlite):
    run(kanon, sqlite, 100)
    execute(sqlite, "CREATE TRIGGER no BEFORE DELETE ON shown BEGIN SELECT RAISE(FAIL, ''); END")
    assert "Cannot export to" in run(kanon, sqlite, 60, expect=2).err
    assert count(sqlite) == len(released("out")) == 100


def test_a_release_that_fails_at_the_last_leaves_no_table(kanon, database, monkeypatch):
    def fail(*given):
        raise InputError("It failed.")

    monkeypatch.setattr("kanon_pipeline.release.publish._publish", fail)
    assert "It failed" in run(kanon, database, 60, expect=2).err
    assert not sqlalchemy.inspect(engine_of(database)).has_table("shown")


def test_a_time_beyond_the_year_9999_is_held_or_refused(kanon, database):
    never = pa.array(["9999-12-31 23:59:59-05"]).cast(pa.timestamp("us", "UTC"))[0]
    ended = exported(kanon, database, expect=2 * database.startswith("postgres"), x=never)
    if ended.status:
        assert "outside the years 1 to 9999" in ended.err and not Path("out").exists()
    else:
        assert first(database, "x").startswith("10000-01-01 04:59:59")


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
@pytest.mark.accepts("replace")
def test_sqlite_keeps_nothing_of_the_last_release(kanon, sqlite, monkeypatch, journal):
    def as_some_builds_are(*given):
        (connection := to_sqlite(*given)).execute("PRAGMA secure_delete = OFF")
        return connection

    monkeypatch.setattr(dialects.connecting, "to_sqlite", as_some_builds_are)
    with closing(sqlite3.connect("clinic.db")) as reader:
        reader.execute(f"PRAGMA journal_mode = {journal}")
        run(kanon, sqlite, people(2_000).set_column(4, "illness", [["ERASED"] * 2_000]))
        assert reader.execute("SELECT illness FROM shown").fetchall()[0] == ("ERASED",)
        run(kanon, sqlite, 9)
        assert not any(b"ERASED" in file.read_bytes() for file in Path().glob("clinic.db*"))
