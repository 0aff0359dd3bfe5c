"""The recipient's package: all that a stranger may have of a release, as one zip archive.

Nothing in it comes from `metrics.json` but which option made each column, the release's number in
its series, whether rows are withheld, and for a large table which way of treating blanks did best.
The same release always gives the same bytes.
"""

import codecs
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.exports import csv_files, parquet
from kanon_pipeline.exports.cells import written_out
from kanon_pipeline.exports.description import DescribedTable, Description, as_header
from kanon_pipeline.exports.rows import AllRows, Exporter, Rows, with_names_as_text
from kanon_pipeline.policy.roles import FILLED, SUPPRESSED, VECTOR_ID
from kanon_pipeline.release.annex import as_table
from kanon_pipeline.release.folder import Written, write_parquet
from kanon_pipeline.rows.arrays import plain_type, whole
from kanon_pipeline.storage.location import Location

README, DESCRIPTOR = "README.md", "datapackage.json"


def check_names(names: list[str]) -> None:
    headers = [as_header(name) for name in [*names, SUPPRESSED]]
    if unfit := [
        n
        for n, header in zip(names, headers, strict=False)
        if not header or headers.count(header) > 1
    ]:
        raise InputError(
            f"A package cannot hold the column {quoted(unfit)}, whose name is empty, is its own, "
            "or is like another but for spaces. Rename it."
        )


def is_package(file: Location) -> bool:
    with suppress(zipfile.BadZipFile), file.open() as stream:
        return zipfile.ZipFile(stream).namelist()[:2] == [README, DESCRIPTOR]
    return False


def has_rows(file: Location, table: str) -> bool:
    with suppress(KeyError), file.open() as stream:
        return (
            pq.read_metadata(zipfile.ZipFile(stream).open(f"{table or 'data'}.parquet")).num_rows
            > 0
        )
    return False


def _contents(table: DescribedTable) -> Iterator[tuple[str, Callable[[bool], Iterator[Rows]]]]:
    """The stem of each pair of files, and its rows. Those are given whether they are for text."""
    yield table.name, partial(_rows, partial(_marked, table.written), SUPPRESSED)
    if table.filled is not None:
        yield table.filled_name, partial(_rows, table.filled.batches, FILLED)


def _marked(written: Written) -> Iterator[pa.Table]:
    """With the names of each row's blanks last."""
    blanks = whole(written.annex.vectors[SUPPRESSED]).cast(pa.list_(pa.string()))
    for table in written.batches():
        marked = table.append_column(SUPPRESSED, blanks.take(whole(table[VECTOR_ID])))
        yield marked.drop_columns(VECTOR_ID)


def _rows(batches: Callable[[], Iterator[pa.Table]], names: str, as_text: bool) -> Iterator[Rows]:
    for table in batches():
        shown = with_names_as_text(table, names) if as_text else table
        for j, field in enumerate(shown.schema if as_text else ()):
            if pa.types.is_timestamp(plain_type(field.type)):
                shown = shown.set_column(j, field.name, _in_iso(whole(shown[j])))
        yield Rows(shown, {}, "")


def _in_iso(times: pa.Array) -> pa.Array:
    """As a Data Package wants them: with a T, and in UTC if they have a zone."""
    in_utc = times.cast(pa.timestamp(times.type.unit, times.type.tz and "UTC"))
    return pc.replace_substring_regex(written_out(in_utc), r" (.{8})(?:\.0+(Z?)$)?", r"T\1\2")


def _write(path: Path, tables: dict[str, AllRows]) -> None:
    description = Description.of(tables)
    with (
        tempfile.TemporaryDirectory(dir=path.parent) as name,
        zipfile.ZipFile(path, "w") as archive,
    ):
        folder, files = Path(name), [README, DESCRIPTOR]
        for table in description.tables:
            for stem, rows in _contents(table):
                csv, exact = folder / f"{stem}.csv", folder / f"{stem}.parquet"
                csv_files.write(",", None, csv, partial(rows, True), codecs.BOM_UTF8)
                parquet.write(exact, partial(rows, False))
                files += [csv.name, exact.name]
            if (totals := table.written.totals) is not None:
                files.append(table.totals_file)
                write_parquet(Location.of(folder / table.totals_file), [as_table(totals)])
        (folder / README).write_bytes(description.readme().encode())
        (folder / DESCRIPTOR).write_bytes(description.descriptor(folder).encode())
        for name in files:
            entry = zipfile.ZipInfo(name)  # dated 1980, whenever it is written
            entry.compress_type = zipfile.ZIP_DEFLATED
            entry.external_attr = 0o100644 << 16
            entry.create_system = 3
            entry.file_size = (folder / name).stat().st_size
            with (folder / name).open("rb") as file, archive.open(entry, "w") as packed:
                shutil.copyfileobj(file, packed)


def _holds(path: Path, tables: dict[str, AllRows]) -> bool:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
        return all(
            parquet.holds(Path(folder, f"{stem}.parquet"), partial(rows, False))
            and csv_files.holds(",", None, Path(folder, f"{stem}.csv"), partial(rows, True))
            for table in Description.of(tables).tables
            for stem, rows in _contents(table)
        )


PACKAGE = Exporter(_write, _holds, takes_several=True)
