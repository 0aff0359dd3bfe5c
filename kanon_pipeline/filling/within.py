"""Numbers and dates that lie within a range or a bin, spaced as the published ones are."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from decimal import Decimal
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.rows.arrays import is_text
from kanon_pipeline.values.cells_as_text import from_texts, to_texts
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.text import dates, numbers

_MOST_NUMBERS = 2_000  # in a column; one that publishes more needs none made up
_ENOUGH_TO_SHOW_A_STEP = 8
_ISO = re.compile(r"\d{4}-\d\d(-\d\d)?")
_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def between(ends: pa.Array) -> pa.Array:
    """Numbers in the gaps between these, which are ascending."""
    kind, in_each = ends.type, _MOST_NUMBERS // max(1, len(ends))
    if not in_each or len(ends) < 2:
        return ends[:0]
    if types.is_temporal(kind):
        as_whole = pa.type_for_alias(f"int{kind.bit_width}")
        known, places = ends.view(as_whole).to_pylist(), 0
        usual = 1 if kind == pa.date32() else _PER_DAY[getattr(kind, "unit", "ms")]
    else:
        exact = [
            number for number in map(Decimal, map(str, to_texts(ends) or [])) if number.is_finite()
        ]
        places = _places(exact)
        known, usual = [int(number.scaleb(places)) for number in exact], 1
    step = math.gcd(*(high - low for low, high in pairwise(known))) or 1
    if len(known) < _ENOUGH_TO_SHOW_A_STEP:
        step = math.gcd(step, usual)
    found = [
        number
        for low, high in pairwise(known)
        for number in _spread(range(low + step, high, step), in_each)
    ]
    if types.is_temporal(kind):
        return pa.array(found, as_whole).view(kind)
    made = from_texts([f"{Decimal(number).scaleb(-places):f}" for number in found], kind)
    return ends[:0] if made is None else made


def values_in(kind: pa.DataType, published: Sequence[str]) -> Callable[[str, int], list[str]]:
    """Gives up to so many values that a bin's label covers, written as the `published` ones are."""
    spans = [numbers.span(text) for text in published]
    plain = [span.low for span in spans if span and span.low == span.high and span.low.is_finite()]
    places, length = _places(plain), max(map(len, published), default=10)
    has_iso = is_text(kind) and all(
        _ISO.fullmatch(t) or t[-1:] == "+" or t[:1] == "<" for t in published
    )
    may_be_numbers = is_number(kind) or (is_text(kind) and bool(plain or not published))

    def found(label: str, most: int) -> list[str]:
        texts = _numbers_in(label, most, places, kind) if may_be_numbers else []
        if not texts and (has_iso or types.is_date(kind) or types.is_timestamp(kind)):
            days = _days_in(label, most)
            if is_text(kind):
                return list(dict.fromkeys(day.isoformat()[:length] for day in days))
            midnights = pa.array(
                [datetime(day.year, day.month, day.day) for day in days], pa.timestamp("s")
            )
            return list(filter(None, to_texts(_as(midnights, kind)) or []))
        typed = from_texts(texts, kind)
        return [] if typed is None else list(filter(None, to_texts(typed) or []))

    return found


def place_of(text: str | None) -> tuple[float, str]:
    """To sort values and labels by. Those that are numbers or bands go in their order."""
    span = numbers.span(text or "")
    is_a_number = span is not None and not span.low.is_nan()
    return float(span.low) if span and is_a_number else math.inf, text or ""


def _numbers_in(label: str, most: int, places: int, kind: pa.DataType) -> list[str]:
    if is_number(kind) and re.fullmatch(r"\d+\*+", label):  # a prefix
        label = f"{label.replace('*', '0')}-{label.replace('*', '9')}"
    if (span := numbers.span(label)) is None or not span.low < span.high:
        return []
    ends = [end for end in span[:2] if end.is_finite()]
    places = max(
        places, _places(ends), span.open_high and len(ends) == 2 and not types.is_integer(kind)
    )
    first, last = (int(end.scaleb(places)) for end in (ends[0], ends[-1]))
    first, last = first + span.open_low, last - span.open_high
    if len(ends) == 1:  # such as `90+`, of which only the nearest number is sure to be possible
        first = last = first if span.low.is_finite() else last
    padding = len(zeros[0]) if (zeros := re.match(r"0\d+", label)) else 0
    chosen = _spread(range(first, last + 1), most)
    return [f"{Decimal(number).scaleb(-places):f}".zfill(padding) for number in chosen]


def _days_in(label: str, most: int) -> list[date]:
    if (period := dates.days([label], "")[0]) is None:
        return []
    first, last = (day.toordinal() for day in period)
    return list(map(date.fromordinal, _spread(range(first, last + 1), most)))


def _as(midnights: pa.Array, kind: pa.DataType) -> pa.Array:
    """A time with a zone is put at noon there, which every day has."""
    if zone := getattr(kind, "tz", None):
        noons = pc.add(midnights, pa.scalar(12 * 3_600, pa.duration("s")))
        return pc.assume_timezone(noons, zone, ambiguous="earliest", nonexistent="latest").cast(
            kind
        )
    return midnights.cast(kind, safe=False)


def _places(known: Sequence[Decimal]) -> int:
    """After the decimal point."""
    return max(
        (max(0, -int(number.normalize().as_tuple().exponent)) for number in known), default=0
    )


def _spread(every: range, most: int) -> list[int]:
    """All of them, or so many that are evenly spaced."""
    count = max(0, (every.stop - every.start + every.step - 1) // every.step)  # `len` may overflow
    if count <= most:
        return list(every)
    return [every[(2 * i + 1) * count // (2 * most)] for i in range(most)]
