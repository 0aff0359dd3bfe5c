"""Numbers and dates as people write them. Where a cell is ambiguous, its column must settle it."""

import calendar
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple, TypeVar

from kanon_pipeline.core.errors import InputError

T = TypeVar("T")
INFINITY = Decimal("Infinity")
Days = tuple[date, date]  # the first and the last


class Span(NamedTuple):
    """A number, or a band such as `35-39`, `[35, 40)` or `> 89`."""

    low: Decimal
    high: Decimal
    open_low: bool = False  # whether it stops just short of that end
    open_high: bool = False

    def ends(self, whole: bool) -> tuple[Decimal, Decimal]:
        """The least and the greatest number in it."""
        step = Decimal(1 if whole else "1e-12")
        return (
            self.low + step if self.open_low else self.low,
            self.high - step if self.open_high else self.high,
        )


_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d+)?"),
    ",": re.compile(r"[-+]?([1-9]\d{0,2}([. ']\d{3})+|\d+)(,\d+)?"),
}
_NUMBER = r"(-?\d+(?:[.,]\d+)?)"
_BANDS: list[tuple[re.Pattern[str], Callable[..., Span]]] = [
    (re.compile(rf"{_NUMBER} ?(?:-|–|to) ?{_NUMBER}"), Span),
    (re.compile(rf"\[{_NUMBER}, {_NUMBER}\)"), lambda low, high: Span(low, high, open_high=True)),
    (re.compile(rf"(?:>=|≥) ?{_NUMBER}"), lambda low: Span(low, INFINITY)),
    (re.compile(rf"{_NUMBER} ?(?:\+|or more|or older|and over)"), lambda low: Span(low, INFINITY)),
    (re.compile(rf"(?:>|over) ?{_NUMBER}"), lambda low: Span(low, INFINITY, open_low=True)),
    (re.compile(rf"(?:<=|≤) ?{_NUMBER}"), lambda high: Span(-INFINITY, high)),
    (re.compile(rf"(?:<|under) ?{_NUMBER}"), lambda high: Span(-INFINITY, high, open_high=True)),
]


def spans(texts: Sequence[str], name: str) -> list[Span | None]:
    with_points = [span(text) for text in texts]
    if not any("," in text for text in texts):
        return with_points
    return _settled(
        with_points,
        [span(text, ",") for text in texts],
        f"In column {name!r}, a comma may mark decimals or thousands, and its values do not settle "
        "which. Write the numbers with a decimal point, and without separators.",
    )


def span(text: str, point: str = ".") -> Span | None:
    if (number := _number(text, point)) is not None:
        return Span(number, number)
    for form, make in _BANDS:
        if found := form.fullmatch(text.strip().lower()):
            ends = [_number(end, point) for end in found.groups()]
            if None not in ends and (band := make(*ends)).low <= band.high:
                return band
    return None


def _number(text: str, point: str) -> Decimal | None:
    if point == ".":
        with suppress(ArithmeticError):
            return Decimal(text)
    text = re.sub(r"\s", " ", text.strip()).replace("−", "-")
    if _GROUPED[point].fullmatch(text) or re.fullmatch(r"-\d+", text):
        return Decimal(re.sub(rf"[^-\d{point}]", "", text).replace(",", "."))
    return None


_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}){_TIME}")
_DAY_NAME = re.compile(
    rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-. ]*(?P<m>[a-z]{{3,9}})[-., ]*(?P<y>\d{{4}}){_TIME}"
)
_NAME_DAY = re.compile(
    rf"(?P<m>[a-z]{{3,9}})\.? (?P<d>\d\d?)(?:st|nd|rd|th)?,? (?P<y>\d{{4}}){_TIME}"
)
_PERIOD = re.compile(r"(\d{4})(?:-(\d\d)|-Q([1-4])|-(\d{4}))?")
_MONTHS = "january february march april may june july august september october november december"


