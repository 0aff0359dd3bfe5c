"""What values look like, whatever their column is called."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.values.text import dates

_UUID = r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
IDENTIFYING = {
    "e-mail addresses": re.compile(r"[^@\s]+@[^@\s]+\.\w+"),
    "phone or social security numbers": re.compile(
        r"\+\d[\d ()-]{7,}|\(?\d{3}\)?[ .-]\d{2,3}[ .-]\d{4}"
    ),
    "web or IP addresses": re.compile(r"(https?://|www\.)\S+|\d{1,3}(\.\d{1,3}){3}"),
    "UUIDs": re.compile(rf"\{{?{_UUID}\}}?|[0-9a-fA-F]{{16,}}"),
    "exact places": re.compile(
        r"(?i)(srid=\d+;)?(multi)?(point|polygon|linestring) ?z? ?\(.*|8[0-9a-f]{9,13}ff?"
        r"|[(\[]?-?\d+\.\d{3,}[,; ]+-?\d+\.\d{3,}[)\]]?"
    ),
    "free text": re.compile(r"(?s)(\S+\s+){5,}.*"),
}
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_YEAR, _MONTH_NUMBER = r"(19|20)\d\d", r"(0[1-9]|1[0-2])"
_DATES = (
    r"\b(\d{1,2}|\d{4})(?P<mark>[-/.])\d{1,2}(?P=mark)(\d{4}|\d{1,2})(?![\d.])",
    rf"\d[- ]?{_MONTH}[a-z]*[-, ]*\d\d",  # 12-MAY-21, 12 Januar 21
    rf"\b{_MONTH}\.?[-, ]+\d{{1,4}}(st|nd|rd|th)?\b",  # May 2021, March 29
    rf"\b\d\d?(st|nd|rd|th|\.)?( of | |-){_MONTH}\b",  # 29 March
    # A month or a quarter. The lab code 2085-9 is none.
    rf"\b({_YEAR}[-/]{_MONTH_NUMBER}|{_MONTH_NUMBER}[-/]{_YEAR})(?![\d.])",
    rf"\b({_YEAR}[- ]?(q[1-4]|w\d\d)|q[1-4][-/ ]{_YEAR})\b",
)
# Found anywhere in any one value, these keep a column from going out under a template.
TRACES = {
    "a date": re.compile("|".join(_DATES), re.IGNORECASE),
    "a name": re.compile(r"\b(Dr|Mr|Mrs|Ms|Miss|Prof|Herr|Frau|Mme|Sra?)\.? [A-Z][a-z]"),
    "a record number": re.compile(r"(?i)\b(mrn|ssn|nhs|acct|id)[-:# ]*\d{4}"),
    "an address": re.compile(r"^\d+\w? ([A-Z][a-z']+ )+[A-Z][a-z]+|\w@\w|://"),
    "a phone number or an id": re.compile(rf"\d{{3}}\)?[ .-]\d{{2,3}}[ .-]\d{{4}}|{_UUID}"),
}
ANSWERS = frozenset(
    """yes no y n true false t f ja nein oui non si sí nee não sim none positive negative pos neg
    normal abnormal norm up down steady low medium high mild moderate severe never rarely sometimes
    often always agree disagree neutral strongly poor fair good very excellent alive dead""".split()
)
SEXES = frozenset("m f male female man woman other unknown u".split())

_DAYS = (
    *("%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%d/%m/%y", "%m-%d-%y", "%d-%m-%y", "%d.%m.%y"),
    *("%d-%b-%y", "%d%b%y", "%d %b %y", "%d%b%Y", "%Y%m%d"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p", "%H%M%S")
_PLAUSIBLE_YEARS = range(1880, 2100)
_TRIED = 200  # values


def mostly(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    """Whether nearly all rows fit. A few odd values are left for the run to ask about."""
    return sum(bool(test(text)) for text in texts) > len(texts) / 2


def date_format(texts: Sequence[str]) -> str | None:
    """None if they are no dates. Empty if a run reads them unaided, and otherwise a guess."""
    some = texts[:: 1 + len(texts) // _TRIED]
    if not any(map(str.isdecimal, some)) and mostly(dates.looks_like_a_date, some):
        try:
            dates.days(texts, "")
            return ""
        except InputError:  # the day or the month may come first
            pass
    some = [text for text in some if re.match(r"\d.{4,24}\w$", text)]
    patterns = [day + clock for day in _DAYS for clock in _CLOCKS]
    fitting = [one for one in patterns if any(_fits(one, text) for text in some[:3])]
    read = {one: sum(_fits(one, text) for text in some) for one in fitting}
    best = max(read, key=read.__getitem__, default=None)
    tried = len(texts[:: 1 + len(texts) // _TRIED])
    return best if best is not None and read[best] > tried / 2 else None


def _fits(pattern: str, text: str) -> bool:
    if pattern.startswith("%Y%m%d") and len(text) != len(datetime(2000, 1, 1).strftime(pattern)):
        return False  # `strptime` would take 199911 for the first of January
    moment = dates.Format(pattern).read(text)
    return moment is not None and moment.year in _PLAUSIBLE_YEARS


def are_ticked_boxes(texts: Sequence[str]) -> bool:
    """Answers such as `2,3`. Decimal numbers would soon have a `2,0` or a `3,3`."""
    ticked = [text.split(",") for text in texts]
    are_boxes = all(re.fullmatch(r"[1-9]|1\d", box) for boxes in ticked for box in boxes)
    are_sets = all(len(set(boxes)) == len(boxes) for boxes in ticked)
    return are_boxes and are_sets and any(len(boxes) > 1 for boxes in ticked)


def are_serials(texts: Sequence[str]) -> bool:
    """Ids such as `07-412-3001` or `P0042`: one shape, with letters or hyphens, and many digits."""
    shapes = {re.sub(r"[^\W\d]", "a", re.sub(r"\d", "0", text)) for text in texts}
    is_serial = re.compile(r"(?=.*[a_-])(?=.*000)(?=(.*0){4})[a0_-]+").fullmatch
    return 0 < len(shapes) <= 2 and all(map(is_serial, shapes))
