"""An Excel workbook with a sheet for each table. Text stays text, and is never a formula.

XlsxWriter makes the workbook, with empty sheets. Its call for each cell would take eight times as
long as a release. So here each different value is spelt once, and Arrow joins those into rows.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core import stopping
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.exports.cells import exact, same
from kanon_pipeline.exports.rows import AllRows, Exporter
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.fingerprint import Hasher, distinct
from kanon_pipeline.rows.groups import take
from kanon_pipeline.storage.location import Location

_MARK = "kanon-pipeline export"
_TEXT, _DAY, _MOMENT = 1, 2, 3  # the styles, as XlsxWriter numbers them in order of first use
_FORMATS = "@", "yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss"
_DAY_ZERO = datetime(1899, 12, 30)
# What XML cannot hold is written as _x0007_. So is an underscore that could be taken for that.
_UNWRITABLE = re.compile(r"[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9a-fA-F]{4})")


class _Column(NamedTuple):
    values: list[Any]  # the different ones
    code: Array  # by row: the place of its value


def is_marked(file: Location) -> bool:
    """Whether an export wrote it."""
    with suppress(KeyError, BadZipFile), file.open() as stream, ZipFile(stream) as archive:
        return _MARK.encode() in archive.read("docProps/core.xml")
    return False


def _batches(all_rows: AllRows) -> Iterator[list[_Column]]:
    """The header, and then the rows."""
    hasher = Hasher.fresh()
    for number, rows in enumerate(all_rows()):
        names, columns = rows.table.column_names, []
        if number == 0:
            yield [_Column([name or None], np.zeros(1, np.int64)) for name in names]
        for name in names:
            code, first = distinct(hasher.cells(cells := whole(rows.table[name]), name))
            if name in rows.blank:
                code = np.where(rows.blank[name], len(first), code)
            columns.append(_Column([*exact(take(cells, first)), rows.blank_text], code))
        yield columns


def _write(path: Path, tables: dict[str, AllRows]) -> None:
    import xlsxwriter

    with xlsxwriter.Workbook(empty := io.BytesIO(), {"in_memory": True}) as book:
        book.set_properties({"category": _MARK})
        first, *_ = [book.add_worksheet(name or "release") for name in tables]
        for column, form in enumerate(_FORMATS):
            first.write_blank(0, column, None, book.add_format({"num_format": form}))
    sheets = {f"xl/worksheets/sheet{n}.xml": rows for n, rows in enumerate(tables.values(), 1)}
    with ZipFile(empty) as parts, ZipFile(path, "w", ZIP_DEFLATED, compresslevel=3) as archive:
        for name in parts.namelist():
            with (part := path.with_suffix(".xml")).open("wb") as file:  # beside a private draft
                content = parts.read(name)
                file.writelines(_filled(content, sheets[name]) if name in sheets else [content])
            archive.write(part, name)


def _filled(sheet: bytes, all_rows: AllRows) -> Iterator[bytes]:
    from xlsxwriter.utility import xl_col_to_name

    sheet = re.sub(rb"<dimension [^>]*>", b"", sheet)
    before, after = re.split(rb"<sheetData/>|<sheetData>.*</sheetData>", sheet)
    yield before + b"<sheetData>"
    first = 1
    for columns in _batches(all_rows):
        stopping.check()
        row = pa.array(first + np.arange(len(columns[0].code))).cast(pa.large_string())
        cells = [
            _joined(f'<c r="{xl_col_to_name(j)}', row, '"', _spelt(column)).fill_null("")
            for j, column in enumerate(columns)
        ]
        yield "".join(_joined('<row r="', row, '">', *cells, "</row>").to_pylist()).encode()
        first += len(row)
    yield b"</sheetData>" + after


def _joined(*pieces: str | pa.Array) -> pa.Array:
    texts = (pa.scalar(p, pa.large_string()) if isinstance(p, str) else p for p in (*pieces, ""))
    return pc.binary_join_element_wise(*texts)


def _spelt(column: _Column) -> pa.Array:
    """By row: its cell's XML, from after the cell's address."""
    return pa.array(map(_as_xml, column.values), pa.large_string()).take(column.code)


def _as_xml(value: Any) -> str | None:
    if isinstance(value, str):
        text = escape(_UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
        return f' s="{_TEXT}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
    if isinstance(value, date):
        days = (datetime.fromisoformat(value.isoformat()) - _DAY_ZERO) / timedelta(days=1)
        return f' s="{_MOMENT if isinstance(value, datetime) else _DAY}"><v>{days}</v></c>'
    if isinstance(value, bool):
        return f' t="b"><v>{value:d}</v></c>'
    return None if value is None else f"><v>{str(value).removesuffix('.0')}</v></c>"


def _holds(path: Path, tables: dict[str, AllRows]) -> bool:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        for number, all_rows in enumerate(tables.values()):
            found = book.get_sheet_by_index(number).to_python(skip_empty_area=False)
            lines = zip_longest(_as_read(all_rows), found, fillvalue=())
            unequal = (line for line in lines if line[0] != line[1])
            if not all(
                same(None if ours == "" else ours, theirs)
                for line in unequal
                for ours, theirs in zip_longest(*line)
            ):
                return False
    return True


def _as_read(all_rows: AllRows) -> Iterator[list[Any]]:
    """Each row as the reader should give it, with an empty text for an empty cell."""
    for columns in _batches(all_rows):
        values = (["" if value is None else value for value in c.values] for c in columns)
        cells = [np.array(its, object)[c.code] for its, c in zip(values, columns, strict=True)]
        yield from np.column_stack(cells).tolist()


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
