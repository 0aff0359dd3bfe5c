"""Whether one column is another, or the sum or difference of two: an age, from two years."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.policy import Terms
from kanon_pipeline.recognition.markers import as_plain_numbers
from kanon_pipeline.rows.arrays import is_text
from kanon_pipeline.values.declared.keyed import day_numbers
from kanon_pipeline.values.labels.labelling import format_of
from kanon_pipeline.values.text.column import TextColumn

_FEWEST_ROWS, _FEWEST_VALUES = 20, 5
_NARROWER = 10  # times, that the others must make what a reader knows of a column
_DAYS_IN_A_YEAR = 365.25
_LARGEST = 1e300  # so that no sum of a few overflows


class Quantity(NamedTuple):
    name: str
    numbers: Array  # by row; NaN where there is none
    is_date: bool  # in days since 1970

    @classmethod
    def of(cls, name: str, cells: pa.Array, terms: Terms) -> "Quantity | None":
        """None unless the plain cells are numbers or dates."""
        if pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
            return cls(
                name, np.where(np.asarray(cells.is_null()), np.nan, day_numbers(cells)), True
            )
        numbers, given = as_plain_numbers(cells), format_of(name, terms)
        if not given and 2 * np.isfinite(numbers).sum() > len(cells) - cells.null_count:
            return cls(name, np.where(np.abs(numbers) < _LARGEST, numbers, np.nan), False)
        if not given and not (
            is_text(cells.type) and pc.match_substring_regex(cells, r"\d\d").true_count
        ):
            return None
        with suppress(InputError, pa.ArrowException):
            coded = cells.cast(pa.large_string()).dictionary_encode()
            column = TextColumn(name, coded.dictionary.to_pylist(), date_format=given)
            if column.has_dates:
                days = pa.array([span and span[0] for span in column.days], pa.date32())
                return cls.of(name, days.take(coded.indices), terms)
        return None

    @property
    def in_each_unit(self) -> list[Array]:
        return [self.numbers, *[self.numbers / _DAYS_IN_A_YEAR] * self.is_date]


def ways_to(
    sought: Quantity, kept: Sequence[Quantity], others: Sequence[Quantity]
) -> Iterator[tuple[Quantity, Quantity | None]]:
    """Each kept quantity that gives it: by itself, or with one of the `others`."""
    others = [other for other in others if other is not sought]
    lines = [(other, numbers) for other in others for numbers in other.in_each_unit]
    if len(sorted_set(sought.numbers[np.isfinite(sought.numbers)])) < _FEWEST_VALUES or not lines:
        return
    signed = np.array([sign * numbers for _, numbers in lines for sign in (1, -1)])
    for target in sought.in_each_unit:
        enough, by_one = _spread(target[None])[0] / _NARROWER, _spread(target - signed)
        for at, quantity in enumerate(quantity for (quantity, _), _ in product(lines, (1, -1))):
            if not 0 < enough < np.inf or not any(quantity is one for one in kept):
                continue
            if by_one[at] <= enough:
                yield quantity, None
                continue
            by_two = _spread(target - signed[at] - signed)
            # Each of the two must be needed, or any column would do beside the right one.
            helps = (by_two <= enough) & (2 * by_two < np.minimum(by_one, by_one[at]))
            helps &= np.isfinite(by_one + by_one[at])
            partners = (lines[line // 2][0] for line in np.flatnonzero(helps))
            yield from ((quantity, partner) for partner in partners if partner is not quantity)


def _spread(lines: Array) -> Array:
    """By line, the width of its middle nine tenths. Infinite where too few rows have a number."""
    ordered, rows = np.sort(lines, axis=1), np.isfinite(lines).sum(axis=1)
    line, outer = np.arange(len(lines)), rows // 20
    width = ordered[line, (rows - 1 - outer).clip(min=0)] - ordered[line, outer]
    return np.where(rows >= _FEWEST_ROWS, width, np.inf)
