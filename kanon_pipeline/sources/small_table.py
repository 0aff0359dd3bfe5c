"""A small table as lines of text, in any format that a source may have. It may have no header."""

import io

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.text import decoded
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.sources.delimited.compressed import PACKED, unpacked
from kanon_pipeline.sources.delimited.delimited_source import likely_delimiters, records
from kanon_pipeline.sources.formats import open_table
from kanon_pipeline.sources.header import Record
from kanon_pipeline.sources.kinds import kind_of
from kanon_pipeline.sources.typed_cells import as_text
from kanon_pipeline.sources.workbook.workbook_source import WORKBOOKS, read_sheet
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.mirror import Scratch

_MAX_BYTES = 2**26


def read_lines(file: Location, what: str) -> list[Record]:
    """Lines may differ in length. Names that a format stores apart from its rows are left out."""
    if (found := file.kind()) is None:
        raise InputError(f"Cannot read {what} {file}: No such file or directory. Check the path.")
    kind = "folder" if found == "directory" else kind_of(file)
    if kind in WORKBOOKS:
        return _trimmed(read_sheet(file, kind).records())
    if kind in ("text", *PACKED):
        with (file if kind == "text" else unpacked(file, kind, Scratch())[0]).open() as stream:
            return _split(decoded(stream, f"{what} {file}", _MAX_BYTES))
    table = open_table(file, Policy(k=2))
    names = [name for name in table.names if name not in table.index]
    columns = (
        [plain(batch.columns[n]).to_pylist() for n in names] for batch in table.all_batches(names)
    )
    rows = (row for batch in columns for row in zip(*batch, strict=True))
    return _trimmed([(n, [as_text(cell) or "" for cell in row]) for n, row in enumerate(rows, 1)])


def _split(text: str) -> list[Record]:
    """Of delimiters that are as likely, ARX's own is taken."""
    lines = io.StringIO(text).readlines()
    lines = lines[1:] if lines and lines[0].strip('"').startswith("sep=") else lines

    def read(delimiter: str) -> list[Record]:
        return _trimmed(list(records(lines, delimiter, "")))

    likely = likely_delimiters(read)
    return read(min(likely, key=";\t,|".index)) if likely else []


def _trimmed(rows: list[Record]) -> list[Record]:
    for _, cells in rows:
        cells[:] = [cell.strip() for cell in cells]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
    return rows
