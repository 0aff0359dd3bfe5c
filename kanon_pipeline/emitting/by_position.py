"""For a plan that goes row by row: each row's class, and a table without the withheld."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import input_changed
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.kept import Kept, inspect_kept
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.rows.source import CHUNK_BITS, Batch, Columns, Source, View


@dataclass(frozen=True)
class ByPosition:
    """The class of each row of a source, or -1 for one that is withheld."""

    names: list[str]  # the columns that a pass must read for it: any one will do
    vector: Array  # in the source's order
    starts: Array

    @classmethod
    def of(cls, terms: Terms, vector: Array, starts: Array) -> "ByPosition":
        return cls([*(terms.qi or []), *terms.keep][:1], vector, starts)

    def __call__(self, batch: Batch) -> Array:
        return of_batch(self.vector, self.starts, batch).astype(np.int64)

    def of_released(self) -> "ByPosition":
        """The same for the rows of `Released`."""
        before = np.r_[0, np.cumsum(self.vector >= 0)][self.starts]
        return ByPosition(self.names, self.vector[self.vector >= 0], before)


def of_batch(by_row: Array, starts: Array, batch: Batch) -> Array:
    """`starts` has the number of each chunk's first row."""
    chunk, offset = divmod(batch.position, 1 << CHUNK_BITS)
    found = by_row[starts[chunk] + offset :][: batch.rows]
    if len(found) < batch.rows:
        raise input_changed()
    return found


class Released(View):
    """A source without the rows that are withheld or frozen."""

    def __init__(self, source: Source, classes: ByPosition) -> None:
        super().__init__(source)
        self._classes, self.rows = classes, int((classes.vector >= 0).sum())

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        for batch in self.inner.batches(chunk, names):
            shown = pa.array(self._classes(batch) >= 0)
            yield {name: _filtered(batch.columns[name], shown) for name in names}


def _filtered(array: pa.Array, mask: pa.Array) -> pa.Array:
    try:
        return array.filter(mask)
    except pa.ArrowNotImplementedError:  # as for views
        return plain(array).filter(mask)


def without_withheld(context: Context, classes: ByPosition) -> tuple[Source, ByPosition, Kept]:
    """Nothing of a withheld row may be written, not even as an unused category."""
    if classes.vector.min(initial=0) >= 0:
        return context.source, classes, context.kept
    rows = Released(context.source, classes)
    return rows, classes.of_released(), inspect_kept(rows, context.terms, context.engine)
