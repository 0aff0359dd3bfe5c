"""A sheet of an Excel or OpenDocument workbook."""

import warnings
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import ParseError

import pyarrow as pa

from kanon_pipeline.core.errors import InputError, KanonError, counted, needing, quoted, suggestion
from kanon_pipeline.policy import Policy
from kanon_pipeline.sources import kinds
from kanon_pipeline.sources.header import PANDAS_INDEX, Record, read_header
from kanon_pipeline.sources.memory import LoadedSource
from kanon_pipeline.sources.typed_cells import MAX_CELLS, as_text, typed
from kanon_pipeline.sources.workbook.scan import Scanned, TooLarge, as_shown, scan_ods, scan_xlsx
from kanon_pipeline.storage.location import Location

WORKBOOKS = ("xlsx", "xls", "ods")
MAX_BYTES = 2**29  # of its XML
# Loaded, a real sheet takes up to about fifty times its file. Far more is taken for a bomb.
_ALWAYS_LOADED, _MOST_RATIO = 2**25, 250
_SAMPLE = 200


@dataclass(frozen=True)
class Sheet:
    name: str
    scanned: Scanned | None  # only .xlsx is
    merged: list[tuple[tuple[int, int], tuple[int, int]]]  # two corners, each a row and a column
    rows: list[tuple[int, list[Any]]]  # those that are filled, each with its line
    columns: list[int]  # those that are filled

    def records(self, most: int | None = None) -> list[Record]:
        return [
            (n, [as_text(cells[j]) or "" for j in self.columns]) for n, cells in self.rows[:most]
        ]


def read_workbook(file: Location, kind: str, policy: Policy) -> LoadedSource:
    stamp, sheet = repr(file.files()), read_sheet(file, kind, policy.sheet, policy.skip_rows)
    where = f"{file}, sheet {sheet.name!r}"
    if sheet.rows and policy.columns is None:
        _refuse_merged_header(sheet, where)
    names, header_rows = read_header(sheet.records(_SAMPLE), policy, where)
    if sheet.rows and len(names) != len(sheet.columns):
        raise InputError(
            f"{where} has {counted(len(sheet.columns), 'filled column')}, and {len(names)} have a "
            "name. Name each one in the header or in `columns`, or remove the notes beside the "
            "table."
        )
    body = sheet.rows[header_rows:]
    columns = [typed([cells[j] for _, cells in body]) for j in sheet.columns]
    table = pa.table(columns or [pa.nulls(0, pa.string())] * len(names), names)
    source = LoadedSource(table, file, stamp, _remarks(table, sheet, body[0][0] if body else None))
    source.names_may_be_data = True
    return source


def read_sheet(file: Location, kind: str, name: str | None = None, skip_rows: int = 0) -> Sheet:
    """A cell that looks empty is None."""
    calamine = needing("python_calamine", "excel", "Reading a workbook")
    damage = (zipfile.BadZipFile, zlib.error, ParseError, LookupError, ValueError)
    try:
        with warnings.catch_warnings(action="ignore"):  # one of openpyxl's quotes a cell
            sheet, scanned = _open_sheet(calamine, file, kind, name)
    except KanonError:
        raise
    except TooLarge:
        limit = (
            f"{MAX_CELLS:,} cells, or {_most_loaded(file) >> 20:,} MiB for a workbook of its size"
        )
        raise kinds.too_large(file, limit) from None
    except calamine.PasswordError:
        raise InputError(f"{file} is locked with a password. Save it without one.") from None
    except (calamine.CalamineError, *damage):
        raise kinds.damaged(file, "an Office or OpenDocument file") from None
    grid = sheet.to_python(skip_empty_area=False)
    for (row, column), form in scanned.padded.items() if scanned else ():
        with suppress(IndexError):  # a formula without a result, beyond all that is filled
            grid[row][column] = as_shown(grid[row][column], form)
    rows, filled = [], set[int]()
    for line, cells in enumerate(grid[skip_rows:], skip_rows + 1):
        cells[:] = [None if type(cell) is str and not cell.strip() else cell for cell in cells]
        if cells.count(None) < len(cells):
            rows.append((line, cells))
            filled.update(j for j, cell in enumerate(cells) if cell is not None)
    return Sheet(sheet.name, scanned, sheet.merged_cell_ranges or [], rows, sorted(filled))


