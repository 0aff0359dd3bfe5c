"""CSV and TSV, in UTF-8. They are written and read back in batches."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from kanon_pipeline.exports.cells import written_out
from kanon_pipeline.exports.rows import Batches, Exporter, Rows
from kanon_pipeline.rows.arrays import is_text, whole
from kanon_pipeline.rows.fingerprint import Checksum, Hasher

# A spreadsheet runs a cell that starts so, quoted or not, unless it is a mere number or sign.
_FORMULA = r"^(\s*[-=+@＝＋－＠]|[\t\r])"
_HARMLESS = r"^[-+]?(\d+[.,]?\d*([eE][-+]?\d+)?|\.\d+)?$"
_TEXT = pa.large_string()


def _text(value: str) -> pa.Scalar:
    return pa.scalar(value, _TEXT)


def _defused(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, _FORMULA)
    if not risky.true_count:
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _HARMLESS))
    return pc.if_else(risky, pc.binary_join_element_wise(_text("'"), text, _text("")), text)


def as_headers(names: list[str]) -> list[str]:
    return _defused(pa.array(names, _TEXT)).to_pylist()


def _quoted(text: pa.Array) -> pa.Array:
    """Quote the cells that need it, and those with a semicolon, where a spreadsheet may split."""
    needed = pc.match_substring_regex(text, r'[,;"\t\r\n]|^$|^ | $')
    if not needed.true_count:
        return text
    inner = pc.replace_substring(text, '"', '""')
    return pc.if_else(
        needed, pc.binary_join_element_wise(_text('"'), inner, _text('"'), _text("")), text
    )


def _cells(rows: Rows, quote: bool) -> Iterator[pa.Array]:
    def shown(text: pa.Array) -> pa.Array:
        return _quoted(_defused(text)) if quote else _defused(text)

    for name, column in zip(rows.table.column_names, map(whole, rows.table.columns), strict=True):
        if is_text(column.type):
            coded = column.dictionary_encode()
            cells = shown(coded.dictionary).take(coded.indices)
        else:
            cells = written_out(column)
        if name in rows.blank:
            cells = pc.if_else(
                rows.blank[name], shown(pa.array([rows.blank_text], _TEXT))[0], cells
            )
        yield cells


def _with_header(all_rows: Batches) -> Iterator[Rows]:
    for number, rows in enumerate(all_rows()):
        if number == 0:
            yield Rows(pa.table({name: [name] for name in rows.table.column_names}), {}, "")
        yield rows


def write(
    delimiter: str, codec: str | None, path: Path, all_rows: Batches, start: bytes = b""
) -> None:
    with pa.output_stream(path, codec) as stream:
        stream.write(start)
        for rows in _with_header(all_rows):
            # Readers skip an empty line, so a lone null is written as an empty text.
            null = '""' if rows.table.num_columns == 1 else ""
            cells = [column.fill_null(null) for column in _cells(rows, quote=True)]
            lines = pc.binary_join_element_wise(*cells, _text(delimiter))
            if len(lines):
                together = pa.LargeListArray.from_arrays([0, len(lines)], lines)
                stream.write(pc.binary_join(together, _text("\n"))[0].as_buffer())
                stream.write(b"\n")


def holds(delimiter: str, codec: str | None, path: Path, all_rows: Batches) -> bool:
    names, hasher = [str(j) for j in range(next(all_rows()).table.num_columns)], Hasher.fresh()

    def checksum(batches: Iterable[Iterable[pa.Array]]) -> Checksum:
        return hasher.checksum([cells.fill_null("") for cells in batch] for batch in batches)

    longest = [0]

    def meant() -> Iterator[list[pa.Array]]:
        for rows in _with_header(all_rows):
            cells = list(_cells(rows, quote=False))
            longest.append(sum(pc.max(pc.binary_length(c)).as_py() or 0 for c in cells))
            yield cells

    expected = checksum(meant())
    with pa.input_stream(path, codec) as stream:
        reader = csv.open_csv(
            stream,
            csv.ReadOptions(
                column_names=names, block_size=2**20 + 2 * max(longest), use_threads=False
            ),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT)),
        )
        return checksum(batch.columns for batch in reader) == expected


def delimited(delimiter: str, codec: str | None = None) -> Exporter:
    return Exporter(partial(write, delimiter, codec), partial(holds, delimiter, codec))
