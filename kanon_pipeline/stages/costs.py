"""What a solution costs in each QI, in the policy's own units."""

from fractions import Fraction

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.stages.encode import Encoding
from kanon_pipeline.stages.scales import Scale
from kanon_pipeline.stages.views import Views

Cost = Fraction | float  # exact, where it only counts stars


def costs_by_column(encoding: Encoding, solution: Solution) -> dict[str, Cost]:
    return {name: _cost(encoding, solution, name) for name in encoding.spans}


def blanking_all(encoding: Encoding, solution: Solution) -> Cost:
    """What the same rows would cost with a blank in every QI."""
    terms, vectors = encoding.terms, np.full_like(solution.vectors, -1)
    ends = np.full((len(vectors), len(terms.ranges), 2), -1)
    blank = Solution(solution.group, solution.vector, solution.rows, vectors, 0, ends=ends)
    return sum(costs_by_column(encoding, blank).values())


def costs_of_views(encoding: Encoding, views: Views) -> dict[str, Cost]:
    """For rows whose true values are not at hand, as frozen ones. Every blank is paid for."""
    terms, costs = encoding.terms, dict[str, Cost]()
    for name, span in encoding.spans.items():
        stars = int(views.sizes @ views.levels[name])
        costs[name] = Fraction(str(terms.weight(name))) * stars / len(span)
        if name in terms.ranges:
            scale = encoding.scales[name]
            ends = [scale.ranks_of(views.cells[end]) for end in terms.shown_as(name)]
            costs[name] += terms.weight(name) * float(views.sizes @ _widths(scale, *ends))
    return costs


def _widths(scale: Scale, low: Array, high: Array) -> Array:
    """In a series, a range may be wider than the column now is."""
    place = np.r_[scale.place, 0]
    return np.minimum(place[high] - place[low], 1)


def _cost(encoding: Encoding, solution: Solution, name: str) -> Cost:
    terms, span, weight = encoding.terms, encoding.spans[name], encoding.terms.weight(name)
    starred, rows = solution.vectors[:, span] < 0, solution.rows  # by class and level
    if terms.nulls == "blank":  # every release blanks the nulls, and for nothing
        rows = rows * np.asarray(encoding.groups.values[name].is_valid())[solution.group]
    blanks = Fraction(str(weight)) * int(rows @ starred.sum(axis=1)[solution.vector]) / len(span)
    if encoding.bits is None and (name not in encoding.scales or starred.all()):
        return blanks
    stars = starred[solution.vector]
    if encoding.bits is not None:
        if name in terms.ranges:
            return weight * float(rows @ _bits_of_ranges(encoding, solution, name, stars[:, 0]))
        return float(rows @ (encoding.bits[solution.group][:, span] * stars).sum(axis=1))
    scale = encoding.scales[name]
    if name in terms.ranges:
        spread = _widths(scale, *solution.ends[:, terms.ranges.index(name)].T)[solution.vector]
    else:
        value = scale.standard[solution.group]
        mean = np.bincount(solution.vector, value * solution.rows) / solution.class_sizes
        first_of_class = value[np.searchsorted(solution.vector, solution.vector)]
        is_varied = np.bincount(solution.vector, value != first_of_class) > 0
        spread = (value - mean[solution.vector]) ** 2 * is_varied[solution.vector]
    return float(blanks) + weight * float(rows @ (spread * ~stars[:, 0]))


def _bits_of_ranges(encoding: Encoding, solution: Solution, name: str, is_blank: Array) -> Array:
    scale = encoding.scales[name]
    (begins, stops), own = scale.bounds, scale.rank[solution.group]
    low, high = solution.ends[solution.vector, encoding.terms.ranges.index(name)].T
    covered = np.where(is_blank, encoding.groups.rows, stops[high] - begins[low])
    return np.log2(covered / (stops[own] - begins[own]))
