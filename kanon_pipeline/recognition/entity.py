"""Find the column that names a person, where a person has several rows."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import run_starts
from kanon_pipeline.recognition import forms, words
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.rows.fingerprint import distinct

_FEWEST_NAMED, _FEWEST_UNNAMED = 3, 8  # different values
_EXCEPTIONS = 0.02  # of the repeats: a person's sex or birth is not always recorded alike
_MOST_ROWS = 100  # of one person, on average, unless more speaks for an id
_UNLIKELY = math.log(10**6)
_LASTING = words.KINDS["sex"] | words.KINDS["birth"] | words.KINDS["race"] | words.KINDS["age"]
_NO_PERSON = (words.MEASUREMENTS | words.AMOUNTS | words.CATEGORIES | words.EVENTS).union(
    *(known for kind, known in words.KINDS.items() if kind != "identifier")
) - {"code"}


def person_column(candidates: Sequence[Sample], table: Sequence[Sample]) -> Sample | None:
    """Of those that seem to name one, the surest. `table` has every column that may tell."""
    possible = (s for s in candidates if is_named_for_people(s) or not is_named_for_other_things(s))
    repeating = [sample for sample in possible if sample.repeats]
    if named := [sample for sample in repeating if is_named_for_people(sample)]:
        return max(named, key=lambda sample: (sample.is_filled.sum(), -sample.different))
    evidence = {sample.name: _evidence(sample, table) for sample in repeating}
    likely = [sample for sample in repeating if evidence[sample.name]]
    # A visit's id fixes all that its patient's does, but has more values. Namesakes have fewer,
    # and then fix less.
    return max(likely, key=lambda s: (evidence[s.name], -s.different), default=None)


def is_named_for_people(sample: Sample) -> bool:
    """As `patient`, `person_id` and "Respondent number" are, but not `patient_type`."""
    naming = words.PEOPLE | words.KEYS | {"code", "cd", "name", "of", "the", "de"}
    is_named = any(
        set(title) <= naming and not words.PEOPLE.isdisjoint(title) for title in sample.titles
    )
    if not is_named:
        return False
    has_key = not words.KEYS.isdisjoint(sample.words) or any(map(_has_a_digit, sample.some_texts))
    return sample.different >= (_FEWEST_NAMED if has_key else _FEWEST_UNNAMED)


def is_a_repeating_id(sample: Sample, table: Sequence[Sample]) -> bool:
    return bool(sample.repeats) and (is_named_for_people(sample) or _evidence(sample, table) > 0)


def is_named_for_other_things(sample: Sample) -> bool:
    return not _NO_PERSON.isdisjoint(sample.words)


def names_a_person(sample: Sample, table: Sequence[Sample]) -> bool:
    """As an id of people does, or a `surname`, but not a `drug_name`."""
    naming = words.NAMES | words.PEOPLE | {"first", "last", "middle", "given", "family", "full"}
    is_a_name = any(set(title) <= naming and words.NAMES & set(title) for title in sample.titles)
    is_named = is_named_for_people(sample) or (is_a_name and sample.different >= _FEWEST_NAMED)
    return is_named or is_a_repeating_id(sample, table)


def _evidence(sample: Sample, table: Sequence[Sample]) -> int:
    """From its values alone, how much speaks for a person's id. 0 if too little does."""
    if sample.different < _FEWEST_UNNAMED or is_named_for_other_things(sample):
        return 0
    if pa.types.is_temporal(sample.values.type) or (sample.codebook and sample.codebook.labels):
        return 0
    texts = sample.some_texts
    are_whole = all(map(str.isdecimal, texts))
    is_an_id = forms.are_serials(texts) or any(
        forms.mostly(forms.IDENTIFYING[what].fullmatch, texts)
        for what in forms.IDENTIFYING
        if what != "free text"
    )
    is_named = not (words.KINDS["identifier"] | words.KEYS).isdisjoint(sample.words)
    is_a_token = all(re.fullmatch(r"[\w-]*\d[\w-]*", text) for text in texts)
    if not (is_an_id or is_named or is_a_token) or forms.date_format(texts) is not None:
        return 0
    fixed = [other for other in table if other is not sample and _fixes(sample, other)]
    lasting = [other for other in fixed if _is_lasting(other)]
    # A code also fixes its own description, which has as many values.
    coarser = [other for other in fixed if other.different < 0.9 * sample.different]
    if lasting:
        return 2 + 2 * len(lasting) + len(coarser)
    has_many_rows = sample.repeats > _MOST_ROWS * sample.different
    if "code" in sample.words or (has_many_rows and not is_an_id):
        return 0
    if len(coarser) > 1:
        return len(coarser)
    if len(fixed) > len(coarser) and not is_an_id:
        return 0
    is_in_runs = len(run_starts(sample.code)) == len(sample.values)
    return int(is_an_id or (is_in_runs and (is_named or are_whole)))


def _is_lasting(sample: Sample) -> bool:
    is_a_sex = {text.lower() for text in sample.some_texts} <= forms.SEXES
    return is_a_sex or not _LASTING.isdisjoint(sample.words)


def _fixes(known: Sample, sought: Sample) -> bool:
    """Whether rows with one value of `known` agree in `sought`, as they would not by chance."""
    rows = known.is_filled
    counts = np.bincount(sought.code[rows])
    by_chance = float(((counts / counts.sum()) ** 2).sum())
    pair, example = distinct(known.code[rows] * len(sought.values) + sought.code[rows])
    usual = np.zeros(len(known.values), np.int64)  # by value: the rows that have its usual partner
    np.maximum.at(usual, known.code[rows][example], np.bincount(pair))
    agree = rows.sum() - usual.sum() <= _EXCEPTIONS * known.repeats * (1 - by_chance)
    return bool(agree) and -known.repeats * math.log(by_chance) >= _UNLIKELY


def _has_a_digit(text: str) -> bool:
    return any(map(str.isdecimal, text))
