"""One table of an export to a database: fill a temporary one, read it back, and swap the rows.

The rows are deleted and inserted, so grants and views survive. TRUNCATE could show a reader of
PostgreSQL an empty table, and MySQL commits whenever a table is made or renamed.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sql

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import InputError, VerificationError, quoted
from kanon_pipeline.core.failures import restated
from kanon_pipeline.exports.cells import is_flat, written_out
from kanon_pipeline.exports.dialects import DIALECTS, HIDDEN_KEY, Dialect
from kanon_pipeline.exports.rows import AllRows, Form, Outgoing, with_blank_texts
from kanon_pipeline.policy.roles import CLASS_NOTES
from kanon_pipeline.rows.arrays import as_written_floats, is_text, plain_type, whole
from kanon_pipeline.rows.fingerprint import Checksum, Hasher
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.storage.databases.connecting import name_parts
from kanon_pipeline.storage.databases.driver_errors import failure_to
from kanon_pipeline.storage.places import Database

DRAFT = "kanon_export_draft"
_FETCHED_ROWS = 2**15


class Draft(NamedTuple):
    rows: sql.Table  # the temporary one
    kinds: dict[str, pa.DataType]  # by column
    untyped: list[str]  # the columns that have no value, and so fit any type


@dataclass(frozen=True)
class TableExport:
    place: Database
    table: str
    form: Form
    draft: str  # the temporary table

    def __str__(self) -> str:
        return f"the table {self.table!r} of {self.place}"

    def check_place(self) -> None:
        if self.table.startswith(DRAFT):
            raise InputError(f"An export keeps its draft in {DRAFT}. Name another table.")
        if self.place.product == "sqlite" and self.table.lower().startswith("sqlite_"):
            raise InputError(
                "SQLite reserves the names that begin with sqlite_. Name another table."
            )
        self._check_target(None)

    def check_table(self, table: Outgoing) -> None:
        """Refuse what the database cannot hold."""
        names, shown = self.form.columns(table)
        if nested := [name for name in names if not is_flat(table.source.type_of(name))]:
            raise InputError(
                f"An export to a database cannot hold {quoted(nested)}, which is nested or binary. "
                "Drop it, or export .parquet."
            )
        dialect = DIALECTS[self.place.product]
        folded = shown if dialect.tells_case_apart else [name.casefold() for name in shown]
        unfit = [name for name, lower in zip(shown, folded, strict=True) if folded.count(lower) > 1]
        unfit += [name for name in (*shown, *self._name) if not dialect.holds_name(name)]
        if unfit:
            raise InputError(
                f"{self.place} cannot hold the name {quoted(unfit)}, which is empty, too long, or "
                "like another but for its case. Rename it."
            )
        self._check_target(shown)

    def has_rows(self) -> bool:
        if self.place.file is not None and not self.place.file.exists():
            return False
        with connected(self.place) as database, exporting(self.place):
            table = self._standing(database)
            return table is not None and _has_rows(database, table)

    def fill_draft(self, database: Dialect, all_rows: AllRows) -> Draft:
        first = with_blank_texts(next(all_rows())).schema
        kinds = {field.name: database.stored_as(plain_type(field.type)) for field in first}
        draft = _table(database, [self.draft], kinds, prefixes=["TEMPORARY"])
        database.create(draft)

        def filled() -> Iterator[Columns]:
            for rows in all_rows():
                stopping.check()
                table = with_blank_texts(rows)
                columns = {n: self._stored(whole(table[n]), kind, n) for n, kind in kinds.items()}
                database.fill(draft, pa.table(columns))
                yield columns

        def found() -> Iterator[Columns]:
            query = sql.select(*draft.columns.values()[: len(kinds)])
            streaming = database.connection.execute(query.execution_options(stream_results=True))
            for rows in streaming.partitions(_FETCHED_ROWS):
                cells = map(pa.array, zip(*rows, strict=True), kinds.values())
                yield dict(zip(kinds, cells, strict=True))

        hasher = Hasher.fresh()
        database.begin(writes=False)
        if _checksum(filled(), hasher) != _checksum(found(), hasher):
            raise VerificationError(
                f"Read back, the export was not the release, so {self} was not written. Export "
                ".parquet, which holds every value."
            )
        database.connection.commit()
        return Draft(draft, kinds, [field.name for field in first if pa.types.is_null(field.type)])

    def define(self, database: Dialect, draft: Draft, undo: ExitStack) -> None:
        """Make the table, or widen its decimals. `undo` gets what a rollback would leave."""
        if (standing := self._standing(database)) is None:
            table = _table(database, self._name, draft.kinds)
            table.append_constraint(sql.CheckConstraint("1 = 1", name=self._mark))
            database.create(table)
            if database.commits_definitions:
                undo.callback(_drop_if_empty, database, table)
            return
        ours, theirs = _columns(_reflected(database, [self.draft])), _columns(standing)
        self._require_alike([a or b for a, b in zip_longest(ours, theirs) if a != b])
        for name, kind in draft.kinds.items():
            old, new = theirs[name].type, ours[name].type
            if isinstance(old, sql.NUMERIC | sql.DECIMAL) and pa.types.is_decimal(kind):
                _make_room(database, theirs[name], kind)
            elif name not in draft.untyped and repr(old) != repr(new):
                self._require_alike([name])

    def refill(self, database: Dialect, draft: Draft) -> None:
        table = _table(database, self._name, draft.kinds)
        typed = [c for c in table.columns if c.name not in draft.untyped] or list(table.columns)
        rows = sql.select(*(draft.rows.columns[column.key] for column in typed))
        database.before_deleting(table)
        database.connection.execute(table.delete())
        database.connection.execute(table.insert().from_select(typed, rows))

    def _stored(self, column: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
        product = self.place.product
        column = as_written_floats(column) if pa.types.is_floating(kind) else column
        try:
            stored = written_out(column) if is_text(kind) else column.cast(kind)
        except pa.ArrowInvalid:
            raise self._cannot_hold(name, "times finer than a microsecond") from None
        if (pa.types.is_date(kind) or pa.types.is_timestamp(kind)) and not _has_usual_years(stored):
            raise self._cannot_hold(name, "a date outside the years 1 to 9999, counted in UTC")
        if (
            product == "postgresql"
            and is_text(kind)
            and pc.match_substring(stored, "\0").true_count
        ):
            raise self._cannot_hold(name, "a NUL character")
        if pa.types.is_floating(kind):
            if product != "postgresql" and pc.is_nan(stored).true_count:
                raise self._cannot_hold(name, "NaN")
            if product == "mysql" and pc.is_inf(stored).true_count:
                raise self._cannot_hold(name, "an infinity")
        return stored

    def _cannot_hold(self, name: str, what: str) -> InputError:
        return InputError(
            f"Column {name!r} has {what}, which an export to {self.place} cannot hold. Mend it or "
            "declare it in `missing`, or export .parquet."
        )

    def _check_target(self, names: list[str] | None) -> None:
        if self.place.file is not None and not self.place.file.exists():
            return
        with connected(self.place) as database, exporting(self.place):
            if (table := self._standing(database)) is not None and names is not None:
                self._require_alike(sorted((_columns(table).keys() ^ names) - set(CLASS_NOTES)))

    def _standing(self, database: Dialect) -> sql.Table | None:
        """None if it does not exist yet. Anyone else's table is refused."""
        try:
            table = _reflected(database, self._name)
        except sql.exc.NoSuchTableError:
            return None
        if self._mark not in (constraint.name for constraint in table.constraints):
            raise InputError(
                f"An export did not make {self}, so it will not replace its rows. Name another "
                "table, or drop that one first."
            )
        return table

    def _require_alike(self, differing: list[str]) -> None:
        if differing:
            raise InputError(
                f"The release and {self} differ in the column {quoted(differing)}. Name another "
                "table, or drop that one first."
            )

    @property
    def _name(self) -> list[str]:
        """SQLite has no schemas, so there a dot is part of the name."""
        return [self.table] if self.place.product == "sqlite" else name_parts(self.table)

    @property
    def _mark(self) -> str:
        """The name of a constraint that always holds. A copy of the table has the wrong one."""
        return f"kanon_export_{hashlib.sha256(self._name[-1].encode()).hexdigest()[:12]}"


