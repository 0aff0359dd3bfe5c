"""Export to a database: fill a temporary table, read it back, and swap the rows in one transaction.

The rows are deleted and inserted, so grants and views survive. TRUNCATE could show a reader of
PostgreSQL an empty table, and MySQL commits whenever a table is made or renamed.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import InputError, VerificationError, quoted
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import FROZEN_COLUMNS
from kanon_pipeline.release.exports.dialects import DIALECTS, Dialect
from kanon_pipeline.release.exports.flat_cells import is_flat, written_out
from kanon_pipeline.release.exports.rows import AllRows, with_blank_texts
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import is_text, plain_type, whole
from kanon_pipeline.rows.fingerprint import Hasher, mix
from kanon_pipeline.rows.source import Columns, Source
from kanon_pipeline.storage.databases.connecting import name_parts
from kanon_pipeline.storage.databases.failures import restated
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database, Place

_DRAFT = "kanon_export_draft"


@dataclass(frozen=True)
class TableExport:
    place: Database
    table: str
    blank: str = ""

    def __str__(self) -> str:
        return f"the table {self.table!r} of {self.place}"

    def check_place(self, *others: Place) -> None:
        if self.place.product not in DIALECTS:
            raise InputError(
                "An export can go to PostgreSQL, MySQL, MariaDB or SQLite, and not to "
                f"{self.place.product}. Export .parquet, and load that."
            )
        if self.place.file is not None:
            file = Location.of(self.place.file)
            if any(isinstance(other, Location) and file.overlaps(other) for other in others):
                raise InputError(
                    f"The export cannot go to {file}. Name a file outside the input and the "
                    "release."
                )
            file.require_a_place("export")
        if self.table == _DRAFT:
            raise InputError(f"An export keeps its draft in {_DRAFT}. Name another table.")
        self._check_target(None)

    def check_table(self, table: Source, terms: Terms, rows: int) -> list[str]:
        """Refuse what the database cannot hold, given a source or a release."""
        released = (*(terms.qi or []), *terms.shown_as(*terms.ranges), *terms.keep)
        names = [name for name in table.names if name in released]
        if nested := [name for name in names if not is_flat(table.type_of(name))]:
            raise InputError(
                f"An export to a database cannot hold {quoted(nested)}, which is nested or binary. "
                "Drop it, or export .parquet."
            )
        dialect, shown = DIALECTS[self.place.product], terms.shown_as(*names)
        folded = shown if dialect.tells_case_apart else [name.casefold() for name in shown]
        unfit = [name for name, own in zip(shown, folded, strict=True) if folded.count(own) > 1]
        unfit += [
            n for n in (*shown, *self._name) if not 0 < len(n.encode()) <= dialect.longest_name
        ]
        if unfit:
            raise InputError(
                f"{self.place} cannot hold the name {quoted(unfit)}, which is empty, too long, or "
                "like another but for its case. Rename it."
            )
        self._check_target(shown)
        return []

    def refuse_if_source(self, written: Written) -> None:
        """A table that an export did not make is never replaced."""

    @contextmanager
    def drafted(self, written: Written) -> Iterator[None]:
        """Write and check it now. The table gets its rows when the block ends well."""
        if self.place.file is not None:
            self.place.file.parent.mkdir(parents=True, exist_ok=True)
        with self._connected() as database:
            with self._restated():
                definitions, filled = self._fill_draft(database, written)
            yield
            with self._restated():
                self._swap(database, definitions, filled)

    def _fill_draft(self, database: Dialect, written: Written) -> tuple[str, str]:
        """Returns the columns' definitions, and the names of those that can have a value."""
        first = with_blank_texts(next(AllRows(written, self.blank)())).schema
        kinds = {field.name: database.stored_as(plain_type(field.type)) for field in first}
        untyped = [field.name for field in first if pa.types.is_null(field.type)]
        definitions = ", ".join(
            f"{database.quoted(n)} {database.sql_type(kind)}" for n, kind in kinds.items()
        )
        database.run(f"CREATE TEMPORARY TABLE {_DRAFT} ({definitions}) {database.table_options}")
        if self._is_ours(database):
            pairs = zip_longest(
                database.columns(_DRAFT),
                database.columns(database.quoted(*self._name)),
                fillvalue=("", None),
            )
            self._require_alike(
                [a[0] or b[0] for a, b in pairs if a != b and not (a[0] == b[0] in untyped)]
            )

        def filled() -> Iterator[Columns]:
            for rows in AllRows(written, self.blank)():
                stopping.check()
                table = with_blank_texts(rows)
                columns = {n: self._stored(whole(table[n]), kind, n) for n, kind in kinds.items()}
                database.fill(
                    _DRAFT, len(kinds), zip(*(c.to_pylist() for c in columns.values()), strict=True)
                )
                yield columns

        def found() -> Iterator[Columns]:
            for rows in database.read(_DRAFT):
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
        return definitions, ", ".join(
            map(database.quoted, [n for n in kinds if n not in untyped] or kinds)
        )

    def _swap(self, database: Dialect, definitions: str, filled: str) -> None:
        table, is_new = database.quoted(*self._name), not self._is_ours(database)
        marked = f"({definitions}, CONSTRAINT {self._mark} CHECK (1 = 1)) {database.table_options}"
        database.begin()
        if is_new:
            database.run(f"CREATE TABLE {table} {marked}")
        database.keep_writers_out(table)
        database.run(f"DELETE FROM {table}")
        database.run(f"INSERT INTO {table} ({filled}) SELECT {filled} FROM {_DRAFT}")
        database.run("COMMIT")

    def _stored(self, column: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
        product = self.place.product
        try:
            stored = written_out(column) if is_text(kind) else column.cast(kind)
        except pa.ArrowInvalid:
            raise self._cannot_hold(name, "times finer than a microsecond") from None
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
            f"Column {name!r} has {what}, which {self.place} cannot hold. Mend it or declare it in "
            "`missing`, or export .parquet."
        )

    def _check_target(self, names: list[str] | None) -> None:
        if self.place.file is not None and not self.place.file.exists():
            return
        with self._connected() as database, self._restated():
            if self._is_ours(database) and names is not None:
                found = {name for name, _ in database.columns(database.quoted(*self._name))}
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
    def _connected(self) -> Iterator[Dialect]:
        with self._restated():
            database = DIALECTS[self.place.product](self.place)
        with closing(database.connection):
            yield database

    def _restated(self) -> AbstractContextManager[None]:
        return restated(self.place, "export to")


def _checksum(batches: Iterable[Columns], hasher: Hasher) -> tuple[int, int]:
    """The rows, and a sum over them that does not depend on their order."""
    count = total = 0
    for columns in batches:
        rows = len(next(iter(columns.values())))
        cells = {name: _by_value(column) for name, column in columns.items()}
        count, total = count + rows, total + int(mix(hasher.rows(cells, list(cells), rows)).sum())
    return count, total % 2**64


def _by_value(column: pa.Array) -> pa.Array:
    """A database may keep one NaN, and one zero."""
    if not pa.types.is_floating(column.type):
        return column
    return pc.if_else(pc.is_nan(column), float("nan"), pc.add(column, 0.0))
