"""The quick way through a CSV file, by Arrow's parser.

That parser forgives a stray quotation mark, and can then swallow rows. So each block is first
matched against the strict grammar, and anything else is left to the slower parser, which can say
which line is at fault.
"""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

BLOCK_CHARACTERS = 2**23
_LONGEST = 2**27


class Irregular(Exception):
    """The text is not plain enough."""


def blocks(text: IO[str]) -> Iterator[bytes]:
    """UTF-8, cut after line ends that lie outside quotation marks."""
    rest = b""
    while more := text.read(BLOCK_CHARACTERS):
        block = rest + more.encode()
        end = block.rfind(b"\n") + 1
        quotes = block.count(b'"', 0, end)
        while quotes % 2:
            before = block.rfind(b"\n", 0, block.rfind(b'"', 0, end)) + 1
            end, quotes = before, quotes - block.count(b'"', before, end)
        rest = block[end:]
        if len(rest) > _LONGEST:
            raise Irregular
        if end:
            yield block[:end]
    if rest:
        yield rest + b"\n"


def parse(block: bytes, delimiter: str, cells: int, width: int) -> list[pa.Array]:
    """The first `width` of each row's `cells`, the others being empty. Empty rows are left out."""
    if not delimiter.isascii() or block.startswith(b"\xef\xbb\xbf"):
        raise Irregular
    if b'"' in block:
        ends = rf"\x{ord(delimiter):02x}\r\n"
        grammar = rf'^(?:(?:"(?:[^"]|"")*"|[^"{ends}]*)[{ends}])*$'
        if not pc.match_substring_regex(pa.array([block], pa.large_binary()), grammar)[0].as_py():
            raise Irregular
    names = [str(j) for j in range(cells)]
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        raise Irregular from None
    if any(column.null_count < len(column) for column in table.columns[width:]):
        raise Irregular
    empty = np.arange(len(table))
    for column in table.columns:
        cell = column if len(empty) == len(table) else column.take(empty)
        empty = empty[np.asarray(pc.equal(pc.utf8_trim(cell, " \t\x1a"), "").fill_null(True))]
    if len(empty):
        table = table.take(np.delete(np.arange(len(table)), empty))
    return [column.combine_chunks() for column in table.columns[:width]]
