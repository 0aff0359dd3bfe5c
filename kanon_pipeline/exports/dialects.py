"""What SQLAlchemy does not even out between the databases that take an export."""

from __future__ import annotations

import io
from functools import partial
from typing import Any, ClassVar

import pyarrow as pa
import pyarrow.csv
import sqlalchemy as sql
from pyarrow import types
from sqlalchemy.dialects import mysql, postgresql

from kanon_pipeline.core.errors import needing
from kanon_pipeline.storage.databases import connecting
from kanon_pipeline.storage.databases.mysql_settings import to_mysql
from kanon_pipeline.storage.places import Database

HIDDEN_KEY = "kanon_row"


class Dialect:
    """An open connection. Nothing that it does is kept until it commits."""

    url: str
    settings: tuple[str, ...]
    sql_types: ClassVar[dict[pa.DataType, Any]]  # by what `stored_as` gives, but for decimals
    commits_definitions = False  # whether making or changing a table ends a transaction
    tells_case_apart = False

    def __init__(self, database: Database) -> None:
        creator, pool = partial(self.connect, database), sql.pool.NullPool
        engine = sql.create_engine(self.url, creator=creator, poolclass=pool, future=True)
        self.connection = engine.connect()
        for setting in self.settings:
            self.run(setting)

    def connect(self, database: Database) -> Any:
        raise NotImplementedError

    def run(self, statement: str, *names: sql.Table | sql.Column[Any]) -> Any:
        """Each `{}` stands for the name of a table or a column."""
        quoting = self.connection.dialect.identifier_preparer
        quoted = (
            quoting.format_table(one) if isinstance(one, sql.Table) else quoting.format_column(one)
            for one in names
        )
        return self.connection.exec_driver_sql(statement.format(*quoted), ())

    @staticmethod
    def holds_name(name: str) -> bool:
        return bool(name)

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
        is_decimal = types.is_decimal(kind) and kind.precision <= 65
        return is_decimal and 0 <= kind.scale <= min(kind.precision, 30)

    def sql_type(self, kind: pa.DataType) -> Any:
        return self.sql_types.get(kind) or sql.Numeric(kind.precision, kind.scale)

    def create(self, table: sql.Table) -> None:
        table.create(self.connection)

    def fill(self, table: sql.Table, rows: pa.Table) -> None:
        if len(rows):
            by_key = rows.rename_columns(table.columns.keys()[: rows.num_columns])
            self.connection.execute(table.insert(), by_key.to_pylist())

    def widen(self, column: sql.Column[Any], whole: int, fraction: int) -> None:
        raise NotImplementedError

    def begin(self, writes: bool) -> None:
        """Start a transaction, where the driver would not."""

    def before_deleting(self, table: sql.Table) -> None:
        """In the transaction that replaces all of its rows."""

    def after_committing(self) -> None:
        """Clear away the old rows, where the database would keep them."""


class Postgres(Dialect):
    url, settings = "postgresql+psycopg2://", ("SET TIME ZONE 'UTC'", "SET extra_float_digits = 3")
    tells_case_apart = True
    sql_types: ClassVar = {
        pa.bool_(): sql.Boolean(),
        pa.int64(): sql.BigInteger(),
        pa.float64(): postgresql.DOUBLE_PRECISION(),
        pa.large_string(): sql.Text(),
        pa.date32(): sql.Date(),
        pa.time64("us"): sql.Time(),
        pa.timestamp("us"): sql.DateTime(),
        pa.timestamp("us", "UTC"): sql.DateTime(timezone=True),
    }

    def connect(self, database: Database) -> Any:
        """With the one driver that SQLAlchemy knows under both Airflow 2 and 3."""
        settings = connecting.libpq_settings(database)
        return needing("psycopg2", "sql", "PostgreSQL").connect(settings)

    @staticmethod
    def holds_name(name: str) -> bool:
        return 0 < len(name.encode()) <= 63

    def sql_type(self, kind: pa.DataType) -> Any:
        """A decimal of 38 digits is how we read one that declares none, and its scale may grow."""
        return sql.Numeric() if getattr(kind, "precision", 0) == 38 else super().sql_type(kind)

    def fill(self, table: sql.Table, rows: pa.Table) -> None:
        text = io.BytesIO()
        pyarrow.csv.write_csv(rows, text, pyarrow.csv.WriteOptions(include_header=False))
        text.seek(0)
        self.connection.connection.cursor().copy_expert(f"COPY {table.name} FROM STDIN CSV", text)

    def widen(self, column: sql.Column[Any], whole: int, fraction: int) -> None:
        self.run("ALTER TABLE {} ALTER COLUMN {} TYPE NUMERIC", column.table, column)

    def before_deleting(self, table: sql.Table) -> None:
        # Or two exports would each delete the old rows, and both sets of new ones would stay.
        self.run("LOCK TABLE {} IN EXCLUSIVE MODE", table)
        # A table that is replicated must tell its rows apart, and ours has no key.
        is_replicated = sql.text(
            "SELECT 1 FROM pg_publication_tables JOIN pg_class ON oid = to_regclass(:name) AND "
            "relname = tablename AND relnamespace = to_regnamespace(quote_ident(schemaname)) "
            "WHERE relreplident = 'd'"
        )
        name = connecting.quoted_name(*filter(None, [table.schema, table.name]))
        if self.connection.scalar(is_replicated, {"name": name}):
            self.run("ALTER TABLE {} REPLICA IDENTITY FULL", table)


