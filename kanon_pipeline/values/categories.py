"""Any column as a few categories, for a cross table or a model."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import types

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.rows.arrays import is_text
from kanon_pipeline.rows.fingerprint import FIXED, Index
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.values.declared.as_numbers import is_number

BANDS = 20  # as in NIST's k-marginal score


def as_floats(values: pa.Array) -> Array | None:
    """Numbers or times, also where they are plain numbers in text. A missing one is NaN."""
    if types.is_temporal(values.type):
        values = values.view(f"int{values.type.bit_width}")
    if is_number(values.type) or is_text(values.type):
        with suppress(pa.ArrowInvalid):
            floats = np.asarray(values.cast(pa.float64(), safe=False).fill_null(np.nan))
            return np.where(np.isfinite(floats), floats, np.nan)
    return None


@dataclass(frozen=True)
class Categories:
    """Bands of equally many rows for numbers with many values, and else the commonest values.

    The last category takes all that is left: missing numbers, or rare and unseen values.
    """

    count: int
    edges: Array | None = None
    commonest: Index | None = None

    @classmethod
    def of(cls, values: pa.Array, most: int | None = None, bands: bool = True) -> "Categories":
        code, different = ranked(values, "")
        floats = as_floats(values) if bands and len(different) > BANDS else None
        if floats is not None and not np.isnan(floats).all():
            edges = sorted_set(np.nanquantile(floats, np.arange(1, BANDS) / BANDS))
            return cls(len(edges) + 2, edges)
        commonest = np.argsort(-np.bincount(code), kind="stable")[:most]
        return cls(len(commonest) + 1, None, Index(FIXED.cells(different.take(commonest), "")))

    def __call__(self, values: pa.Array) -> Array:
        if self.commonest is not None:
            return self.commonest.find(FIXED.cells(values, "")) % self.count
        if self.edges is None or (floats := as_floats(values)) is None:
            return np.full(len(values), self.count - 1)
        return np.where(np.isnan(floats), self.count - 1, np.searchsorted(self.edges, floats))
