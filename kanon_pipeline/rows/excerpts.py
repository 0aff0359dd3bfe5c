"""Part of a table, for a look that must stay cheap however large it is."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Columns, Source, View


class FirstRows(View):
    """Of so many rows, every `step`-th."""

    def __init__(self, source: Source, most: int, step: int = 1) -> None:
        super().__init__(source)
        self._most, self._step, self.rows, self.chunks = most, step, None, 1

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        seen = 0
        for batch in self.inner.all_batches(names):
            rows = min(batch.rows, self._most - seen)
            if self._step == 1:
                yield {name: column[:rows] for name, column in batch.columns.items()}
            else:
                chosen = np.arange(-seen % self._step, rows, self._step)
                yield {name: take(column, chosen) for name, column in batch.columns.items()}
            if (seen := seen + rows) == self._most:
                return


class SomeChunks(View):
    """The other chunks are empty, so each row keeps its position."""

    def __init__(self, source: Source, chosen: Collection[int]) -> None:
        super().__init__(source)
        self._chosen, self.rows = chosen, source.rows if len(chosen) == source.chunks else None

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        if chunk in self._chosen:
            yield from (batch.columns for batch in self.inner.batches(chunk, names))
