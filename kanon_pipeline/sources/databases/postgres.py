"""PostgreSQL, through ADBC where that is installed.

ADBC reads `numeric`, `money`, `inet` and infinite dates wrongly or not at all, and knows no scale
of a decimal. So psycopg first asks for the columns' types, and the server converts those columns.

TRUNCATE ignores snapshots: to an older one, a reloaded table is empty. So all tables are locked
before any is read, and the snapshot is taken again if one was replaced before its lock.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, TransientError
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.sources.databases.general import Read, Wanted, decimal_type
from kanon_pipeline.sources.snapshot import Rows, Snapshot
from kanon_pipeline.storage.databases.connecting import (
    libpq_settings,
    name_parts,
    quoted_name,
    to_postgres,
)
from kanon_pipeline.storage.places import Database

# By the type's number in `pg_type`. Any other type is read as the text that the server prints.
_AS_IS = {
    16: pa.bool_(), 17: pa.binary(), 20: pa.int64(), 21: pa.int16(), 23: pa.int32(),
    25: pa.string(), 1043: pa.string(), 700: pa.float32(), 701: pa.float64(), 1083: pa.time64("us"),
}  # fmt: skip
_DATED = {1082: pa.date32(), 1114: pa.timestamp("us"), 1184: pa.timestamp("us", "UTC")}
_NUMERIC, _MONEY, _PADDED = 1700, 790, 1042
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")
_SESSION = [
    "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY",
    "SET LOCAL IntervalStyle = 'postgres'",
    "SET LOCAL extra_float_digits = 3",
    "SET LOCAL idle_in_transaction_session_timeout = 0",
]
# Of the tables that we have locked: `pg_class` is as of the snapshot, and the function as of now.
_REPLACED = """
    SELECT count(*) FROM pg_locks LEFT JOIN pg_class ON pg_class.oid = relation
    WHERE pid = pg_backend_pid() AND locktype = 'relation'
    AND (pg_class.oid IS NULL OR relfilenode NOT IN (0, pg_relation_filenode(relation)))
