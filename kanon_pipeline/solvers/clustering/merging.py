"""Meet `diversity` and `closeness` by merging whole classes, so that no range tells why.

A class that is wider than it need be shows that a narrower one missed a demand: its rows shared a
sensitive value. So each class that misses one merges with its cheapest neighbour, whatever that
holds, and the secret has other classes do the same. Any outcome can then be the secret's doing.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence
from kanon_pipeline.solvers.clustering.measures import Boxes, Measures
from kanon_pipeline.solvers.problem import Problem

Misses = Callable[[Array], Array]  # from a label for each item, to whether each class misses
Draw = Callable[[int, int], Array]  # so many secret numbers from 0 to 1, for a round

_DECOYS = 0.05, 1 / 3  # the least and the most chance of a merge that is not needed
_PAIRED_ROUNDS = 6  # after these, a class that still misses takes ever more partners at once
_NEIGHBOURS = 6


def merged(
    items: Problem,
    measures: Measures,
    label: Array,
    nearest: Array,
    part: Array,
    misses: Misses,
    draw: Draw,
) -> Array:
    """New labels. Only items of one `part` are merged, and each part as a whole must be valid."""
    label = np.unique(label, return_inverse=True)[1]
    wanting = misses(label)
    # As many decoys as true merges, so that either is about as likely as the other.
    chance = np.clip(max(wanting.mean(), len(wanting) ** -0.5), *_DECOYS)
    wanting |= draw(len(wanting), 0) < chance
    for done in range(1, items.groups):
        ours, theirs = _pairs(label, wanting, nearest, part)
        if not len(ours):
            break
        costs = Boxes.of(items, measures, label).merging_costs(items, measures, ours, theirs)
        order = np.argsort(costs, kind="stable")
        partners = 2 ** min(20, max(0, done - _PAIRED_ROUNDS))
        order = order[occurrence(ours[order]) < partners]
        joined = _joined(len(wanting), ours[order].tolist(), theirs[order].tolist(), partners == 1)
        label, has_grown = joined[label], np.bincount(joined) > 1
        waits = (np.bincount(joined, wanting) > 0) & ~has_grown
        wanting = waits | (has_grown & (misses(label) | (draw(len(waits), done) < chance)))
    return label


def _pairs(label: Array, wanting: Array, nearest: Array, part: Array) -> tuple[Array, Array]:
    """Each wanting class with those of its items' neighbours, and those beside it in its part."""
    items, in_order = np.flatnonzero(wanting[label]), np.argsort(part, kind="stable")
    near = nearest[items, :_NEIGHBOURS]
    ours = np.r_[np.repeat(items, near.shape[1]), in_order[1:], in_order[:-1]]
    theirs = np.r_[near.ravel(), in_order[:-1], in_order[1:]]
    may = wanting[label[ours]] & (label[ours] != label[theirs]) & (part[ours] == part[theirs])
    return np.divmod(np.unique(label[ours[may]] * len(wanting) + label[theirs[may]]), len(wanting))


def _joined(count: int, ours: Sequence[int], theirs: Sequence[int], in_pairs: bool) -> Array:
    """A new label for each class. `in_pairs`, one that has just been merged waits for a round."""
    root, taken = list(range(count)), [False] * count

    def found(c: int) -> int:
        while root[c] != c:
            root[c] = root[root[c]]
            c = root[c]
        return c

    for a, b in zip(ours, theirs, strict=True):
        if not (in_pairs and (taken[a] or taken[b])):
            root[found(a)], taken[a], taken[b] = found(b), True, True
    return np.unique([found(c) for c in range(count)], return_inverse=True)[1]
