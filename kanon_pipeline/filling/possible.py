"""Keep a filled table from saying what cannot be, or what nobody knows."""

from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, rank_rows, side_by_side
from kanon_pipeline.filling.lines import Line
from kanon_pipeline.filling.stretches import Stretches
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.fingerprint import Index, mix
from kanon_pipeline.values.declared.as_numbers import is_number

NOWHERE = -1  # on a line: the cell stays blank
_MOST_BLANK = 2 / 3
_MOST_ORDERED = 40  # ranges that are compared with each other
_LEAST_EXPECTED = 0.5  # hidden cells that have a value, for it to be drawn in place of another


def left_blank(terms: Terms, lines: Mapping[str, Line]) -> dict[str, str]:
    """The columns whose blanks are not filled, each with the reason."""
    floors = [*(one.qi for one in terms.population), *(rule.qi for rule in terms.rules)]
    floored = {name for columns in floors for name in columns}
    found = {}
    for name, line in lines.items():
        blanks = int(line.sizes[line.is_blank].sum())
        if blanks and name in floored:
            found[name] = "most of its blanks hold values that no row may show"
        elif blanks > _MOST_BLANK * line.sizes.sum() and not line.totals:
            found[name] = "over two thirds of it are blank"
    return found


class _Scale(NamedTuple):
    """A column in `ranges`, with its values as ascending floats."""

    name: str
    line: Line
    numbers: Array  # by place; NaN for the null, which is last
    is_dated: bool

    @classmethod
    def of(cls, name: str, line: Line) -> "_Scale | None":
        values, kind = line.values, line.values.type
        is_dated = pa.types.is_date(kind) or pa.types.is_timestamp(kind)
        if not (line.is_range and len(values) and (is_dated or is_number(kind))):
            return None
        if is_dated:
            values = values.cast(pa.timestamp("ms", getattr(kind, "tz", None)), safe=False)
            values = values.view(pa.int64())
        numbers = np.asarray(values.cast(pa.float64(), safe=False).fill_null(np.nan))
        return cls(name, line, numbers, is_dated)

    def ends(self, vector: Array | slice = slice(None)) -> tuple[Array, Array]:
        """NaN for a blank."""
        line = self.line
        low, high = self.numbers[line.start[vector]], self.numbers[line.stop[vector] - 1]
        return np.where(line.is_blank[vector], np.nan, low), high

    def at_least(self, wanted: Array, vector: Array) -> Array:
        """The first place in each class's stretch that is not below the number."""
        last = np.minimum(self.line.stop[vector], np.count_nonzero(~np.isnan(self.numbers))) - 1
        return np.searchsorted(self.numbers, wanted).clip(self.line.start[vector], last)


class Orders:
    """Where both ends of one range are at or above those of another in every class, so is a row."""

    def __init__(self, lines: Mapping[str, Line]) -> None:
        scales = list(filter(None, (_Scale.of(*named) for named in lines.items())))[:_MOST_ORDERED]
        pairs = [(a, b) for a, b in permutations(scales, 2) if _is_below(a, b)]
        rank = {s.name: (sum(b is s for _, b in pairs), at) for at, s in enumerate(scales)}
        pairs = [(a, b) for a, b in pairs if rank[a.name] < rank[b.name]]
        self._pairs = sorted(pairs, key=lambda pair: (rank[pair[1].name], rank[pair[0].name]))

    def keep(self, places: dict[str, Array], vector: Array) -> None:
        """Each column is settled after all that lie below it."""
        for low, high in reversed(self._pairs):
            ours, theirs = low.numbers[places[low.name]], high.numbers[places[high.name]]
            rows = np.flatnonzero(low.line.is_blank[vector] & (ours > theirs))
            places[low.name][rows] = (np.searchsorted(low.numbers, theirs[rows], "right") - 1).clip(
                0
            )
        first_below = {high.name: low.name for low, high in reversed(self._pairs)}
        for low, high in self._pairs:
            ours = low.numbers[places[low.name]]
            if first_below[high.name] == low.name:
                self._move_in_step(low, high, places, vector)
            rows = np.flatnonzero(high.numbers[places[high.name]] < ours)
            places[high.name][rows] = high.at_least(ours[rows], vector[rows])

    def _move_in_step(
        self, low: _Scale, high: _Scale, places: dict[str, Array], vector: Array
    ) -> None:
        """Put the later date as far into its range as the earlier is into its own.

        Drawn apart, the days between them would be as many as the ranges are wide.
        """
        (first, last), (start, stop) = low.ends(vector), high.ends(vector)
        ours, theirs = low.numbers[places[low.name]], high.numbers[places[high.name]]
        rows = np.flatnonzero((first < last) & (start < last) & (low.is_dated | (theirs < ours)))
        share = (ours - first)[rows] / (last - first)[rows]
        wanted = start[rows] + share * (stop - start)[rows]
        places[high.name][rows] = high.at_least(wanted, vector[rows])


