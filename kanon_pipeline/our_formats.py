"""Our formats, as the registry has them. Unlike others, each is known by its content too."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from kanon_pipeline.exports import csv_files, package, parquet, statistics, workbook
from kanon_pipeline.exports.rows import Exporter
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.delimited.compressed import PACKED
from kanon_pipeline.sources.delimited.delimited_source import DelimitedSource
from kanon_pipeline.sources.formats import open_parquet, open_table
from kanon_pipeline.sources.statistics.statistics_source import PRODUCTS, read_statistics
from kanon_pipeline.sources.workbook.workbook_source import WORKBOOKS, read_workbook
from kanon_pipeline.storage.location import Location


@dataclass(frozen=True)
class OurFormat:
    exporters: dict[str, Exporter | None]  # by suffix
    kinds: tuple[str, ...]  # of content, as `sources/kinds.py` tells them
    open: Callable[[Location, str, Policy], Source]  # takes the kind too
    handles: frozenset[str] = frozenset()  # of the options `sheet` and `columns`

    @property
    def suffixes(self) -> list[str]:
        return list(self.exporters)

    def read(self, path: Path) -> pa.RecordBatchReader:
        source = open_table(Location.of(path), Policy(k=2))
        schema = pa.schema({name: plain_type(source.type_of(name)) for name in source.names})
        batches = (list(map(plain, b.columns.values())) for b in source.all_batches(source.names))
        return pa.RecordBatchReader.from_batches(
            schema, (pa.record_batch(b, schema) for b in batches)
        )


PARQUET = OurFormat({".parquet": parquet.PARQUET}, ("parquet",), open_parquet)
CSV = OurFormat(
    {
        ".csv": csv_files.delimited(","),
        ".tsv": csv_files.delimited("\t"),
        ".csv.gz": csv_files.delimited(",", "gzip"),
        ".zip": package.PACKAGE,
    }
    | dict.fromkeys([".tab", ".txt"]),
    ("text", *PACKED),
    DelimitedSource,
    frozenset({"columns"}),
)
WORKBOOK = OurFormat(
    {".xlsx": workbook.XLSX, ".xls": None, ".ods": None},
    tuple(WORKBOOKS),
    read_workbook,
    frozenset({"sheet", "columns"}),
)
STATISTICS = OurFormat(
    {f".{kind}": statistics.statistics(kind) for kind in ("sav", "dta")}
    | dict.fromkeys([".zsav", ".sas7bdat", ".xpt"]),
    tuple(PRODUCTS),
    read_statistics,
)
