"""A table that can be read in batches, as often as needed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.fingerprint import Hasher

if TYPE_CHECKING:
    from kanon_pipeline.rows.engine import Engine

FORMAT_VERSION = 5  # of a release. A source is checked against one as it was read at that time.
BATCH_ROWS = 2**18
BATCH_BYTES = 2**25
CHUNK_BITS = 40  # a position is a chunk's number, then this many bits for the row within it
Columns = dict[str, pa.Array]


class Batch(NamedTuple):
    """Some rows. An array has its column's type, or another layout of the same values."""

    columns: Columns
    rows: int
    position: int  # of its first row: the same on every pass, and no two rows share one

    def fingerprints(self, names: Sequence[str], hasher: Hasher) -> Array:
        return hasher.rows(self.columns, names, self.rows)


@dataclass(frozen=True)
class Codebook:
    """What a file of SPSS or Stata says of a column. Its cells are read as the `shown` texts."""

    title: str | None = None
    shown: dict[Any, str] = field(default_factory=dict)  # by code, for all that are in use
    labels: dict[Any, str] = field(default_factory=dict)  # by code, whether in use or not


class Source(ABC):
    """Types are settled column by column, so one that is dropped can never fail a run."""

    names: list[str]
    index: Sequence[str] = ()  # the columns that only number the rows, such as a pandas index
    rows: int | None = None  # where it is known without reading
    chunks: int = 1  # pieces that can be read apart from each other
    skipped: Sequence[str] = ()  # what lay beside the data and was not read
    distributable = False  # whether other machines can each read some of the chunks
    markers_read: Sequence[str] = ()  # those of `missing` that its own reader has made null
    names_may_be_data = False  # whether they are a first row that was taken for a header
    usual_decimal_mark: str | None = None  # where the way that it was saved suggests one
    title: str = "a table in memory"
    files: Sequence[Any] = ()  # their locations, in name order
    stamp: str = ""  # changes when the files do
    version: int | None = None  # of a table in a lake
    schema_id: int | None = None  # of an Iceberg table

    @abstractmethod
    def type_of(self, name: str) -> pa.DataType: ...

    @abstractmethod
    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]: ...

    def changed(self) -> bool:
        return False

    def may_end_a_file(self, chunk: int) -> bool:
        return True

    def remarks(self, released: Sequence[str], engine: "Engine") -> list[str]:
        """Warnings on what reading these columns may have lost or changed."""
        return []

    def codebook(self, name: str) -> Codebook | None:
        """Where the file has labels for a column, or for its values."""
        return None

    def batches(self, chunk: int, names: Sequence[str]) -> Iterator[Batch]:
        position = chunk << CHUNK_BITS
        for columns in self._read(chunk, names):
            if rows := len(columns[names[0]]):
                yield Batch(columns, rows, position)
                position += rows

    def whole_column(self, name: str) -> pa.Array:
        """In the plain form. Only where the run holds something for each row anyway."""
        pieces = [plain(batch.columns[name]) for batch in self.all_batches([name])]
        return pa.concat_arrays([pa.nulls(0, plain_type(self.type_of(name))), *pieces])

    def all_batches(self, names: Sequence[str]) -> Iterator[Batch]:
        for chunk in range(self.chunks):
            yield from self.batches(chunk, names)


class View(Source):
    """Another source, with some change to what is read."""

    def __init__(self, inner: Source) -> None:
        self.inner = inner
        self.names, self.index, self.rows = inner.names, inner.index, inner.rows
        self.chunks, self.stamp, self.version = inner.chunks, inner.stamp, inner.version
        self.title, self.files, self.schema_id = inner.title, inner.files, inner.schema_id
        self.skipped, self.distributable = inner.skipped, inner.distributable
        self.names_may_be_data = inner.names_may_be_data

    def type_of(self, name: str) -> pa.DataType:
        return self.inner.type_of(name)

    def changed(self) -> bool:
        return self.inner.changed()

    def may_end_a_file(self, chunk: int) -> bool:
        return self.chunks != self.inner.chunks or self.inner.may_end_a_file(chunk)

    def remarks(self, released: Sequence[str], engine: "Engine") -> list[str]:
        return self.inner.remarks(released, engine)

    def codebook(self, name: str) -> Codebook | None:
        return self.inner.codebook(name)