def _is_below(low: _Scale, high: _Scale) -> bool:
    (first, last), (start, stop) = low.ends(), high.ends()
    both = np.isfinite(first + last + start + stop)
    is_alike = low.is_dated == high.is_dated and bool(both.any())
    return is_alike and bool(((first <= start) & (last <= stop))[both].all())


def beside_their_parents(
    terms: Terms,
    columns: Mapping[str, Stretches],
    places: dict[str, Array],
    vector: Array,
    random: np.random.Generator,
) -> None:
    """A child of `links` is drawn only beside parents that some row shows it with."""
    for child in _parents_first(terms.links):
        parents = [name for name in terms.links[child] if name in columns]
        if child not in columns or not parents or not len(columns[child].line.values):
            continue
        lines = [columns[name].line for name in (*parents, child)]
        is_shown = np.all([line.is_exact for line in lines], axis=0)
        shown = side_by_side([line.start[is_shown] for line in lines], int(is_shown.sum()))
        shown = shown[rank_rows(shown)[1]]
        drawn = side_by_side([places[name] for name in (*parents, child)], len(vector))
        is_unseen = Index(_words(shown)).find(_words(drawn)) < 0
        rows = np.flatnonzero(is_unseen & ~lines[-1].is_exact[vector])
        places[child][rows] = _instead(columns[child], shown, drawn[rows], vector[rows], random)


def _instead(
    child: Stretches, shown: Array, drawn: Array, vector: Array, random: np.random.Generator
) -> Array:
    """Another value that these parents have, if some hidden cell is thought to hold it.

    The rows of `shown` are ascending, with the child last.
    """
    shown = shown[child.hidden[shown[:, -1]] >= _LEAST_EXPECTED]
    if not len(shown):
        return np.full(len(drawn), NOWHERE)
    family = rank_rows(np.r_[shown, drawn][:, :-1])[0] * (len(child.hidden) + 1)
    known, ours = family[: len(shown)] + shown[:, -1], family[len(shown) :]
    first, beyond = (
        np.searchsorted(known, ours + e[vector]) for e in (child.line.start, child.line.stop)
    )
    passed = np.r_[0, np.cumsum(child.hidden[shown[:, -1]])]
    lot = passed[first] + random.random(len(drawn)) * (passed[beyond] - passed[first])
    picked = (np.searchsorted(passed, lot, "right") - 1).clip(max=len(shown) - 1)
    return np.where(first < beyond, shown[picked, -1], NOWHERE)


def _words(rows: Array) -> Array:
    words = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        words = mix(words) + mix(column)
    return words


def _parents_first(links: Mapping[str, list[str]]) -> Iterator[str]:
    def depth(name: str, seen: tuple[str, ...] = ()) -> int:
        above = (other for other in links.get(name, ()) if other not in seen)
        return 1 + max((depth(other, (*seen, name)) for other in above), default=0)

    return iter(sorted(links, key=depth))
