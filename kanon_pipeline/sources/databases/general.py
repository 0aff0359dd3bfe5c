"""Any other database, from the Python values that its driver gives.

SQLite is read so too. Its columns may mix types, and ADBC would turn those into one in silence.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.sources.snapshot import Snapshot
from kanon_pipeline.storage.databases.connecting import (
    engine_of,
    name_parts,
    quoted_name,
    to_sqlite,
)
from kanon_pipeline.storage.places import Database

FETCHED_ROWS = 2**15
_EXACT_IN_A_FLOAT = 2**53
# Where no statement is known, the transaction is still never committed.
_READ_ONLY = {"oracle": ["SET TRANSACTION READ ONLY"]}
_AS_TEXT: dict[type, Callable[[Any], str]] = {
    Decimal: "{:f}".format,
    UUID: str,
    dict: json.dumps,
    list: json.dumps,
}


Wanted = tuple[str | None, str]  # a table's name, or else a query
Read = Callable[[str | None, str, Policy], Snapshot]


@contextmanager
def sqlite(database: Database, wanted: list[Wanted]) -> Iterator[Read]:
    def read(table: str | None, query: str, policy: Policy) -> Snapshot:
        if table is not None:
            lookup = "SELECT 1 FROM sqlite_master WHERE name = ?"
            known = connection.execute(lookup, [table]).fetchone()
            query = f"SELECT * FROM {quoted_name(*([table] if known else name_parts(table)))}"
        cursor = connection.execute(query)
        return _fetched([column[0] for column in cursor.description or ()], cursor, {})

    with closing(to_sqlite(database, "ro")) as connection:
        connection.execute("PRAGMA query_only = ON")
        connection.execute("BEGIN")
        connection.execute("SELECT count(*) FROM sqlite_master")  # the first read fixes the moment
        yield read


@contextmanager
def session(database: Database, wanted: list[Wanted]) -> Iterator[Read]:
    engine = engine_of(database)
    try:
        with engine.connect() as connection:
            if len(wanted) != 1 and database.product not in _READ_ONLY:
                connection = _serializable(connection, database)
            for statement in _READ_ONLY.get(database.product, []):
                connection.exec_driver_sql(statement)
            yield partial(_read, connection)
    finally:
        engine.dispose()


def _serializable(connection: Any, database: Database) -> Any:
    from sqlalchemy.exc import ArgumentError

    try:
        return connection.execution_options(isolation_level="SERIALIZABLE")
    except (ArgumentError, AttributeError, NotImplementedError):  # each is some dialect's way
        raise InputError(
            f"{database} has no SERIALIZABLE transactions, so several tables cannot be read at one "
            "moment. Copy them to a folder of Parquet files, and give that."
        ) from None


def _read(connection: Any, table: str | None, query: str, policy: Policy) -> Snapshot:
    import sqlalchemy as sql

    streaming, declared = connection.execution_options(stream_results=True), {}
    if table is None:
        result = streaming.execution_options(no_parameters=True).exec_driver_sql(query)
    else:
        *schema, name = name_parts(table)
        declared = _declared(sql.inspect(connection), name, ".".join(schema) or None)
        everything = sql.select(sql.text("*")).select_from(
            sql.table(name, schema=".".join(schema) or None)
        )
        result = streaming.execute(everything)
    with closing(result):
        return _fetched(list(result.keys()) if result.returns_rows else [], result, declared)


def _declared(inspector: Any, name: str, schema: str | None) -> dict[str, pa.DataType]:
    """The types that a table's values do not show. Each is used only if they all fit it."""
    import sqlalchemy as sql

    found = {}
    with suppress(sql.exc.NoSuchTableError, NotImplementedError):
        for column in inspector.get_columns(name, schema):
            kind, title = column["type"], type(column["type"]).__name__
            if isinstance(kind, sql.Boolean):
                found[column["name"]] = pa.bool_()
            elif (
                title in ("DECIMAL", "NUMERIC")
                and 0 <= (kind.scale or 0) <= (kind.precision or 99) <= 38
            ):
                found[column["name"]] = pa.decimal128(kind.precision, kind.scale or 0)
            elif title == "TIME":
                found[column["name"]] = pa.time64("us")
    return found


