"""Tables, views and queries, on real servers."""

import json
import sys
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, TransientError, anonymize_files
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.steps import STAGES
from kanon_pipeline.flow.workspace import Workspace
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.sources import snapshot
from kanon_pipeline.sources.databases import general
from kanon_pipeline.sources.databases import postgres as reader
from kanon_pipeline.sources.databases.general import session
from kanon_pipeline.sources.databases.opening import in_one_snapshot
from kanon_pipeline.sources.formats import open_table, source_of
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database
from tests.helpers import (
    PEOPLE,
    PEOPLE_FLAGS,
    before_stage,
    people,
    published,
    released,
    write,
)
from tests.helpers import snapshot as bytes_below
from tests.servers import execute, free_port, load

FAST = [*PEOPLE_FLAGS, "--effort", "fast"]
slow = pytest.mark.slow


def read(url, **options):
    policy = Policy.of(k=2, **options)
    return open_table(source_of(url, policy), policy)


def column(source, name):
    cells = [
        cell
        for batch in source.all_batches([name])
        for cell in plain(batch.columns[name]).to_pylist()
    ]
    return source.type_of(name), cells


@pytest.fixture(params=["adbc", "cursor"])
def either_way(request, monkeypatch):
    if request.param == "cursor":
        monkeypatch.setattr(reader, "find_spec", lambda name: None)


def test_a_table_a_view_and_a_query_give_the_release_of_parquet(kanon, database):
    kanon("anonymize", write("in.parquet", people()), "parquet", *FAST)
    load(database, "people", people())
    execute(database, "CREATE VIEW seen AS SELECT * FROM people")
    query = "SELECT * FROM people WHERE town LIKE 'town%' AND sex <> ':x;' -- all\n"
    query += "ORDER BY age; -- of them\n"
    for how in (
        ["--source-table", "people"],
        ["--source-table", "seen"],
        ["--source-query", query],
    ):
        kanon("anonymize", database, "out", *FAST, *how)
        assert published("out") == published("parquet")


def test_every_verb_takes_a_database(kanon, database):
    load(database, "people", people())
    load(database, "census", pa.table({"sex": ["f", "m"], "n": [500, 500]}))
    floor = {
        "table": database,
        "source_query": "SELECT * FROM census",
        "qi": ["sex"],
        "count": "n",
        "k": 99,
    }
    Path("p.json").write_text(json.dumps(PEOPLE | {"population": [floor]}))
    table = ["--source-table", "people"]
    assert kanon("profile", database, *table, "--json", *PEOPLE_FLAGS).json["rows"] == 300
    kanon("profile", database, *table, "--draft")
    kanon(
        "anonymize",
        database,
        "out",
        *table,
        "--policy",
        "p.json",
        "--history",
        "h.db",
        "--effort",
        "fast",
    )
    for verb in (["verify", "out"], ["report", "out"], ["export", "out", "out.csv"]):
        kanon(*verb, "--source", database, *table)
    series = ["--ledger", "l", "--row-key", "row_id", *table]
    kanon("ledger", "adopt", "out", "--source", database, *series)
    execute(database, "DELETE FROM people WHERE row_id = 0")
    assert (
        kanon("anonymize", database, "out", "--policy", "p.json", *series, "--json").json[
            "withheld_rows"
        ]
        >= 2
    )
    kanon("verify", database, *table, "--k", 2, "--qi", "sex")
    stored = b"".join(
        content
        for name, content in bytes_below(".").items()
        if content and name not in ("p.json", "clinic.db")
    )
    assert b"census" not in stored and database.encode() not in stored
    assert "kanon:" not in database or database.split(":")[2][:16].encode() not in stored


