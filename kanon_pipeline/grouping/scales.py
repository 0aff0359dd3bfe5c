"""A measure's values in order, and what the solver needs to know of them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.values.declared.as_numbers import places


@dataclass(frozen=True)
class Scale:
    values: pa.Array  # ascending, with no null
    rank: Array  # by group: its value's place among those, or -1 for a null
    rows: Array  # by value
    nulls: int
    place: Array  # by value: from 0 at the table's least to 1 at its greatest

    @classmethod
    def of(
        cls, name: str, values: pa.Array, code: Array, sizes: Array, more: pa.Array | None
    ) -> "Scale":
        """`values` are by code, ascending with any null last. `more` may be shown too."""
        known = values.drop_null()
        if pa.types.is_floating(known.type) and (odd := ~np.isfinite(np.asarray(known))).any():
            raise InputError(
                f"Column {name!r} has NaN or an infinity in "
                f"{counted(np.bincount(code, sizes)[: len(known)][odd].sum(), 'row')}, which no "
                "range or mean can hold. Declare `NaN`, `inf` and `-inf` in `missing`."
            )
        every = (
            known if more is None else pa.concat_arrays([known, more.drop_null()]).unique().sort()
        )
        ranks = np.arange(len(known)) if more is None else np.asarray(pc.index_in(known, every))
        rank = np.r_[ranks, -1][code]
        rows = np.bincount(rank + 1, sizes, len(every) + 1)
        place = places(every, known[0], known[-1]) if len(known) else np.zeros(len(every))
        return cls(every, rank.astype(np.int64), rows[1:], int(rows[0]), place)

    def ranks_of(self, values: pa.Array) -> Array:
        return np.asarray(pc.index_in(values, self.values).fill_null(-1)).astype(np.int64)

    def at(self, ranks: Array) -> pa.Array:
        return self.values.take(pa.array(ranks, mask=ranks < 0))

    @property
    def standard(self) -> Array:
        """By group: its distance from the mean, in standard deviations. A null has none."""
        if not self.rows.any():
            return np.zeros(len(self.rank))
        apart = self.place - np.average(self.place, weights=self.rows)
        return np.r_[apart / (np.sqrt(np.average(apart**2, weights=self.rows)) or 1), 0][self.rank]

    @property
    def bounds(self) -> tuple[Array, Array]:
        """By rank: where its rows begin and end among all. The nulls, at -1, come first."""
        ends = self.nulls + np.cumsum(self.rows)
        return np.r_[ends - self.rows, 0], np.r_[ends, self.nulls]
