"""Open whatever the user points at."""

from kanon_pipeline.errors import InputError
from kanon_pipeline.policy import Policy
from kanon_pipeline.tables.delimited import SUFFIXES, DelimitedSource
from kanon_pipeline.tables.parquet import ParquetSource
from kanon_pipeline.tables.place import Place
from kanon_pipeline.tables.source import Source


def open_source(place: Place, policy: Policy) -> Source:
    kind = place.kind()
    if kind is None:
        raise InputError(f"{place} does not exist. Check the path.")
    if kind == "file" and (place.name.lower().endswith(SUFFIXES) or policy.delimiter):
        return DelimitedSource(place, policy.encoding, policy.delimiter, policy.skip_rows)
    return ParquetSource(place)
