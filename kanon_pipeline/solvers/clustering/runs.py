"""With one column of numbers, the cheapest cuts of the sorted rows are a shortest path."""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.kernels.compiling import kernel
from kanon_pipeline.solvers.problem import Problem


class _Line(NamedTuple):
    """The arrays are by item, in order of class and value."""

    k: int
    is_range: bool  # or else it is a mean
    value: Array
    size: Array
    person: Array  # a run needs k different ones; -1 is nobody. Empty where only rows count.
    first: Array  # the first item of its class
    seen: Array  # scratch by person


def best_runs(value: Array, sizes: Array, k: int) -> tuple[Array, Array, Array, float]:
    """The best classes for one column of means: a group, label and rows by share, and their cost.

    Some optimum has only unbroken runs of the sorted values, each of k to 2k - 1 rows (Hansen and
    Mukherjee, 2003). So it is a shortest path. Time: k times the rows.
    """
    order = np.argsort(value, kind="stable")
    # Of 5k equal values, under 2k go to each side. The rest are a class that others join for free.
    counted = np.minimum(sizes, 5 * k)[order]
    group = np.repeat(order, counted)
    rows = np.ones(len(group), np.int64)
    rows[np.cumsum(counted) - (counted + 1) // 2] += sizes[order] - counted
    one_each = Problem.of(np.zeros((len(group), 1)), np.ones(len(group)), k)
    label, cost = _cut(one_each, value[group], np.zeros_like(group), is_range=False)
    return group, label, rows, cost


def in_runs(items: Problem, measures: Measures, label: Array) -> Array:
    """New labels, for valid runs within each class. There is one range or one mean."""
    value = np.c_[measures.low, measures.value][:, 0]
    order, runs = np.lexsort((value, label)), np.empty_like(label)
    is_range = not measures.value.size
    runs[order] = _cut(items.subset(order), value[order], label[order], is_range)[0]
    return np.unique(runs, return_inverse=True)[1]


def _cut(items: Problem, value: Array, label: Array, is_range: bool) -> tuple[Array, float]:
    person, seen = items.tags.ravel(), np.zeros(items.tags.max(initial=0) + 1, np.int64)
    line = _Line(items.k, is_range, value, items.sizes, person, np.searchsorted(label, label), seen)
    least, run = np.empty(len(value) + 1), np.empty(len(value) + 1, np.int64)
    _shortest_path(line, least, run)
    return run[:-1], float(least[-1])


@kernel
def _shortest_path(line: _Line, least: Array, run: Array) -> None:
    """least[n] becomes the cost of the first n items, and run[i] where the run of i begins."""
    value, k = line.value, line.k
    least[0] = 0.0
    for end in range(1, len(value) + 1):
        least[end], run[end], mean, squares = np.inf, line.first[end - 1], 0.0, 0.0
        rows, people, longest = 0, 0 if len(line.person) else k, len(value)
        for start in range(end - 1, line.first[end - 1] - 1, -1):
            if end - start > longest and least[end] < np.inf:
                break
            rows += line.size[start]
            step = value[start] - value[end - 1] - mean  # by Welford's update
            mean += step * line.size[start] / rows
            squares += step * step * line.size[start] * (rows - line.size[start]) / rows
            if people < k and line.person[start] >= 0 and line.seen[line.person[start]] != end:
                line.seen[line.person[start]], people = end, people + 1
            if rows >= k and people >= k:
                longest = min(longest, end - start + max(k, end - start) - 1)
                cost = rows * (value[end - 1] - value[start]) if line.is_range else squares
                if least[start] + cost < least[end]:
                    least[end], run[end] = least[start] + cost, start
    end = len(value)
    start = run[end]
    while end > 0:
        before = run[start] if start > 0 else 0
        run[start:end] = start
        end, start = start, before
