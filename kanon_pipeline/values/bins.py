"""The labels that a recoding, or a level of bins, gives to a column's values."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.values import parsing
from kanon_pipeline.values.parsing import Days, Span

_MOST_DIGITS = 400  # of a number that can be placed
_LONGEST_CODE = 20
_ZIP_PLUS_FOUR = re.compile(r"(\d{5})-\d{4}")


@dataclass(frozen=True)
class Values:
    """A column's different values as text. Some things only the whole column can settle."""

    name: str
    texts: list[str]
    is_number: bool = False  # by its type, so that a code may have lost its leading zeros
    date_format: str | None = None
    keeps_zeros: bool = True  # releases of format 1 did not

    @cached_property
    def spans(self) -> list[Span | None]:
        return parsing.spans(self.texts, self.name)

    @cached_property
    def days(self) -> list[Days | None]:
        return parsing.days(self.texts, self.name, self.date_format)

    @cached_property
    def has_dates(self) -> bool:
        numbers = sum(parsing.span(text) is not None for text in self.texts)
        if self.date_format is not None or numbers == len(self.texts):
            return self.date_format is not None
        return sum(map(parsing.looks_like_a_date, self.texts)) > numbers

    @cached_property
    def is_whole(self) -> bool:
        return all(_is_whole(end) for span in self.spans if span for end in span[:2])

    @cached_property
    def padding(self) -> int:
        """The length of a code such as 02139, if all have that length. Otherwise 0."""
        codes = [text for text in self.texts if text.isdecimal()]
        is_code = len(set(map(len, codes))) == 1 and any(code[0] == "0" for code in codes)
        return len(codes[0]) if is_code and self.keeps_zeros else 0


def labels(column: Values, word: Recoding, whole_steps: bool = True) -> list[str | None]:
    """None for a value that cannot be placed. A band that fits in no one label stays as it is."""
    if word.prefix is not None:
        return list(_prefixes(column, word.prefix, word.digits))
    if word.period is not None or (word.width is not None and column.has_dates):
        return [
            _dated(text, days, word) for text, days in zip(column.texts, column.days, strict=True)
        ]
    bounds = [
        *(word.edges or []),
        *(b for b in (word.top, word.bottom, word.width) if b is not None),
    ]
    whole = whole_steps and column.is_whole and all(map(_is_whole, bounds))
    place = _placing(word, whole, column.padding)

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


def covers(label: str | None, value: str | None) -> bool | None:
    """Whether a label holds all of a value, as `30-39` does `31`. None for words, which might."""
    if label is None or value is None:
        return label == value
    if parsing.same_value(label) == parsing.same_value(value):
        return True
    if label.endswith("*") or value.endswith("*"):
        return label.endswith("*") and value.startswith(label.rstrip("*"))
    days = [parsing.period(text) for text in (label, value)]
    if days[0] and days[1]:
        return days[0][0] <= days[1][0] and days[1][1] <= days[0][1]
    wide, narrow = parsing.span(label), parsing.span(value)
    if wide is None or narrow is None:
        return False if wide else None
    whole = all(map(_is_whole, [*wide[:2], *narrow[:2]]))
    (low, high), (first, last) = wide.ends(whole), narrow.ends(whole)
    return bool(low <= first and last <= high)


def other_spellings(label: str) -> set[str]:
    """How else a band is written, as the rest of its column has fractions or leading zeros."""
    span = parsing.span(label)
    if span is None or span.low == span.high or not all(map(_is_whole, span[:2])):
        return set()
    low, beyond = span.low, span.high + (not span.open_high)
    edges = [edge for edge in (low, beyond) if edge.is_finite()]
    word, inside = Recoding(edges=edges), low if low.is_finite() else beyond - 1
    styles = [(False, 0), *((True, padding) for padding in range(_LONGEST_CODE))]
    return {_placing(word, *style)(inside) or label for style in styles} - {label}


def _is_whole(number: Decimal) -> bool:
    return not number.is_finite() or number == number.to_integral_value()


def _placing(word: Recoding, whole: bool, padding: int) -> Callable[[Decimal], str | None]:
    """The band of a number, or None where the word leaves it as it is."""
    edges = word.edges or []
    bottom, top = (edges[0], edges[-1]) if edges else (word.bottom, word.top)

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
        if word.width is None or number.is_infinite():
            return None
        low = math.floor(Fraction(number) / Fraction(word.width)) * word.width
        return band(low, low + word.width)

    return place


def _prefixes(column: Values, prefix: int, digits: int | None) -> list[str]:
    codes = [_ZIP_PLUS_FOUR.sub(r"\1", text.strip()) for text in column.texts]
    if digits is None and column.is_number:
        digits = max(map(len, codes), default=0)
    codes = [code.zfill(digits or 0) if code.isdecimal() else code for code in codes]
    return [code[:prefix].ljust(len(code), "*") for code in codes]


def _dated(text: str, days: Days | None, word: Recoding) -> str | None:
    if days is None:
        capped = re.fullmatch(r"<\d{4}|\d{4}\+", text)  # by an earlier recoding
        return text if capped else None
    if word.width is not None and not _is_whole(word.width):
        return None
    first, last = (_period(day, word) for day in days)
    return first if first == last else text.strip()


def _period(day: date, word: Recoding) -> str | None:
    """A calendar period by name, or a number of days counted from a Monday. Caps are years."""
    if word.top is not None and day.year >= word.top:
        return f"{word.top:f}+"
    if word.bottom is not None and day.year < word.bottom:
        return f"<{word.bottom:f}"
    if word.width is not None:
        length = int(word.width)
        first = day - timedelta((day.toordinal() - 1) % length)
        return f"{first} to {first + timedelta(min(length - 1, (date.max - first).days))}"
    decade = day.year // 10 * 10
    return {
        "day": day.isoformat(),
        "month": day.isoformat()[:7],
        "quarter": f"{day.year:04}-Q{(day.month + 2) // 3}",
        "year": f"{day.year:04}",
        "decade": f"{decade}-{decade + 9}",
    }[word.period or "day"]
