"""One class for each kind of QI: its columns in the problem, what it shows, and what that costs.

A plain QI takes one column of the problem, and one with levels takes one for each, finest first.
A range or a mean takes a column that only tells its nulls from its values.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array, count_distinct, run_starts
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.values.declared.as_numbers import places
from kanon_pipeline.values.labels.hierarchy import Hierarchy, hierarchy_of

Cost = Fraction | float  # exact, where it only counts blanks
Retype = Callable[[pa.Array], pa.Array]


@dataclass(frozen=True)
class Scale:
    """A measure's values in order, and what the solver needs to know of them."""

    values: pa.Array  # ascending, with no null
    rank: Array  # by group: its value's place among those, or -1 for a null
    rows: Array  # by value
    nulls: int
    place: Array  # by value: from 0 at the table's least to 1 at its greatest

    @classmethod
    def of(
        cls, name: str, values: pa.Array, code: Array, sizes: Array, more: pa.Array | None
    ) -> "Scale":
        """`values` are by code, ascending with any null last. `more` may be shown too."""
        known = values.drop_null()
        if pa.types.is_floating(known.type) and (odd := ~np.isfinite(np.asarray(known))).any():
            raise InputError(
                f"Column {name!r} has NaN or an infinity in "
                f"{counted(np.bincount(code, sizes)[: len(known)][odd].sum(), 'row')}, which no "
                "range or mean can hold. Declare `NaN`, `inf` and `-inf` in `missing`."
            )
        every = (
            known if more is None else pa.concat_arrays([known, more.drop_null()]).unique().sort()
        )
        ranks = np.arange(len(known)) if more is None else np.asarray(pc.index_in(known, every))
        rank = np.r_[ranks, -1][code]
        rows = np.bincount(rank + 1, sizes, len(every) + 1)
        place = places(every, known[0], known[-1]) if len(known) else np.zeros(len(every))
        return cls(every, rank.astype(np.int64), rows[1:], int(rows[0]), place)

    def ranks_of(self, values: pa.Array) -> Array:
        return np.asarray(pc.index_in(values, self.values).fill_null(-1)).astype(np.int64)

    def at(self, ranks: Array) -> pa.Array:
        return self.values.take(pa.array(ranks, mask=ranks < 0))

    @property
    def standard(self) -> Array:
        """By group: its distance from the mean, in standard deviations. A null has none."""
        if not self.rows.any():
            return np.zeros(len(self.rank))
        apart = self.place - np.average(self.place, weights=self.rows)
        return np.r_[apart / (np.sqrt(np.average(apart**2, weights=self.rows)) or 1), 0][self.rank]

    @property
    def bounds(self) -> tuple[Array, Array]:
        """By rank: where its rows begin and end among all. The nulls, at -1, come first."""
        ends = self.nulls + np.cumsum(self.rows)
        return np.r_[ends - self.rows, 0], np.r_[ends, self.nulls]


