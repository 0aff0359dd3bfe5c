"""Count how often each value of each QI occurs, and name none that fewer than k people have."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array, count_distinct, sorted_set
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.emitting.emit import Placement
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import SIZE
from kanon_pipeline.release.annex import Annex, Total
from kanon_pipeline.rows.arrays import as_counted, whole
from kanon_pipeline.rows.groups import Groups, count_groups, ranked
from kanon_pipeline.values.cells_as_text import to_texts

_MOST_BANDS = 256


def totals_of(placement: Placement, encoding: Encoding, context: Context) -> list[Total]:
    """Of the released rows."""
    terms, groups = context.terms, encoding.groups
    if not encoding.columns:
        return []
    person = context.policy.person
    if isinstance(placement.classes, ByPosition):  # some rows may be withheld
        groups = count_groups(placement.rows, [*encoding.columns, person or ""], context.engine)
    counter, totals = _Counter(groups, person, terms), list[Total]()
    for name in encoding.columns if groups.rows else ():
        values = groups.values[name]
        if terms.kind(name).is_measure:
            totals += counter.in_bands(name, whole(placement.vectors[terms.shown_as(name)[0]]))
            continue
        shown = _shown(placement.vectors, name) if name in terms.links else None
        found = counter.by_value(name, values, "value", shown)
        if (hierarchy := encoding.hierarchies.get(name)) and _is_mostly_pooled(found):
            found = counter.by_value(
                name, hierarchy.levels[1].take(hierarchy.find(values)), "label"
            )
        totals += found
    return totals


def _shown(vectors: pa.Table, name: str) -> Counter[str | None]:
    """By value, the rows that show it."""
    is_exact = pa.array(Annex(vectors).levels(name) == 0)
    texts, rows = to_texts(whole(vectors[name]).filter(is_exact)), vectors[SIZE].filter(is_exact)
    shown = Counter[str | None]()
    for text, count in zip(texts or [], rows.to_pylist(), strict=False):
        shown[text] += count
    return shown


def _is_mostly_pooled(totals: list[Total]) -> bool:
    return totals[-1].kind == "pool" and 2 * totals[-1].rows > sum(total.rows for total in totals)


class _Counter:
    def __init__(self, groups: Groups, person: str | None, terms: Terms) -> None:
        self.groups, self.terms, self.person = groups, terms, None
        self.k = max([terms.k, *(rule.k for rule in terms.rules)])
        if person is not None:
            ids = as_counted(groups.values[person])
            self.person = np.where(np.asarray(ids.is_null()), -1, ranked(ids, person)[0])

    def by_value(
        self, name: str, cells: pa.Array, kind: str, shown: Counter[str | None] | None = None
    ) -> list[Total]:
        code, values = ranked(cells, name)
        if (texts := to_texts(values)) is None:
            return [Total(name, "pool", None, None, self.groups.rows)]
        hides_nulls = self.terms.nulls == "blank" or kind == "label"
        if hides_nulls:  # also where a null has a label
            texts, is_null = [*texts, None], np.asarray(self.groups.values[name].is_null())
            code = np.where(is_null | np.asarray(cells.is_null()), len(values), code)
        named = [Total(name, kind, text, None, 0) for text in texts]  # type: ignore[arg-type]
        return self._counted(code, named, hides_nulls, shown)

    def in_bands(self, name: str, shown: pa.Array) -> list[Total]:
        """Each band begins at a number that the release shows, so its ends tell nothing new."""
        values, edges = self.groups.values[name].cast(shown.type, safe=False), shown.drop_null()
        rank, ordered = ranked(pa.concat_arrays([values, edges]), name)
        rank, candidates = rank[: len(values)], sorted_set(rank[len(values) :])
        is_null = np.asarray(pc.is_null(values))

        def band_of(starts: Array) -> Array:
            """The nulls come after the last band."""
            return np.where(is_null, len(starts) + 1, np.searchsorted(starts, rank, "right"))

        rows = np.bincount(band_of(candidates), self.groups.sizes, len(candidates) + 2)[:-1]
        starts = candidates[_cuts(rows, max(self.k, rows.sum() / _MOST_BANDS))]
        while (
            len(starts)
            and (few := self._people(band_of(starts), len(starts) + 2)[:-1] < self.k).any()
        ):
            starts = np.delete(starts, np.minimum(np.flatnonzero(few)[::2], len(starts) - 1))
        ends = [None, *(to_texts(ordered.take(starts)) or []), None]
        named = [Total(name, "band", low, below, 0) for low, below in pairwise(ends)]
        named.append(Total(name, "value", None, None, 0))
        return self._counted(band_of(starts), named, self.terms.nulls == "blank")

    def _counted(
        self,
        entry: Array,
        named: list[Total],
        pools_the_last: bool,
        shown: Counter[str | None] | None = None,
    ) -> list[Total]:
        """`entry` has each group's place in `named`. The smallest go to the pool until it has k.

        `links` can blank cells that all hold one value, which its total less those `shown` would
        prove. That value is pooled with another.
        """
        rows = np.bincount(entry, self.groups.sizes, len(named)).astype(np.int64)
        is_pooled = self._people(entry, len(named)) < self.k
        is_pooled[-1] |= pools_the_last
        if rows[is_pooled].any() and self._people(is_pooled[entry] * 1, 2)[1] < self.k:
            is_pooled[np.argmin(np.where(is_pooled, np.inf, rows))] = True
        hidden = (
            np.flatnonzero(rows > [shown[one.value] for one in named]) if shown is not None else ()
        )
        if len(hidden) == 1:
            is_pooled[hidden] = True
            is_pooled[np.argmin(np.where(is_pooled | (rows == 0), np.inf, rows))] = True
        totals = [named[i]._replace(rows=int(rows[i])) for i in np.flatnonzero(~is_pooled)]
        pool = Total(named[0].column, "pool", None, None, int(rows[is_pooled].sum()))
        return totals + [pool] * bool(pool.rows)

    def _people(self, entry: Array, entries: int) -> Array:
        if self.person is None:
            return np.bincount(entry, self.groups.sizes, entries)
        return count_distinct(entry, self.person, entries)


def _cuts(rows: Array, least: float) -> list[int]:
    """The places after which to cut, so that each piece has at least so many rows."""
    passed, cuts = np.cumsum(rows), list[int]()
    while (at := int(np.searchsorted(passed, least + (passed[cuts[-1]] if cuts else 0)))) < len(
        rows
    ):
        cuts.append(at)
    return cuts[:-1]
