"""A release as one file or one table, for a recipient who does not take a folder of Parquet."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Union

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.exports.rows import Form, Outgoing
from kanon_pipeline.exports.to_file import FileExport
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.linked import in_table, said_of
from kanon_pipeline.rows.source import Source
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database, Place

if TYPE_CHECKING:  # SQLAlchemy is slow to import, so only an export to a database does
    from kanon_pipeline.exports.to_database import DatabaseExport

Export = Union[FileExport, "DatabaseExport"]
Tables = Mapping[str, tuple[Source, Terms, int]]  # by name: each with its terms and its rows


def export_to(place: Place, table: str | None, form: Form, of_all: Terms) -> Export:
    """For linked tables, `table` goes before each name: `shared.` or `release_`."""
    takes_labels = isinstance(place, Location) and place.name.lower().endswith((".sav", ".dta"))
    if form.labels and not takes_labels:
        raise InputError("`labels` is for an export as .sav or .dta. Leave it out.")
    if isinstance(place, Database) and (table is not None or of_all.tables):
        from kanon_pipeline.exports.to_database import DatabaseExport

        start = table or ""
        if start and of_all.tables and not start.endswith((".", "_")):
            start += "_"
        return DatabaseExport.of(place, start, list(of_all.layout), form)
    if isinstance(place, Location) and table is None:
        export = FileExport(place, form, of_all)
        if of_all.tables and not export.format.takes_several:
            raise InputError(
                f"An export as {export.suffix} holds one table. Export linked tables as .zip or "
                ".xlsx, or to a database. `kanon export` also takes one table's folder."
            )
        return export
    raise InputError(
        "An export goes to a file, or to a SQL database with `export_table` (--export-table). "
        f"{place} is neither."
    )


def check_tables(export: Export, of_all: Terms, tables: Tables) -> list[str]:
    """Refuse what it cannot hold, given the input or the release. Returns warnings."""
    warnings = []
    chosen = export.form.chosen(of_all, {name: terms for name, (_, terms, _) in tables.items()})
    for name, columns in chosen.items():
        with in_table(name):
            found = export.check_table(Outgoing(name, *tables[name], columns))
        warnings += [said_of(name, warning) for warning in found]
    return warnings
