"""How far a release moves what an analyst would work out: averages, quartiles, and cross tables."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.values.declared.as_numbers import extremes, is_number, places
from kanon_pipeline.verify.declared_classes import Classes

_QUARTILES = [0.25, 0.5, 0.75]
_BANDS = 10  # of equal rows, into which numbers are cut for a cross table
_MOST_COLUMNS, _PAIRS_SHOWN = 20, 5


class _Estimates(NamedTuple):
    """A column from 0 at its least to 1 at its greatest. A range stands for its middle."""

    true: Array  # by group; NaN for a null
    shown: Array  # by class; NaN for a null or a blank
    width: Array  # by class
    span: float  # of the whole column, in its units or in days


@dataclass(frozen=True)
class Drift:
    """Differences between the release and its source. None of them is a cell's value."""

    unit: str
    usual_width: float | None  # the median over the rows, where there are ranges
    mean: float
    quartiles: list[float]


def drifts(groups: Groups, classes: Classes) -> dict[str, Drift]:
    """For each QI of numbers or dates that still shows any."""
    found = {}
    for name in classes.cells:
        if (estimates := _estimates(name, groups, classes)) is None or np.isnan(
            estimates.shown
        ).all():
            continue
        true = _summary(estimates.true, groups.sizes)
        shown = _summary(estimates.shown, classes.sizes)
        mean, *quartiles = (
            round(move * estimates.span, 9) if move else 0.0 for move in (shown - true).tolist()
        )
        has_ends = len(classes.terms.shown_as(name)) == 2
        width = _summary(estimates.width, classes.sizes)[2] * estimates.span if has_ends else None
        unit = "" if is_number(groups.values[name].type) else "days"
        found[name] = Drift(unit, width, mean, quartiles)
    return found


def moved_pairs(groups: Groups, classes: Classes) -> list[tuple[str, str, float]]:
    """The pairs of QIs whose cross table moved most, among the rows that show both.

    The move is the total variation distance. A pair that no row shows has moved all the way.
    """
    lost = {
        name: classes.sizes @ (classes.blank[name] | (classes.level[name] > 0))
        for name in classes.cells
    }
    names = sorted(lost, key=lambda name: (not classes.terms.kind(name).is_measure, -lost[name]))
    codes = {name: _codes(name, groups, classes) for name in names[:_MOST_COLUMNS]}
    sizes = np.r_[groups.sizes, classes.sizes]
    is_shown = np.arange(len(groups.sizes) + len(classes.sizes)) >= len(groups.sizes)
    pairs = []
    for first, second in combinations(codes, 2) if len(classes.sizes) else ():
        both = (codes[first] >= 0) & (codes[second] >= 0)
        cell = np.unique((codes[first] << 32 | codes[second])[both], return_inverse=True)[1]
        true, shown = (np.bincount(cell, (sizes * (is_shown == side))[both]) for side in (0, 1))
        moved = np.abs(true / true.sum() - shown / shown.sum()).sum() / 2 if shown.any() else 1
        pairs.append((first, second, round(float(moved), 9)))
    return sorted((pair for pair in pairs if pair[2]), key=lambda pair: -pair[2])[:_PAIRS_SHOWN]


def _estimates(name: str, groups: Groups, classes: Classes) -> _Estimates | None:
    terms, kind, values = classes.terms, classes.terms.kind(name), groups.values[name]
    is_dated = pa.types.is_date(values.type) or pa.types.is_timestamp(values.type)
    if kind.has_labels or not (is_number(values.type) or is_dated or kind.is_measure):
        return None
    ends = [classes.values[end] for end in terms.shown_as(name)]
    if not kind.shows_true_values or pa.types.is_floating(values.type):
        values, *ends = (_finite(array) for array in (values, *ends))
    least, greatest = extremes(values)
    if not least.is_valid:
        return None
    low, high = (places(end, least, greatest) for end in (ends[0], ends[-1]))
    span = _amount(greatest) - _amount(least)
    return _Estimates(places(values, least, greatest), (low + high) / 2, high - low, span)


def _finite(values: pa.Array) -> pa.Array:
    floats = np.asarray(values.cast(pa.float64(), safe=False).fill_null(np.nan))
    return pa.array(floats, mask=~np.isfinite(floats))


def _amount(value: pa.Scalar) -> float:
    """A number as it is, and a time in days."""
    if is_number(value.type):
        return float(value.as_py())
    unit: Any = getattr(value.type, "unit", "D" if value.type == pa.date32() else "ms")
    return float(np.timedelta64(value.value, unit) / np.timedelta64(1, "D"))


def _summary(values: Array, rows: Array) -> Array:
    """The mean and the quartiles."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values, passed = values[order], np.cumsum(rows[order]) / rows[order].sum()
    return np.r_[
        np.average(values, weights=rows[order]), values[np.searchsorted(passed, _QUARTILES)]
    ]


def _codes(name: str, groups: Groups, classes: Classes) -> Array:
    """For each group and then each class, its row in a cross table, or -1 if it shows no value."""
    estimates, values = _estimates(name, groups, classes), groups.values[name]
    if estimates is not None and (
        classes.terms.kind(name).is_measure or len(sorted_set(estimates.true)) > 2 * _BANDS
    ):
        known = np.flatnonzero(~np.isnan(estimates.true))
        order = known[np.argsort(estimates.true[known])]
        passed = np.cumsum(groups.sizes[order]) / groups.sizes[order].sum()
        edges = estimates.true[order][np.searchsorted(passed, np.arange(1, _BANDS) / _BANDS)]
        place = np.r_[estimates.true, estimates.shown]
        code = np.where(np.isnan(place), _BANDS, np.searchsorted(edges, place))
    else:
        shown = classes.values[classes.terms.shown_as(name)[0]]
        code = ranked(pa.concat_arrays([values.cast(shown.type, safe=False), shown]), name)[0]
    is_lost = classes.blank[name] | (classes.level[name] > 0)
    return np.where(np.r_[np.zeros(len(values), bool), is_lost], -1, code).astype(np.int64)