POSTGRES = [
    ("bigint", "9223372036854775807", pa.int64(), 2**63 - 1),
    ("smallint", "-3", pa.int16(), -3),
    (
        "numeric(30, 10)",
        "12345678901234567890.0123456789",
        pa.decimal128(30, 10),
        Decimal("12345678901234567890.0123456789"),
    ),
    ("numeric", "-0.000125", pa.decimal128(38, 6), Decimal("-0.000125")),
    ("numeric(3, -2)", "1200", pa.decimal128(38, 0), 1200),
    ("money", "12.34", pa.decimal128(38, 2), Decimal("12.34")),
    ("real", "0.5", pa.float32(), 0.5),
    (
        "timestamptz",
        "'2024-03-31 02:30:00.000001+05:30'",
        pa.timestamp("us", "UTC"),
        datetime(2024, 3, 30, 21, 0, 0, 1, UTC),
    ),
    ("timestamp", "'1066-10-14 09:00'", pa.timestamp("us"), datetime(1066, 10, 14, 9)),
    ("date", "'0001-01-01'", pa.date32(), date(1, 1, 1)),
    ("time", "'23:59:59.5'", pa.time64("us"), time(23, 59, 59, 500_000)),
    ("mood", "'sad'", pa.string(), "sad"),
    ("zip", "'02139'", pa.string(), "02139"),
    (
        "uuid",
        "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'",
        pa.string(),
        "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    ),
    ("jsonb", "'{\"n\":12345678901234567890.10}'", pa.string(), '{"n": 12345678901234567890.10}'),
    ("char(5)", "'é b'", pa.string(), "é b"),
    ("varchar(5)", "'a '", pa.string(), "a "),
    ("inet", "'10.0.0.1'", pa.string(), "10.0.0.1"),
    ("interval", "'1 mon 2 days'", pa.string(), "1 mon 2 days"),
    ("int[]", "'{{1,2},{3,NULL}}'", pa.string(), "{{1,2},{3,NULL}}"),
    ("bytea", "'\\x00ff'", pa.binary(), b"\0\xff"),
    ("boolean", "true", pa.bool_(), True),
]
MARIADB = [
    ("bigint unsigned", "18446744073709551615", pa.uint64(), 2**64 - 1),
    (
        "decimal(30, 10)",
        "12345678901234567890.0123456789",
        pa.decimal128(30, 10),
        Decimal("12345678901234567890.0123456789"),
    ),
    ("double", "0.1", pa.float64(), 0.1),
    ("float", "1234567", pa.float64(), 1_234_567),
    ("float", "70.1", pa.float64(), 70.1),
    ("int(5) zerofill", "2139", pa.string(), "02139"),
    ("year", "1980", pa.int64(), 1980),
    ("bit(1)", "1", pa.bool_(), True),
    ("bit(9)", "300", pa.int64(), 300),
    ("decimal(5, 2) unsigned", "1.5", pa.decimal128(5, 2), Decimal("1.50")),
    ("boolean", "true", pa.bool_(), True),
    ("boolean", "7", pa.int64(), 7),
    (
        "datetime(6)",
        "'1066-10-14 09:00:00.000001'",
        pa.timestamp("us"),
        datetime(1066, 10, 14, 9, 0, 0, 1),
    ),
    (
        "timestamp NULL",
        "FROM_UNIXTIME(86400)",
        pa.timestamp("us", "UTC"),
        datetime(1970, 1, 2, tzinfo=UTC),
    ),
    ("time", "'23:59:59'", pa.time64("us"), time(23, 59, 59)),
    ("date", "'2024-02-29'", pa.date32(), date(2024, 2, 29)),
    ("enum('glad', 'sad')", "'sad'", pa.string(), "sad"),
    (
        "uuid",
        "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'",
        pa.string(),
        "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    ),
    ("json", "'{\"n\":1.10}'", pa.string(), '{"n":1.10}'),
    ("char(5)", "'😀 b'", pa.string(), "😀 b"),
]


def check_types(url, cases):
    columns = ", ".join(f"c{j} {case[0]}" for j, case in enumerate(cases))
    values = ", ".join(case[1] for case in cases)
    execute(
        url,
        f"CREATE TABLE t ({columns})",
        f"INSERT INTO t VALUES ({values})",
        "INSERT INTO t (c0) VALUES (NULL)",
    )
    source = read(url, source_table="t")
    assert [column(source, name) for name in source.names] == [
        (kind, [value, None]) for *_, kind, value in cases
    ]


@slow
def test_the_types_of_postgresql_arrive_exact(postgres, either_way):
    execute(postgres, "CREATE TYPE mood AS ENUM ('glad', 'sad')", "CREATE DOMAIN zip AS char(8)")
    check_types(postgres, POSTGRES)
    assert column(read(postgres, source_query="SELECT c2 FROM t WHERE false"), "c2") == (
        pa.decimal128(30, 10),
        [],
    )


@slow
def test_the_types_of_mariadb_arrive_exact(mariadb):
    check_types(mariadb, MARIADB)
    assert column(read(mariadb, source_query="SELECT c1 FROM t"), "c1")[1][0] == MARIADB[1][3]
    by_query = read(mariadb, source_query="SELECT * FROM t ORDER BY c0 DESC LIMIT 1 -- the first")
    assert [column(by_query, f"c{j}")[1] for j in range(3, 9)] == [[c[3]] for c in MARIADB[3:9]]


@slow
def test_a_query_of_mysql_selects_what_the_users_client_does(strict_mariadb):
    url = strict_mariadb[0]
    rows = "(1, '2020-01-01 22:00:00.5'), (2, '2019-12-31 22:00')"
    execute(
        url, "CREATE TABLE z (id INT PRIMARY KEY, x TIMESTAMP(1))", f"INSERT INTO z VALUES {rows}"
    )
    source = read(url, source_query="SELECT * FROM z WHERE date(x) = '2020-01-01'")
    assert column(source, "id")[1] == [1]
    assert column(source, "x")[1] == [datetime(2020, 1, 2, 3, 0, 0, 500_000, UTC)]


@slow
@pytest.mark.parametrize("kind", ["DATE", "DATETIME", "TIMESTAMP NULL"])
def test_a_zero_date_is_refused_unless_it_is_missing(mariadb, kind, tmp_path):
    execute(
        mariadb, f"CREATE TABLE t (x {kind})", "INSERT INTO t VALUES (0), ('2020-01-02'), (NULL)"
    )
    with pytest.raises(InputError, match="Declare it in `missing`"):
        column(read(mariadb, source_table="t"), "x")
    cells = column(read(mariadb, source_table="t", missing="0000-00-00"), "x")[1]
    assert [cell and cell.year for cell in cells] == [None, 2020, None]
    options = {"source_table": "t", "k": 3, "missing": "0000-00-00"}
    assert not anonymize_files(mariadb, tmp_path / "out", **options).warnings


@slow
@pytest.mark.parametrize("cell", ["'infinity'::date", "'-infinity'::timestamptz", "'NaN'::numeric"])
def test_what_is_not_finite_is_refused_unless_it_is_missing(postgres, either_way, cell):
    query = f"SELECT {cell} AS odd, 1 AS fine"
    source = read(postgres, source_query=query)
    assert column(source, "fine")[1] == [1]
    with pytest.raises(InputError, match="'odd' has NaN or an infinity"):
        source.type_of("odd")
    declared = read(postgres, source_query=query, missing=["infinity", "-infinity", "NaN"])
    assert column(declared, "odd")[1] == [None]


@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.parametrize(
    "cells, read_as",
    [
        ("NULL, 1, 2.5", [None, 1.0, 2.5]),
        ("1, '1'", None),
        ("2.5, 9007199254740993", None),
        ("'a', x'00'", None),
    ],
)
def test_a_column_of_sqlite_with_several_types(sqlite, monkeypatch, batch, cells, read_as):
    monkeypatch.setattr(general, "FETCHED_ROWS", batch)
    execute(sqlite, "CREATE TABLE t (x)", f"INSERT INTO t VALUES ({cells.replace(',', '), (')})")
    source = read(sqlite, source_table="t")
    if read_as:
        assert column(source, "x") == (pa.float64(), read_as)
    else:
        with pytest.raises(InputError, match="'x' mixes types"):
            source.type_of("x")


def test_a_name_stays_a_name(kanon, database):
    name, odd = 'a"; DROP TABLE t; -- `%s :x', 'b" ?%(x)s, `c'
    mark = "`" if "mysql" in database else '"'
    table, own = (mark + text.replace(mark, mark * 2) + mark for text in (name, odd))
    execute(
        database,
        "CREATE TABLE t (x int)",
        f"CREATE TABLE {table} ({own} int)",
        f"INSERT INTO {table} VALUES (1), (1)",
    )
    kanon(
        "anonymize",
        database,
        "out",
        "--k",
        2,
        "--source-table",
        name,
        "--export",
        database,
        "--export-table",
        name + "2",
    )
    assert (
        released("out")[odd].to_pylist()
        == column(read(database, source_table=name + "2"), odd)[1]
        == [1, 1]
    )
    assert execute(database, "SELECT * FROM t") == []


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t",
        "DELETE FROM t RETURNING x",
        "DROP TABLE t",
        "SELECT * FROM t; COMMIT; DELETE FROM t",
        "WITH gone AS (DELETE FROM t RETURNING x) SELECT * FROM gone",
        "SELECT wipe() AS x",
        "SELECT SECRET FROM",
        "SELECT * FROM SECRET",
        "SELECT json_extract(x, x), CAST(x AS int) FROM t WHERE SECRET(x)",
    ],
)
def test_a_query_cannot_write_and_its_error_quotes_nothing(kanon, database, query):
    execute(database, "CREATE TABLE t (x text)", "INSERT INTO t VALUES ('SECRET'), ('SECRET')")
    if "postgres" in database:
        execute(
            database, "CREATE FUNCTION wipe() RETURNS int AS 'DELETE FROM t; SELECT 1' LANGUAGE sql"
        )
    said = kanon(
        "anonymize",
        database,
        "out",
        "--k",
        2,
        "--source-query",
        query,
        "--history",
        "h.db",
        expect=2,
    ).err
    assert "SECRET" not in said.upper() and b"SECRET" not in Path(
        "h.db"
    ).read_bytes().upper().replace(b"SECRET_ID", b"")
    assert len(execute(database, "SELECT * FROM t")) == 2