@dataclass
class Plain:
    """It shows its value or a blank."""

    name: str
    terms: Terms
    groups: Groups
    code: Array  # by group
    values: pa.Array  # by code, ascending with any null last
    first: int  # of its columns in the problem
    number: int  # among the QIs of its kind
    shown_before: pa.Array | None  # the values that a series has released, and so may again

    @cached_property
    def span(self) -> range:
        return range(self.first, self.first + len(self.labels))

    @property
    def labels(self) -> list[pa.Array]:
        """By level and code: what rows must share to be shown at that level."""
        return [self.values]

    def codes(self) -> list[Array]:
        """By level and group: the same in integers."""
        return [self.code]

    def bits(self) -> Array:
        """By group and level: what a row loses with a blank there.

        That is log₂(rows that its shown form covers / rows with its true value), the non-uniform
        entropy of Gionis and Tassa (2009). Each level that it gives up adds its own step.
        """
        sizes = self.groups.sizes
        covered = [np.bincount(codes, sizes)[codes] for codes in self.codes()]
        covered.append(np.full(len(sizes), sizes.sum()))
        return np.diff(np.log2(covered), axis=0).T * (self._is_paid_for * self.weight)[:, None]

    def level(self, solution: Solution) -> Array:
        """By class. One past its coarsest level is a blank."""
        return (solution.vectors[:, self.span] < 0).sum(axis=1)

    def inexact(self, solution: Solution) -> Array:
        """By class, whether it shows less than its rows' value."""
        return self.level(solution) > 0

    def cells(self, solution: Solution) -> Columns:
        """By released column and class. A blank is a null."""
        example, level = solution.group[run_starts(solution.vector)], self.level(solution)
        at = self.code[example] + level * len(self.values)
        return {
            self.name: pa.concat_arrays(self.labels).take(pa.array(at, mask=self.blank(solution)))
        }

    def blank(self, solution: Solution) -> Array:
        return solution.vectors[:, self.span[-1]] < 0

    def as_released(self, cells: Columns, as_in_the_source: Retype) -> Columns:
        return {self.name: as_in_the_source(cells[self.name])}

    def cost(self, solution: Solution) -> Cost:
        """What this QI loses under a solution, in the units of the policy's `weights`."""
        if self.terms.objective == "information":
            blanks = solution.vectors[:, self.span][solution.vector] < 0
            return float(solution.rows @ (self.bits()[solution.group] * blanks).sum(axis=1))
        rows = solution.rows * self._is_paid_for[solution.group]
        return self._cost_of_blanks(rows @ self.level(solution)[solution.vector])

    def cost_as_shown(self, cells: Columns, level: Array, sizes: Array) -> Cost:
        """For classes whose true values are gone, as frozen ones. Every blank is paid for."""
        return self._cost_of_blanks(sizes @ level)

    @property
    def weight(self) -> float:
        return self.terms.weight(self.name)

    def _cost_of_blanks(self, blanks: Array) -> Fraction:
        return Fraction(str(self.weight)) * int(blanks) / len(self.span)

    @cached_property
    def _is_paid_for(self) -> Array:
        """By group. Under `nulls: blank` every release blanks the nulls, and for nothing."""
        return np.asarray(self.values.is_valid())[self.code] | (self.terms.nulls != "blank")


class Levels(Plain):
    """It shows its value, one of ever coarser labels, or a blank."""

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return hierarchy_of(self.name, self.terms, self.groups)

    @property
    def labels(self) -> list[pa.Array]:
        return self.hierarchy.levels

    def codes(self) -> list[Array]:
        return [level[self.code] for level in self.hierarchy.codes()]

    def as_released(self, cells: Columns, as_in_the_source: Retype) -> Columns:
        return {self.name: cells[self.name].cast(pa.string())}


class Measure(Plain):
    """It is blank only in a class that mixes nulls with values."""

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(self.name, self.values, self.code, self.groups.sizes, self.shown_before)

    @property
    def labels(self) -> list[pa.Array]:
        return [self.values.is_null()]

    def codes(self) -> list[Array]:
        return [(self.scale.rank < 0).astype(np.int64)]

    def bits(self) -> Array:
        """None are lost by a blank here: `cost` counts the bits that its range loses."""
        return np.zeros((len(self.code), 1))

    def inexact(self, solution: Solution) -> Array:
        ranks, classes = self.scale.rank[solution.group], len(solution.vectors)
        return self.blank(solution) | (count_distinct(solution.vector, ranks, classes) > 1)

    def as_released(self, cells: Columns, as_in_the_source: Retype) -> Columns:
        return {}

    def cost(self, solution: Solution) -> Cost:
        blanks, is_shown = super().cost(solution), ~self.blank(solution)[solution.vector]
        if not is_shown.any():
            return blanks
        return float(blanks) + self.weight * float(
            solution.rows @ (self._spread(solution) * is_shown)
        )

    def _spread(self, solution: Solution) -> Array:
        """By share: what each of its rows pays, if it is not blank."""
        raise NotImplementedError


