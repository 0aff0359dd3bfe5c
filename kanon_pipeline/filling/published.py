"""One table of a release, as filling reads it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.policy import Terms
from kanon_pipeline.release.annex import Annex
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.values.categories import Categories

BATCH_ROWS = 2**16  # also those of the sample
_STATES_OF_A_CLUE = 24


@dataclass
class Published:
    terms: Terms
    annex: Annex
    batches: Callable[[], Iterator[pa.Table]]
    rows: int
    warns: bool = True  # of cells that are not filled
    is_rough: bool = False  # for a trial, which only compares choices
    _categories: dict[str, Categories] = field(default_factory=dict)

    @cached_property
    def sample(self) -> pa.Table:
        """Rows at even steps. They are sorted by class, so each class has its share."""
        step, pieces, seen = max(1, -(-self.rows // BATCH_ROWS)), [], 0
        for batch in self.batches():
            pieces.append(batch.take(np.arange(-seen % step, len(batch), step)))
            seen += len(batch)
        return pa.concat_tables(pieces)

    def categories(self, column: str) -> Categories:
        if column not in self._categories:
            self._categories[column] = Categories.of(whole(self.sample[column]), _STATES_OF_A_CLUE)
        return self._categories[column]

    def even_batches(self) -> Iterator[pa.Table]:
        """So that the draws do not depend on how the rows were stored."""
        waiting = next(batches := self.batches())
        while True:
            while len(waiting) <= BATCH_ROWS and (more := next(batches, None)) is not None:
                waiting = pa.concat_tables([waiting, more])
            yield waiting[:BATCH_ROWS]
            if not len(waiting := waiting[BATCH_ROWS:]):
                return


def may_tell(cells: pa.Array) -> bool:
    """An id says nothing of the other columns."""
    if cells.type.num_fields or pa.types.is_null(cells.type):
        return False
    return pa.types.is_floating(cells.type) or 1 < len(cells.unique()) < 0.95 * len(cells)