"""
_TRIES = 5
_FETCHED_ROWS = 2**16


@dataclass
class _Described:
    name: str
    oid: int
    modifier: int
    not_finite: set[str] = field(default_factory=set)  # those that were read, in lower case

    def selected(self, quoted_name: str) -> list[tuple[str, pa.DataType]]:
        """Its cells in SQL. A date or a decimal has a second column, for what is not finite."""
        if self.oid in _AS_IS:
            return [(quoted_name, _AS_IS[self.oid])]
        if self.oid in _DATED:
            is_finite, cells = f"isfinite({quoted_name})", (quoted_name, _DATED[self.oid])
        elif self.oid in (_NUMERIC, _MONEY):
            is_finite = f"{quoted_name}::numeric::text NOT IN {_NOT_FINITE}"
            cells = (f"{quoted_name}::numeric::text", pa.string())
        elif self.oid == _PADDED:  # its trailing spaces mean nothing, and the cast drops them
            return [(f"{quoted_name}::text", pa.string())]
        else:
            return [
                (
                    f"CASE WHEN num_nulls({quoted_name}) = 0 THEN format('%s', {quoted_name}) END",
                    pa.string(),
                )
            ]
        others = f"CASE WHEN NOT {is_finite} THEN lower({quoted_name}::text) END", pa.string()
        return [(f"CASE WHEN {is_finite} THEN {cells[0]} END", cells[1]), others]

    def settled(self, arrays: Iterator[pa.Array], markers: list[str]) -> pa.DataType:
        if self.not_finite - {marker.lower() for marker in markers}:
            raise InputError(
                f"Column {self.name!r} has NaN or an infinity, which no date or decimal in a "
                "release "
                "can be. Declare `NaN`, `infinity` and `-infinity` in `missing`, or drop the "
                "column."
            )
        if self.oid not in (_NUMERIC, _MONEY):
            return self.selected("")[0][1]
        precision, scale = divmod(self.modifier - 4, 2**16)
        if 0 <= scale <= precision <= 38:
            return pa.decimal128(precision, scale)
        return decimal_type(self.name, map(plain, arrays))


class _Select(NamedTuple):
    """A table or a query, with its columns converted."""

    columns: list[_Described]
    statement: str
    kinds: tuple[pa.DataType, ...]

    @classmethod
    def of(cls, connection: Any, table: str | None, query: str) -> "_Select":
        query = query if table is None else f"SELECT * FROM {_named(connection, table)}"
        columns = _described(connection, query)
        aliases = [f"c{j}" for j in range(len(columns))]
        selected = chain.from_iterable(map(_Described.selected, columns, aliases))
        cells, kinds = zip(*selected, strict=True)
        statement = f"SELECT {', '.join(cells)} FROM (\n{query}\n) AS source ({', '.join(aliases)})"
        return cls(columns, statement, kinds)

    def without_second_columns(self, batch: Rows) -> Iterator[pa.Array]:
        arrays = iter(batch)
        for column in self.columns:
            yield next(arrays)
            if len(column.selected("")) > 1:
                column.not_finite.update(pc.unique(next(arrays).drop_null()).to_pylist())


class _ByCursor:
    def __init__(self, connection: Any) -> None:
        self.connection = connection

    def run(self, statement: str) -> None:
        self.connection.execute(statement)

    def rows(self, statement: str, kinds: Sequence[pa.DataType]) -> Generator[Rows, None, None]:
        cursor = self.connection.cursor("kanon", binary=True)  # a name makes it the server's
        try:
            cursor.execute(statement)
            while rows := cursor.fetchmany(_FETCHED_ROWS):
                yield list(map(pa.array, zip(*rows, strict=True), kinds))
        except BaseException:
            self.connection.close()  # or closing the cursor would wait for the server
            raise
        finally:
            cursor.close()

    def has_missed_a_reload(self) -> bool:
        ((count,),) = self.rows(_REPLACED, [pa.int64()])
        return bool(count[0].as_py())


class _ByAdbc(_ByCursor):
    def run(self, statement: str) -> None:
        with self.connection.cursor() as cursor:
            cursor.adbc_statement.set_sql_query(statement)
            cursor.adbc_statement.execute_update()

    def rows(self, statement: str, kinds: Sequence[pa.DataType]) -> Generator[Rows, None, None]:
        with self.connection.cursor() as cursor:
            cursor.execute(statement)
            yield from (batch.columns for batch in cursor.fetch_record_batch())


@contextmanager
def session(database: Database, wanted: list[Wanted]) -> Iterator[Read]:
    """All is described first: later, a second connection might wait behind a blocked TRUNCATE."""

    def read(table: str | None, query: str, policy: Policy) -> Snapshot:
        select = selects.pop((table, query), None) or _Select.of(connection, table, query)
        source = _snapshot(reader, select, policy)
        if reader.has_missed_a_reload():
            raise TransientError(
                f"A table of {database} was replaced while it was read. Run again."
            )
        return source

    with ExitStack() as closers:
        connection = closers.enter_context(closing(to_postgres(database)))
        selects, reader = {}, _ByCursor(connection)
        for one in wanted:
            with suppress(Exception):  # reading it will fail too, and say which table it is
                selects[one] = _Select.of(connection, *one)
        if find_spec("adbc_driver_postgresql"):
            from adbc_driver_postgresql import dbapi

            adbc = dbapi.connect(libpq_settings(database), autocommit=True)
            reader = _ByAdbc(closers.enter_context(adbc))
        _begin(reader, list(selects.values()))
        yield read


def _begin(reader: _ByCursor, selects: list[_Select]) -> None:
    for tries_left in reversed(range(_TRIES)):
        for setting in _SESSION:
            reader.run(setting)
        for select in selects:
            reader.run("SAVEPOINT locking")
            try:
                reader.run(f"{select.statement} LIMIT 0")  # unlike LOCK, this needs only SELECT
            except Exception:  # reading it will fail too
                reader.run("ROLLBACK TO locking")
        if not (tries_left and reader.has_missed_a_reload()):
            return
        reader.run("ROLLBACK")


def _snapshot(reader: _ByCursor, select: _Select, policy: Policy) -> Snapshot:
    columns = select.columns
    with closing(reader.rows(select.statement, select.kinds)) as batches:
        source = Snapshot(
            [column.name for column in columns],
            (list(select.without_second_columns(batch)) for batch in batches),
            lambda j, arrays: columns[j].settled(arrays, policy.markers(columns[j].name)),
        )
    source.markers_read = [
        marker
        for c in columns
        for marker in policy.markers(c.name)
        if marker.lower() in c.not_finite
    ]
    return source


def _named(connection: Any, table: str) -> str:
    """A name with a dot is `schema.table`, unless only a table with that whole name exists."""
    split, whole = quoted_name(*name_parts(table)[-3:]), quoted_name(table)
    if len(name_parts(table)) > 3 or any(len(part.encode()) > 63 for part in name_parts(table)):
        raise InputError("`source_table` is too long for PostgreSQL. Give it as `schema.table`.")
    if len(name_parts(table)) != 2:
        return split
    found = connection.execute("SELECT to_regclass(%s), to_regclass(%s)", [split, whole]).fetchone()
    return whole if found[1] and not found[0] else split


def _described(connection: Any, query: str) -> list[_Described]:
    """Without running it. A text of several statements cannot be prepared."""
    from psycopg import errors

    server = connection.pgconn
    for ask in (
        partial(server.prepare, b"", query.encode()),
        partial(server.describe_prepared, b""),
    ):
        if (result := ask()).error_message:
            raise errors.error_from_result(result)
    if not result.nfields:
        raise InputError("The source has no columns. Give a table, or a query that is a SELECT.")
    return [
        _Described(result.fname(j).decode(), result.ftype(j), result.fmod(j))
        for j in range(result.nfields)
    ]
