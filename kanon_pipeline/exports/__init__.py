"""A release as one file or one table, for a recipient who does not take a folder of Parquet."""

from typing import TYPE_CHECKING, Union

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.exports.rows import Form
from kanon_pipeline.exports.to_file import FileExport
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database, Place

if TYPE_CHECKING:  # SQLAlchemy is slow to import, so only an export to a database does
    from kanon_pipeline.exports.to_database import DatabaseExport

Export = Union[FileExport, "DatabaseExport"]


def export_to(place: Place, table: str | None, form: Form, names: list[str]) -> Export:
    """`names` are those of the release's tables."""
    takes_labels = isinstance(place, Location) and place.name.lower().endswith((".sav", ".dta"))
    if form.labels and not takes_labels:
        raise InputError("`labels` is for an export as .sav or .dta. Leave it out.")
    if isinstance(place, Database) and (table is not None or any(names)):
        from kanon_pipeline.exports.to_database import DatabaseExport

        return DatabaseExport.of(place, table or "", names, form)
    if isinstance(place, Location) and table is None:
        return FileExport(place, form, has_several=any(names))
    raise InputError(
        "An export goes to a file, or to a SQL database with `export_table` (--export-table). "
        f"{place} is neither."
    )
