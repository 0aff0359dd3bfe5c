"""The verifier's own four kinds of QI: what each may show of a source cell, and what that costs.

Where the kept cells do not say which class a row is in, a check is as tight as they allow: each end
of a range must be some possible member's value, and the means of the classes that could trade rows
must add up.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.values.declared.as_numbers import extremes, places
from kanon_pipeline.values.labels.hierarchy import Hierarchy
from kanon_pipeline.verify.containment import Boxes
from kanon_pipeline.verify.declared_classes import BLANK, Classes, at_level

_ROUNDING = 1e-12  # of a mean, as a share of its rows' size


class Members(NamedTuple):
    """Rows of group[i] could be in the class vector[i], and in one pairing rows[i] of them are."""

    groups: Groups
    group: Array
    vector: Array
    rows: Array
    pool: Array  # by class: a number that it shares with those that it could trade rows with
    is_open: Array | bool = False  # by class: whether it could trade rows with the withheld

    @property
    def is_alone(self) -> Array:
        """By class: whether its rows are settled."""
        return (np.bincount(self.pool)[self.pool] == 1) & ~np.asarray(self.is_open)


@dataclass(frozen=True)
class Plain:
    name: str
    classes: Classes
    hierarchy: Hierarchy | None

    def forms(self, cells: pa.Array) -> list[Array]:
        """What each source cell may be released as, short of a blank. See `marks`."""
        return [self.classes.hasher.cells(cells, self.name)]

    def marks(self) -> Array:
        """By class: the form that its rows must have, or a blank."""
        return self.classes.marked(self.name)

    def demands_of_rows(self) -> Array:
        """Equal for two classes that could hold the same rows, as far as this QI goes."""
        return self.classes.marked(self.name)

    def faults(self, members: Members, has_memory: bool) -> Iterator[str]:
        yield from ()

    def cost(self, members: Members) -> float | None:
        """Unweighted. None where the files settle it without the source, or nothing does."""
        return None

    def bits(self, members: Members) -> tuple[float, float, float]:
        """What its released rows lose, what its withheld ones do, and what all would as blanks."""
        classes, groups, total = self.classes, members.groups, members.groups.rows
        code, distinct = ranked(groups.values[self.name], self.name)
        rows = np.bincount(code, groups.sizes, len(distinct))
        released = np.bincount(code[members.group], members.rows, len(distinct))
        is_free = np.asarray(distinct.is_null()) & (classes.terms.nulls == "blank")
        own_bits = np.log2(np.where(is_free, total, rows))
        covered = np.where(classes.blank[self.name], total, self._covered(groups, distinct, rows))
        with np.errstate(divide="ignore"):
            lost = classes.sizes @ np.log2(covered) - released @ own_bits
        as_blanks = np.log2(total or 1) - own_bits
        return lost, (rows - released) @ as_blanks, rows @ as_blanks

    def _covered(self, groups: Groups, distinct: pa.Array, rows: Array) -> Array:
        """By class: the source's rows that fit what it shows. `rows` is by distinct value."""
        forms = self.forms(distinct)
        count = len(forms) * len(distinct)
        keys, key = np.unique(np.concatenate([*forms, self.marks()]), return_inverse=True)
        return np.bincount(key[:count], np.tile(rows, len(forms)), len(keys))[key[count:]]


class Levels(Plain):
    def forms(self, cells: pa.Array) -> list[Array]:
        assert self.hierarchy is not None
        at, hasher = self.hierarchy.find(cells), self.classes.hasher
        levels = enumerate(self.hierarchy.levels)
        return [at_level(hasher.cells(labels, self.name), level)[at] for level, labels in levels]


class _Measure(Plain):
    """Any value may be a part of a range or a mean, and a null may not."""

    def forms(self, cells: pa.Array) -> list[Array]:
        return [np.asarray(cells.is_null()).astype(np.uint64) + 1]

    def marks(self) -> Array:
        shown = self.classes.values[self.classes.terms.shown_as(self.name)[0]]
        return np.where(self.classes.blank[self.name], BLANK, self.forms(shown)[0])

    def faults(self, members: Members, has_memory: bool) -> Iterator[str]:
        classes = self.classes
        valued = np.asarray(members.groups.values[self.name].is_valid())[members.group]
        has_value, has_null = (
            np.bincount(members.vector, some, len(classes.sizes)) > 0 for some in (valued, ~valued)
        )
        must_be_blank = has_null & (has_value | (classes.terms.nulls == "blank"))
        is_needless = classes.blank[self.name] & ~must_be_blank & members.is_alone
        if is_needless.any() and not has_memory:
            yield f"{self.name!r} is blank in a class that does not mix nulls with values"

    def _blanks_paid_for(self, members: Members) -> int:
        is_blank = self.classes.blank[self.name]
        is_null = np.asarray(members.groups.values[self.name].is_null())[members.group]
        free = members.rows[is_blank[members.vector] & is_null].sum()
        return self.classes.sizes[is_blank].sum() - free * (self.classes.terms.nulls == "blank")


