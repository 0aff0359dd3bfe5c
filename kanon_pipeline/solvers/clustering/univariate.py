"""The best classes for one column of means (Hansen and Mukherjee, 2003).

Some optimum has only unbroken runs of the sorted values, each of k to 2k - 1 rows. So it is a
shortest path. Guarantee: exact. Time: k times the rows, where equal ones count up to 5k.
"""

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.kernels.compiling import kernel


def runs(value: Array, sizes: Array, k: int) -> tuple[Array, Array, Array, float]:
    """The shares, as a group, a label and rows for each; and their sum of squares."""
    order = np.argsort(value, kind="stable")
    # Of 5k equal values, under 2k go to each side. The rest are a class that others join for free.
    counted = np.minimum(sizes, 5 * k)[order]
    group = np.repeat(order, counted)
    rows = np.ones(len(group), np.int64)
    rows[np.cumsum(counted) - (counted + 1) // 2] += sizes[order] - counted
    least, label = np.empty(len(group) + 1), np.empty(len(group) + 1, np.int64)
    _shortest_path(value[group], k, least, label)
    return group, label[:-1], rows, float(least[-1])


@kernel
def _shortest_path(value: Array, k: int, least: Array, label: Array) -> None:
    """least[n] becomes the cost of the first n values, and label[i] where the run of i begins."""
    least[0] = 0.0
    for end in range(1, len(value) + 1):
        least[end], mean, squares = np.inf, 0.0, 0.0
        for rows in range(1, min(end, 2 * k - 1) + 1):  # by Welford's update
            step = value[end - rows] - value[end - 1] - mean
            mean += step / rows
            squares += step * step * (rows - 1) / rows
            if rows >= k and least[end - rows] + squares < least[end]:
                least[end], label[end] = least[end - rows] + squares, end - rows
    end = len(value)
    start = label[end]
    while end > 0:
        before = label[start] if start > 0 else 0
        label[start:end] = start
        end, start = start, before
