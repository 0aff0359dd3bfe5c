"""What calamine does not tell of a sheet: its size before it is loaded, what is hidden, the cells
that have no value to read, and formats that pad a number with zeros.
"""

import operator
import re
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any
from xml.etree import ElementTree

from kanon_pipeline.core.errors import needing
from kanon_pipeline.sources.typed_cells import MAX_CELLS

CELL_BYTES = 64  # about what a cell takes in memory, beside its text
Place = tuple[int, int]  # a row and a column, from 0
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"')
_HIDDEN_COLUMNS = re.compile(
    rb'<(?:\w+:)?col(?=[^>]* (?:hidden="1"|hidden="true"|width="0"))'
    rb'(?=[^>]* min="(\d+)")(?=[^>]* max="(\d+)")'
)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)(-?\d+)\]")
_COMPARISONS = {
    **{"<=": operator.le, ">=": operator.ge, "<>": operator.ne},
    **{"<": operator.lt, ">": operator.gt, "=": operator.eq},
}
_UNSEEN = r"\[[^]]*\]|[_*]."  # colours, locales, and blank space
_TOKEN = re.compile(rf'{_UNSEEN}|"([^"]*)"|\\(.)|(.)')
_DIGIT = ("0", "#", "?")
Token = tuple[bool, str]  # whether it is the place of a digit, and its text


class TooLarge(Exception):
    """Loading it would take more memory than its file can account for."""


@dataclass
class Scanned:
    has_hidden_rows: bool
    hidden_columns: list[range]
    padded: dict[Place, str] = field(default_factory=dict)  # their formats
    computed: Counter[int] = field(default_factory=Counter)  # by column: formulas and errors


def scan_xlsx(stream: IO[bytes], title: str, most_bytes: int) -> Scanned | None:
    """None if openpyxl rejects its styles. It streams cells, but does not say which are hidden."""
    openpyxl = needing("openpyxl", "excel", "Reading a workbook")
    try:
        sheet = openpyxl.load_workbook(stream, read_only=True)[title]
    except (LookupError, OSError, TypeError, ValueError):
        return None
    sheet.reset_dimensions()
    xml = zipfile.ZipFile(stream).read(sheet._worksheet_path)
    hidden = [range(int(first) - 1, int(last)) for first, last in _HIDDEN_COLUMNS.findall(xml)]
    found, size = Scanned(bool(_HIDDEN_ROW.search(xml)), hidden), _Size(most_bytes)
    for row, cells in enumerate(sheet.iter_rows()):
        for column, cell in enumerate(cells):
            if cell.value is not None:
                size.add(row + 1, column + 1, len(str(cell.value)))
                found.computed[column] += cell.data_type in "ef"
                if pads(cell.number_format):
                    found.padded[row, column] = cell.number_format
    return found


def scan_ods(archive: zipfile.ZipFile, most_bytes: int) -> list[str]:
    """The names of its sheets, all of which calamine loads.

    A row, a cell or a space may say that it is repeated, any number of times.
    """

    def repeats(element: ElementTree.Element, name: str, usual: int = 1) -> int:
        return next((int(n) for key, n in element.items() if key.endswith("}" + name)), usual)

    names, size, rows = [], _Size(most_bytes), 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag.endswith("}table"):
            names += [name for key, name in element.items() if key.endswith("}name")]
            size, rows = _Size(size.left), 0
        elif element.tag.endswith("}table-row"):
            height, columns = repeats(element, "number-rows-repeated"), 0
            for cell in element:
                columns += (width := repeats(cell, "number-columns-repeated"))
                if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                    text = sum(len(e.text or "") + repeats(e, "c", 0) for e in cell.iter())
                    size.add(rows + height, columns, text, height * width)
            rows += height
            element.clear()
    return names


@dataclass
class _Size:
    """All between A1 and a far cell are loaded."""

    left: int  # bytes
    width: int = 0

    def add(self, rows: int, columns: int, text: int, copies: int = 1) -> None:
        self.left, self.width = self.left - (CELL_BYTES + text) * copies, max(self.width, columns)
        if self.left < 0 or rows * self.width > MAX_CELLS:
            raise TooLarge


@cache
def pads(code: str) -> bool:
    return any(_tokens(section) for section in code.split(";")[:2])


def as_shown(cell: Any, code: str) -> Any:
    """The text that a whole number is shown as. Any other cell stays as it is."""
    if type(cell) not in (int, float) or cell < 0 or cell % 1:
        return cell
    tokens, digits = _tokens(_section(code, cell)), list(str(int(cell)))
    if not tokens:
        return cell
    first, shown = next(i for i, (is_digit, _) in enumerate(tokens) if is_digit), ""
    for i, (is_digit, text) in reversed(list(enumerate(tokens))):
        if is_digit and digits:
            text = "".join(digits) if i == first else digits.pop()
        elif is_digit:
            text = text.strip("#?")
        shown = text + shown
    return shown.strip()


def _section(code: str, number: float) -> str:
    """The first whose condition holds, or that has none."""
    for section in code.split(";"):
        condition = _CONDITION.search(section)
        if condition is None or _COMPARISONS[condition[1]](number, int(condition[2])):
            return section
    return ""


@cache
def _tokens(section: str) -> list[Token]:
    """Empty unless it has a zero before its last digit, and no decimals, thousands or date."""
    tokens = []
    for quoted, escaped, bare in _TOKEN.findall(section):
        if bare and bare not in (*_DIGIT, *" -()/+"):
            return []
        tokens.append((bare in _DIGIT, quoted or escaped or bare))
    places = [text for is_digit, text in tokens if is_digit]
    return tokens if "0" in places[:-1] else []
