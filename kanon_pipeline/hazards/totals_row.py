"""A last row of totals, which a spreadsheet has and a release would take for a person."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import TotalRow
from kanon_pipeline.recognition.markers import as_plain_numbers
from kanon_pipeline.rows.arrays import is_text, plain
from kanon_pipeline.rows.engine import Scan, chained
from kanon_pipeline.rows.excerpts import SomeChunks
from kanon_pipeline.rows.source import BATCH_ROWS, CHUNK_BITS, Batch

_TITLE = re.compile(
    r"((grand|sub)[- ]?)?(total[es]?|totaal|totalt|sum(a|me|ma)?|somme|gesamt(summe|ergebnis)?"
    r"|insgesamt|razem|итого|всего|合計|合计|总计|average|mean)( g[eé]n[eé]ral)?\W*",
    re.IGNORECASE,
)
_LARGEST = 1e280  # so that no sum overflows
_FEWEST = 3  # other rows with a number
_NEARBY = 100  # rows, none of which is as great as a total


def at_the_end(table: Inspected) -> Iterator[TotalRow]:
    """Of the table or one of its files. A large typed table's dropped columns are not read."""
    source = table.raw
    is_small = source.names_may_be_data or (source.rows is not None and source.rows <= BATCH_ROWS)
    names = [name for name in table.samples if is_small or name in table.released]

    def step(batch: Batch) -> list[tuple[str, int, float | None]]:
        """A column, a chunk, and a number that may be its total; or None for a title."""
        chunk, cells = batch.position >> CHUNK_BITS, batch.columns
        titles = [(name, chunk, None) for name in names if _ends_in_a_title(cells[name])]
        ends = {name: as_plain_numbers(plain(cells[name][-_NEARBY:])) for name in names}
        greatest = [name for name, end in ends.items() if end[-1] > np.nanmax([0, *end[:-1]])]
        # A counter also ends in its greatest value, but that is far under the sum of the others.
        return titles + [
            (name, chunk, float(ends[name][-1]))
            for name in greatest
            if ends[name][-1] / _NEARBY
            >= np.nansum(ends[name][:-1] / _NEARBY) / 2  # with no overflow
        ]

    last = SomeChunks(source, set(filter(source.may_end_a_file, range(source.chunks))))
    suspects: list[tuple[str, int, float | None]] = (
        table.engine.fold(Scan("Inspecting", last, names, step), chained, []) if names else []
    )
    signs = {
        name
        for name, chunk, total in suspects
        if total is None or _adds_up(table, name, chunk, total)
    }
    if signs:
        yield TotalRow(
            f"The last row looks like a row of totals, by {quoted(sorted(signs))}. It would be "
            "released as if it were a person. Remove it from the source."
        )


def _ends_in_a_title(cells: pa.Array) -> bool:
    last = plain(cells[-1:])
    is_a_title = is_text(last.type) and _TITLE.fullmatch((last[0].as_py() or "").strip())
    return bool(is_a_title) and pc.equal(plain(cells), last[0]).true_count == 1


def _adds_up(table: Inspected, name: str, chunk: int, total: float) -> bool:
    """Whether the other rows of the file that ends in this chunk do, or those of the table."""
    before = max(filter(table.raw.may_end_a_file, range(chunk)), default=-1)

    def step(batch: Batch) -> Array:
        """The sum and the count of its numbers: for the table, and again if it is in the file."""
        numbers = np.nan_to_num(as_plain_numbers(plain(batch.columns[name])), posinf=0, neginf=0)
        is_in_file = before < batch.position >> CHUNK_BITS <= chunk
        added = numbers.clip(-_LARGEST, _LARGEST).sum()
        return np.outer([True, is_in_file], [added, np.count_nonzero(numbers)])

    scan = Scan("Inspecting", table.raw, [name], step)
    sums = table.engine.fold(scan, lambda pieces: np.sum(pieces, axis=0), np.zeros((2, 2)))
    return any(
        count > _FEWEST and np.isclose(added, 2 * total, rtol=1e-6, atol=0) for added, count in sums
    )
