"""Open whatever the user points at."""

from kanon_pipeline.errors import InputError
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.delimited import SUFFIXES, DelimitedSource
from kanon_pipeline.sources.location import Location
from kanon_pipeline.sources.parquet import ParquetSource


def open_source(location: Location, policy: Policy) -> Source:
    kind = location.kind()
    if kind is None:
        raise InputError(f"{location} does not exist. Check the path.")
    if kind == "file" and (location.name.lower().endswith(SUFFIXES) or policy.delimiter):
        return DelimitedSource(location, policy.encoding, policy.delimiter, policy.skip_rows)
    return ParquetSource(location)