def sheets_of(file: Location) -> list[str]:
    """The visible ones."""
    calamine = needing("python_calamine", "excel", "Reading a workbook")
    with file.open() as stream:
        if zipfile.is_zipfile(stream) and "content.xml" in zipfile.ZipFile(stream).namelist():
            return scan_ods(zipfile.ZipFile(stream), _most_loaded(file))  # not loaded whole
        stream.seek(0)
        try:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError:
            raise kinds.damaged(file, "an Office or OpenDocument file") from None
        return _candidates(calamine, book, None, file)[0]


def _most_loaded(file: Location) -> int:
    return max(_ALWAYS_LOADED, _MOST_RATIO * file.size)


def _open_sheet(
    calamine: Any, file: Location, kind: str, name: str | None
) -> tuple[Any, Scanned | None]:
    with file.open() as stream:
        archive = None if kind == "xls" else zipfile.ZipFile(stream)
        size = sum(member.file_size for member in archive.infolist()) if archive else file.size
        if size > MAX_BYTES:
            raise kinds.too_large(file, f"{MAX_BYTES >> 20} MiB for a workbook")
        if archive and kind == "ods":
            scan_ods(archive, _most_loaded(file))
        stream.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(stream)
        filled = {}
        for names in _candidates(calamine, book, name, file):
            for title in names:
                scanned = scan_xlsx(stream, title, _most_loaded(file)) if kind == "xlsx" else None
                if (sheet := book.get_sheet_by_name(title)).height:
                    filled[title] = sheet, scanned
            if filled:
                break
    if len(filled) > 1:
        raise InputError(
            f"{file} has several filled sheets: {quoted(filled)}. Name one in `sheet` (--sheet)."
        )
    if not filled:
        raise InputError(
            f"{file} has no table{'' if name is None else ' on that sheet'}. Check the file."
        )
    return next(iter(filled.values()))


def _candidates(calamine: Any, book: Any, name: str | None, file: Location) -> list[list[str]]:
    """The sheet that was named; or the visible ones, and failing those the hidden."""
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if name is not None and name not in names:
        raise InputError(f"{file} has no sheet {name!r}. {suggestion(name, names)}")
    visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    return [visible, names] if name is None else [[name]]


def _refuse_merged_header(sheet: Sheet, where: str) -> None:
    line = sheet.rows[0][0]
    if any(top + 1 <= line <= bottom + 1 for (top, _), (bottom, _) in sheet.merged):
        raise InputError(
            f"{where}: line {line} has merged cells, so it is a title or a header of several "
            f"lines. If the next line names every column, pass --skip-rows {line}. Otherwise "
            "skip the whole header, and give the names in `columns` (--columns a,b,c)."
        )


def _remarks(table: pa.Table, sheet: Sheet, first_line: int | None) -> dict[str | None, str]:
    """By column, or under None for the whole table."""
    if (scanned := sheet.scanned) is None:
        return {None: _of_other_formats(table)}
    covered = Counter[int]()
    for (top, left), (bottom, right) in sheet.merged if first_line else []:
        if top + 1 >= (first_line or 0):
            covered.update(
                {j: bottom - top + (j > left) for j in sheet.columns if left <= j <= right}
            )
    notes: dict[str | None, list[str]] = {name: [] for name in (None, *table.column_names)}
    if scanned.has_hidden_rows:
        notes[None].append("The sheet has hidden rows, which are read like the others.")
    for j, name, column in zip(sheet.columns, table.column_names, table.columns, strict=False):
        if any(j in columns for columns in scanned.hidden_columns):
            notes[name].append(
                f"Column {name!r} is hidden in the sheet, and is read like the others."
            )
        if unreadable := min(scanned.computed[j], column.null_count):
            notes[name].append(
                f"Column {name!r} has {counted(unreadable, 'cell')} with an error or a formula "
                "that has no stored result, read as null."
            )
        if merged := min(covered[j], column.null_count):
            notes[name].append(
                f"Column {name!r} has merged cells. Only the first of each has the value, which "
                f"leaves {counted(merged, 'cell')} null."
            )
    return {name: " ".join(lines) for name, lines in notes.items() if lines}


def _of_other_formats(table: pa.Table) -> str:
    whole = [f.name for f in table.schema if pa.types.is_integer(f.type) and f.name != PANDAS_INDEX]
    zeros = f" If {quoted(whole)} is shown with leading zeros, they are lost." * bool(whole)
    return (
        "Any hidden rows or columns of the sheet are read like the others, and an error or a "
        f"merged cell may be null.{zeros} Save it from Excel as .xlsx, to be told of each."
    )
