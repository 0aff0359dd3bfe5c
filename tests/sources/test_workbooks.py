"""Sheets as people keep them, and files that unpack to far more than they are."""

import io
import zipfile
from datetime import time, timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from kanon_pipeline.sources.workbook.scan import as_shown
from tests.helpers import released

RUN = ["out", "--k", 2, "--qi", "x", "--others", "keep"]


def xlsx(values, change=lambda sheet: None):
    sheet = (book := openpyxl.Workbook()).active
    for row in [["x", "row", "v"], *([0, i, value] for i, value in enumerate(values))]:
        sheet.append(row)
    change(sheet)
    book.save("t.xlsx")
    return "t.xlsx"


def ods(rows, columns=""):
    """`rows` is the XML under the header."""
    pd.DataFrame({"x": []}).to_excel(empty := io.BytesIO(), engine="odf")
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "calcext")
    )
    header = "".join(map(text, ["x", "row", "v"]))
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="s">{columns}<table:table-row>{header}</table:table-row>{rows}'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    with (
        zipfile.ZipFile(empty) as model,
        zipfile.ZipFile("t.ods", "w", zipfile.ZIP_DEFLATED) as book,
    ):
        for name in model.namelist():
            book.writestr(name, content if name == "content.xml" else model.read(name))
    return "t.ods"


def text(value, more=""):
    opening = f'<table:table-cell office:value-type="string" {more}>'
    return f"{opening}<text:p>{value}</text:p></table:table-cell>"


def row(number, cell, more=""):
    return f"<table:table-row {more}>{text('a')}{text(f'r{number}')}{cell}</table:table-row>"


def values():
    return released("out").sort_by("row")["v"].to_pylist()


@pytest.mark.parametrize(
    "code, number, shown",
    [
        ("0####", 2139, "02139"),
        ("00000_)", 2139, "02139"),
        ("[<=99999]00000;00000\\-0000", 2139, "02139"),
        ("[<=99999]00000;00000\\-0000", 21394307, "02139-4307"),
        ("000\\-00\\-0000", 1234567, "001-23-4567"),
        ('[Blue]"P"0000;-0', 42, "P0042"),
        ("000", 12345, "12345"),
        *((code, 5, 5) for code in ("#,##0", "0.00", "0", "00%", "dd/mm/yyyy", "General")),
    ],
)
@pytest.mark.accepts("identifier:v")
def test_a_code_is_read_as_it_is_displayed(kanon, code, number, shown):
    def formatted(sheet):
        sheet["C2"].number_format = sheet["C3"].number_format = code

    assert as_shown(number, code) == shown
    if isinstance(shown, str):
        kanon("anonymize", xlsx([number] * 2, formatted), *RUN)
        assert values() == [shown] * 2


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: xlsx([1, "#N/A", "#DIV/0!"]), "'v' has 2 cells with an error"),
        (lambda: xlsx([1, "=1+1"]), "'v' has 1 cell with an error or a formula"),
        (lambda: xlsx([1, 2, 3], lambda sheet: sheet.merge_cells("C2:C4")), "leaves 2 cells null"),
        (
            lambda: xlsx([1, 2], lambda s: setattr(s.column_dimensions["C"], "hidden", True)),
            "'v' is hidden",
        ),
        (
            lambda: xlsx([1, 2], lambda s: setattr(s.row_dimensions[2], "hidden", True)),
            "has hidden rows",
        ),
        (lambda: ods(row(1, text(1)) + row(2, "<table:covered-table-cell/>")), "may be null"),
    ],
)
@pytest.mark.accepts("replace")
def test_what_a_sheet_does_not_show_gets_a_warning_by_column(kanon, make, words):
    assert words in kanon("anonymize", make(), *RUN).err and "#N/A" not in values()
    assert "'v'" not in kanon("anonymize", make(), *RUN, "--drop", "v").err


def hidden_lookup(sheet):
    (lookup := sheet.parent.create_sheet("lists", 0)).append(["f", "m"])
    lookup.sheet_state, sheet.parent.active = "hidden", 1


@pytest.mark.parametrize(
    "change",
    [
        lambda sheet: sheet.cell(2, 9, " "),
        lambda sheet: sheet.cell(4, 3, "\xa0"),
        lambda sheet: setattr(sheet.cell(2**20, 2**14), "number_format", "00000"),
        hidden_lookup,
    ],
)
def test_an_ordinary_workbook_is_not_refused(kanon, change):
    kanon("anonymize", xlsx([1, 2, None], change), *RUN)
    assert values() == [1, 2, None]


def test_a_date_out_of_range_is_not_quoted(kanon, recwarn):
    def as_date(sheet):
        sheet["C2"].number_format = "dd/mm/yyyy"

    said = kanon("anonymize", xlsx([987654321, 1], as_date), *RUN, "--drop", "v").err
    assert "987654321" not in said + "".join(str(one.message) for one in recwarn)


def test_times_beside_durations_are_durations(kanon):
    kanon("anonymize", xlsx([time(1), timedelta(hours=30)]), *RUN, "--export", "e.csv")
    assert values() == [timedelta(hours=1), timedelta(hours=30)]
    assert ",30:00:00\n" in Path("e.csv").read_text()


def one_long_string_in_every_row():
    with xlsxwriter.Workbook("t.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["x", *["long " * 6_000] * 20_000])
    return "t.xlsx"


@pytest.mark.parametrize(
    "make",
    [
        one_long_string_in_every_row,
        lambda: ods(row(1, text(1), 'table:number-rows-repeated="1000000"')),
        lambda: ods(row(1, text('<text:s text:c="2000000000"/>'))),
    ],
)
def test_a_bomb_is_refused_before_it_is_loaded(kanon, make):
    assert "over the limit" in kanon("anonymize", make(), *RUN, expect=2).err
