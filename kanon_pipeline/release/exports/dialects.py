"""What differs between the databases that take an export."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.storage.databases import connecting
from kanon_pipeline.storage.places import Database

_FETCHED_ROWS = 2**15
Row = Sequence[Any]


class Dialect(ABC):
    """A connection that commits each statement, unless it is told to begin."""

    connection: Any
    mark, placeholder, table_options = '"', "%s", ""
    longest_name: float  # in bytes
    tells_case_apart = False
    sql_types: dict[pa.DataType, str]  # by the types that `stored_as` gives, but for decimals

    def quoted(self, *parts: str) -> str:
        return connecting.quoted_name(*parts, mark=self.mark)

    def run(self, statement: str, *values: Any) -> list[Row]:
        cursor = self.connection.cursor()
        cursor.execute(statement, *[values] * bool(values))
        return list(cursor.fetchall()) if cursor.description else []

    def stored_as(self, kind: pa.DataType) -> pa.DataType:
        """A type of the database that loses nothing. Text stands in where it has none."""
        if types.is_boolean(kind) and kind not in self.sql_types:
            return pa.int64()
        if types.is_integer(kind):
            kind = pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64()
        elif types.is_floating(kind):
            kind = pa.float64()
        elif types.is_timestamp(kind):
            kind = pa.timestamp("us", kind.tz and "UTC")
        elif types.is_time(kind) or types.is_date(kind):
            kind = pa.time64("us") if types.is_time(kind) else pa.date32()
        return kind if kind in self.sql_types or self.holds_decimal(kind) else pa.large_string()

    def holds_decimal(self, kind: pa.DataType) -> bool:
        return (
            types.is_decimal(kind)
            and 0 <= kind.scale <= min(kind.precision, 30)
            and kind.precision <= 65
        )

    def sql_type(self, kind: pa.DataType) -> str:
        return self.sql_types.get(kind) or f"NUMERIC({kind.precision}, {kind.scale})"

    def fill(self, table: str, columns: int, rows: Iterable[Row]) -> None:
        values = ", ".join([self.placeholder] * columns)
        self.connection.cursor().executemany(f"INSERT INTO {table} VALUES ({values})", list(rows))

    def read(self, table: str) -> Iterator[list[Row]]:
        cursor = self.streaming_cursor()
        cursor.execute(f"SELECT * FROM {table}")
        while rows := cursor.fetchmany(_FETCHED_ROWS):
            yield rows
        cursor.close()

    def streaming_cursor(self) -> Any:
        return self.connection.cursor()

    def columns(self, table: str) -> list[tuple[str, Any]]:
        """Each name, with something that is equal for equal types."""
        cursor = self.connection.cursor()
        cursor.execute(f"SELECT * FROM {table} WHERE 1 = 0")
        cursor.fetchall()
        return [(own[0], (own[1], own[4], own[5])) for own in cursor.description]

    def begin(self) -> None:
        self.run("BEGIN")

    def keep_writers_out(self, table: str) -> None:  # noqa: B027
        """Where deleting all of its rows does not do that."""

    @abstractmethod
    def constraints(self, name: list[str]) -> str | None:
        """A text that has the names of a table's constraints. None if there is no such table."""


class Postgres(Dialect):
    longest_name, tells_case_apart = 63, True
    sql_types = {  # noqa: RUF012
        pa.bool_(): "BOOLEAN",
        pa.int64(): "BIGINT",
        pa.float64(): "DOUBLE PRECISION",
        pa.large_string(): "TEXT",
        pa.date32(): "DATE",
        pa.time64("us"): "TIME",
        pa.timestamp("us"): "TIMESTAMP",
        pa.timestamp("us", "UTC"): "TIMESTAMPTZ",
    }

    def __init__(self, database: Database) -> None:
        self.connection = connecting.to_postgres(database)

    def fill(self, table: str, columns: int, rows: Iterable[Row]) -> None:
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def streaming_cursor(self) -> Any:
        return self.connection.cursor("kanon", binary=True)

    def keep_writers_out(self, table: str) -> None:
        """Or two exports would each delete the old rows, and both sets of new ones would stay."""
        self.run(f"LOCK TABLE {table} IN EXCLUSIVE MODE")

    def constraints(self, name: list[str]) -> str | None:
        ((table, names),) = self.run(
            "SELECT oid, (SELECT string_agg(conname, ' ') FROM pg_constraint WHERE conrelid = "
            "t.oid) FROM (SELECT to_regclass(%s)::oid) AS t (oid)",
            self.quoted(*name),
        )
        return table and (names or "")


class MySql(Dialect):
    mark, longest_name, table_options = "`", 64, "ENGINE = InnoDB"
    sql_types = {  # noqa: RUF012
        pa.int64(): "BIGINT",
        pa.float64(): "DOUBLE",
        pa.large_string(): "LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        pa.date32(): "DATE",
        pa.timestamp("us"): "DATETIME(6)",
    }

    def __init__(self, database: Database) -> None:
        self._engine = connecting.engine_of(database)
        self.connection = self._engine.raw_connection()
        self.run("SET autocommit = 1, sql_mode = 'STRICT_ALL_TABLES'")
        self.run("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")

    def streaming_cursor(self) -> Any:
        kind = getattr(self._engine.dialect, "_sscursor", None)
        return self.connection.cursor(*[kind] * bool(kind))

    def constraints(self, name: list[str]) -> str | None:
        where = "WHERE table_schema = COALESCE(%s, DATABASE()) AND BINARY table_name = %s"
        values = [None, *name][-2:]
        if not self.run(f"SELECT 1 FROM information_schema.tables {where}", *values):
            return None
        found = self.run(
            f"SELECT constraint_name FROM information_schema.table_constraints {where}", *values
        )
        return " ".join(own for (own,) in found)


class Sqlite(Dialect):
    placeholder, longest_name = "?", float("inf")
    sql_types = {pa.int64(): "INTEGER", pa.float64(): "REAL", pa.large_string(): "TEXT"}  # noqa: RUF012

    def __init__(self, database: Database) -> None:
        self.connection = connecting.to_sqlite(database, "rwc")

    def holds_decimal(self, kind: pa.DataType) -> bool:
        return False

    def columns(self, table: str) -> list[tuple[str, Any]]:
        return [(own[1], own[2]) for own in self.run(f"PRAGMA table_info({table})")]

    def constraints(self, name: list[str]) -> str | None:
        found = self.run("SELECT sql FROM sqlite_master WHERE name = ? COLLATE NOCASE", name[-1])
        return found[0][0] or "" if found else None


DIALECTS: dict[str, type[Postgres | MySql | Sqlite]] = {
    "postgresql": Postgres,
    "mysql": MySql,
    "sqlite": Sqlite,
}
