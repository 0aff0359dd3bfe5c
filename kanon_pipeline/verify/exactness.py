"""Whether each range and mean is exactly that of its rows, and whether the cost is what they lose.

It needs the source. Where the kept cells do not say which class a row is in, the check is as tight
as they allow: each end must be some possible member's value, and the means of the classes that
could trade rows must add up.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.values.hierarchy import Hierarchy
from kanon_pipeline.values.measures import extremes, places
from kanon_pipeline.verify.boxes import Boxes
from kanon_pipeline.verify.classes import Classes, at_level

_ROUNDING = 1e-12  # of a mean, as a share of its rows' size


class Members(NamedTuple):
    """Rows of group[i] could be in the class vector[i], and in one pairing rows[i] of them are."""

    group: Array
    vector: Array
    rows: Array
    pool: Array  # by class: a number that it shares with those that it could trade rows with


def faults(
    metrics: Metrics,
    classes: Classes,
    groups: Groups,
    members: Members,
    coarser: dict[str, Hierarchy],
) -> Iterator[str]:
    terms = classes.terms
    if terms.ranges:
        yield from _faults_of_ranges(
            classes, Boxes.of(groups, classes), members, metrics.series is None
        )
    for name in terms.means:
        if wrong := _wrong_means(name, classes, groups, members):
            yield f"{counted(wrong, 'class', 'classes')} with a wrong mean of {name!r}"
    for name in terms.measures:
        valued = np.asarray(groups.values[name].is_valid())[members.group]
        has_value, has_null = (
            np.bincount(members.vector, own, len(classes.sizes)) > 0 for own in (valued, ~valued)
        )
        is_needless = classes.hidden[name] & ~(has_null & (has_value | (terms.nulls == "blank")))
        if metrics.series is None and (is_needless & _is_alone(members.pool)).any():
            yield f"{name!r} is blank in a class that does not mix nulls with values"
    costs = {
        name: _cost(name, classes, groups, members, coarser.get(name)) for name in classes.cells
    }
    stated = metrics.cost_by_column
    if wrong_costs := [
        n for n, cost in costs.items() if cost is not None and not _is_close(cost, stated.get(n))
    ]:
        yield f"the metrics' cost of {quoted(wrong_costs)} is not its own"
    if terms.objective == "information":
        everything = sum(
            terms.weight(name) * _bits(name, classes, groups)[1] for name in classes.cells
        )
        if not _is_close(metrics.cost / (everything or 1), metrics.loss):
            yield "the metrics' 'loss' is not its own"


def _is_alone(pool: Array) -> Array:
    return np.bincount(pool)[pool] == 1


def _is_close(ours: float, stated: float | None) -> bool:
    return stated is not None and math.isclose(ours, stated, rel_tol=1e-6, abs_tol=1e-7)


def _faults_of_ranges(
    classes: Classes, boxes: Boxes, members: Members, tight: bool
) -> Iterator[str]:
    """In a series a range never narrows, so it may be wider than its rows."""
    if outside := members.rows[~boxes.holds(members.group, members.vector)].sum():
        yield f"{counted(outside, 'row')} outside the range of their class"
    for j, name in enumerate(classes.terms.ranges if tight else []):
        # A row that was paired with one class may be in another of its pool with the same range.
        box = rank_rows(np.c_[members.pool, boxes.low[:, j], boxes.high[:, j]])[0]
        point, is_loose = boxes.point[members.group, j], np.zeros(len(box), bool)
        for ends in (boxes.low[:, j], boxes.high[:, j]):
            is_loose |= ~np.isin(box, box[members.vector[point == ends[members.vector]]])
        if loose := np.count_nonzero(is_loose & ~classes.hidden[name]):
            yield f"{counted(loose, 'class', 'classes')} with too wide a range of {name!r}"


def _floats(values: pa.Array) -> Array:
    return np.asarray(values.cast(pa.float64(), safe=False).fill_null(np.nan))


def _wrong_means(name: str, classes: Classes, groups: Groups, members: Members) -> int:
    """A pool's mean is that of its rows, and that of its classes. A blank makes it unknown."""
    pool, sizes, value = members.pool, classes.sizes, _floats(groups.values[name])[members.group]
    shown, rows = _floats(classes.values[name]), np.bincount(pool, sizes)
    own = pool[members.vector]
    share = np.where(members.rows > 0, value * (members.rows / rows[own]), 0)
    true, size = (np.bincount(own, weights, len(rows)) for weights in (share, np.abs(share)))
    stated = np.bincount(pool, shown * (sizes / rows[pool]))
    is_near = np.abs(true - stated) <= _ROUNDING * (size + 1e-300) * np.sqrt(rows)
    agree = is_near | (np.isnan(true) & np.isnan(stated))
    has_values = np.bincount(own, members.rows * ~np.isnan(value), len(rows)) > 0
    agree &= ~(np.isnan(stated) & has_values)
    return int(
        np.count_nonzero(~agree[pool] & (np.bincount(pool, classes.hidden[name]) == 0)[pool])
    )


