"""SPSS and Stata files. A column has one type there, so one cell of text makes all of it text."""

import errno
import re
import string
import unicodedata
from collections import defaultdict
from datetime import date, datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.exports.cells import exact, same
from kanon_pipeline.exports.rows import AllRows, Exporter
from kanon_pipeline.release.annex import Variable
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.sources.statistics.times import EPOCHS
from kanon_pipeline.sources.typed_cells import as_text

_LONGEST_NAME, _MOST_BYTES = 32, 64  # in Stata, and in SPSS
_LONGEST_TITLE = {"sav": 256, "dta": 80}  # in bytes
_LONGEST_VALUE_LABEL = {"sav": 120, "dta": 32_000}
_FIRST_DAY = {"sav": date(1582, 10, 15), "dta": date(100, 1, 1)}
_TIME_FORMATS = {"sav": ("DATE11", "DATETIME20"), "dta": ("%td", "%tc")}
_LARGEST = {"sav": 1.79e308, "dta": 8.98e307}  # greater ones stand for missing values
_STATA_CODES = range(-(2**31) + 1, 2_147_483_621)  # beyond them are its missing values
_RESERVED = """all and by eq ge gt le lt ne not or to with byte double float if in int long strl
    using"""


class Coded(NamedTuple):
    cells: list[Any]
    labels: dict[Any, str]


def legal_names(names: list[str]) -> list[str]:
    """Names that both programs accept. Each column's own name becomes its label."""
    legal: list[str] = []
    for name in names:
        composed = unicodedata.normalize("NFC", name)
        stem = "".join(c if c.isalpha() or c in string.digits else "_" for c in composed)
        if (
            not stem[:1].isalpha()
            or stem.lower() in _RESERVED.split()
            or re.match(r"str\d*$|strL", stem)
        ):
            stem = f"v_{stem}"
        tried, count = _cut(stem[:_LONGEST_NAME], _MOST_BYTES), 1
        while tried.lower() in map(str.lower, legal):
            count += 1
            tried = f"{_cut(stem[: _LONGEST_NAME - 6], _MOST_BYTES - 6)}_{count}"
        legal.append(tried)
    return legal


def _variables(all_rows: AllRows) -> dict[str, Variable]:
    codebook = all_rows.written.codebook if all_rows.labels else None
    variables = defaultdict(Variable, codebook.root if codebook else {})
    for end, name in all_rows.written.terms.added_columns().items() if all_rows.filled else ():
        title = re.sub(r" \(\w+ in its group\)$", "", variables[end].title or "") or None
        values = {one.cell: one for one in (*variables[name].values, *variables[end].values)}
        variables[name] = Variable(title=title, values=list(values.values()))
    return variables


def _coded(kind: str, all_rows: AllRows) -> dict[str, Coded]:
    variables = _variables(all_rows)
    return {
        name: coded(cells, variables[name], kind)
        for name, cells in _columns(kind, all_rows).items()
    }


def _value_labels(kind: str, columns: dict[str, Coded]) -> dict[str, dict[Any, str]]:
    """By legal name. A text that is too long for a label is cut."""
    return {
        name: {
            code: _cut(label, _LONGEST_VALUE_LABEL[kind]) for code, label in column.labels.items()
        }
        for name, column in zip(legal_names(list(columns)), columns.values(), strict=True)
        if column.labels
    }


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore").rstrip(" ")


def _columns(kind: str, all_rows: AllRows) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for rows in all_rows():
        for name in rows.table.column_names:
            column = whole(rows.table[name])
            if pa.types.is_floating(column.type):  # NaN is their missing value
                column = pc.if_else(pc.is_nan(column.cast(pa.float64())), None, column)
            cells = exact(column, (_FIRST_DAY[kind], date.max))
            if name in rows.blank:
                marked = zip(rows.blank[name].to_pylist(), cells, strict=True)
                cells = [rows.blank_text if is_blank else cell for is_blank, cell in marked]
            columns.setdefault(name, []).extend(cells)
    for name, cells in columns.items():
        if any(isinstance(cell, str) for cell in cells):  # padded with spaces, so none ends in one
            columns[name] = [(as_text(cell) or "").rstrip(" ") or None for cell in cells]
        else:
            columns[name] = [float(cell) if isinstance(cell, bool) else cell for cell in cells]
    return columns


