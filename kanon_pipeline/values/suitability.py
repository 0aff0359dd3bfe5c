"""Whether a column is a measurement or a date, for which `ranges` would keep more than blanks."""

import re

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.rows.arrays import is_text
from kanon_pipeline.values import ids, numbers
from kanon_pipeline.values.column import Column
from kanon_pipeline.values.measures import is_number

_CODES = """id ids code codes key no nr zip zipcode postcode postal plz fips type category class
    status group region area district county state country tract ward icd drg naics sic isco phone
    occupation industry education race ethnicity diagnosis diag source flight clinic hospital"""
_MEASUREMENTS = """age year years income salary wage wages pay height weight bmi balance amount
    price cost value days months hours minutes nights duration children size count latitude
    longitude"""
_FEWEST, _FEWEST_UNNAMED = 5, 13  # different values; months and most categories have fewer
_SAMPLE = 2_000


def words_of(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_named_as_a_measurement(name: str) -> bool:
    return not set(words_of(name)).isdisjoint(_MEASUREMENTS.split())


def suits_ranges(name: str, values: pa.Array) -> bool:
    """`values` are the column's different ones. In doubt, numbers are taken for codes."""
    values, words = values.drop_null(), words_of(name)
    if len(values) < _FEWEST or types.is_temporal(values.type):
        return len(values) >= _FEWEST
    if not (is_number(values.type) or is_text(values.type)):
        return False
    texts = ids.as_text(values[:: -(-len(values) // _SAMPLE)]).drop_null().to_pylist()
    column = Column(name, [text.strip() for text in texts])
    try:
        if column.has_dates:
            return all(days and days[0] == days[1] for days in column.days)
        spans = column.spans
    except InputError:
        return False
    if not all(span and span.low == span.high and span.low.is_finite() for span in spans):
        return False
    if words and words[-1] in _CODES.split():
        return False
    if is_named_as_a_measurement(name):
        return True
    has_zeros = any(re.match(r"0\d", text) for text in column.texts)
    lengths = set(map(len, column.texts))
    is_whole = all(span and numbers.is_whole(span.low) for span in spans)
    is_code = has_zeros or (is_whole and len(lengths) == 1 and min(lengths) >= 3)
    return len(values) >= _FEWEST_UNNAMED and not is_code and set(words).isdisjoint(_CODES.split())
