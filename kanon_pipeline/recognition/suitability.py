"""Whether a column is a measurement or a date, for which `ranges` would keep more than blanks."""

import re
from statistics import median

import numpy as np
import pyarrow as pa
from pyarrow import types

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.forms import are_ticked_boxes, mostly
from kanon_pipeline.recognition.markers import as_plain_numbers
from kanon_pipeline.recognition.words import AMOUNTS, CODES, COUNTS, MEASUREMENTS, words_of
from kanon_pipeline.rows.arrays import is_text
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.text import ids, numbers
from kanon_pipeline.values.text.column import TextColumn

_FEWEST, _FEWEST_UNNAMED = 5, 13  # different values; months and most categories have fewer
_LONG = 7  # digits, without the zeros of a round number
_SAMPLE = 2_000
_MONEY = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d., ]+[$€£¥]|-?[\d., ]+[.,]\d\d")


def suits_ranges(name: str, values: pa.Array) -> bool:
    """`values` are the column's different ones. In doubt, numbers are taken for codes."""
    values, words = values.drop_null(), words_of(name)
    if len(values) < _FEWEST or types.is_temporal(values.type):
        return len(values) >= _FEWEST
    if not (is_number(values.type) or is_text(values.type)):
        return False
    texts = ids.as_text(values[:: -(-len(values) // _SAMPLE)]).drop_null().to_pylist()
    column = TextColumn(name, [text.strip() for text in texts])
    try:
        if column.has_dates:
            return all(days and days[0] == days[1] for days in column.days)
        spans = column.spans
    except InputError:
        return False
    if not all(span and span.low == span.high and span.low.is_finite() for span in spans):
        return False
    is_whole = all(span and numbers.is_whole(span.low) for span in spans)
    is_named_so = not (MEASUREMENTS | AMOUNTS).isdisjoint(words)
    # A `valuenum` with fractions is no serial number.
    is_a_value = (
        is_named_so and words[-1] in COUNTS and (not is_whole or words[-2:-1] == ("value",))
    )
    if (words and words[-1] in CODES and not is_a_value) or are_ticked_boxes(column.texts):
        return False
    if is_named_so:
        return True
    is_a_count = len(words) > 1 and words[0] in COUNTS
    is_named_as_a_code = not CODES.isdisjoint(words[is_a_count:])
    is_a_code = is_named_as_a_code or _look_like_codes(column.texts, is_whole)
    return len(values) >= _FEWEST_UNNAMED and not is_a_code


def is_an_amount(sample: Sample) -> bool:
    """Whether it is an amount or a measurement, however many different values it has."""
    numbers = as_plain_numbers(sample.values[:_SAMPLE])
    numbers = numbers[np.isfinite(numbers)]
    if (numbers % 1 > 0).any() and 2 * len(numbers) > min(_SAMPLE, sample.different):
        return True
    if mostly(_MONEY.fullmatch, sample.some_texts):
        return True
    is_a_counter = len(numbers) > 1 and (np.diff(np.sort(numbers)) == 1).mean() > 0.9
    if is_a_counter and sample.words.isdisjoint(MEASUREMENTS | AMOUNTS):
        return False
    texts = pa.array(sample.some_texts, pa.string())
    return not TextColumn(sample.name, sample.some_texts).has_dates and suits_ranges(
        sample.name, texts
    )


def _look_like_codes(texts: list[str], is_whole: bool) -> bool:
    """They have leading zeros, or one length, or more digits than anybody would measure."""
    lengths = [len(text.rstrip("0")) for text in texts]
    has_one_length = len(set(map(len, texts))) == 1 and len(texts[0]) >= 3
    has_zeros = any(re.match(r"0\d", text) for text in texts)
    return has_zeros or (is_whole and (has_one_length or median(lengths) >= _LONG))