class _InvisibleKey(sql.types.UserDefinedType[int]):
    cache_ok = True

    def get_col_spec(self, **_: Any) -> str:
        return "BIGINT AUTO_INCREMENT INVISIBLE PRIMARY KEY"


class MySql(Dialect):
    url, commits_definitions = "mysql+pymysql://", True
    settings = (
        "SET sql_mode = 'STRICT_ALL_TABLES', sql_safe_updates = 0, autocommit = 0",
        "SET default_storage_engine = InnoDB, default_tmp_storage_engine = InnoDB",
        "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    )
    sql_types: ClassVar = {
        pa.int64(): sql.BigInteger(),
        pa.float64(): mysql.DOUBLE(asdecimal=False),
        pa.large_string(): mysql.LONGTEXT(charset="utf8mb4", collation="utf8mb4_bin"),
        pa.date32(): sql.Date(),
        pa.timestamp("us"): mysql.DATETIME(fsp=6),
    }

    def connect(self, database: Database) -> Any:
        return to_mysql(database)

    @staticmethod
    def holds_name(name: str) -> bool:
        return 0 < len(name) <= 64 and not name.endswith(" ") and max(name) <= "\uffff"

    def create(self, table: sql.Table) -> None:
        """Where the server demands a primary key, it gets one that no query shows."""
        demands = "'innodb_force_primary_key', 'sql_require_primary_key'"
        if self.run(f"SHOW VARIABLES WHERE Variable_name IN ({demands}) AND Value = 'ON'").all():
            table.append_column(sql.Column(HIDDEN_KEY, _InvisibleKey(), nullable=False))
        super().create(table)

    def widen(self, column: sql.Column[Any], whole: int, fraction: int) -> None:
        kind = f"NUMERIC({min(65, whole + fraction)}, {fraction})"
        self.run("ALTER TABLE {} MODIFY {} " + kind, column.table, column)


class Sqlite(Dialect):
    # Without it, the last release's rows would stay in the file.
    url, settings = "sqlite://", ("PRAGMA secure_delete = ON",)
    sql_types: ClassVar = {
        pa.int64(): sql.Integer(),
        pa.float64(): sql.REAL(),
        pa.large_string(): sql.Text(),
    }

    def connect(self, database: Database) -> Any:
        return connecting.to_sqlite(database, "rwc")

    def holds_decimal(self, kind: pa.DataType) -> bool:
        return False

    def begin(self, writes: bool) -> None:
        """One that has only read so far fails at once if another writes, and does not wait."""
        self.run("BEGIN IMMEDIATE" if writes else "BEGIN")

    def after_committing(self) -> None:
        """In WAL mode, the old rows are overwritten only at a checkpoint."""
        self.run("PRAGMA busy_timeout = 5000")
        self.run("PRAGMA wal_checkpoint(TRUNCATE)")


DIALECTS: dict[str, type[Dialect]] = {"postgresql": Postgres, "mysql": MySql, "sqlite": Sqlite}
