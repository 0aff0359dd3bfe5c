"""How near the cross tables of a complete table are to its source's: NIST's k-marginal score."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.release.metrics import Fidelity
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.values.categories import Categories

_MOST_PAIRS = 2_000


class Comparison(NamedTuple):
    """Some rows of a source, and the filled table in the same columns and types."""

    true: Columns
    filled: Columns
    is_blank: dict[str, Array]  # by QI and filled row
    weight: Array  # by filled row

    @property
    def has_no_blank(self) -> Array:
        return ~np.any(list(self.is_blank.values()), axis=0)


def alike(true: pa.Array, filled: pa.Array) -> tuple[pa.Array, pa.Array]:
    """In one type. Means are floats, and labels that cover no published value are text."""
    return (true if true.type == filled.type else true.cast(filled.type, safe=False)), filled


def fidelity_of(comparison: Comparison, is_sampled: bool) -> Fidelity:
    codes = {}
    for name, true in comparison.true.items():
        categories = Categories.of(true)
        codes[name] = np.r_[categories(true), categories(comparison.filled[name])]
    weight = comparison.weight
    dropped, filled = _scores(codes, [weight * comparison.has_no_blank, weight])
    return Fidelity(dropped=dropped, filled=filled, is_sampled=is_sampled)


def _scores(codes: Mapping[str, Array], weights: list[Array]) -> list[float]:
    """Each column has the source's rows first. A table of one column is paired with itself."""
    pairs = list(combinations(codes.values(), 2)) or [(only, only) for only in codes.values()]
    pairs, distances = pairs[:: -(-len(pairs) // _MOST_PAIRS)], []
    for first, second in pairs:
        cell = first * (second.max() + 1) + second
        if cell.max() > 4 * len(cell):
            cell = np.unique(cell, return_inverse=True)[1]
        true, ours = np.split(cell, [len(cell) - len(weights[0])])
        shares = np.bincount(true, minlength=cell.max() + 1) / len(true)
        distances.append(
            [
                np.abs(shares - np.bincount(ours, rows, len(shares)) / rows.sum()).sum() / 2
                if rows.any()
                else 1
                for rows in weights
            ]
        )
    return (1 - np.mean(distances, axis=0)).round(6).tolist()
