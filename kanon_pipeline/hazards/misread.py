"""Values that a run would take for what they are not: 999 for an age, `n/a` for a diagnosis."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Hazard, Person, Values
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.recognition import markers
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.rows.arrays import as_counted, is_text, plain_type
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.declared.missing import is_marker
from kanon_pipeline.values.labels.labelling import format_of

_AT_EACH_END = 500  # different values


def in_measures(table: Inspected) -> Iterator[Values]:
    for name in table.released:
        kind = plain_type(table.raw.type_of(name))
        if not (_is_measure(name, table.terms) and (is_number(kind) or is_text(kind))):
            continue
        values, rows = _values(table.raw, name, table)
        sample = Sample(name, values.take(_likely_codes(values, rows)), table.raw.codebook(name))
        if coded := int(rows[np.asarray(is_marker(values, markers.refusals(sample)))].sum()):
            yield Values(
                f"{name!r} has what looks like a code for a refusal or a missing answer in "
                f"{counted(coded, 'row')}, and it would count as a number. Declare it in "
                "`missing`. `kanon profile --draft` lists such codes.",
                name,
            )


def in_years(table: Inspected) -> Iterator[Values]:
    terms = table.terms
    for name in (name for name in table.released if name in (*(terms.qi or []), *terms.recode)):
        if (
            given := format_of(name, terms.model_copy(update={"recode": {}}))
        ) and given.guesses_the_century:
            yield Values(
                f"The years of {name!r} have two digits in every row, and would be taken for 1969 "
                "to 2068. Give `first_year`.",
                name,
            )


def in_counted_values(table: Inspected) -> Iterator[Hazard]:
    """Markers and other spellings, which would count as one more diagnosis or person."""
    for name in table.terms.tags:
        is_entity = name == table.terms.entity
        source = table.raw if is_entity else table.declared
        if not is_text(plain_type(source.type_of(name))) and is_entity:
            continue
        values, rows = _values(source, name, table)
        if marked := int(rows[np.asarray(markers.are_usual(values))].sum()):
            yield Values(
                f"{name!r} has a usual marker of a missing value in {counted(marked, 'row')}, and "
                "it would count as one more value. Declare it in `missing`.",
                name,
            )
        if is_text(values.type):
            folded = pc.utf8_lower(pc.replace_substring_regex(values, r"[\s\pZ]+", ""))
            spelling = np.asarray(pc.utf8_normalize(folded, "NFC").dictionary_encode().indices)
            if (respelt := np.bincount(spelling)[spelling] > 1).any():
                yield (Person if is_entity else Values)(
                    f"{name!r} has {counted(respelt.sum(), 'value')} "
                    f"({counted(rows[respelt].sum(), 'row')}) that differ only in case or spaces, "
                    "and each would be counted. Spell them alike in the source.",
                    name,
                )


def _values(source: Source, name: str, table: Inspected) -> tuple[pa.Array, Array]:
    """The different ones in all rows, and the rows that have each."""
    groups = count_groups(source, [name], table.engine)
    is_filled = as_counted(groups.values[name]).is_valid()
    return groups.values[name].filter(is_filled), groups.sizes[np.asarray(is_filled)]


def _is_measure(name: str, terms: Terms) -> bool:
    """Whether the run will do arithmetic on its values."""
    recodings = [
        *filter(None, [terms.recode.get(name)]),
        *map(Recoding.of, terms.bins.get(name, [])),
    ]
    if any(w.pseudonym or w.prefix or w.map or w.since for w in recodings):
        return False
    is_cut = any(w.width or w.edges or w.only_caps or w.round is not None for w in recodings)
    return terms.kind(name).is_measure or is_cut


def _likely_codes(values: pa.Array, rows: Array) -> Array:
    """Positions of the least and the greatest values, each up to three times if it is as common."""
    order = np.argsort(markers.as_plain_numbers(values), kind="stable")
    if len(order) > 2 * _AT_EACH_END:
        order = np.r_[order[:_AT_EACH_END], order[-_AT_EACH_END:]]
    return np.repeat(order, np.minimum(rows[order], 3))
