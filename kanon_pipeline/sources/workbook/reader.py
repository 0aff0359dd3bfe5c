"""A sheet of an Excel or OpenDocument workbook."""

import zipfile
import zlib
from typing import Any
from xml.etree.ElementTree import ParseError

import pyarrow as pa

from kanon_pipeline.core.errors import InputError, KanonError, counted, needing, quoted, suggestion
from kanon_pipeline.policy import Policy
from kanon_pipeline.sources import kinds
from kanon_pipeline.sources.header import PANDAS_INDEX, read_header
from kanon_pipeline.sources.memory import LoadedSource
from kanon_pipeline.sources.typed_cells import MAX_CELLS, as_text, typed
from kanon_pipeline.sources.workbook.scan import Scanned, scan_ods, scan_xlsx
from kanon_pipeline.storage.location import Location

MAX_BYTES = 2**29
_SAMPLE = 200
_SCANS = {"xlsx": scan_xlsx, "ods": scan_ods}


def read_workbook(file: Location, kind: str, policy: Policy) -> LoadedSource:
    calamine, stamp = needing("python_calamine", "excel", "Reading a workbook"), repr(file.files())
    try:
        sheet, scanned = _open_sheet(calamine, file, kind, policy.sheet)
    except KanonError:
        raise
    except calamine.PasswordError:
        raise InputError(f"{file} is locked with a password. Save it without one.") from None
    except (
        calamine.CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        ParseError,
        LookupError,
        ValueError,
    ):
        raise kinds.damaged(file, "an Office or OpenDocument file") from None

    grid = sheet.to_python(skip_empty_area=False)
    for (row, column), form in (scanned.padded or {}).items():
        grid[row][column] = _as_shown(grid[row][column], form)
    rows = [
        (n, cells) for n, cells in enumerate(grid, 1) if n > policy.skip_rows and _is_filled(cells)
    ]
    used = [j for j in range(len(grid[0]) if grid else 0) if any(c[j] != "" for _, c in rows)]
    where = f"{file}, sheet {sheet.name!r}"
    if rows and policy.columns is None:
        _refuse_merged_header(sheet, rows[0][0], where)
    sample = [(n, [as_text(cells[j]) or "" for j in used]) for n, cells in rows[:_SAMPLE]]
    names, has_header = read_header(sample, policy.columns, where)
    if rows and len(names) != len(used):
        raise InputError(
            f"{where} has {counted(len(used), 'filled column')}, and {len(names)} have a name. "
            "Name each one in the header or in `columns`, or remove the notes beside the table."
        )
    body = [cells for _, cells in rows[has_header:]]
    columns = [typed([None if cells[j] == "" else cells[j] for cells in body]) for j in used]
    table = pa.table(columns or [pa.nulls(0, pa.string())] * len(names), names)
    source = LoadedSource(table, file, stamp, _remarks(table, scanned, sheet, rows[has_header:]))
    source.names_may_be_data = True
    return source


def _open_sheet(calamine: Any, file: Location, kind: str, name: str | None) -> tuple[Any, Scanned]:
    with file.open() as stream:
        archive = zipfile.ZipFile(stream) if kind in _SCANS else None
        size = sum(member.file_size for member in archive.infolist()) if archive else file.size
        if size > MAX_BYTES:
            raise kinds.too_large(file, f"{MAX_BYTES >> 20} MiB for a workbook")
        stream.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(stream)
        names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        if name is not None and name not in names:
            raise InputError(f"{file} has no sheet {name!r}. {suggestion(name, names)}")
        filled = {}
        for own in names if name is None else [name]:
            scanned = _SCANS[kind](archive, own) if archive else Scanned()
            if scanned.extent > MAX_CELLS:  # one far cell is enough, since all between are loaded
                raise kinds.too_large(f"{file}, sheet {own!r},", f"{MAX_CELLS:,} cells")
            if (sheet := book.get_sheet_by_name(own)).height:
                filled[own] = sheet, scanned
    if len(filled) > 1:
        raise InputError(
            f"{file} has several filled sheets: {quoted(filled)}. Name one in `sheet` (--sheet)."
        )
    if not filled:
        raise InputError(
            f"{file} has no table{'' if name is None else ' on that sheet'}. Check the file."
        )
    return next(iter(filled.values()))


def _is_filled(cells: list[Any]) -> bool:
    return any(cell.strip() if isinstance(cell, str) else True for cell in cells)


def _as_shown(cell: Any, form: str) -> Any:
    if type(cell) not in (int, float) or cell < 0 or cell % 1:
        return cell
    digits = iter(text := str(int(cell)).zfill(form.count("0")))
    return (
        text
        if len(text) > form.count("0")
        else "".join(next(digits) if c == "0" else c for c in form)
    )


def _refuse_merged_header(sheet: Any, line: int, where: str) -> None:
    for (top, _), (bottom, _) in sheet.merged_cell_ranges or []:
        if top + 1 <= line <= bottom + 1:
            raise InputError(
                f"{where}: line {line} has merged cells, so it is a title or a header of several "
                f"lines. If the next line names every column, pass --skip-rows {line}. Otherwise "
                "skip the whole header, and give the names in `columns` (--columns a,b,c)."
            )


def _remarks(
    table: pa.Table, scanned: Scanned, sheet: Any, rows: list[tuple[int, Any]]
) -> dict[str | None, str]:
    notes = []
    if scanned.hidden_rows is None:
        notes.append("Any hidden rows of the sheet are read like the others.")
    elif scanned.hidden_rows:
        notes.append(
            "The workbook has hidden rows, and those of this sheet are read like the others."
        )
    if rows and any(bottom + 1 >= rows[0][0] for _, (bottom, _) in sheet.merged_cell_ranges or []):
        notes.append(
            "The table has merged cells. Only the first of each has the value; the rest are null."
        )
    remarks: dict[str | None, str] = {None: " ".join(notes)} if notes else {}
    whole = [f.name for f in table.schema if pa.types.is_integer(f.type) and f.name != PANDAS_INDEX]
    if scanned.padded is None and whole:
        remarks[None] = " ".join(
            [
                *notes,
                f"If {quoted(whole)} is shown with leading zeros, they are lost: this format does "
                "not let kanon know. Save it as .xlsx, or store the column as text.",
            ]
        )
    return remarks
