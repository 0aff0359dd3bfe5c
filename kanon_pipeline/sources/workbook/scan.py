"""What calamine does not tell of a sheet: its extent before it is loaded, hidden rows, and formats
that pad a number with zeros.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*[^>/])>")  # one that is not empty
_PLACE = re.compile(rb'\br="([A-Z]+)(\d+)"')
_STYLE = re.compile(rb'\bs="(\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"')
_PADDED = re.compile(r"0[0 -]*0")


@dataclass
class Scanned:
    extent: int = 0  # the cells in the smallest rectangle from A1 that holds all that are filled
    hidden_rows: int | None = None  # None where that cannot be known
    padded: dict[tuple[int, int], str] | None = field(default=None)  # formats, by row and column


def scan_xlsx(archive: zipfile.ZipFile, sheet: str) -> Scanned:
    formats, padded = _padding_styles(archive), dict[tuple[int, int], str]()
    hidden = rows = 0
    letters = {b"A"}
    for block in _blocks(archive, _path_of(archive, sheet)):
        hidden += len(_HIDDEN.findall(block))
        cells = _CELL.findall(block)
        places = _PLACE.findall(b" ".join(cells))
        letters.update(column for column, _ in places)
        rows = max(rows, max((int(row) for _, row in places), default=0))
        for cell in cells if formats else ():
            style, place = _STYLE.search(cell), _PLACE.search(cell)
            if style and place and int(style[1]) in formats:
                padded[int(place[2]) - 1, _number(place[1]) - 1] = formats[int(style[1])]
    return Scanned(rows * max(map(_number, letters)), hidden, padded)


def scan_ods(archive: zipfile.ZipFile, sheet: str) -> Scanned:
    hidden, pads = 0, False
    for name in {"content.xml", "styles.xml"}.intersection(archive.namelist()):
        for block in _blocks(archive, name):
            hidden += len(
                re.findall(rb'<table:table-row [^>]*visibility="(?:collapse|filter)"', block)
            )
            pads |= bool(re.search(rb'min-integer-digits="(?:[2-9]|\d\d)"', block))
    return Scanned(0, hidden, None if pads else {})


def _blocks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Cut between tags."""
    rest = b""
    with archive.open(name) as stream:
        while more := stream.read(2**22):
            block, _, after = (rest + more).rpartition(b"<")
            rest = b"<" + after
            yield block
    yield rest


def _elements(archive: zipfile.ZipFile, name: str, tag: str) -> list[ElementTree.Element]:
    return (
        ElementTree.fromstring(archive.read(name)).findall(tag)
        if name in archive.namelist()
        else []
    )


def _path_of(archive: zipfile.ZipFile, sheet: str) -> str:
    (own,) = (
        s for s in _elements(archive, "xl/workbook.xml", ".//{*}sheet") if s.get("name") == sheet
    )
    (link,) = (value for name, value in own.attrib.items() if name.endswith("}id"))
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "{*}Relationship")
    (target,) = (one.attrib["Target"] for one in links if one.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _padding_styles(archive: zipfile.ZipFile) -> dict[int, str]:
    """By style, a format such as 00000 or 00000-0000."""
    codes = {
        one.get("numFmtId"): re.sub(r'\[[^]]*\]|[\\"]', "", one.get("formatCode", "").split(";")[0])
        for one in _elements(archive, "xl/styles.xml", "{*}numFmts/{*}numFmt")
    }
    styles = _elements(archive, "xl/styles.xml", "{*}cellXfs/{*}xf")
    found = {i: codes.get(style.get("numFmtId"), "") for i, style in enumerate(styles)}
    return {i: code for i, code in found.items() if _PADDED.fullmatch(code)}


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