def _cost(
    name: str, classes: Classes, groups: Groups, members: Members, hierarchy: Hierarchy | None
) -> float | None:
    """None where the files settle it without the source, or nothing does."""
    terms, values, is_blank = classes.terms, groups.values[name], classes.hidden[name]
    if terms.objective == "information":
        return terms.weight(name) * _bits(name, classes, groups, hierarchy)[0]
    if name not in terms.measures:
        return None
    least, greatest = extremes(values)
    place, blank = places(values, least, greatest), is_blank[members.vector]
    free = members.rows[blank & np.isnan(place[members.group])].sum() * (terms.nulls == "blank")
    if name in terms.ranges:
        spread = 0.0
        for some in filter(None, (classes, classes.frozen)):
            low, high = (places(some.values[end], least, greatest) for end in terms.shown_as(name))
            spread += some.sizes @ np.nan_to_num(high - low).clip(max=1)
        spread += classes.frozen.sizes @ classes.frozen.hidden[name] if classes.frozen else 0
    elif _is_alone(members.pool).all():
        known = ~np.isnan(place)
        variance = np.cov(place[known], fweights=groups.sizes[known], ddof=0) if known.any() else 0
        own = np.nan_to_num(place[members.group])
        mean = np.bincount(members.vector, own * members.rows, len(is_blank)) / classes.sizes
        spread = (members.rows * ~blank) @ (own - mean[members.vector]) ** 2 / (variance or 1)
    else:
        return None
    return terms.weight(name) * float(classes.sizes[is_blank].sum() - free + spread)


def _bits(
    name: str, classes: Classes, groups: Groups, hierarchy: Hierarchy | None = None
) -> tuple[float, float]:
    """What a QI loses as it is released, and what it would lose if all were blank."""
    terms, values, total = classes.terms, groups.values[name], groups.rows
    code, distinct = ranked(values, name)
    rows = np.bincount(code, groups.sizes, len(distinct))
    nulls = rows[np.asarray(distinct.is_null())].sum()
    if name in terms.ranges:
        boxes, j = Boxes.of(groups, classes), terms.ranges.index(name)
        below = np.r_[
            0,
            np.cumsum(
                np.bincount(
                    boxes.point[:, j] + 1, groups.sizes, boxes.high[:, j].max(initial=0) + 2
                )
            ),
        ]
        covered = below[boxes.high[:, j] + 2] - below[boxes.low[:, j] + 1]
    else:
        levels = (
            [distinct]
            if hierarchy is None
            else [own.take(hierarchy.find(distinct)) for own in hierarchy.levels]
        )
        shown = np.concatenate(
            [at_level(classes.hasher.cells(own, name), i) for i, own in enumerate(levels)]
        )
        keys, key = np.unique(np.r_[shown, classes.marked(name)], return_inverse=True)
        covered = np.bincount(key[: len(shown)], np.tile(rows, len(levels)), len(keys))[
            key[len(shown) :]
        ]
    covered = np.where(classes.hidden[name], total, covered)
    had = rows @ np.log2(rows)
    free = nulls * math.log2(total / nulls) if nulls and terms.nulls == "blank" else 0
    with np.errstate(divide="ignore"):
        return float(classes.sizes @ np.log2(covered) - had - free), float(
            total * np.log2(total or 1) - had - free
        )
