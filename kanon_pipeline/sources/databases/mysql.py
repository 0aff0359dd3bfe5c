"""MySQL and MariaDB. A query runs in the server's own time zone, as in the user's client.

The server prints a FLOAT to six digits, and a TIMESTAMP without its zone. So where a result has
such a column, the query is run again within one that converts them.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import as_written_floats
from kanon_pipeline.sources.databases.general import FETCHED_ROWS, Read, Wanted, snapshot_of
from kanon_pipeline.sources.snapshot import Snapshot
from kanon_pipeline.storage.databases.connecting import name_parts, quoted_name
from kanon_pipeline.storage.databases.mysql_settings import to_mysql
from kanon_pipeline.storage.places import Database

# The numbers that the protocol has for some types, and two of its flags.
_TINY, _FLOAT, _TIMESTAMP, _TIME, _BIT, _DECIMAL = 1, 4, 7, 11, 16, 246
_INTEGERS, _DATED = (1, 2, 3, 8, 9), (7, 10, 12)
_UNSIGNED, _ZEROFILL = 32, 64
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Each one's database, where that is not the current one; its name; its engine, or its query.
_VIEWS_AND_TABLES_WITHOUT_SNAPSHOTS = """
    SELECT IF(table_schema = DATABASE(), '', table_schema), table_name, engine, NULL
    FROM information_schema.tables JOIN information_schema.engines USING (engine)
    WHERE transactions = 'NO' AND table_type = 'BASE TABLE'
    UNION ALL
    SELECT IF(table_schema = DATABASE(), '', table_schema), table_name, NULL, view_definition
    FROM information_schema.views