class Range(Measure):
    """It shows the least and the greatest value of its class. Ends are ranks on its scale."""

    def cells(self, solution: Solution) -> Columns:
        return self.cells_at(solution.ends)

    def cells_at(self, ends: Array) -> Columns:
        """`ends` is by class, range and side."""
        sides = map(self.scale.at, ends[:, self.number].T)
        return dict(zip(self.terms.shown_as(self.name), sides, strict=True))

    def ends_of(self, cells: Mapping[str, pa.Array]) -> Array:
        """By class and side."""
        shown = self.terms.shown_as(self.name)
        return np.column_stack([self.scale.ranks_of(cells[end]) for end in shown])

    def narrowest(self, solution: Solution) -> Array:
        """By class and side: the ends that just cover its rows."""
        rank, starts = self.scale.rank[solution.group], run_starts(solution.vector)
        return np.c_[np.minimum.reduceat(rank, starts), np.maximum.reduceat(rank, starts)]

    def cost(self, solution: Solution) -> Cost:
        if self.terms.objective != "information":
            return super().cost(solution)
        (begins, stops), rank = self.scale.bounds, self.scale.rank[solution.group]
        low, high = solution.ends[solution.vector, self.number].T
        is_blank = self.blank(solution)[solution.vector]
        covered = np.where(is_blank, self.groups.rows, stops[high] - begins[low])
        rows = solution.rows * self._is_paid_for[solution.group]
        return self.weight * float(rows @ np.log2(covered / (stops[rank] - begins[rank])))

    def cost_as_shown(self, cells: Columns, level: Array, sizes: Array) -> Cost:
        widths = self._widths(self.ends_of(cells))
        return super().cost_as_shown(cells, level, sizes) + self.weight * float(sizes @ widths)

    def _spread(self, solution: Solution) -> Array:
        return self._widths(solution.ends[:, self.number])[solution.vector]

    def _widths(self, ends: Array) -> Array:
        """As shares of the column's span. They stop at 1, which a series' old range may pass."""
        place = np.r_[self.scale.place, 0]
        return np.minimum(place[ends[:, 1]] - place[ends[:, 0]], 1)


class Mean(Measure):
    """It shows the mean of its class. This is microaggregation."""

    def cells(self, solution: Solution) -> Columns:
        return {self.name: pa.array(solution.means[:, self.number], from_pandas=True)}

    def means(self, solution: Solution) -> Array:
        """By class; NaN for a blank."""
        floats = np.asarray(self.scale.values.cast(pa.float64(), safe=False))
        value, sizes = np.r_[floats, np.nan][self.scale.rank[solution.group]], solution.class_sizes
        vector, rows, starts = solution.vector, solution.rows, run_starts(solution.vector)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.bincount(vector, value * rows) / sizes
            without_overflow = np.bincount(vector, value * (rows / sizes[vector]))
            mean = np.where(np.isfinite(mean), mean, without_overflow)
        # Rounding must not take it outside the class's values, least of all where they are equal.
        mean = mean.clip(np.minimum.reduceat(value, starts), np.maximum.reduceat(value, starts))
        return np.where(self.blank(solution), np.nan, mean + 0.0)

    def _spread(self, solution: Solution) -> Array:
        value = self.scale.standard[solution.group]
        mean = np.bincount(solution.vector, value * solution.rows) / solution.class_sizes
        first_of_class = value[np.searchsorted(solution.vector, solution.vector)]
        is_varied = np.bincount(solution.vector, value != first_of_class) > 0
        return (value - mean[solution.vector]) ** 2 * is_varied[solution.vector]


_BY_KIND = {"plain": Plain, "levels": Levels, "range": Range, "mean": Mean}


def columns_of(
    terms: Terms,
    groups: Groups,
    codes: Mapping[str, Array],
    values: Mapping[str, pa.Array],
    shown_before: Mapping[str, pa.Array],
) -> dict[str, Plain]:
    columns, first, of_kind = {}, 0, Counter[str]()
    for name in terms.qi or []:
        kind, given = terms.kind(name).name, (name, terms, groups, codes[name], values[name])
        columns[name] = _BY_KIND[kind](*given, first, of_kind[kind], shown_before.get(name))
        first, of_kind[kind] = columns[name].span.stop, of_kind[kind] + 1
    return columns