@contextmanager
def connected(place: Database) -> Iterator[Dialect]:
    with exporting(place):
        database = DIALECTS[place.product](place)
    with closing(database.connection):
        yield database


def exporting(place: Database) -> AbstractContextManager[None]:
    return restated(partial(failure_to, "export to", place))


def _table(
    database: Dialect, name: list[str], kinds: dict[str, pa.DataType], **options: Any
) -> sql.Table:
    """Its columns have plain keys, since a key is also the name of a bound parameter."""
    columns = (
        sql.Column(column, database.sql_type(kinds[column]), key=f"c{j}", quote=True)
        for j, column in enumerate(kinds)
    )
    return sql.Table(name[-1], sql.MetaData(), *columns, schema=_schema(name), **options)


def _reflected(database: Dialect, name: list[str]) -> sql.Table:
    return sql.Table(
        name[-1], sql.MetaData(), schema=_schema(name), autoload_with=database.connection
    )


def _schema(name: list[str]) -> str | None:
    return name[-2] if len(name) > 1 else None


def _columns(table: sql.Table) -> dict[str, Any]:
    return {column.name: column for column in table.columns if column.name != HIDDEN_KEY}


def _make_room(database: Dialect, column: Any, kind: pa.DataType) -> None:
    """Widen a column of decimals that has too few digits on either side of the point."""
    if column.type.precision is None:  # it takes any
        return
    whole, fraction = column.type.precision - column.type.scale, column.type.scale
    is_open = kind.precision == 38  # its whole digits are only what the scale leaves
    if kind.scale > fraction or (kind.precision - kind.scale > whole and not is_open):
        database.widen(column, max(whole, kind.precision - kind.scale), max(fraction, kind.scale))


def _has_rows(database: Dialect, table: sql.Table) -> bool:
    return bool(database.connection.scalar(sql.select(sql.true()).select_from(table).limit(1)))


def _drop_if_empty(database: Dialect, table: sql.Table) -> None:
    with suppress(Exception):  # the failure that led here is the one to report
        database.connection.rollback()
        if not _has_rows(database, table):
            table.drop(database.connection)


def _has_usual_years(dates: pa.Array) -> bool:
    """Whether its years are 1 to 9999, which Python's own dates can hold."""
    days = dates.cast(pa.date32()).cast(pa.int32())
    first, last = pa.array([date.min, date.max]).cast(pa.int32())
    return not pc.or_(pc.less(days, first), pc.greater(days, last)).true_count


def _checksum(batches: Iterable[Columns], hasher: Hasher) -> Checksum:
    return hasher.checksum((list(map(_by_value, b.values())) for b in batches), in_order=False)


def _by_value(column: pa.Array) -> pa.Array:
    """With one NaN and one zero, since a database may not keep the others apart."""
    if not pa.types.is_floating(column.type):
        return column
    return pc.if_else(pc.is_nan(column), float("nan"), pc.add(column, 0.0))
