"""Small operations on arrays of integers, for any layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def run_starts(ordered: Array) -> Array:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.r_[len(ordered) > 0, ordered[1:] != ordered[:-1]])


def rank_rows(matrix: Array) -> tuple[Array, Array]:
    """Each row's rank among the distinct rows in sorted order, and a row for each rank."""
    key, span = np.zeros(len(matrix), np.int64), 1
    for column in matrix.T:
        radix = int(column.max(initial=0)) + 2
        if span * radix >= 2**62:
            key, span = np.unique(key, return_inverse=True)[1], len(matrix)
        key, span = key * radix + (column + 1), span * radix
    _, first, rank = np.unique(key, return_index=True, return_inverse=True)
    return rank, first


def count_distinct(label: Array, tag: Array, labels: int) -> Array:
    """How many different tags other than -1 each label has."""
    span = int(tag.max(initial=0)) + 1
    pairs = np.sort((label.astype(np.int64) * span + tag)[tag >= 0])
    return np.bincount(pairs[run_starts(pairs)] // span, minlength=labels)


def members_by_label(label: Array) -> list[Array]:
    """The positions that carry each label, in order of label."""
    order = np.argsort(label, kind="stable")
    return np.split(order, run_starts(label[order])[1:])


def overlay(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Lay two lists of row counts with one total side by side.

    Returns, for each stretch where neither changes, its index in each list and its rows.
    """
    ends_first, ends_second = np.cumsum(first), np.cumsum(second)
    ends = np.union1d(ends_first, ends_second)
    return (
        np.searchsorted(ends_first, ends),
        np.searchsorted(ends_second, ends),
        np.diff(ends, prepend=0),
    )


def stable_order(numbers: Array) -> Array:
    """A stable argsort, by radix where the numbers lie close together."""
    near = numbers - (numbers.min() if len(numbers) else 0)
    return np.argsort(near.astype(np.min_scalar_type(near.max(initial=0))), kind="stable")


def occurrence(label: Array) -> Array:
    """For each position, how many earlier ones carry the same label."""
    order = stable_order(label)
    starts = run_starts(label[order])
    rank = np.empty(len(label), np.int64)
    rank[order] = np.arange(len(label)) - np.repeat(starts, np.diff(starts, append=len(label)))
    return rank
