"""A table that can be read in batches, as often as needed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from kanon_pipeline.rows import fingerprint

BATCH_ROWS = 2**18
BATCH_BYTES = 2**25
Columns = dict[str, pa.Array]


class Batch(NamedTuple):
    """Some rows. An array has its column's type, or another layout of the same values."""

    columns: Columns
    rows: int
    position: int  # of its first row: the same on every pass, and no two rows share one

    def fingerprints(self, names: Sequence[str]) -> Any:
        return fingerprint.of_rows(self.columns, names, self.rows)


class Source(ABC):
    """Types are settled column by column, so one that is dropped can never fail a run."""

    names: list[str]
    index: Sequence[str] = ()  # the columns that are a pandas index
    rows: int | None = None  # where it is known without reading
    chunks: int = 1  # pieces that can be read apart from each other
    stamp: str = ""  # changes when the files do

    @abstractmethod
    def type_of(self, name: str) -> pa.DataType: ...

    @abstractmethod
    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]: ...

    def changed(self) -> bool:
        return False

    def batches(self, chunk: int, names: Sequence[str]) -> Iterator[Batch]:
        position = chunk << 40
        for columns in self._read(chunk, names):
            if rows := len(columns[names[0]]):
                yield Batch(columns, rows, position)
                position += rows

    def all_batches(self, names: Sequence[str]) -> Iterator[Batch]:
        for chunk in range(self.chunks):
            yield from self.batches(chunk, names)