@slow
def test_a_cell_in_a_drivers_message_is_not_repeated(postgres, either_way):
    execute(postgres, "CREATE TABLE t AS SELECT 'SECRET' AS x")
    with pytest.raises(InputError, match="gave the error") as refusal:
        read(postgres, source_query="SELECT x::int FROM t")
    assert "SECRET" not in str(refusal.value) and refusal.value.__suppress_context__


@slow
@pytest.mark.parametrize("server", ["postgres", "mariadb"])
def test_a_wrong_password_is_final_and_a_lost_connection_is_not(
    request, server, either_way, monkeypatch, caplog
):
    url = request.getfixturevalue(server)
    start, password, end = url.partition(url.split(":")[2].partition("@")[0])
    with pytest.raises(InputError, match="user or the password") as refusal:
        read(f"{start}SECRET{end}", source_table="t")
    assert "SECRET" not in str(refusal.value)
    with pytest.raises(TransientError) as failure:
        read(f"{start}{password}@127.0.0.1:{free_port()}/db", source_table="t")
    assert password not in str(failure.value)

    def cut_off():
        if server == "postgres":
            execute(
                url,
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = "
                "'kanon'",
            )
        else:
            others = "SELECT id FROM information_schema.processlist "
            others += "WHERE id <> connection_id() AND db = database()"
            execute(url, "SELECT 1", *(f"KILL {own}" for (own,) in execute(url, others)))

    monkeypatch.setattr(snapshot.stopping, "check", cut_off)
    rows = "generate_series(1, 2000000)" if server == "postgres" else "seq_1_to_2000000"
    with pytest.raises(TransientError, match="connection was lost"):
        read(url, source_query=f"SELECT repeat('x', 99) FROM {rows}")
    assert "Traceback" not in caplog.text


