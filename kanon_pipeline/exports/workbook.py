"""An Excel workbook with a sheet for each table. Text stays text, and is never a formula."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from itertools import zip_longest
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from kanon_pipeline.exports.cells import exact, same
from kanon_pipeline.exports.rows import AllRows, Exporter
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.storage.location import Location

_MARK = "kanon-pipeline export"


def is_marked(file: Location) -> bool:
    """Whether an export wrote it."""
    with suppress(KeyError, BadZipFile), file.open() as stream, ZipFile(stream) as archive:
        return _MARK.encode() in archive.read("docProps/core.xml")
    return False


def _lines(all_rows: AllRows) -> Iterator[Sequence[Any]]:
    for number, rows in enumerate(all_rows()):
        if number == 0:
            yield [name or None for name in rows.table.column_names]
        columns = {name: exact(whole(rows.table[name])) for name in rows.table.column_names}
        for name, blank in rows.blank.items():
            marked = zip(blank.to_pylist(), columns[name], strict=True)
            columns[name] = [rows.blank_text if is_blank else cell for is_blank, cell in marked]
        yield from zip(*columns.values(), strict=True)


class _NeverClosed(io.BytesIO):
    """After a failure the library leaves its archive open, and that writes as it is collected."""

    def close(self) -> None:
        pass


def _write(path: Path, tables: dict[str, AllRows]) -> None:
    from xlsxwriter.exceptions import FileCreateError

    try:
        _fill(archive := _NeverClosed(), path.parent, tables)
    except FileCreateError as error:
        raise error.args[0] from None
    path.write_bytes(archive.getbuffer())


def _fill(archive: io.BytesIO, folder: Path, tables: dict[str, AllRows]) -> None:
    import xlsxwriter

    settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
    with xlsxwriter.Workbook(archive, settings) as book:
        book.set_properties({"category": _MARK})
        forms = {str: "@", date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm:ss"}
        styles = {kind: book.add_format({"num_format": form}) for kind, form in forms.items()}
        for name, all_rows in tables.items():
            _fill_sheet(book.add_worksheet(name or "release"), styles, all_rows)


def _fill_sheet(sheet: Any, styles: dict[type, Any], all_rows: AllRows) -> None:
    writers = {str: sheet.write_string, float: sheet.write_number, bool: sheet.write_boolean}
    for row, cells in enumerate(_lines(all_rows)):
        for column, cell in enumerate(cells):
            if isinstance(cell, str) and cell.startswith("<r>") and cell.endswith("</r>"):
                # The library would take this for its own markup, and write it unescaped.
                sheet.write_rich_string(row, column, cell[:1], cell[1:2], cell[2:], styles[str])
            elif cell is not None:
                write = writers.get(type(cell), sheet.write_datetime)
                write(row, column, cell, styles.get(type(cell)))


def _holds(path: Path, tables: dict[str, AllRows]) -> bool:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        for number, all_rows in enumerate(tables.values()):
            found = book.get_sheet_by_index(number).to_python(skip_empty_area=False)
            lines = zip_longest(_lines(all_rows), found, fillvalue=())
            unequal = (line for line in lines if _as_read(line[0]) != line[1])
            if not all(same(*cells) for line in unequal for cells in zip_longest(*line)):
                return False
    return True


def _as_read(line: Sequence[Any]) -> list[Any]:
    return ["" if cell is None else cell for cell in line]


XLSX = Exporter(
    _write,
    _holds,
    takes_several=True,
    library=("xlsxwriter", "excel"),
    limits={
        "rows": 2**20 - 1,
        "columns": 2**14,
        "cells": 50_000_000,
        "bytes in a cell": 32_767,
        "letters in a name": 31,
    },
)
