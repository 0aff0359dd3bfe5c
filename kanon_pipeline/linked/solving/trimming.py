"""Withhold rows until k people have each *shape*: the same numbers of rows of each kind.

People of a rare shape lose one row at a time, longest records first, until they have reached a
common one. Time: the rare shapes, times the rows that each loses.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows

Shape = tuple[tuple[int, int], ...]  # pairs of a kind and its number of rows, in order of kind


def shapes_of(person: Array, kind: Array, people: int) -> tuple[Array, list[Shape]]:
    """`person` and `kind` are by row. Gives each person's shape, as a place in a list of all."""
    pair, first = rank_rows(np.column_stack([person, kind]))
    pairs = list(zip(kind[first].tolist(), np.bincount(pair).tolist(), strict=True))
    ends = np.searchsorted(person[first], np.arange(people + 1)).tolist()
    known: dict[Shape, int] = {}
    number = [known.setdefault(tuple(pairs[a:b]), len(known)) for a, b in pairwise(ends)]
    return np.array(number, np.int64), list(known)


def trimmed(shapes: list[Shape], people: list[int], fixed: int, k: int) -> list[Shape | None]:
    """For each shape, that which its people end with; None if they are withheld whole.

    Kinds under `fixed` are those of a person's own row, which cannot be trimmed.
    """
    crowd, by_length = defaultdict[Shape, int](int), defaultdict[int, list[Shape]](list)
    for shape, count in zip(shapes, people, strict=True):
        crowd[shape] = count
        by_length[_length(shape)].append(shape)
    goes_to: dict[Shape, Shape | None] = {}
    for length in range(max(by_length, default=0), -1, -1):
        for shape in sorted(by_length[length]):
            if crowd[shape] < k:
                shorter = [_without_one(shape, kind) for kind, _ in shape if kind >= fixed]
                goes_to[shape] = target = max(shorter, key=_appeal(crowd), default=None)
                if target is not None:
                    by_length[length - 1] += [target] * (target not in crowd)
                    crowd[target] += crowd[shape]
    for shape in reversed(goes_to):  # shortest first, so that each target is final already
        if (target := goes_to[shape]) in goes_to:
            goes_to[shape] = goes_to[target]
    return [goes_to.get(shape, shape) for shape in shapes]


def longest_within(shape: Shape, others: list[Shape]) -> Shape | None:
    """The longest that it can be trimmed to, while its people keep a row beside their own."""
    rows = dict(shape)
    within = (o for o in others if all(count <= rows.get(kind, 0) for kind, count in o))
    return max((o for o in within if 1 < _length(o) < _length(shape)), key=_length, default=None)


def _appeal(crowd: dict[Shape, int]) -> Callable[[Shape], tuple[int, int]]:
    """The most people first. Otherwise the most even shape, where other rare ones also tend."""
    return lambda shape: (crowd.get(shape, 0), -max((rows for _, rows in shape), default=0))


def _length(shape: Shape) -> int:
    return sum(rows for _, rows in shape)


def _without_one(shape: Shape, of_kind: int) -> Shape:
    fewer = ((kind, rows - (kind == of_kind)) for kind, rows in shape)
    return tuple((kind, rows) for kind, rows in fewer if rows)
