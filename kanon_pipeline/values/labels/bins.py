"""The labels that a recoding, or a level of bins, gives to a column's values."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction

from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.values.text import codes, dates, numbers
from kanon_pipeline.values.text.column import TextColumn
from kanon_pipeline.values.text.dates import Days
from kanon_pipeline.values.text.numbers import Span

_MOST_DIGITS = 400  # of a number that can be placed
_LONGEST_CODE = 20


def labels(column: TextColumn, recoding: Recoding, whole_steps: bool = True) -> list[str | None]:
    """None for a value that cannot be placed. A band that fits in no one label stays as it is."""
    if recoding.prefix is not None:
        return codes.prefixes(
            column.texts, column.name, recoding.prefix, recoding.digits, column.is_number
        )
    if recoding.before is not None:
        return codes.heads(column.texts, recoding.before)
    _require_the_century(column, recoding)
    if recoding.period is not None or (recoding.width is not None and column.has_dates):
        return [
            _dated(text, days, recoding)
            for text, days in zip(column.texts, column.days, strict=True)
        ]
    bounds = [
        *(recoding.edges or []),
        *(b for b in (recoding.top, recoding.bottom, recoding.width) if b is not None),
    ]
    whole = whole_steps and column.is_whole and all(map(numbers.is_whole, bounds))
    place = _placing(recoding, whole, column.padding)

    def label(text: str, span: Span | None) -> str | None:
        if span is None or (span.low.is_finite() and abs(span.low.adjusted()) > _MOST_DIGITS):
            return None
        if span.low.is_nan():
            return str(span.low)
        low, high = span.ends(whole)
        first = place(low)
        if low == high:
            return first or (str(low) if low.is_infinite() else text.strip())
        return first if first and first == place(high) else text.strip()

    return [label(text, span) for text, span in zip(column.texts, column.spans, strict=True)]


def _require_the_century(column: TextColumn, recoding: Recoding) -> None:
    """A `bottom` in the 1900s expects old dates, and would miss those that are read as 20xx."""
    guesses = column.date_format is not None and column.date_format.guesses_the_century
    expects_old = recoding.bottom is not None and recoding.bottom < 2000
    if guesses and expects_old and any(days and days[0].year >= 2000 for days in column.days):
        raise dates.century_unknown(column.name)


def other_spellings(label: str) -> set[str]:
    """How else a band is written, as the rest of its column has fractions or leading zeros."""
    span = numbers.span(label)
    if span is None or span.low.is_nan() or span.low == span.high:
        return set()
    if not all(map(numbers.is_whole, span[:2])):
        return set()
    low, beyond = span.low, span.high + (not span.open_high)
    edges = [edge for edge in (low, beyond) if edge.is_finite()]
    recoding, inside = Recoding(edges=edges), low if low.is_finite() else beyond - 1
    styles = [(False, 0), *((True, padding) for padding in range(_LONGEST_CODE))]
    return {_placing(recoding, *style)(inside) or label for style in styles} - {label}


def _placing(recoding: Recoding, whole: bool, padding: int) -> Callable[[Decimal], str | None]:
    """The band of a number, or None where the recoding leaves it as it is."""
    edges = recoding.edges or []
    bottom, top = (edges[0], edges[-1]) if edges else (recoding.bottom, recoding.top)

    def written(number: Decimal) -> str:
        return f"{int(number):0{padding}}" if whole else f"{number.normalize():f}"

    def band(low: Decimal, beyond: Decimal) -> str:
        if not whole:
            return f"[{written(low)}, {written(beyond)})"
        return f"{written(low)}{' to ' if low < 0 else '-'}{written(beyond - 1)}"

    def place(number: Decimal) -> str | None:
        if top is not None and number >= top:
            return f"{written(top)}+"
        if bottom is not None and number < bottom:
            return f"<{written(bottom)}"
        if edges:
            above = bisect_right(edges, number)
            return band(edges[above - 1], edges[above])
        if recoding.width is None or number.is_infinite():
            return None
        low = math.floor(Fraction(number) / Fraction(recoding.width)) * recoding.width
        return band(low, low + recoding.width)

    return place


def _dated(text: str, days: Days | None, recoding: Recoding) -> str | None:
    if days is None:
        capped = re.fullmatch(r"<\d{4}|\d{4}\+", text)  # by an earlier recoding
        return text if capped else None
    if recoding.width is not None and not numbers.is_whole(recoding.width):
        return None
    first, last = (_period(day, recoding) for day in days)
    return first if first == last else text.strip()


def _period(day: date, recoding: Recoding) -> str | None:
    """A calendar period by name, or a number of days counted from a Monday. Caps are years."""
    if recoding.top is not None and day.year >= recoding.top:
        return f"{recoding.top:f}+"
    if recoding.bottom is not None and day.year < recoding.bottom:
        return f"<{recoding.bottom:f}"
    if recoding.width is not None:
        length = int(recoding.width)
        first = day - timedelta((day.toordinal() - 1) % length)
        return f"{first} to {first + timedelta(min(length - 1, (date.max - first).days))}"
    decade = day.year // 10 * 10
    return {
        "day": day.isoformat(),
        "month": day.isoformat()[:7],
        "quarter": f"{day.year:04}-Q{(day.month + 2) // 3}",
        "year": f"{day.year:04}",
        "decade": f"{decade}-{decade + 9}",
    }[recoding.period or "day"]