class _Fetched:
    """Turns values into arrays, and notes what is needed to give them all one type."""

    def __init__(self, name: str, declared: pa.DataType | None) -> None:
        self.name, self.declared = name, declared
        self.classes: set[type] = set()
        self.types: set[pa.DataType] = set()
        self.least = self.greatest = 0  # of its integers
        self.is_unreadable = False

    def array(self, values: Sequence[Any]) -> pa.Array:
        classes = set(map(type, values)) - {type(None)}
        self.classes |= classes
        if int in classes:
            whole = [value for value in values if type(value) is int]
            self.least, self.greatest = min(self.least, *whole), max(self.greatest, *whole)
        if write := next((_AS_TEXT[found] for found in classes if found in _AS_TEXT), None):
            values = [
                None if value is None else write(Decimal(value) if type(value) is int else value)
                for value in values
            ]
        try:
            array = pa.array(
                values, pa.uint64() if classes == {int} and self.greatest >= 2**63 else None
            )
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            self.is_unreadable, array = True, pa.nulls(len(values))
        if pa.types.is_timestamp(array.type) and array.type.tz:  # the offset may differ by row
            array = array.cast(pa.timestamp("us", "UTC"))
        if self.declared == pa.time64("us") and pa.types.is_duration(array.type):
            array = self._as_times(array)
        self.types.add(array.type)
        return array

    def _as_times(self, durations: pa.Array) -> pa.Array:
        """MySQL's TIME holds both times of day and durations."""
        times = durations.cast(pa.int64()).view(self.declared)
        with suppress(pa.ArrowInvalid):
            times.validate(full=True)
            return times
        return durations

    def settled(self, arrays: Iterator[pa.Array]) -> pa.DataType:
        types, size = self.types - {pa.null()}, max(self.greatest, -self.least)
        if self.is_unreadable:
            types = set()
        elif not self.classes:
            return self.declared or pa.null()
        elif Decimal in self.classes and self.classes <= {Decimal, int}:
            texts = (plain(array).cast(pa.large_string()) for array in arrays)
            return self.declared or decimal_type(self.name, texts)
        elif self.classes == {int}:
            if self.declared == pa.bool_() and self.least >= 0 and self.greatest <= 1:
                return self.declared
            types = {pa.int64() if self.greatest < 2**63 else pa.uint64()}
        elif self.classes == {int, float} and size <= _EXACT_IN_A_FLOAT:
            return pa.float64()
        if len(types) != 1 or (len(self.classes) > 1 and not self.classes <= {dict, list}):
            raise InputError(
                f"Column {self.name!r} mixes types, or has one that Arrow cannot store. Cast it to "
                "one type in `source_query`, or drop it."
            )
        (kind,) = types
        return self.declared if self.declared and self.declared.id == kind.id else kind


def _fetched(names: list[str], cursor: Any, declared: dict[str, pa.DataType]) -> Snapshot:
    def batches() -> Iterator[Iterable[Sequence[Any]]]:
        while rows := cursor.fetchmany(FETCHED_ROWS):
            yield zip(*rows, strict=True)

    return snapshot_of(names, batches(), list(map(declared.get, names)))


def snapshot_of(
    names: list[str],
    batches: Iterable[Iterable[Sequence[Any]]],
    declared: list[pa.DataType | None],
    check: Callable[[int], None] = lambda column: None,
) -> Snapshot:
    """From a driver's values, by batch and column. `check` may refuse a column that is used."""
    if not names:
        raise InputError("The source has no columns. Give a table, or a query that is a SELECT.")
    columns = list(map(_Fetched, names, declared))

    def settled(j: int, arrays: Iterator[pa.Array]) -> pa.DataType:
        check(j)
        return columns[j].settled(arrays)

    return Snapshot(names, (list(map(_Fetched.array, columns, one)) for one in batches), settled)


def decimal_type(name: str, texts: Iterable[pa.Array]) -> pa.DataType:
    """With the longest fraction that they have. The precision stays as the numbers grow."""
    whole = scale = 0
    for text in texts:
        before, after = pc.extract_regex(text, r"^-?0*(?P<a>\d*)\.?(?P<b>\d*)$").flatten()
        whole = max(whole, pc.max(pc.utf8_length(before)).as_py() or 0)
        scale = max(scale, pc.max(pc.utf8_length(after)).as_py() or 0)
    if whole + scale > 76:
        raise InputError(
            f"Column {name!r} has numbers of over 76 digits. Round it in a query, or drop it."
        )
    return pa.decimal128(38, scale) if whole + scale <= 38 else pa.decimal256(76, scale)