def days(texts: Sequence[str], name: str, date_format: str | None = None) -> list[Days | None]:
    """The day, or the period such as `1980-Q2`, that each text names."""
    texts = [text.strip() for text in texts]
    if date_format is not None:
        return [_formatted(text, date_format) or _days(text, None) for text in texts]
    day_first = [_days(text, True) for text in texts]
    if not any(map(_YEAR_LAST.fullmatch, texts)):
        return day_first
    return _settled(
        day_first,
        [_days(text, False) for text in texts],
        f"In column {name!r}, the day or the month may come first, and its values do not settle "
        f'which. Give `date_format`, as in {{{name}: "%d/%m/%Y"}}.',
    )


def period(text: str) -> Days | None:
    """The day or the days that a text names beyond doubt, such as `2021-03-01 to 2021-03-07`."""
    first, _, last = text.strip().partition(" to ")
    start, end = _days(first, None), _days(last or first, None)
    return (start[0], end[1]) if start and end else None


def looks_like_a_date(text: str) -> bool:
    return not _PERIOD.fullmatch(text) and bool(_days(text, True) or _days(text, False))


def _formatted(text: str, date_format: str) -> Days | None:
    with suppress(ValueError, re.error):
        return (datetime.strptime(text, date_format).date(),) * 2
    return None


def _days(text: str, day_first: bool | None) -> Days | None:
    """`day_first` is None where only what is beyond doubt may be read."""
    with suppress(ValueError):
        return (datetime.fromisoformat(text).date(),) * 2
    with suppress(ValueError, StopIteration):
        if found := _PERIOD.fullmatch(text):
            year, month, quarter, last_year = (int(part or 0) for part in found.groups())
            first, last = (3 * quarter - 2, 3 * quarter) if quarter else (month or 1, month or 12)
            end = calendar.monthrange(last_year or year, last)[1]
            return date(year, first, 1), date(last_year or year, last, end)
        if found := _YEAR_FIRST.fullmatch(text):
            return (date(*map(int, found.groups())),) * 2
        if (found := _YEAR_LAST.fullmatch(text)) and day_first is not None:
            day, month = int(found[1]), int(found[3])
            day, month = (day, month) if day_first or found[2] == "." else (month, day)
            return (date(int(found[4]), month, day),) * 2
        if found := _DAY_NAME.fullmatch(text.lower()) or _NAME_DAY.fullmatch(text.lower()):
            month = next(i for i, m in enumerate(_MONTHS.split(), 1) if m.startswith(found["m"]))
            return (date(int(found["y"]), month, int(found["d"])),) * 2
    return None


def _settled(first: list[T | None], second: list[T | None], doubt: str) -> list[T | None]:
    """The one of two readings that some value calls for, or either where they agree."""
    only_first = any(a is not None and b is None for a, b in zip(first, second, strict=True))
    only_second = any(a is None and b is not None for a, b in zip(first, second, strict=True))
    if only_first != only_second:
        return first if only_first else second
    if first != second:
        raise InputError(doubt)
    return first


def same_text(text: str) -> str:
    """Equal for two texts that look alike: macOS writes `é` as two characters."""
    return unicodedata.normalize("NFC", text.strip())


def same_value(text: str | None) -> object:
    """Equal for two texts that write one value: `1.0` and `1`, a date and its midnight."""
    if text is None:
        return None
    text = same_text(text)
    if (found := span(text)) is not None and not found.low.is_nan():
        whole_band = found.low < found.high and not found.open_high
        return found.low + found.open_low, found.high + whole_band
    with suppress(ValueError):
        return datetime.fromisoformat(text).replace(tzinfo=None)
    if looks_like_a_date(text) and (
        day := _days(text, None) or ("." in text and _days(text, True))
    ):
        return datetime.combine(day[0], datetime.min.time())
    return text.lower() if text.lower() in ("true", "false", "nan") else text
