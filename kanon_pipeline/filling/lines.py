"""Each QI's published values in a line, so that every cell covers one stretch of it.

Numbers go in their order, and a hierarchy's values go label by label. A blank covers all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.filling.within import between, place_of, values_in
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import SIZE
from kanon_pipeline.release.annex import Annex, Total, Within
from kanon_pipeline.rows.arrays import (
    is_text,
    ordered_categories,
    plain_type,
    restore,
    whole,
)
from kanon_pipeline.rows.fingerprint import FIXED, Index
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.values.cells_as_text import from_texts, type_named

_MOST_MADE_UP, _MOST_IN_A_BIN = 20_000, 100
_LEAST_GAIN = 0.2  # in the share of rows whose other value is guessed right
Path = tuple[str | None, ...]  # from the coarsest label down


class Counted(NamedTuple):
    """One of the totals: so many rows lie in this stretch."""

    start: int
    stop: int
    rows: int


@dataclass(frozen=True)
class Line:
    values: pa.Array  # in the plain form
    type: pa.DataType  # of the filled column
    # By class. A stretch is empty where nothing that it covers is published.
    start: Array
    stop: Array
    is_blank: Array
    is_exact: Array
    sizes: Array
    totals: list[Counted]
    pool: int
    is_range: bool = False  # so that some row of a class has each of its ends
    is_ordered: bool = False  # whether neighbours are alike
    family: Array | None = None  # by value, ascending: values of one family are alike
    categories: pa.Array | None = None  # in their order, where the type has one

    @cached_property
    def typed(self) -> pa.Array:
        """The values in their type. Categories lose their order if only the totals name some."""
        kind, known = self.type, self.categories
        if known is not None and pc.is_in(self.values.drop_null(), known).false_count:
            kind, known = pa.dictionary(kind.index_type, kind.value_type), None
        return restore(self.values, kind, {} if known is None else {("",): known}, ("",))


def line_of(name: str, terms: Terms, annex: Annex) -> Line:
    kind, level, totals = terms.kind(name), annex.levels(name), annex.totals_of(name)
    sizes, pool = np.asarray(annex.vectors[SIZE]), sum(t.rows for t in totals if t.kind == "pool")
    named = [total for total in totals if total.kind != "pool"]
    if kind.has_labels:
        laid_out = _of_labels(name, annex, level, named, is_binned=name in terms.bins)
    else:
        laid_out = _of_values(terms.shown_as(name), annex, level, named)
    values, its_type, start, stop, counted = laid_out
    is_blank = level < 0
    start, stop = np.where(is_blank, 0, start), np.where(is_blank, len(values), stop)
    is_exact = (level == 0) & (stop - start == 1)
    return Line(
        *(values, its_type, start, stop, is_blank, is_exact, sizes, counted, pool),
        is_range=len(terms.shown_as(name)) == 2,
        is_ordered=kind.is_measure or kind.has_labels,
        categories=ordered_categories(annex.vectors[terms.shown_as(name)[0]]),
    )


class _LaidOut(NamedTuple):
    values: pa.Array
    type: pa.DataType
    start: Array
    stop: Array
    totals: list[Counted]


def _of_values(columns: list[str], annex: Annex, level: Array, totals: list[Total]) -> _LaidOut:
    """For a column that shows values, or the two ends of a range."""
    shown = np.flatnonzero(level == 0)
    low, high = (whole(annex.vectors[name]).take(shown) for name in (columns[0], columns[-1]))
    named = from_texts([t.value for t in totals if t.kind == "value"], low.type)
    values = ranked(pa.concat_arrays([low, high, low[:0] if named is None else named]), "")[1]
    if len(columns) == 2:
        values = _with_numbers_inside(values, low, high)
    start, stop = np.zeros((2, len(level)), np.int64)
    start[shown], stop[shown] = _places(low, values), _places(high, values) + 1

    def of_texts(texts: list[str | None], otherwise: int) -> Array:
        typed = from_texts(texts, values.type)
        return np.where(np.asarray(typed.is_null()), otherwise, _places(typed, values))  # type: ignore[union-attr]

    counted, nulls_at = [], len(values) - values.null_count
    if named is not None:
        firsts = of_texts([total.value for total in totals], -1).tolist()
        beyond = of_texts([total.below for total in totals], nulls_at).tolist()
        for total, first, below in zip(totals, firsts, beyond, strict=True):
            at = nulls_at if first < 0 else first
            stretch = (max(0, first), below) if total.kind == "band" else (at, at + 1)
            counted.append(Counted(*stretch, total.rows))
    return _LaidOut(values, annex.vectors[columns[0]].type, start, stop, counted)


def _with_numbers_inside(ends: pa.Array, low: pa.Array, high: pa.Array) -> pa.Array:
    """Only numbers that some range covers."""
    values = ranked(pa.concat_arrays([ends, between(ends.drop_null())]), "")[1]
    opened = np.bincount(_places(low, values), minlength=len(values) + 1)
    closed = np.bincount(_places(high, values) + 1, minlength=len(values) + 1)
    is_covered = np.cumsum(opened - closed)[:-1] > 0
    is_covered[_places(ends, values)] = True
    return values.filter(is_covered)


def _places(cells: pa.Array, values: pa.Array) -> Array:
    return Index(FIXED.cells(values, "")).find(FIXED.cells(cells, "")).astype(np.int64)


def _of_labels(
    name: str, annex: Annex, level: Array, totals: list[Total], is_binned: bool
) -> _LaidOut:
    variable = annex.variable(name)
    if variable.type is None:
        raise InputError(
            f"This release is of an older format, which does not say what the labels of {name!r} "
            "cover. To fill it, run its job again."
        )
    kind = type_named(variable.type)
    path_of = {(one.level, one.cell): (*one.labels[::-1], one.cell) for one in variable.within}
    leaves = _leaves(variable.within, plain_type(kind), is_binned)
    leaves.sort(key=lambda path: [(text is None, *place_of(text)) for text in path])
    stretches: dict[Path, tuple[int, int]] = {}
    for at, path in enumerate(leaves):
        for length in range(1, len(path) + 1):
            stretches[path[:length]] = stretches.get(path[:length], (at, at))[0], at + 1

    def stretch(level: int, cell: str | None) -> tuple[int, int]:
        return stretches.get(path_of.get((level, cell), ()), (0, 0))

    texts, cells = [path[-1] for path in leaves], annex.vectors[name].to_pylist()
    if (values := from_texts(texts, plain_type(kind))) is None:
        values, kind = pa.array(texts, pa.large_string()), pa.string()
    start, stop = np.array(list(map(stretch, level.tolist(), cells)), np.int64).reshape(-1, 2).T
    counted = [Counted(*stretch(int(t.kind == "label"), t.value), t.rows) for t in totals]
    return _LaidOut(values, kind, start, stop, counted)


def _leaves(published: list[Within], kind: pa.DataType, is_binned: bool) -> list[Path]:
    """The published values, and more within each bin. A label with none stands for itself."""
    exact = [one for one in published if one.level == 0]
    leaves: list[Path] = [(*one.labels[::-1], one.cell) for one in exact]
    known = {one.cell for one in exact}
    inside = values_in(kind, [one.cell for one in exact if one.cell is not None])
    most = int(np.clip(_MOST_MADE_UP // (1 + len(published) - len(exact)), 1, _MOST_IN_A_BIN))
    has_values = {path[:length] for path in leaves for length in range(len(path))}
    for label in sorted(published, key=lambda one: one.level)[len(exact) :]:
        path = (*label.labels[::-1], label.cell)
        is_bare = path not in has_values
        if label.cell is None or not (is_bare or (is_binned and label.level == 1)):
            continue
        # A hierarchy's label may only look like a band, so it gets just the number in its middle.
        texts = [t for t in inside(label.cell, most if is_binned else 1) if t not in known]
        if is_bare and not texts and is_text(kind):
            texts = [label.cell]
        known.update(texts)
        leaves += [(*path, *[None] * (label.level - 1), text) for text in texts]
        has_values.update(path[:length] for length in range(len(path) + 1) if texts)
    return leaves


def by_family(line: Line, others: list[Line]) -> Line:
    """Put values together that go with one value of another QI, as the towns of a state do.

    A column with many values is modelled in a few stretches, and these make better ones.
    """
    best, gain = None, _LEAST_GAIN
    for other in others:
        both = line.is_exact & other.is_exact
        if not both.any():
            continue
        pair, first = rank_rows(np.column_stack([line.start[both], other.start[both]]))
        rows = np.bincount(pair, line.sizes[both])
        ours = line.start[both][first]
        theirs = other.start[both][first]
        ascending, usual, held = np.argsort(rows, kind="stable"), *np.zeros((2, len(line.values)))
        usual[ours[ascending]], held[ours[ascending]] = theirs[ascending] + 1, rows[ascending]
        if (its_gain := (held.sum() - np.bincount(theirs, rows).max()) / rows.sum()) > gain:
            best, gain = usual, its_gain
    if best is None:
        return line
    order = np.argsort(best, kind="stable")
    place = np.argsort(order)
    start = np.where(line.is_blank, 0, place[line.start])
    return replace(
        line,
        values=line.values.take(order),
        start=start,
        stop=np.where(line.is_blank, len(order), start + 1),
        totals=[Counted(place[at], place[at] + 1, rows) for at, _, rows in line.totals],
        family=best[order],
    )
