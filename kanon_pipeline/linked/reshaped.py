"""Tables that an extract implies and does not store: one with its lookups, and one of people."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.fingerprint import Hasher, Index, distinct
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import BATCH_ROWS, Codebook, Columns, Source, View
from kanon_pipeline.values.declared.keyed import words_of_keys


class LookedUp(View):
    """It has the lookup's columns too, as `column.name`. They are dropped unless given a role."""

    def __init__(self, source: Source, column: str, lookup: Source, key: str) -> None:
        super().__init__(source)
        require_columns([column], source.names, "lookups")
        require_columns([key], lookup.names, "lookups")
        self._column, self._lookup, self._whole = column, lookup, cache(lookup.whole_column)
        self._added = {f"{column}.{name}": name for name in lookup.names if name != key}
        self.names, self.index = [*source.names, *self._added], [*source.index, *self._added]
        self.stamp, self.files = f"{source.stamp} {lookup.stamp}", [*source.files, *lookup.files]
        self.markers_read, self.distributable = source.markers_read, False

        words, is_null = words_of_keys(self._whole(key))
        self._keyed_rows, self._keys = np.flatnonzero(~is_null), Index(words[~is_null])
        if repeats := len(self._keyed_rows) - len(distinct(words[~is_null])[1]):
            raise InputError(
                f"The lookup of {column!r} has a key, {key!r}, that repeats in "
                f"{counted(repeats, 'row')}. Remove the duplicates, or name another column."
            )
        cells = source.whole_column(column)
        rows, filled = self._rows_of(cells), len(cells) - cells.null_count
        if 2 * (len(rows) - rows.null_count) < filled:
            raise InputError(
                f"Most values of {column!r} are not in {key!r} of its lookup. Check `lookups`, "
                "and that both tables write the key alike."
            )

    def type_of(self, name: str) -> pa.DataType:
        if name in self._added:
            return self._lookup.type_of(self._added[name])
        return self.inner.type_of(name)

    def codebook(self, name: str) -> Codebook | None:
        if name in self._added:
            return self._lookup.codebook(self._added[name])
        return self.inner.codebook(name)

    def changed(self) -> bool:
        return self.inner.changed() or self._lookup.changed()

    def remarks(self, released: Sequence[str], engine: Engine) -> list[str]:
        ours = [name for name in released if name not in self._added]
        theirs = [self._added[name] for name in released if name in self._added]
        return self.inner.remarks(ours, engine) + self._lookup.remarks(theirs, engine)

    def _rows_of(self, cells: pa.Array) -> pa.Array:
        words, is_null = words_of_keys(cells)
        found = self._keys.find(words)
        return pa.array(np.r_[self._keyed_rows, 0][found], mask=is_null | (found < 0))

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        added = [name for name in names if name in self._added]
        stored = dict.fromkeys(self._column if name in added else name for name in names)
        for batch in self.inner.batches(chunk, list(stored)):
            columns = dict(batch.columns)
            if added:
                rows = self._rows_of(columns[self._column])
                columns |= {name: self._whole(self._added[name]).take(rows) for name in added}
            yield {name: columns[name] for name in names}


class OneRowEach(View):
    """The people of a table in which one person may have several rows.

    Their `own` columns must agree in those rows. The others are dropped.
    """

    def __init__(self, source: Source, key: list[str], own: list[str]) -> None:
        super().__init__(source)
        require_columns(key, source.names, "key")
        words = [words_of_keys(source.whole_column(column))[0] for column in key]
        _, self._first, person = np.unique(
            np.column_stack(words), axis=0, return_index=True, return_inverse=True
        )
        self._first_of_row = self._first[person.ravel()]
        self._first.sort()
        self.rows, self.chunks, self.distributable = len(self._first), 1, False
        self.index = [name for name in source.names if name not in (*key, *own)]
        self.markers_read = source.markers_read
        for name in (name for name in own if name in source.names):
            if rows := self.disagreements(name):
                raise InputError(
                    f"{name!r} is not the same in all of a person's rows: it differs in "
                    f"{counted(rows, 'row')}. Give it its role in the table below instead."
                )

    def disagreements(self, name: str) -> int:
        words = Hasher.fresh().cells(self.inner.whole_column(name), name)
        return int(np.count_nonzero(words != words[self._first_of_row]))

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        whole = {name: self.inner.whole_column(name) for name in names}
        for start in range(0, len(self._first), BATCH_ROWS):
            yield {name: take(whole[name], self._first[start:][:BATCH_ROWS]) for name in names}
