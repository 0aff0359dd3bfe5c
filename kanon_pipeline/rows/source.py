"""A table that can be read in batches, as often as needed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from kanon_pipeline.errors import InputError
from kanon_pipeline.tables import fingerprint
from kanon_pipeline.tables.arrays import is_bytes, storable, whole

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


class MemorySource(Source):
    """A pandas DataFrame, or anything that gives an Arrow table."""

    def __init__(self, table: Any) -> None:
        self._given: dict[str, Any]
        if isinstance(table, pd.DataFrame):
            levels = enumerate(table.index.names)
            index = {str(name): table.index.get_level_values(i) for i, name in levels if name}
            self._given = index | {str(name): column for name, column in table.items()}
            self.index = [name for name in index if name not in table.columns]
            self.names = [*map(str, table.columns), *self.index]
        elif hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
            table = table if isinstance(table, pa.Table) else pa.table(table)
            self._given = dict(zip(table.column_names, table.columns, strict=True))
            self.names, self.index = table.column_names, stored_index(table.schema)
        else:
            raise InputError(
                f"Expected a pandas DataFrame or an Arrow table, not a {type(table).__name__}. "
                "For a path, use anonymize_files."
            )
        self.rows = len(table)
        self._columns: dict[str, tuple[pa.DataType, pa.ChunkedArray]] = {}

    def type_of(self, name: str) -> pa.DataType:
        return self._column(name)[0]

    def _column(self, name: str) -> tuple[pa.DataType, pa.ChunkedArray]:
        if name not in self._columns:
            column = self._given[name]
            try:
                column = column if isinstance(column, pa.ChunkedArray) else pa.array(column)
            except (pa.ArrowException, OverflowError, TypeError, ValueError):
                raise InputError(  # Arrow's own message quotes the value
                    f"Column {name!r} mixes types, or holds objects that Arrow cannot store. "
                    "Convert it to one type, such as text, or drop it."
                ) from None
            if not storable(kind := column.type):
                raise InputError(f"Parquet cannot store {name!r} ({kind}). Convert or drop it.")
            column = pa.chunked_array([column]) if isinstance(column, pa.Array) else column
            if is_bytes(kind):  # every later pass then looks at each distinct value once
                column = pa.chunked_array([whole(column).dictionary_encode()])
            self._columns[name] = kind, column
        return self._columns[name]

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        table = pa.table({name: self._column(name)[1] for name in names})
        for batch in table.to_batches(BATCH_ROWS):
            yield dict(zip(names, batch.columns, strict=True))


def stored_index(schema: pa.Schema) -> list[str]:
    """The columns in which pandas has stored a DataFrame's index."""
    try:
        listed = list(schema.pandas_metadata["index_columns"])
    except (KeyError, TypeError, ValueError):
        listed = []
    return [name for name in schema.names if name in listed or name.startswith("__index_level_")]
