"""Values that stand for no value: `NA`, a labelled "Refusal", or 999 among ages under 70."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.rows.arrays import is_text, null_where
from kanon_pipeline.sources.typed_cells import as_text
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.declared.missing import is_marker

USUAL_MARKERS = [
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "\\n", "none", "nil", "nat", "?", ".", "-"),
    *("--", "unknown", "unk", "missing", "not available", "-1", "-9", "-99", "-999", "-9999"),
]
_NO_ANSWER = re.compile(
    r"(?i)refus(al|ed|e|é)?\b|don.?t know|do not know|dk$|no (answer|response)|missing|unknown"
    r"|not (applicable|asked|stated|known|answered|ascertained)|prefer not|declined|inapplicable"
    r"|wei(ß|ss) nicht|keine angabe|verweigert|ne sait pas|no (sabe|contesta|responde)|weet niet"
)
_HIGH_CODE = re.compile(r"9+[5-9](\.9+)?|7{2,}|8{2,}|6{3,}|5{3,}")  # 99, 997, 999.9, 777
_LOW_CODE = re.compile(r"-(\d|9+[5-9]|7+|8+)")
_SIGNED = re.compile(
    r"(study)?days?|\w{2,5}dy|offset|change|chg|delta|diff|difference|temp\w*|balance"
)
_SODIUM = "Na"
_PLAIN_NUMBER = r"^-?\d+([.,]\d+)?$"
_FEWEST_REAL, _MOST_LOW_CODES = 5, 4  # different values
_SPACINGS, _SHARE_OF_WIDTH = 10, 0.3  # a code lies at least this far from the real values


def markers_in(sample: Sample) -> list[str]:
    """All that a draft proposes for `missing`. A labelled value is given by its code."""
    # Among numbers that go below zero, -1 is just a number.
    is_signed = any(text.startswith("-") and text not in USUAL_MARKERS for text in sample.texts)
    is_signed |= _may_be_signed(sample)
    usual = [
        text
        for text in sample.texts
        if text.lower() in (*USUAL_MARKERS, "nan")
        and text.lower() != "none"
        and text != _SODIUM
        and not (is_signed and text[1:].isdecimal() and len(text) < len("-999"))
    ]
    rows = _rows_by_code(sample)
    return sorted({*usual, *_labelled_refusals(sample), *_far_codes(rows), *_low_codes(sample)})


def refusals(sample: Sample) -> list[str]:
    """Those values of a measure that would pass for numbers, as its cells have them."""
    rows = _rows_by_code(sample)
    codes = {*_far_codes(rows), *_low_codes(sample), *_labelled_refusals(sample)}
    shown = sample.codebook.shown if sample.codebook else {}
    return [*codes, *(text for code, text in shown.items() if as_text(code) in codes)]


def are_usual(values: pa.Array) -> pa.Array:
    """Which of a column's different values are markers. "None" is an answer, as for an illness."""
    numbers = as_plain_numbers(values)
    is_signed = np.count_nonzero(numbers < 0) > 1  # then -1 is just a number
    usual = [m for m in USUAL_MARKERS if m != "none" and not (is_signed and m[1:].isdecimal())]
    if is_text(values.type):
        values = pc.replace_substring_regex(values, f"^{_SODIUM}$", "sodium")
        values = pc.utf8_lower(pc.replace_substring_regex(values, r"\s+", " "))
    return is_marker(values, usual)


def as_plain_numbers(cells: pa.Array) -> Array:
    """NaN for a cell that is no plain number."""
    if is_text(cells.type):
        cells = null_where(pc.invert(pc.match_substring_regex(cells, _PLAIN_NUMBER)), cells)
        cells = pc.replace_substring(cells, ",", ".")
    elif not is_number(cells.type):
        return np.full(len(cells), np.nan)
    return np.asarray(cells.cast(pa.float64(), safe=False).fill_null(np.nan))


def _rows_by_code(sample: Sample) -> dict[str, int]:
    """By value as it is stored, and not as it is labelled."""
    shown = sample.codebook.shown if sample.codebook else {}
    code_of = {text.strip(): as_text(code) or "" for code, text in shown.items()}
    return {code_of.get(text, text): rows for text, rows in sample.rows_by_text.items()}


def _labelled_refusals(sample: Sample) -> list[str]:
    if (book := sample.codebook) is None:
        return []
    used = (code for code in book.shown if _NO_ANSWER.match(book.labels.get(code, "").strip()))
    return [as_text(code) or "" for code in used]


def _numbers(rows: Mapping[str, int]) -> dict[str, float]:
    """Empty unless most values are plain numbers."""
    found = {text: float(text) for text in rows if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text)}
    return found if len(found) > len(rows) / 2 else {}


def _far_codes(rows: Mapping[str, int]) -> list[str]:
    numbers = _numbers(rows)
    codes = [text for text in numbers if _HIGH_CODE.fullmatch(re.sub(r"\.0+$", "", text))]
    real = np.unique([n for text, n in numbers.items() if text not in codes and n >= 0])
    if len(real) < _FEWEST_REAL:
        return []
    gap = max(_SHARE_OF_WIDTH * np.ptp(real), _SPACINGS * np.median(np.diff(real)))
    # A lone 77 or 88 may well be a true age.
    likely = (text for text in codes if numbers[text] > 90 or rows[text] > 2)
    return [text for text in likely if numbers[text] > real[-1] + gap]


def _may_be_signed(sample: Sample) -> bool:
    """By its name, as a study day is: -7 is a week before the first dose."""
    return any(_SIGNED.fullmatch(word) for word in sample.words - {"study", "body"})


def _low_codes(sample: Sample) -> list[str]:
    numbers = _numbers(_rows_by_code(sample))
    below = [text for text in numbers if numbers[text] < (-90 if _may_be_signed(sample) else 0)]
    are_codes = all(_LOW_CODE.fullmatch(re.sub(r"\.0+$", "", text)) for text in below)
    is_few = len(below) <= _MOST_LOW_CODES and len(numbers) >= (_FEWEST_REAL - 1) * (len(below) + 1)
    return below if are_codes and is_few else []
