"""Open whatever the user points at."""

from kanon_pipeline.errors import InputError
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.rows.engine import Engine, LocalEngine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.secret import Secret
from kanon_pipeline.sources.delimited import SUFFIXES, DelimitedSource
from kanon_pipeline.sources.listing import refuse_part_of_a_table
from kanon_pipeline.sources.location import Location
from kanon_pipeline.sources.missing import with_missing
from kanon_pipeline.sources.parquet import ParquetSource
from kanon_pipeline.sources.recode import recoded


def open_source(
    location: Location, policy: Policy, secret: Secret | None = None, engine: Engine | None = None
) -> Source:
    return as_declared(open_file(location, policy), policy, secret, engine)


def as_declared(
    source: Source, terms: Terms, secret: Secret | None = None, engine: Engine | None = None
) -> Source:
    """The table as the policy says to read it. Without a `secret`, a fresh one is used."""
    source = with_missing(source, {name: terms.markers(name) for name in source.names})
    return recoded(source, terms, secret or Secret.fresh(), engine or LocalEngine())


def open_file(location: Location, policy: Policy) -> Source:
    """The table as it is stored."""
    kind = location.kind()
    if kind is None:
        raise InputError(f"{location} does not exist. Check the path.")
    if kind == "file" and (location.name.lower().endswith(SUFFIXES) or policy.delimiter):
        return DelimitedSource(
            location, policy.encoding, policy.delimiter, policy.skip_rows, policy.columns
        )
    if policy.columns is not None:
        raise InputError(f"`columns` is for CSV, and {location} is read as Parquet. Leave it out.")
    source = ParquetSource(location)
    refuse_part_of_a_table(location, source.folders)
    return source
