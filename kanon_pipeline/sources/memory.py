"""A table that is already in memory."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.rows.arrays import is_bytes, storable, whole
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import BATCH_ROWS, Codebook, Columns, Source
from kanon_pipeline.storage.location import Location


class MemorySource(Source):
    """A pandas DataFrame, or anything that gives an Arrow table."""

    def __init__(self, table: Any) -> None:
        self._given: dict[str, Any]
        if (pandas := sys.modules.get("pandas")) and isinstance(table, pandas.DataFrame):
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


class LoadedSource(MemorySource):
    """A file in a format that can only be read whole."""

    def __init__(
        self,
        table: pa.Table,
        file: Location,
        stamp: str,
        remarks: dict[str | None, str],
        codebooks: dict[str, Codebook] | None = None,
    ) -> None:
        """`remarks` are by column, or under None for the whole table."""
        super().__init__(table)
        self.title, self.files, self.stamp, self._remarks = file.name, [file], stamp, remarks
        self._codebooks = codebooks or {}

    def codebook(self, name: str) -> Codebook | None:
        return self._codebooks.get(name)

    def changed(self) -> bool:
        return repr(self.files[0].files()) != self.stamp

    def remarks(self, released: Sequence[str], engine: Engine) -> list[str]:
        return [text for name, text in self._remarks.items() if name is None or name in released]


def stored_index(schema: pa.Schema) -> list[str]:
    """The columns in which pandas has stored a DataFrame's index."""
    try:
        listed = list(schema.pandas_metadata["index_columns"])
    except (KeyError, TypeError, ValueError):
        listed = []
    return [name for name in schema.names if name in listed or name.startswith("__index_level_")]