def _stored(kind: str, cell: Any) -> Any:
    """A date or a time as the number that the program keeps for it."""
    if not isinstance(cell, date):
        return cell
    since = datetime.fromisoformat(cell.isoformat()) - EPOCHS[kind].astype("datetime64[s]").item()
    if kind == "sav":
        return since.total_seconds()
    return since / (timedelta(milliseconds=1) if isinstance(cell, datetime) else timedelta(1))


def _write(kind: str, path: Path, all_rows: AllRows) -> None:
    import pandas as pd
    import pyreadstat

    columns, variables = _coded(kind, all_rows), _variables(all_rows)
    frame, formats = {}, {}
    for name, (cells, _) in zip(legal_names(list(columns)), columns.values(), strict=True):
        kinds = set(map(type, cells))
        if str in kinds:
            frame[name] = pd.Series([cell or "" for cell in cells], dtype=object)
        elif kinds & {date, datetime}:
            formats[name] = _TIME_FORMATS[kind][datetime in kinds]
            frame[name] = pd.Series([_stored(kind, cell) for cell in cells], dtype=float)
        else:
            frame[name] = pd.Series(cells, dtype=float)
            if (frame[name].dropna() % 1 == 0).all():
                formats[name] = "F16.0" if kind == "sav" else "%16.0f"
    titles = [_cut(variables[name].title or name, _LONGEST_TITLE[kind]) for name in columns]
    # Stata 14 writes format 118. The library's default is 119, which only Stata/MP opens.
    write: Any = (
        partial(pyreadstat.write_dta, version=14) if kind == "dta" else pyreadstat.write_sav
    )
    try:
        write(
            pd.DataFrame(frame),
            path,
            column_labels=titles,
            variable_format=formats,
            variable_value_labels=_value_labels(kind, columns),
        )
    except Exception as error:
        if not type(error).__name__.lower().endswith("readstaterror"):  # old versions export one
            raise
        if re.search("(?i)unable to write|could not open|write error", str(error)):
            raise OSError(errno.ENOSPC, "") from None
        raise InputError(
            f"The library cannot write this release as .{kind}. Export .csv or .parquet."
        ) from None


def _holds(kind: str, path: Path, all_rows: AllRows) -> bool:
    import pyreadstat

    read, columns = getattr(pyreadstat, f"read_{kind}"), _coded(kind, all_rows)
    found, about = read(path, output_format="dict", disable_datetime_conversion=True)
    if about.variable_value_labels != _value_labels(kind, columns):
        return False
    return list(found) == legal_names(list(columns)) and all(
        len(ours) == len(theirs) and all(map(same, (_stored(kind, cell) for cell in ours), theirs))
        for (ours, _), theirs in zip(columns.values(), found.values(), strict=True)
    )


def statistics(kind: str) -> Exporter:
    return Exporter(
        partial(_write, kind),
        partial(_holds, kind),
        library=("pyreadstat", "stats"),
        limits={"columns": 32_767, "cells": 50_000_000, "bytes in a cell": 32_767},
        largest=_LARGEST[kind],
        renamed=legal_names,
    )


def coded(cells: list[Any], variable: Variable, kind: str) -> Coded:
    """Under `labels`: a column's cells as the source's codes again, and the labels of those.

    A text that has no code, such as a band, gets a new one and becomes its label. So does one whose
    code Stata cannot label. New codes follow from the shown ones alone.
    """
    values = variable.values
    if kind == "sav" and values and all(isinstance(entry.code, str) for entry in values):
        code_of: dict[Any, Any] = {entry.cell: entry.code for entry in values}
        return Coded(
            [code_of.get(cell, cell) for cell in cells],
            {v.code: v.label for v in values if v.label},
        )
    values = [
        v
        for v in values
        if not isinstance(v.code, str)
        and (kind == "sav" or not v.label or (isinstance(v.code, int) and v.code in _STATA_CODES))
    ]
    labels = {entry.code: entry.label for entry in values if entry.label}
    if not variable.values or not any(isinstance(cell, str) for cell in cells):
        return Coded(cells, labels)
    code_of = {entry.cell.rstrip(" "): entry.code for entry in values}
    uncoded = sorted({cell for cell in cells if cell is not None} - code_of.keys())
    greatest = max((abs(code) for code in code_of.values()), default=0)
    first = 10 ** (len(str(int(greatest))) + 2) + 1 if greatest < 10**7 else 1
    taken = set(code_of.values())
    free = (code for code in count(first) if code not in taken)
    for text, code in zip(uncoded, free, strict=False):
        code_of[text], labels[code] = code, text
    return Coded([None if cell is None else float(code_of[cell]) for cell in cells], labels)
