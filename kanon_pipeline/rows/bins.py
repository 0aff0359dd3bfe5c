"""The labels of bins: intervals for numbers, and periods for dates."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from kanon_pipeline.policy.values import CALENDAR

Labels = Sequence[str | None] | None  # a value's labels from fine to coarse, if it has any


def bin_labels(texts: list[str], widths: list[str]) -> list[Labels]:
    numbers = [_parsed(Decimal, text) for text in texts]
    days = [_parsed(datetime.fromisoformat, text) for text in texts]
    if widths[0] in CALENDAR or sum(map(bool, days)) > sum(n is not None for n in numbers):
        return [day and _parsed(_periods, day.date(), widths) for day in days]
    steps = [Decimal(width) for width in widths]
    finite = [number for number in [*numbers, *steps] if number is not None and number.is_finite()]
    whole = all(number == number.to_integral_value() for number in finite)
    return [
        None if number is None else _parsed(_intervals, number, steps, whole) for number in numbers
    ]


def _parsed(parse: Callable[..., Any], *arguments: Any) -> Any:
    with suppress(ArithmeticError, ValueError):
        return parse(*arguments)
    return None


def _intervals(number: Decimal, steps: list[Decimal], whole: bool) -> Labels:
    if not number.is_finite():
        return [str(number)] * len(steps)
    if abs(number.adjusted()) > 400:
        return None
    labels = []
    for step in steps:
        low = math.floor(Fraction(number) / Fraction(step)) * step
        if whole:
            labels.append(f"{int(low)}{' to ' if low < 0 else '-'}{int(low + step) - 1}")
        else:
            labels.append(f"[{low.normalize():f}, {(low + step).normalize():f})")
    return labels


def _periods(day: date, widths: list[str]) -> Labels:
    """Calendar periods by name, or a number of days counted from a Monday."""
    decade, quarter = day.year // 10 * 10, (day.month + 2) // 3
    named = {"day": day.isoformat(), "month": day.isoformat()[:7], "year": f"{day.year:04}"}
    named |= {"quarter": f"{day.year:04}-Q{quarter}", "decade": f"{decade}-{decade + 9}"}

    def span(days: int) -> str:
        first = day - timedelta((day.toordinal() - 1) % days)
        return f"{first} to {first + timedelta(min(days - 1, (date.max - first).days))}"

    return [named.get(width) or span(int(width)) for width in widths]
