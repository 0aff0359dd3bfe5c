"""Open whatever the user points at."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.registry import FORMATS
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.source import FORMAT_VERSION, Source
from kanon_pipeline.sources.by_plugin import PluginSource, on_broken_plugins, plugin_for
from kanon_pipeline.sources.databases.opening import read_database
from kanon_pipeline.sources.delimited.many_files import TextFolder
from kanon_pipeline.sources.folders.listing import list_data, refuse_part_of_a_table
from kanon_pipeline.sources.header import require_a_known_name
from kanon_pipeline.sources.kinds import HEAD, TEXT_SUFFIXES, kind_of
from kanon_pipeline.sources.lakes.delta import is_delta, read_delta
from kanon_pipeline.sources.lakes.iceberg import is_iceberg, read_iceberg
from kanon_pipeline.sources.parquet_source import ParquetSource
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.mirror import Mirror
from kanon_pipeline.storage.places import Database, Place, place_of

_OPTION = re.compile(r"[ (]--[a-z]")


def open_table(
    place: Place,
    policy: Policy,
    format_version: int = FORMAT_VERSION,
    version: int | None = None,
    schema_id: int | None = None,
) -> Source:
    """The table as it is stored, read as for a release of that format, version and schema."""
    if not isinstance(place, Database) and policy.reads_a_database:
        raise InputError(
            f"`source_table` and `source_query` are for a database, and {place} is none."
        )
    if isinstance(place, Location) and not is_read_once(place):
        source = _in_files(place, policy, format_version)
        if source.names_may_be_data and policy.columns is None:
            require_a_known_name(source.names, policy.named_columns, place)
        return source
    _refuse_misplaced(policy, frozenset(), place)
    if policy.engine == "spark":
        kind = "a database" if isinstance(place, Database) else "a Delta Lake or Iceberg table"
        raise InputError(
            f"The Spark engine reads only Parquet, and not {kind}. Use the local engine."
        )
    if isinstance(place, Database):
        return read_database(place, policy)
    if isinstance(place, Location) and is_delta(place):
        return read_delta(place, version)
    return read_iceberg(place, version, schema_id)


@contextmanager
def without_options(what: str) -> Iterator[None]:
    """A reader's advice may name an option, but those apply to the source alone."""
    try:
        yield
    except InputError as error:
        if not _OPTION.search(str(error)):
            raise
        cause = str(error).partition(". ")[0]
        raise InputError(
            f"{cause}. Save this {what} as Parquet, or as CSV in UTF-8 with its header "
            "on the first line and the same cells on every line."
        ) from None


def source_of(where: Any, policy: Policy) -> Place:
    return place_of(where, policy.reads_a_database)


def is_read_once(place: Place) -> bool:
    """Whether a run works on a snapshot of it, and not on its files."""
    if not isinstance(place, Location):
        return True
    return is_delta(place) if place.kind() == "directory" else is_iceberg(place)


def _in_files(location: Location, policy: Policy, format_version: int) -> Source:
    if (found := location.kind()) is None:
        raise InputError(f"{location} does not exist. Check the path.")
    if policy.engine == "local" and type(location) is Location:
        location = Mirror().of(location)
    if found == "directory":
        listing = list_data(location)
        _refuse_misplaced(
            policy, _format_of("text" if listing.is_text else "parquet").handles, location
        )
        if listing.is_text:
            return TextFolder(location, listing, policy)
        return open_parquet(location, "parquet", policy, format_version)
    is_ours = location.name.lower().endswith(our_suffixes())
    if not is_ours and (plugin := plugin_for(location.name)) is not None:
        _refuse_misplaced(policy, frozenset(), location)
        return PluginSource(location, plugin)
    try:
        if (kind := kind_of(location)) == "text" and not policy.delimiter:
            kind = _by_name(location)
    except InputError as error:
        raise InputError(f"{error}{'' if is_ours else on_broken_plugins()}") from None
    _refuse_misplaced(policy, (format := _format_of(kind)).handles, location)
    if kind == "parquet":  # which was once read in another way
        return open_parquet(location, kind, policy, format_version)
    return format.open(location, kind, policy)


def open_parquet(
    location: Location, kind: str, policy: Policy, format_version: int = FORMAT_VERSION
) -> Source:
    source = ParquetSource(location, int96_in_nanoseconds=format_version == 1)
    refuse_part_of_a_table(location, source.folders)
    return source


def our_formats() -> list[Any]:
    """See `our_formats.py`."""
    return [entry.load() for entry in FORMATS.ours()]


def our_suffixes() -> tuple[str, ...]:
    return tuple(suffix for format in our_formats() for suffix in format.suffixes)


def _format_of(kind: str) -> Any:
    return next(format for format in our_formats() if kind in format.kinds)


def _by_name(file: Location) -> str:
    """For a file that has the mark of no format."""
    if file.name.lower().endswith(TEXT_SUFFIXES):
        return "text"
    if b"\0" in file.head(HEAD) or not file.size:
        raise InputError(
            f"{file} is empty, or in no format that kanon reads. Save it as Parquet or CSV."
        )
    raise InputError(
        f"{file} is plain text. If it is a table, name it .csv or .tsv, or give --delimiter."
    )


def _refuse_misplaced(policy: Policy, handles: frozenset[str], location: Place) -> None:
    if policy.sheet is not None and "sheet" not in handles:
        raise InputError(f"`sheet` is for a workbook, and {location} is none. Leave it out.")
    if policy.columns is not None and "columns" not in handles:
        raise InputError(
            f"`columns` is for CSV and sheets, and {location} has its own names. Leave it out."
        )