class Range(_Measure):
    def faults(self, members: Members, has_memory: bool) -> Iterator[str]:
        """In a series a range never narrows, so it may be wider than its rows."""
        boxes = Boxes.of(members.groups, self.classes, [self.name])
        if outside := members.rows[~boxes.holds(members.group, members.vector)].sum():
            yield f"{counted(outside, 'row')} outside the range of their class"
        # A row that was paired with one class may be in another of its pool with the same range.
        box = rank_rows(np.c_[members.pool, boxes.low, boxes.high])[0]
        point, is_loose = boxes.point[members.group, 0], np.zeros(len(box), bool)
        for ends in (boxes.low[:, 0], boxes.high[:, 0]):
            is_loose |= ~np.isin(box, box[members.vector[point == ends[members.vector]]])
        loose = np.count_nonzero(is_loose & ~self.classes.blank[self.name])
        if loose and not has_memory:
            yield f"{counted(loose, 'class', 'classes')} with too wide a range of {self.name!r}"
        yield from super().faults(members, has_memory)

    def cost(self, members: Members) -> float:
        name, whole = self.name, self.classes.whole or self.classes
        carried_blanks = (whole.sizes * whole.blank[name])[len(self.classes.sizes) :].sum()
        least, greatest = extremes(members.groups.values[name])
        low, high = (
            places(whole.values[end], least, greatest) for end in whole.terms.shown_as(name)
        )
        widths = whole.sizes @ np.nan_to_num(high - low).clip(max=1)
        return float(self._blanks_paid_for(members) + carried_blanks + widths)

    def _covered(self, groups: Groups, distinct: pa.Array, rows: Array) -> Array:
        boxes = Boxes.of(groups, self.classes, [self.name])
        by_rank = np.bincount(boxes.point[:, 0] + 1, groups.sizes, boxes.high.max(initial=0) + 2)
        below = np.r_[0, np.cumsum(by_rank)]
        return below[boxes.high[:, 0] + 2] - below[boxes.low[:, 0] + 1]


class Mean(_Measure):
    def demands_of_rows(self) -> Array:
        return self.marks()

    def faults(self, members: Members, has_memory: bool) -> Iterator[str]:
        """A pool's mean is that of its rows, and that of its classes. A blank makes it unknown."""
        pool, sizes = members.pool, self.classes.sizes
        value = _floats(members.groups.values[self.name])[members.group]
        rows, pool_of = np.bincount(pool, sizes), pool[members.vector]
        share = np.where(members.rows > 0, value * (members.rows / rows[pool_of]), 0)
        true, size = (
            np.bincount(pool_of, weights, len(rows)) for weights in (share, np.abs(share))
        )
        stated = np.bincount(pool, _floats(self.classes.values[self.name]) * (sizes / rows[pool]))
        agree = np.abs(true - stated) <= _ROUNDING * (size + 1e-300) * np.sqrt(rows)
        has_values = np.bincount(pool_of, members.rows * ~np.isnan(value), len(rows)) > 0
        agree |= np.isnan(true) & np.isnan(stated) & ~has_values
        agree |= np.bincount(pool, self.classes.blank[self.name]) > 0
        if wrong := np.count_nonzero(~(agree[pool] | members.is_open)):
            yield f"{counted(wrong, 'class', 'classes')} with a wrong mean of {self.name!r}"
        yield from super().faults(members, has_memory)

    def cost(self, members: Members) -> float | None:
        if not members.is_alone.all():
            return None
        values, sizes = members.groups.values[self.name], self.classes.sizes
        place, is_shown = places(values, *extremes(values)), ~self.classes.blank[self.name]
        known, rows = ~np.isnan(place), members.groups.sizes
        variance = np.cov(place[known], fweights=rows[known], ddof=0) if known.any() else 0
        place = np.nan_to_num(place[members.group])
        mean = np.bincount(members.vector, place * members.rows, len(sizes)) / sizes
        squares = (members.rows * is_shown[members.vector]) @ (place - mean[members.vector]) ** 2
        return float(self._blanks_paid_for(members) + squares / (variance or 1))


_BY_KIND = {"plain": Plain, "levels": Levels, "range": Range, "mean": Mean}


def shown_columns(classes: Classes, hierarchies: Mapping[str, Hierarchy]) -> list[Plain]:
    kinds = {name: _BY_KIND[classes.terms.kind(name).name] for name in classes.cells}
    return [kind(name, classes, hierarchies.get(name)) for name, kind in kinds.items()]


def has_measures(classes: Classes) -> bool:
    return any(classes.terms.kind(name).is_measure for name in classes.cells)


def needs_members(classes: Classes) -> bool:
    """Whether the files leave something to check that takes each class's source rows."""
    counts_bits = classes.terms.objective == "information" and bool(classes.cells)
    return has_measures(classes) or counts_bits


def faults(metrics: Metrics, columns: list[Plain], members: Members) -> Iterator[str]:
    terms, costs = columns[0].classes.terms, dict[str, float | None]()
    for column in columns:
        yield from column.faults(members, metrics.has_memory)
    if np.any(members.is_open) and (terms.objective == "information" or terms.nulls == "blank"):
        return  # the cost depends on which rows were withheld
    if terms.objective == "information":
        bits = {column.name: column.bits(members) for column in columns}
        costs |= {name: lost for name, (lost, _, _) in bits.items()}
    else:
        bits, costs = {}, {column.name: column.cost(members) for column in columns}
    if wrong := [
        name
        for name, cost in costs.items()
        if cost is not None
        and not _is_close(terms.weight(name) * cost, metrics.cost_by_column.get(name))
    ]:
        yield f"the metrics' cost of {quoted(wrong)} is not its own"
    withheld, everything = (sum(terms.weight(n) * bits[n][j] for n in bits) for j in (1, 2))
    if bits and not _is_close((metrics.cost + withheld) / (everything or 1), metrics.loss):
        yield "the metrics' 'loss' is not its own"


def _is_close(ours: float, stated: float | None) -> bool:
    return stated is not None and math.isclose(ours, stated, rel_tol=1e-6, abs_tol=1e-7)


def _floats(values: pa.Array) -> Array:
    return np.asarray(values.cast(pa.float64(), safe=False).fill_null(np.nan))
