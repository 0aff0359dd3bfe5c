"""Columns that show one person to have several rows, where k would count each of those."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.hazards.inspected import Inspected, second_partners
from kanon_pipeline.hazards.kinds import Person
from kanon_pipeline.recognition import entity
from kanon_pipeline.recognition.markers import USUAL_MARKERS
from kanon_pipeline.rows.arrays import as_counted, is_text, plain, plain_type
from kanon_pipeline.rows.engine import Scan
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.source import Batch
from kanon_pipeline.values.declared.missing import nulled


def uncounted(table: Inspected) -> Iterator[Person]:
    if table.above:  # the keys say whose each row is
        return
    cure = "Set `entity` to it."
    if table.keys:
        cure = "Give the table of people one row for each, and put the rest in a table below."
    for name in _naming_people(table):
        with suppress(InputError):  # a dropped column never fails a run
            if repeats := _repeats(table, name):
                yield Person(
                    f"{name!r} seems to name a person, and it repeats in {counted(repeats, 'row')} "
                    f"that k counts as other people. So one person can fill a class alone. {cure}",
                    name,
                )


def _naming_people(table: Inspected) -> list[str]:
    """By their names; or else the one that the first rows speak for."""
    terms, samples = table.terms, table.samples
    apart = (terms.entity, table.policy.household, *table.raw.index)
    candidates = [sample for name, sample in samples.items() if name not in apart]
    named = [sample for sample in candidates if entity.is_named_for_people(sample)]
    by_id = [sample.name for sample in named if "name" not in sample.words]
    if by_id or table.policy.person:  # namesakes are then no reason to stop
        return by_id
    pseudonyms = [
        sample.name
        for sample in candidates
        if sample.name in terms.pseudonyms and not entity.is_named_for_other_things(sample)
    ]
    dropped = [sample for sample in candidates if sample.name in terms.drop]
    likely = entity.person_column(dropped + named, list(samples.values()))
    return pseudonyms or ([likely.name] if likely else [sample.name for sample in named])


def _repeats(table: Inspected, name: str) -> int:
    """The rows, or values of the `entity`, that share its value with an earlier one."""
    hasher, counted_by = Hasher.fresh(), table.terms.entity

    def values_and_people(batch: Batch) -> tuple[Array, Array]:
        cells = batch.columns[name]
        has_text = is_text(plain_type(cells.type))
        cells = as_counted(plain(nulled(cells, USUAL_MARKERS) if has_text else cells))
        is_filled, person = np.asarray(cells.is_valid()), batch.position + np.arange(batch.rows)
        if counted_by is not None:
            person = hasher.cells(batch.columns[counted_by], counted_by)
            is_filled = is_filled & np.asarray(plain(batch.columns[counted_by]).is_valid())
        return hasher.cells(cells, name)[is_filled], person[is_filled]

    columns = [name, *filter(None, [counted_by])]
    return second_partners(Scan("Inspecting", table.raw, columns, values_and_people), table.engine)
