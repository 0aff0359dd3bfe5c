"""What differs between the databases that take an export."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.storage.databases import connecting
from kanon_pipeline.storage.databases.mysql_settings import to_mysql
from kanon_pipeline.storage.places import Database

_FETCHED_ROWS = 2**15
Row = Sequence[Any]


class Digits(NamedTuple):
    """What a column of decimals can hold, on each side of the point."""

    whole: float
    fraction: float


class Dialect(ABC):
    """A connection that commits each statement, unless it is told to begin."""

    connection: Any
    mark, placeholder = '"', "%s"
    commits_definitions = False  # whether making or changing a table ends a transaction
    tells_case_apart = False
    sql_types: dict[pa.DataType, str]  # by the types that `stored_as` gives, but for decimals

    def quoted(self, *parts: str) -> str:
        return connecting.quoted_name(*parts, mark=self.mark)

    @staticmethod
    def holds_name(name: str) -> bool:
        return bool(name)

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

    def columns(self, table: str) -> dict[str, Any]:
        """By name, something that is equal for equal types. A decimal has its `Digits`."""
        cursor = self.connection.cursor()
        cursor.execute(f"SELECT * FROM {table} WHERE 1 = 0")
        cursor.fetchall()
        return {column[0]: self.type_of(*column[1:6]) for column in cursor.description}

    def type_of(self, code: int, shown: Any, stored: Any, precision: Any, scale: Any) -> Any:
        return code, precision, scale

    def create(self, table: str, definitions: str, is_temporary: bool = False) -> None:
        self.run(f"CREATE {'TEMPORARY ' * is_temporary}TABLE {table} ({definitions})")

    def widen(self, table: str, column: str, digits: Digits) -> None:
        raise NotImplementedError

    def begin(self) -> None:
        self.run("BEGIN")

    def before_deleting(self, table: str) -> None:  # noqa: B027
        """In the transaction that replaces all of its rows."""

    def after_committing(self) -> None:  # noqa: B027
        """Clear away the old rows, where the database would keep them."""

    @abstractmethod
    def constraints(self, name: list[str]) -> str | None:
        """A text that has the names of a table's constraints. None if there is no such table."""


class Postgres(Dialect):
    tells_case_apart = True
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

    @staticmethod
    def holds_name(name: str) -> bool:
        return 0 < len(name.encode()) <= 63

    def sql_type(self, kind: pa.DataType) -> str:
        """A decimal of 38 digits is how we read one that declares none, and its scale may grow."""
        return "NUMERIC" if getattr(kind, "precision", 0) == 38 else super().sql_type(kind)

    def type_of(self, code: int, shown: Any, stored: Any, precision: Any, scale: Any) -> Any:
        if code != 1700:
            return code
        return Digits(math.inf, math.inf) if precision is None else Digits(precision - scale, scale)

    def widen(self, table: str, column: str, digits: Digits) -> None:
        self.run(f"ALTER TABLE {table} ALTER COLUMN {self.quoted(column)} TYPE NUMERIC")

    def before_deleting(self, table: str) -> None:
        # Or two exports would each delete the old rows, and both sets of new ones would stay.
        self.run(f"LOCK TABLE {table} IN EXCLUSIVE MODE")
        # A table that is replicated must tell its rows apart, and ours has no key.
        if self.run(
            "SELECT 1 FROM pg_publication_tables JOIN pg_class ON oid = to_regclass(%s) AND "
            "relname = tablename AND relnamespace = to_regnamespace(quote_ident(schemaname)) "
            "WHERE relreplident = 'd'",
            table,
        ):
            self.run(f"ALTER TABLE {table} REPLICA IDENTITY FULL")

    def constraints(self, name: list[str]) -> str | None:
        ((table, names),) = self.run(
            "SELECT oid, (SELECT string_agg(conname, ' ') FROM pg_constraint WHERE conrelid = "
            "t.oid) FROM (SELECT to_regclass(%s)::oid) AS t (oid)",
            self.quoted(*name),
        )
        return table and (names or "")


class MySql(Dialect):
    mark, commits_definitions = "`", True
    sql_types = {  # noqa: RUF012
        pa.int64(): "BIGINT",
        pa.float64(): "DOUBLE",
        pa.large_string(): "LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        pa.date32(): "DATE",
        pa.timestamp("us"): "DATETIME(6)",
    }

    def __init__(self, database: Database) -> None:
        self.connection = to_mysql(database)
        self.run("SET sql_mode = 'STRICT_ALL_TABLES', sql_safe_updates = 0")
        self.run("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")

    @staticmethod
    def holds_name(name: str) -> bool:
        return 0 < len(name) <= 64 and not name.endswith(" ") and max(name) <= "\uffff"

    def streaming_cursor(self) -> Any:
        from pymysql.cursors import SSCursor

        return self.connection.cursor(SSCursor)

    def type_of(self, code: int, shown: Any, stored: Any, precision: Any, scale: Any) -> Any:
        """The precision of a decimal is given with its sign and its point."""
        if code != 246:
            return code, precision, scale
        return Digits(precision - 1 - (scale > 0) - scale, scale)

    def create(self, table: str, definitions: str, is_temporary: bool = False) -> None:
        """Where the server demands a primary key, it gets one that no query shows."""
        demands = "'innodb_force_primary_key', 'sql_require_primary_key'"
        if self.run(f"SHOW VARIABLES WHERE Variable_name IN ({demands}) AND Value = 'ON'"):
            definitions = f"kanon_row BIGINT AUTO_INCREMENT INVISIBLE PRIMARY KEY, {definitions}"
        temporary = "TEMPORARY " * is_temporary
        self.run(f"CREATE {temporary}TABLE {table} ({definitions}) ENGINE = InnoDB")

    def widen(self, table: str, column: str, digits: Digits) -> None:
        kind = f"NUMERIC({min(65, digits.whole + digits.fraction)}, {digits.fraction})"
        self.run(f"ALTER TABLE {table} MODIFY {self.quoted(column)} {kind}")

    def constraints(self, name: list[str]) -> str | None:
        """Ask the server by name, since only it knows whether the case of a name counts."""
        try:
            return self.run(f"SHOW CREATE TABLE {self.quoted(*name)}")[0][1]
        except self.connection.ProgrammingError as error:
            if error.args[0] == 1146:
                return None
            raise


class Sqlite(Dialect):
    placeholder = "?"
    sql_types = {pa.int64(): "INTEGER", pa.float64(): "REAL", pa.large_string(): "TEXT"}  # noqa: RUF012

    def __init__(self, database: Database) -> None:
        self.connection = connecting.to_sqlite(database, "rwc")
        self.run("PRAGMA secure_delete = ON")  # or the last release's rows would stay in the file

    def after_committing(self) -> None:
        """In WAL mode, the old rows are overwritten only at a checkpoint."""
        self.run("PRAGMA busy_timeout = 5000")
        self.run("PRAGMA wal_checkpoint(TRUNCATE)")

    def holds_decimal(self, kind: pa.DataType) -> bool:
        return False

    def columns(self, table: str) -> dict[str, Any]:
        return {name: kind for _, name, kind, *_ in self.run(f"PRAGMA table_info({table})")}

    def constraints(self, name: list[str]) -> str | None:
        found = self.run("SELECT sql FROM sqlite_master WHERE name = ? COLLATE NOCASE", name[-1])
        return found[0][0] or "" if found else None


DIALECTS: dict[str, type[Postgres | MySql | Sqlite]] = {
    "postgresql": Postgres,
    "mysql": MySql,
    "sqlite": Sqlite,
}
