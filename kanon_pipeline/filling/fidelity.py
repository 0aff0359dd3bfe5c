"""How near the cross tables of a complete table are to its source's: NIST's k-marginal score."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.release.metrics import Fidelity
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.values.categories import Categories

_MOST_PAIRS, _MOST_TRIPLES, _MOST_IN_TRIPLES = 2_000, 200, 40  # the last counts columns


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


def codes_of(true: pa.Array, filled: pa.Array) -> Array:
    """The category of each of the source's rows, and then of each filled one."""
    categories = Categories.of(true)
    return np.r_[categories(true), categories(filled)]


def fidelity_of(
    comparison: Comparison, across_joins: list[tuple[Array, Array]], is_sampled: bool
) -> Fidelity:
    """A table of one column is compared in that alone."""
    codes = [codes_of(true, comparison.filled[name]) for name, true in comparison.true.items()]
    weight, pairs = comparison.weight, list(combinations(codes, min(2, len(codes))))
    dropped, filled = _scores(pairs, _MOST_PAIRS, [weight * comparison.has_no_blank, weight])
    triples = list(combinations(codes[:_MOST_IN_TRIPLES], 3))
    return Fidelity(
        dropped=dropped,
        filled=filled,
        is_sampled=is_sampled,
        triples=_scores(triples, _MOST_TRIPLES, [weight])[0] if triples else None,
        joined=score_of(across_joins, weight),
    )


def score_of(pairs: Sequence[tuple[Array, Array]], weight: Array) -> float | None:
    return _scores(pairs, _MOST_PAIRS, [weight])[0] if pairs else None


def _scores(tables: Sequence[Sequence[Array]], most: int, weights: list[Array]) -> list[float]:
    """For each way to weigh the filled rows. Of many cross tables, only so many are counted."""
    distances = []
    for cell, *others in tables[:: -(-len(tables) // most)]:
        for other in others:
            cell = cell * (other.max() + 1) + other
            if cell.max() > 4 * len(cell):
                cell = rank_rows(cell[:, None])[0]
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
