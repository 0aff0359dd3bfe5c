"""A table of people outside the data, labelled as the release labels its own values."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted, suggestion
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.values import Population, Recoding
from kanon_pipeline.rows.arrays import is_bytes, is_text
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.groups import count_groups, ranked
from kanon_pipeline.sources.formats import open_table, without_options
from kanon_pipeline.sources.header import require_a_known_name
from kanon_pipeline.storage.places import place_of
from kanon_pipeline.values.labels.hierarchy_file import read_hierarchy
from kanon_pipeline.values.labels.labelling import Labeller, Labels
from kanon_pipeline.values.text import codes, numbers

_TOTAL = (
    r"^\s*((grand |sub-?)?tota(l|al|le|lt|ux)s?\b|all |both sexes"
    r"|(all|_t|sum|both|gesamt|insgesamt|ensemble|tous)\s*$)"
)
_NO_LABEL = object()  # equal to no label of a release


@dataclass(frozen=True)
class Residents:
    """people[i] live in a cell whose label in column `name` at `level` is keys[name][level][i]."""

    people: Array
    keys: dict[str, list[list[object]]]
    with_totals: list[str]  # the columns that seem to have rows of totals

    def keys_of(self, name: str, level: int, labels: Sequence[str | None]) -> list[object]:
        """The keys under which this table has some labels of a release."""
        ours = [codes.key(label) for label in labels]
        respelt = codes.matching(ours, chain(*self.keys[name][level : level + 1]))
        return [respelt.get(key, key) for key in ours]


def read_residents(floor: Population, terms: Terms) -> Residents:
    counts = [] if floor.count is None else [floor.count]
    where, chosen = floor.address
    with without_options("population table"):
        place = place_of(where, is_database=bool(chosen))
        source = open_table(place, Policy(k=terms.k, **chosen))
        if source.names_may_be_data and (counts or len(source.names) > 1):
            require_a_known_name(source.names, [*floor.qi, *counts], place)
        columns = _columns(floor, [name for name in source.names if name not in source.index])
        others = [n for n in source.names if n not in (*columns, *counts, *source.index)]
        # Without `count` each row is a person, and there are no totals to look for.
        groups = count_groups(source, [*columns, *counts, *others * len(counts)], LocalEngine())
    people = groups.sizes.astype(float)
    if floor.count is not None:
        people *= _counts(groups.values[floor.count], floor, source.usual_decimal_mark)
    keys = {}
    for name, column in zip(floor.qi, columns, strict=True):
        code, values = ranked(groups.values[column], column)
        levels = _levels(name, values, terms)
        keys[name] = [[level[v] for v in code.tolist()] for level in levels]
    totals = [name for name in groups.values if counts and name != floor.count]
    totals = [name for name in totals if _has_totals(groups.values[name], name, people)]
    return Residents(people, keys, totals)


def _has_totals(values: pa.Array, name: str, people: Array) -> bool:
    """Whether a value is called a total, or has as many people as several others together."""
    code, values = ranked(values, name)
    sums = np.bincount(code, people, len(values))
    if len(values) < 2 or not sums.sum():
        return False
    if (
        is_text(values.type)
        and pc.match_substring_regex(values, _TOTAL, ignore_case=True).true_count
    ):
        return True
    is_round = sums.max() % 100 == 0  # and so may be half of all by chance
    return bool(np.count_nonzero(sums) > 2 and 2 * sums.max() == sums.sum() and not is_round)


def _columns(floor: Population, names: Sequence[str]) -> list[str]:
    """Those with the QIs' names. A table of one column beside its count may call it anything."""
    others = [name for name in names if name != floor.count]
    columns = others if len(others) == len(floor.qi) == 1 else floor.qi
    for name in [*columns, *([] if floor.count is None else [floor.count])]:
        if name not in names:
            raise InputError(
                f"The population table {floor.title} has no column {name!r}. "
                f"{suggestion(name, names)}"
            )
    return columns


def _counts(values: pa.Array, floor: Population, usual_mark: str | None) -> Array:
    texts = [text or "0" for text in values.cast(pa.large_string()).to_pylist()]
    decimal_mark = floor.decimal_mark if is_bytes(values.type) else "."
    try:
        spans = numbers.counts(texts, floor.count or "", decimal_mark)
    except InputError:
        if usual_mark is None:
            raise
        spans = numbers.counts(texts, floor.count or "", usual_mark)
    counts = np.array([float(s.low) if s and s.low == s.high else -1 for s in spans])
    if bad := np.count_nonzero(~(np.isfinite(counts) & (counts >= 0))):
        raise InputError(
            f"Column {floor.count!r} of the population table {floor.title} has "
            f"{counted(bad, 'value')} that cannot be a "
            "number of people. Correct or remove those rows."
        )
    return counts


def _levels(name: str, values: pa.Array, terms: Terms) -> list[list[object]]:
    labeller = Labeller(name, values, terms)
    if (recoding := terms.recode.get(name)) is not None:
        labels = _recoded(labeller, recoding)
        unplaced = [
            a is None and b is not None for a, b in zip(labels, labeller.texts, strict=True)
        ]
        labeller = Labeller(name, pa.array(labels, pa.large_string()), terms, is_recoded=True)
    else:
        unplaced = [False] * len(values)
    levels = [[codes.key(text) for text in labeller.texts]]
    if terms.kind(name).has_labels:
        for labels in labeller.levels():
            levels.append([_NO_LABEL if label is None else codes.key(label) for label in labels])
    return [
        [_NO_LABEL if out else key for key, out in zip(level, unplaced, strict=True)]
        for level in levels
    ]


def _recoded(labeller: Labeller, recoding: Recoding) -> Labels:
    """The table may have raw values, or those that the recoding gives."""
    if recoding.pseudonym or recoding.shift:
        raise InputError(f"`population` cannot count {labeller.name!r}, whose values are replaced.")
    if recoding.gives_numbers:
        raise InputError(f"`population` cannot count {labeller.name!r} under `since` or `round`.")
    if recoding.prefix and all(
        len(text.strip()) <= recoding.prefix for text in labeller.column.texts
    ):
        return [
            text and (text.zfill(recoding.prefix) if text.isdecimal() else text)
            for text in labeller.texts
        ]
    labels = labeller.from_recoding(recoding, "recode")
    if recoding.map is None:
        return labels
    given = {
        line[(recoding.level or 1) - 1] for line in read_hierarchy(recoding.map).labels.values()
    }
    return [
        label or (text if text in given else None)
        for label, text in zip(labels, labeller.texts, strict=True)
    ]