"""


@dataclass
class _Field:
    name: str
    type: int
    length: int
    scale: int
    flags: int
    unreal_days: set[str] = field(default_factory=set)  # as 0000-00-00 is; those that were read

    @property
    def selected(self) -> str:
        name = quoted_name(self.name, mark="`")
        if self.type == _TIMESTAMP:  # a zero one is 0 or null in seconds
            return f"IF({name} IS NULL, NULL, COALESCE(UNIX_TIMESTAMP({name}), 0))"
        return f"{name} + 0e0" if self.type == _FLOAT else name

    def declared(self, is_of_a_table: bool) -> pa.DataType | None:
        """What its values do not show. In a query, a length may be that of a mere expression."""
        if self.type == _TIMESTAMP:
            return pa.timestamp("us", "UTC")
        if self.length == 1 and (self.type == _BIT or (self.type == _TINY and is_of_a_table)):
            return pa.bool_()
        if not is_of_a_table:
            return None
        precision = self.length - (self.scale > 0) - (not self.flags & _UNSIGNED)
        if self.type == _DECIMAL and precision <= 38:
            return pa.decimal128(precision, self.scale)
        return pa.time64("us") if self.type == _TIME else None

    def meant(self, cells: Sequence[Any]) -> Sequence[Any]:
        if self.type == _FLOAT:
            return as_written_floats(pa.array(cells, pa.float32())).to_pylist()
        if self.type == _BIT:
            return [None if cell is None else int.from_bytes(cell) for cell in cells]
        if self.type in _INTEGERS and self.flags & _ZEROFILL:
            return [None if cell is None else f"{cell:0{self.length}}" for cell in cells]
        if self.type == _TIMESTAMP:
            cells = [None if seconds is None else _moment(seconds) for seconds in cells]
        if self.type in _DATED and str in set(map(type, cells)):
            self.unreal_days |= {cell[:10] for cell in cells if isinstance(cell, str)}
            return [None if isinstance(cell, str) else cell for cell in cells]
        return cells

    def require_real_days(self, markers: list[str]) -> None:
        if self.unreal_days - {marker.strip()[:10] for marker in markers}:
            raise InputError(
                f"Column {self.name!r} has a date with a zero for its month or day, which no "
                "release can hold. Declare it in `missing`, as in `0000-00-00`, or drop the column."
            )


def _moment(seconds: Any) -> datetime | str:
    return _EPOCH + timedelta(microseconds=int(seconds * 10**6)) if seconds else "0000-00-00"


@contextmanager
def session(database: Database, wanted: list[Wanted]) -> Iterator[Read]:
    with _streaming(database) as cursor:
        yield partial(_read, database, cursor, len(wanted) != 1)


def _read(
    database: Database, cursor: Any, several: bool, table: str | None, query: str, policy: Policy
) -> Snapshot:
    """A query that has started can be left only by hanging up, which would end the snapshot."""
    query = query if table is None else f"SELECT * FROM {_named(cursor, table)}"
    if several:
        _require_snapshots(cursor, query)
    with _streaming(database) if several else nullcontext(cursor) as first:
        first.execute(query)
        columns = [
            _Field(f.name, f.type_code, f.length, f.scale, f.flags)
            for f in getattr(first._result, "fields", ())
        ]
        is_exact = all(column.type not in (_FLOAT, _TIMESTAMP) for column in columns)
        if is_exact and not several:
            return _snapshot(first, columns, table is not None, policy)
        _hang_up(first)
    cells = ", ".join(column.selected for column in columns)
    with nullcontext(cursor) if several else _streaming(database) as second:
        second.execute(query if is_exact else f"SELECT {cells} FROM (\n{query}\n) AS source")
        return _snapshot(second, columns, table is not None, policy)


def _named(cursor: Any, table: str) -> str:
    """A name with a dot is `database.table`, unless this database has a table of that name."""
    ours = "table_schema = DATABASE() AND table_name = %s"
    cursor.execute(f"SELECT 1 FROM information_schema.tables WHERE {ours}", [table])
    return quoted_name(*([table] if cursor.fetchall() else name_parts(table)), mark="`")


def _require_snapshots(cursor: Any, query: str) -> None:
    """Refuse a query that names a table without transactions, itself or through views."""
    cursor.execute(_VIEWS_AND_TABLES_WITHOUT_SNAPSHOTS)
    unseen, texts = list(cursor.fetchall()), [query]
    for text in texts:
        for found in [one for one in unseen if _names(text, one[0]) and _names(text, one[1])]:
            _, name, engine, definition = found
            if engine is not None:
                raise InputError(
                    f"{name!r} is stored by {engine}, which has no snapshots, so it cannot be read "
                    "at the same moment as the other tables. Convert it with ENGINE=InnoDB."
                )
            unseen.remove(found)
            texts.append(definition or "")


def _names(text: str, name: str) -> bool:
    return not name or bool(re.search(rf"(?<![\w$]){re.escape(name)}(?![\w$])", text, re.I))


@contextmanager
def _streaming(database: Database) -> Iterator[Any]:
    """A cursor that streams its rows, in a transaction that only reads."""
    connection = to_mysql(database)
    from pymysql.cursors import SSCursor

    cursor = connection.cursor(SSCursor)
    try:
        cursor.execute("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        cursor.execute("START TRANSACTION READ ONLY, WITH CONSISTENT SNAPSHOT")
        yield cursor
    finally:
        _hang_up(cursor)


def _hang_up(cursor: Any) -> None:
    """PyMySQL fetches every remaining row before it closes a cursor, even from a dead socket.

    That would hold up a stopped run, so we tell it that there are none.
    """
    if cursor._result is not None:
        cursor._result.unbuffered_active = False
    if (connection := cursor.connection) is not None:
        cursor.connection = None
        connection.close()


def _snapshot(cursor: Any, columns: list[_Field], is_of_a_table: bool, policy: Policy) -> Snapshot:
    def batches() -> Iterator[list[Sequence[Any]]]:
        while rows := cursor.fetchmany(FETCHED_ROWS):
            yield list(map(_Field.meant, columns, zip(*rows, strict=True)))

    source = snapshot_of(
        [column.name for column in columns],
        batches(),
        [column.declared(is_of_a_table) for column in columns],
        lambda j: columns[j].require_real_days(policy.markers(columns[j].name)),
    )
    source.markers_read = [
        marker for c in columns for marker in policy.markers(c.name) if marker[:10] in c.unreal_days
    ]
    return source
