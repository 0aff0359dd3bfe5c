"""Which QIs a draft gives `since` or `round`, so that their ranges keep what matters."""

import json
import math
from collections.abc import Sequence

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.hazards.arithmetic import Quantity
from kanon_pipeline.policy import Terms
from kanon_pipeline.recognition import contacts
from kanon_pipeline.recognition.markers import as_plain_numbers
from kanon_pipeline.recognition.recognise import Examined
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.values.declared.missing import nulled

_OF_A_KILOMETRE = 2  # decimals of a degree
_FEWEST_ROWS, _COMPARED_ROWS = 20, 20_000
_NEARLY_ALWAYS = 0.98


def in_quotes(name: str) -> str:
    return json.dumps(name, ensure_ascii=not name.isprintable())


def is_a_coordinate(column: Examined) -> bool:
    """By its name, and by values that could be degrees."""
    if not contacts.is_a_coordinate(column.sample.titles) or not column.texts:
        return False
    numbers = _numbers(column)
    return len(numbers) > column.sample.is_filled.sum() / 2 and bool(np.abs(numbers).max() <= 180)


def numeric_recodings(qi: Sequence[Examined]) -> dict[str, str]:
    """By column, as a policy has it."""
    found = {}
    for column in qi:
        if column.kind == "coordinate":
            found[column.sample.name] = f"{{round: {_OF_A_KILOMETRE}}}"
        elif column.is_measure and not column.kind and (decimals := _decimals(column)) is not None:
            found[column.sample.name] = f"{{round: {decimals}}}"
    dated = (column for column in qi if column.kind == "date" and column.is_measure)
    days = {column.sample.name: its for column in dated if (its := _days(column)) is not None}
    starts: list[str] = []
    for name in sorted(days, key=lambda name: -np.isfinite(days[name]).sum()):
        if not any(_follows(days[name], days[other]) for other in days if other != name):
            starts.append(name)
        elif not any(_follows(days[name], days[other]) for other in starts):
            later = (other for other in days if _follows(days[name], days[other]))
            starts += [name] * all(_follows(days[other], days[name]) for other in later)
    for name in (name for name in days if name not in starts):
        for start in [start for start in starts if _follows(days[name], days[start])][:1]:
            found[name] = f"{{since: {in_quotes(start)}}}"
    return found


def _decimals(column: Examined) -> int | None:
    """For an amount that is nearly unique: what leaves two figures of its usual spread."""
    numbers = _numbers(column)
    if len(numbers) < _FEWEST_ROWS or 2 * column.sample.different < len(numbers):
        return None
    if not (spread := np.subtract(*np.quantile(numbers, [0.75, 0.25]))):
        return None
    decimals = int(np.clip(1 - math.floor(math.log10(spread)), -12, 12))
    return None if (np.round(numbers, decimals) == numbers).all() else decimals


def _follows(later: Array, earlier: Array) -> bool:
    """Closely, as a discharge does an admission. Any date follows a birth."""
    gaps = (later - earlier)[np.isfinite(later + earlier)]
    if len(gaps) < max(_FEWEST_ROWS, _NEARLY_ALWAYS * np.isfinite(later).sum()):
        return False
    return bool(np.mean(gaps >= 0) >= _NEARLY_ALWAYS and np.median(gaps) < np.nanstd(earlier))


def _numbers(column: Examined) -> Array:
    numbers = as_plain_numbers(plain(nulled(column.sample.cells, column.markers)))
    return numbers[np.isfinite(numbers)]


def _days(column: Examined) -> Array | None:
    name, cells = column.sample.name, column.sample.cells[:_COMPARED_ROWS]
    terms = Terms(k=2, date_format={name: column.date_format} if column.date_format else {})
    found = Quantity.of(name, plain(nulled(cells, column.markers)), terms)
    return found.numbers if found is not None and found.is_date else None
