"""What a blank costs in bits: the non-uniform entropy of Gionis and Tassa (2009).

A cell loses log₂(rows that its shown form covers / rows with its true value). Each level that it
gives up adds its own step to that, so the cost of a blank depends only on the row and the column.
"""

import numpy as np

from kanon_pipeline.core.numeric import Array

_FINEST = 2**20  # whole units in the dearest column's bit


def units_per_bit(weights: list[float], rows: int) -> float:
    """How many whole units make a bit: as many as let a table's cost be summed exactly."""
    most = sum(weights) * np.log2(rows + 2) * (rows + 1)
    return float(min(_FINEST / max(weights), 2**52 / most))


def as_worth(bits: Array, units: float) -> Array:
    """In whole units, and at most one too many: the solvers need every blank to cost something."""
    return (bits * units).astype(np.int64) + 1


def usual_costs(worth: Array, sizes: Array) -> Array:
    """By column, as a power of two, since columns of one weight are compared together."""
    mean = (worth * sizes[:, None].astype(float)).sum(axis=0) / max(1, sizes.sum())
    return (2 ** np.rint(np.log2(mean + 1))).astype(np.int64)
