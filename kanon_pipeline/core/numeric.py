"""Small operations on arrays of integers, for any layer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def run_starts(ordered: Array) -> Array:
    """Where each run of equal values begins."""
    return np.flatnonzero(_begins_a_run(ordered))


def _begins_a_run(ordered: Array) -> Array:
    begins = np.ones(len(ordered), bool)
    begins[1:] = ordered[1:] != ordered[:-1]
    return begins


def sorted_set(*arrays: Array) -> Array:
    """Their different values. Without counts, NumPy takes a way that is up to 30 times slower."""
    return np.unique(np.concatenate(arrays, axis=None), return_counts=True)[0]


def run_numbers(starts: Array, length: int) -> Array:
    """For each of `length` positions, the number of its run. The first run starts at 0."""
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=length))


def joined_ranges(starts: Array, lengths: Array) -> Array:
    """The positions in each range, one range after another."""
    earlier = np.cumsum(lengths) - lengths
    return np.repeat(starts - earlier, lengths) + np.arange(lengths.sum())


def rank_rows(matrix: Array) -> tuple[Array, Array]:
    """Each row's rank among the distinct rows in sorted order, and a row for each rank."""
    key, span = np.zeros(len(matrix), np.int64), 1
    for column in matrix.T:
        radix = int(column.max(initial=0)) + 2
        if span * radix >= 2**62:
            key, span = np.unique(key, return_inverse=True)[1], len(matrix)
        key *= radix
        key += column + 1
        span *= radix
    order = stable_order(key)
    begins, rank = _begins_a_run(key[order]), np.empty(len(key), np.int64)
    rank[order] = np.cumsum(begins) - 1
    return rank, order[begins]


def count_distinct(label: Array, tag: Array, labels: int) -> Array:
    """How many different tags other than -1 each label has."""
    span = int(tag.max(initial=0)) + 1
    pairs = np.sort((label.astype(np.int64) * span + tag)[tag >= 0])
    return np.bincount(pairs[run_starts(pairs)] // span, minlength=labels)


def members_by_label(label: Array) -> list[Array]:
    """The positions that carry each label, in order of label."""
    order = stable_order(label)
    return np.split(order, run_starts(label[order])[1:])


def overlay(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Lay two lists of row counts with one total side by side.

    Returns, for each stretch where neither changes, its index in each list and its rows.
    """
    ends_first, ends_second = np.cumsum(first), np.cumsum(second)
    ends = sorted_set(ends_first, ends_second)
    return (
        np.searchsorted(ends_first, ends),
        np.searchsorted(ends_second, ends),
        np.diff(ends, prepend=0),
    )


def stable_order(numbers: Array) -> Array:
    """A stable argsort of integers. NumPy's own is quick only on those of 16 bits."""
    if len(numbers) < 2 or numbers.dtype.kind not in "iu":
        return np.argsort(numbers, kind="stable")
    least, position_bits = numbers.min(), len(numbers).bit_length()
    bits = (int(numbers.max()) - int(least)).bit_length()
    if bits <= 16:
        narrow = (numbers - least).astype(np.uint8 if bits <= 8 else np.uint16)
        return np.argsort(narrow, kind="stable")
    if bits + position_bits > 63:
        return np.argsort(numbers, kind="stable")
    # With its position below each number, a plain sort is stable. That one is vectorised.
    packed = (numbers.astype(np.int64) - least.astype(np.int64)) << position_bits
    packed |= np.arange(len(numbers))
    packed.sort()
    return packed & ((1 << position_bits) - 1)


def occurrence(label: Array) -> Array:
    """For each position, how many earlier ones carry the same label."""
    order = stable_order(label)
    starts = run_starts(label[order])
    rank = np.empty(len(label), np.int64)
    rank[order] = np.arange(len(label)) - np.repeat(starts, np.diff(starts, append=len(label)))
    return rank


def side_by_side(columns: Sequence[Array], rows: int, kind: type = np.int64) -> Array:
    """A matrix of these columns, of which there may be none."""
    return np.column_stack(columns) if len(columns) else np.empty((rows, 0), kind)
