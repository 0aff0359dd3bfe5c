"""Export to a database. All of a release's tables get their rows in one transaction.

All but the commit is done before a release is published, so whatever the database refuses stops it.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.exports.dialects import DIALECTS
from kanon_pipeline.exports.rows import Form, Outgoing
from kanon_pipeline.exports.to_table import DRAFT, TableExport, connected, exporting
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.linked import only
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.storage.databases.connecting import name_parts, quoted_name
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database, Place


@dataclass(frozen=True)
class DatabaseExport:
    place: Database
    form: Form
    tables: dict[str, TableExport]  # by the release's name for each

    @classmethod
    def of(cls, place: Database, start: str, names: list[str], form: Form) -> "DatabaseExport":
        """Each table's name goes after `start`."""
        each = (
            TableExport(place, _joined(place, start, n), form, f"{DRAFT}_{i}")
            for i, n in enumerate(names)
        )
        return cls(place, form, dict(zip(names, each, strict=True)))

    def __str__(self) -> str:
        if len(self.tables) > 1:
            return f"{len(self.tables)} tables of {self.place}"
        return str(only(self.tables))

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
        for table in self.tables.values():
            table.check_place()

    def check_table(self, table: Outgoing) -> list[str]:
        self.tables[table.name].check_table(table)
        return []

    def require_ours(self, *releases: Mapping[str, Terms], may_be_source: bool) -> None:
        """`check_place` has refused any table that an export did not make."""

    def has_rows(self, title: str, terms: Terms) -> bool:
        return self.tables[title].has_rows()

    def folder_for_drafts(self) -> None:
        return None

    @contextmanager
    def drafted(self, release: WrittenTables) -> Iterator[None]:
        """Write and check it now. The tables get their rows when the block ends well."""
        if self.place.file is not None:
            self.place.file.parent.mkdir(parents=True, exist_ok=True)
        rows = self.form.rows(release)
        with connected(self.place) as database, ExitStack() as undo:
            with exporting(self.place):
                drafts = [
                    (table, table.fill_draft(database, rows[name]))
                    for name, table in sorted(self.tables.items())  # the order of their locks
                    if name in rows
                ]
                database.begin(writes=True)
                for table, draft in drafts:
                    table.define(database, draft, undo)
                for table, draft in drafts:
                    table.refill(database, draft)
            yield
            with exporting(self.place):
                database.connection.commit()
                undo.pop_all()
                database.after_committing()


def _joined(place: Database, start: str, name: str) -> str:
    """A dot in a linked table's own name does not make a schema of what is before it."""
    if "." not in name or place.product == "sqlite":
        return start + name
    *schema, prefix = name_parts(f"{start}_")
    return quoted_name(*schema, prefix[:-1] + name)