@slow
def test_a_stopped_run_does_not_fetch_the_remaining_rows(mariadb, monkeypatch, caplog):
    def stop():
        raise KeyboardInterrupt

    monkeypatch.setattr(snapshot.stopping, "check", stop)
    last_row_fails = "SELECT IF(seq < 200000, 0, ~0 + seq) AS x FROM seq_1_to_200000"
    with pytest.raises(KeyboardInterrupt):
        read(mariadb, source_query=last_row_fails)
    assert "out of range" not in caplog.text


@pytest.mark.parametrize("in_stages", [False, True])
@pytest.mark.accepts("identifier:noise", "identifier:row_id")
def test_rows_that_change_during_a_run_give_a_verified_release(
    kanon, database, monkeypatch, in_stages
):
    load(database, "people", people())
    before_stage(monkeypatch, "emit", lambda: execute(database, "DELETE FROM people"))
    luck = "rand()" if "mysql" in database else "random()"
    query = f"SELECT *, {luck} AS noise, 'SECRET' AS name FROM people ORDER BY {luck}"
    policy = Policy.of(PEOPLE, keep=["noise"], others="drop", source_query=query, effort="fast")
    if not in_stages:
        kanon(
            "anonymize",
            database,
            "out",
            "--k",
            3,
            "--qi",
            "age",
            "--others",
            "keep",
            "--source-query",
            query,
        )
    for stage in STAGES if in_stages else ():
        job = Job.of(
            source_of(database, policy),
            Location.of("out"),
            RunMonitor(policy, "d"),
            find_secret(None),
        )
        Workspace(Location.of("work"), job, LocalEngine()).take(stage)
        assert not any(b"SECRET" in content for content in bytes_below("work").values() if content)
    assert len(released("out")) == 300


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["sqlite:///clinic.db"], "either `source_table`"),
        (["clinic.db"], "--source-table"),
        (["sqlite:///other.db", "--source-table", "t"], "does not exist"),
        (["clinic.db", "--source-table", "u"], "table is not there"),
        (["clinic.db", "--source-table", "t", "--sheet", "a"], "is for a workbook"),
        (["postgresql://me:SECRET@x@127.0.0.1/db", "--source-table", "t"], "%-escaped"),
        (["nosuchdb://me:SECRET@127.0.0.1/db", "--source-table", "t"], "No driver"),
    ],
)
def test_what_is_refused(kanon, sqlite, arguments, words):
    execute(sqlite, "CREATE TABLE t (x)")
    said = kanon("anonymize", arguments[0], "out", "--k", 2, *arguments[1:], expect=2).err
    assert words in said and "SECRET" not in said and not Path("other.db").exists()


