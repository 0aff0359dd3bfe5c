"""Ranges and means: from an encoding to the solver, and from its classes to what they show."""

from dataclasses import replace
from functools import partial

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, side_by_side
from kanon_pipeline.grouping.columns import Mean, Range
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.problem import Solution


def measures_of(encoding: Encoding, unit: float | None = None) -> Measures:
    """In this unit of cost, or in the encoding's own."""
    ranges, means = encoding.of_kind(Range), encoding.of_kind(Mean)
    unit = unit or float(encoding.unit)

    by_group = partial(side_by_side, rows=encoding.problem.groups, kind=float)
    low = high = by_group(
        [np.r_[c.scale.place, 0][c.scale.rank] * (c.weight / unit) for c in ranges]
    )
    per_bit = None
    if encoding.terms.objective == "information":
        low, high = (
            by_group([c.scale.bounds[end][c.scale.rank] for c in ranges]) for end in (0, 1)
        )
        per_bit = np.array([column.weight / unit for column in ranges])
    return Measures(
        low,
        high,
        value=by_group([column.scale.standard * (column.weight / unit) ** 0.5 for column in means]),
        flags=np.array([column.first for column in (*ranges, *means)], np.int64),
        is_null=by_group([column.scale.rank < 0 for column in (*ranges, *means)]).astype(bool),
        per_bit=per_bit,
    )


def showing(encoding: Encoding, solution: Solution) -> Solution:
    return shown_and_renumbered(encoding, solution)[0]


def shown_and_renumbered(encoding: Encoding, solution: Solution) -> tuple[Solution, Array]:
    """With each class's means, its ranges unless it has some, and the cost; and its new number.

    Classes that show the same become one, and all are put in the order of what they show.
    """
    vectors, unshown = solution.vectors, no_rows(encoding, classes=len(solution.vectors))
    has_ends = solution.ends.shape == unshown.ends.shape
    ends, means = solution.ends.copy() if has_ends else unshown.ends, unshown.means
    for column in encoding.of_kind(Range):
        if not has_ends:
            ends[:, column.number] = column.narrowest(solution)
        ends[column.blank(solution), column.number] = -1
    for averaged in encoding.of_kind(Mean):
        means[:, averaged.number] = averaged.means(solution)

    mean_ranks = [np.unique(column, return_inverse=True)[1] for column in means.T]
    rank, first = rank_rows(
        np.column_stack([vectors, ends.reshape(len(ends), 2 * ends.shape[1]), *mean_ranks])
    )
    pair, example = rank_rows(np.column_stack([rank[solution.vector], solution.group]))
    rows = np.bincount(pair, solution.rows).astype(np.int64)
    shares = solution.group[example], rank[solution.vector[example]], rows
    shown = Solution(*shares, vectors[first], 0, ends=ends[first], means=means[first])
    return replace(shown, cost=float(sum(encoding.costs(shown).values()) / encoding.unit)), rank


def renumbered(encoding: Encoding, solution: Solution) -> tuple[Solution, Array]:
    """The same whether it has ranges and means or not."""
    if encoding.has_measures:
        return shown_and_renumbered(encoding, solution)
    shares = solution.group, solution.vector, solution.rows
    return Solution.under(encoding.problem, *shares, solution.vectors), rank_rows(solution.vectors)[
        0
    ]


def no_rows(encoding: Encoding, classes: int = 0) -> Solution:
    """A solution without rows, whose ranges and means are empty for so many classes."""
    ends = np.empty((classes, len(encoding.of_kind(Range)), 2), np.int64)
    means = np.empty((classes, len(encoding.of_kind(Mean))))
    return replace(Solution.empty(encoding.problem), ends=ends, means=means)
