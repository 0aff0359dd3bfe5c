"""Dates that tell a person apart by their gaps, or that undo a `shift`."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.hazards.arithmetic import Quantity
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Dates
from kanon_pipeline.recognition import forms
from kanon_pipeline.rows.arrays import is_text, plain
from kanon_pipeline.rows.engine import Scan
from kanon_pipeline.rows.fingerprint import FIXED, distinct, mix
from kanon_pipeline.rows.source import Batch
from kanon_pipeline.values.declared.placeholders import placeholders

_SAMPLED_ROWS = 5_000
_FEWEST_PEOPLE = 3


def with_gaps(table: Inspected, filled: Mapping[str, int]) -> Iterator[Dates]:
    for name in table.kept if table.knows_all_rows else ():
        if filled[name] and _is_a_date(table, name):
            yield Dates(
                f"The kept date {name!r} shows the order of a person's rows and the gaps between "
                f"them, shifted or not, in {counted(filled[name], 'row')}. A reader who knows all "
                "of those rows can tell that person apart. Make it a QI, or drop it.",
                name,
            )


def _is_a_date(table: Inspected, name: str) -> bool:
    if (recoding := table.terms.recode.get(name)) and not recoding.only_caps:
        return bool(recoding.shift) or recoding.period in ("day", "month", "quarter")
    if (sample := table.samples.get(name)) is None:
        return False
    kind = sample.values.type
    if name in table.terms.date_format or pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return True
    return (is_text(kind) or "date" in sample.words) and forms.date_format(
        sample.some_texts
    ) is not None


def undoing_a_shift(table: Inspected) -> Iterator[Dates]:
    """A date that most people have is as good as known, and shows how far each was moved."""
    for name, recoding in table.terms.recode.items():
        if not (recoding.shift and recoding.per and name in table.released):
            continue
        person, cells = _rows_of_some_people(table, name, recoding.per)
        if (dates := Quantity.of(name, cells, table.terms)) is None:
            continue
        person, day = (array[np.isfinite(dates.numbers)] for array in (person, dates.numbers))
        once = distinct(mix(person) + day.astype(np.int64).astype(np.uint64))[1]
        days, people = np.unique(day[once].astype(np.int64), return_counts=True)
        most = people[~np.isin(days, placeholders(days, people))].max(initial=0)
        if most >= _FEWEST_PEOPLE and 2 * most > (everyone := len(sorted_set(person))):
            yield Dates(
                f"{most / everyone:.0%} of people have one and the same date in {name!r}. Shifted, "
                "it shows how far each was moved, and so gives their other dates away. Drop it, "
                "keep it unshifted, or declare that date in `missing`.",
                name,
            )


def _rows_of_some_people(table: Inspected, name: str, per: str) -> tuple[Array, pa.Array]:
    """Those with the lowest hashes, so that it matters not how the rows are sorted."""

    def merge(pieces: list[tuple[Array, pa.Array]]) -> tuple[Array, pa.Array]:
        person = np.concatenate([person for person, _ in pieces])
        lowest = np.argsort(person)[:_SAMPLED_ROWS]
        return person[lowest], pa.concat_arrays([cells for _, cells in pieces]).take(lowest)

    def step(batch: Batch) -> tuple[Array, pa.Array]:
        cells = plain(batch.columns[name])
        person = FIXED.cells(batch.columns[per], per)[np.asarray(cells.is_valid())]
        return merge([(person, cells.drop_null())])

    nothing = np.empty(0, np.uint64), plain(pa.nulls(0, table.raw.type_of(name)))
    scan = Scan("Inspecting", table.raw, list(dict.fromkeys([name, per])), step)
    return table.engine.fold(scan, merge, nothing)