def test_spark_is_refused_by_name(sqlite):
    with pytest.raises(InputError, match=r"Spark engine .* not a database"):
        read(sqlite, source_table="t", engine="spark")


@pytest.mark.parametrize(
    "source, module, extra",
    [
        (["postgresql://127.0.0.1/db", "--source-table", "t"], "psycopg", "sql"),
        (["mysql://127.0.0.1/db", "--source-table", "t"], "pymysql", "sql"),
        (["delta"], "deltalake", "delta"),
        (["iceberg://lake/a.b"], "pyiceberg", "iceberg"),
    ],
)
def test_without_its_extra_a_source_says_what_to_install(kanon, monkeypatch, source, module, extra):
    Path("delta/_delta_log").mkdir(parents=True)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"kanon-pipeline[{extra}]" in kanon("anonymize", *source, "out", "--k", 2, expect=2).err


RELOAD = ["TRUNCATE b", "INSERT INTO b SELECT generate_series(1, 7)"]
BOTH = [Policy(k=2, source_table="a"), Policy(k=2, source_query="SELECT * FROM seen")]


@pytest.mark.slow
def test_postgresql_never_shows_a_reloaded_table_as_empty(postgres, either_way, monkeypatch):
    tables = (f"CREATE TABLE {name} AS SELECT generate_series(1, 5) n" for name in "ab")
    execute(postgres, *tables, "CREATE VIEW seen AS SELECT * FROM b")
    with in_one_snapshot(Database.of(postgres), BOTH) as read:
        with pytest.raises(Exception, match="lock timeout"):
            execute(postgres, "SET lock_timeout = 50", *RELOAD)
        assert [read(one).rows for one in BOTH] == [5, 5]

    with in_one_snapshot(Database.of(postgres), BOTH[:1]) as read:  # as a function's table is
        execute(postgres, *RELOAD)
        with pytest.raises(TransientError, match="replaced while it was read"):
            read(BOTH[1])

    reloads = [["TRUNCATE b", "INSERT INTO b VALUES (1)"]]
    for kind in (reader._ByCursor, reader._ByAdbc):

        def between_the_locks(self, statement, run=kind.run):
            if "seen" in statement and reloads:
                execute(postgres, *reloads.pop())
            run(self, statement)

        monkeypatch.setattr(kind, "run", between_the_locks)
    with in_one_snapshot(Database.of(postgres), BOTH) as read:
        assert [read(one).rows for one in BOTH] == [5, 1]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["MyISAM", "Aria", "InnoDB"])
def test_mysql_reads_several_tables_at_one_moment_or_not_at_all(mariadb, engine):
    execute(
        mariadb,
        "CREATE TABLE a AS SELECT 1 n",
        f"CREATE TABLE b ENGINE={engine} AS SELECT 1 n",
        "CREATE VIEW seen AS SELECT * FROM b",
    )
    assert open_table(Database.of(mariadb), BOTH[1]).rows == 1
    with in_one_snapshot(Database.of(mariadb), BOTH) as read:
        assert read(BOTH[0]).rows == 1
        execute(mariadb, "TRUNCATE b")
        error, words = (TransientError, "1412") if engine == "InnoDB" else (InputError, engine)
        with pytest.raises(error, match=words):
            read(BOTH[1])


def test_a_dialect_without_serializable_is_not_retried(sqlite, monkeypatch):
    def lacking(*_, **options):
        raise AttributeError("'Connection' object has no attribute 'set_isolation_level'")

    monkeypatch.setattr("sqlalchemy.Connection.execution_options", lacking)
    with pytest.raises(InputError, match="no SERIALIZABLE"), session(Database.of(sqlite), []):
        pytest.fail("It began to read.")
