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
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import InputError, VerificationError, quoted
from kanon_pipeline.core.failures import restated
from kanon_pipeline.exports.cells import is_flat, written_out
from kanon_pipeline.exports.dialects import DIALECTS, Dialect, Digits
from kanon_pipeline.exports.rows import AllRows, Form, with_blank_texts
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import FROZEN_COLUMNS
from kanon_pipeline.rows.arrays import as_written_floats, is_text, plain_type, whole
from kanon_pipeline.rows.fingerprint import Checksum, Hasher
from kanon_pipeline.rows.source import Columns, Source
from kanon_pipeline.storage.databases.connecting import name_parts
from kanon_pipeline.storage.databases.driver_errors import failure_to
from kanon_pipeline.storage.places import Database

DRAFT = "kanon_export_draft"


class Draft(NamedTuple):
    """In SQL."""

    definitions: str
    filled: str  # the columns that can have a value
    wider: dict[str, Digits]  # the table's decimals that are too narrow, and what they need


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

    def check_table(self, title: str, table: Source, terms: Terms) -> list[str]:
        """Refuse what the database cannot hold, given a source or a release."""
        names, shown = self.form.columns(title, table, terms)
        if nested := [name for name in names if not is_flat(table.type_of(name))]:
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
        is_whole = not (title and self.form.export_columns)  # or keys are added to those named
        self._check_target(shown if is_whole else None)
        return []

    def has_rows(self) -> bool:
        if self.place.file is not None and not self.place.file.exists():
            return False
        with connected(self.place) as database, exporting(self.place):
            query = f"SELECT 1 FROM {database.quoted(*self._name)} LIMIT 1"
            return self._is_ours(database) and bool(database.run(query))

    def fill_draft(self, database: Dialect, all_rows: AllRows) -> Draft:
        first = with_blank_texts(next(all_rows())).schema
        kinds = {field.name: database.stored_as(plain_type(field.type)) for field in first}
        untyped = [field.name for field in first if pa.types.is_null(field.type)]
        definitions = ", ".join(
            f"{database.quoted(n)} {database.sql_type(kind)}" for n, kind in kinds.items()
        )
        database.create(self.draft, definitions, is_temporary=True)
        wider = self._compare(database, kinds, untyped) if self._is_ours(database) else {}

        def filled() -> Iterator[Columns]:
            for rows in all_rows():
                stopping.check()
                table = with_blank_texts(rows)
                columns = {n: self._stored(whole(table[n]), kind, n) for n, kind in kinds.items()}
                database.fill(
                    self.draft,
                    len(kinds),
                    zip(*(c.to_pylist() for c in columns.values()), strict=True),
                )
                yield columns

        def found() -> Iterator[Columns]:
            for rows in database.read(self.draft):
                yield dict(
                    zip(kinds, map(pa.array, zip(*rows, strict=True), kinds.values()), strict=True)
                )

        hasher = Hasher.fresh()
        database.begin()
        if _checksum(filled(), hasher) != _checksum(found(), hasher):
            raise VerificationError(
                f"Read back, the export was not the release, so {self} was not written. Export "
                ".parquet, which holds every value."
            )
        database.run("COMMIT")
        typed = [name for name in kinds if name not in untyped] or kinds
        return Draft(definitions, ", ".join(map(database.quoted, typed)), wider)

    def _compare(
        self, database: Dialect, kinds: dict[str, pa.DataType], untyped: list[str]
    ) -> dict[str, Digits]:
        """Refuse a table with other columns than the draft. Gives the decimals that must grow."""
        ours, theirs = database.columns(self.draft), database.columns(database.quoted(*self._name))
        self._require_alike([a or b for a, b in zip_longest(ours, theirs) if a != b])
        decimals = [
            n for n in ours if isinstance(ours[n], Digits) and isinstance(theirs[n], Digits)
        ]
        self._require_alike(
            [n for n in ours if ours[n] != theirs[n] and n not in decimals + untyped]
        )
        wider = {}
        for name in decimals:
            needed = Digits(kinds[name].precision - kinds[name].scale, kinds[name].scale)
            is_open = kinds[name].precision == 38  # its whole digits are only what the scale leaves
            both = Digits(*map(max, needed, theirs[name]))
            if both.fraction > theirs[name].fraction or (both != theirs[name] and not is_open):
                wider[name] = both
        return wider

    def define(self, database: Dialect, draft: Draft, undo: ExitStack) -> None:
        """Make or widen the table. `undo` gets what a rollback would not take back."""
        table = database.quoted(*self._name)
        if not self._is_ours(database):
            database.create(table, f"{draft.definitions}, CONSTRAINT {self._mark} CHECK (1 = 1)")
            if database.commits_definitions:
                undo.callback(_drop_if_empty, database, table)
        for name, digits in draft.wider.items():
            database.widen(table, name, digits)

    def refill(self, database: Dialect, draft: Draft) -> None:
        table, columns = database.quoted(*self._name), draft.filled
        database.before_deleting(table)
        database.run(f"DELETE FROM {table}")
        database.run(f"INSERT INTO {table} ({columns}) SELECT {columns} FROM {self.draft}")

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
            if self._is_ours(database) and names is not None:
                found = set(database.columns(database.quoted(*self._name)))
                self._require_alike(sorted(found.symmetric_difference(names) - set(FROZEN_COLUMNS)))

    def _is_ours(self, database: Dialect) -> bool:
        """False if it does not exist yet. Anyone else's table is refused."""
        if (constraints := database.constraints(self._name)) is None:
            return False
        if self._mark not in constraints:
            raise InputError(
                f"An export did not make {self}, so it will not replace its rows. Name another "
                "table, or drop that one first."
            )
        return True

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


def _drop_if_empty(database: Dialect, table: str) -> None:
    with suppress(Exception):  # the failure that led here is the one to report
        database.run("ROLLBACK")
        if not database.run(f"SELECT 1 FROM {table} LIMIT 1"):
            database.run(f"DROP TABLE {table}")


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
