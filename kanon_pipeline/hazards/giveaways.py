"""Kept columns that undo what a release hides.

How columns depend on each other is judged on a sample of rows, joined with the rows that they refer
to. What a pseudonym leads to is counted in all rows.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.hazards.arithmetic import Quantity, ways_to
from kanon_pipeline.hazards.inspected import Inspected, second_partners
from kanon_pipeline.hazards.kinds import Dates, Determines, Hazard
from kanon_pipeline.policy.linked import qualified
from kanon_pipeline.recognition import words
from kanon_pipeline.recognition.entity import is_named_for_other_things
from kanon_pipeline.rows.arrays import is_text, plain, whole
from kanon_pipeline.rows.dependence import determines, is_a_function
from kanon_pipeline.rows.engine import Scan, chained
from kanon_pipeline.rows.excerpts import SomeChunks
from kanon_pipeline.rows.fingerprint import Hasher, distinct, mix
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import CHUNK_BITS, Batch, Source

_SAMPLE_ROWS, _SAMPLE_CHUNKS = 2**16, 4
_RUN = 64  # rows that are sampled together, since those that agree often lie side by side
_FEW_ROWS = 256  # that are compared as numbers
_CURE = "Drop it, or make it a QI, with `links` if it fixes the other."


@dataclass(eq=False)
class _Sampled:
    """A released column in the sampled rows."""

    table: Inspected
    name: str
    code: Array  # by row: a number for its value
    is_filled: Array
    few: pa.Array  # some of its cells
    inexact: int  # of a QI: the cells that the release does not show as they are

    @property
    def title(self) -> str:
        return qualified(self.table.name, self.name)

    @property
    def is_kept(self) -> bool:
        return self.name in self.table.terms.keep

    @cached_property
    def quantity(self) -> Quantity | None:
        is_an_id = not words.KEYS.isdisjoint(words.words_of(self.name)[-1:])
        found = None if is_an_id else Quantity.of(self.name, self.few, self.table.terms)
        return found and found._replace(name=self.title)


def in_kept_columns(
    table: Inspected, rows: int, inexact: Mapping[str, Mapping[str, int]]
) -> Iterator[Hazard]:
    """`inexact` counts cells by table and QI. Each hazard names its column with its table."""
    tables = [table, *(other for other, _ in table.above)]
    if not any(t.kept for t in tables) or not any(any(inexact[t.name].values()) for t in tables):
        return
    columns, person = _sample(table, rows, inexact)
    kept = [c for c in columns if c.is_kept and c.name != c.table.terms.entity]
    quantities = {c.title: c.quantity for c in columns if c.quantity is not None}
    by_title, blamed = {column.title: column for column in columns}, set[str]()

    def undoes(
        column: _Sampled, qi: _Sampled, how: str, kind: type[Hazard] = Determines
    ) -> Iterator[Hazard]:
        if column.title not in blamed:
            blamed.add(column.title)
            yield kind(
                f"The kept column {column.title!r} {how} {qi.title!r}, or nearly so. That undoes "
                f"up to {counted(qi.inexact, 'hidden cell')}. {_CURE}",
                column.title,
            )

    for qi in (column for column in columns if column.inexact):
        # What lies wholly in the tables above has been searched for those.
        for column in (column for column in kept if table in (column.table, qi.table)):
            if how := _dependence(column, qi, person):
                yield from undoes(column, qi, how)
        known = [column.quantity for column in kept if column.quantity is not None]
        for one, other in (
            ways_to(qi.quantity, known, [*quantities.values()]) if qi.quantity else ()
        ):
            column, partner = by_title[one.name], other and by_title[other.name]
            if other is None or partner is None:
                yield from undoes(column, qi, "determines")
            else:
                is_a_duration = other.is_date and not one.is_date and not partner.is_kept
                kind = Dates if is_a_duration else Determines
                yield from undoes(column, qi, f"gives, together with {other.name!r},", kind)


def _dependence(kept: _Sampled, qi: _Sampled, person: Array | None) -> str:
    """How the one gives the other away. Empty if it does not."""
    are_texts = is_text(kept.few.type) and is_text(qi.few.type) and len(qi.few.unique()) > 2
    if are_texts and pc.equal(kept.few, qi.few).true_count > 0.9 * len(qi.few):
        return "is a copy of"
    rows = kept.is_filled & qi.is_filled
    shared = _shared_by(
        kept.table.terms.k if len(rows) < _SAMPLE_ROWS / 2 else 2, kept.code, rows, person
    )
    if determines(kept.code[shared], qi.code[shared]):
        return "determines"
    # A band of ages tells little of an age, but a reader who knows the age knows the band.
    shared = _shared_by(2, qi.code, rows, person)
    is_sensitive = kept.name in kept.table.terms.sensitive
    return "narrows" * (not is_sensitive and is_a_function(qi.code[shared], kept.code[shared]))


def _shared_by(people: int, code: Array, chosen: Array, person: Array | None) -> Array:
    """Of the chosen rows, one for each person and value, where so many people have that value."""
    rows = np.flatnonzero(chosen)
    if person is not None:
        rows = rows[distinct(mix(code[rows]) + person[rows])[1]]
    return rows[np.bincount(code[rows])[code[rows]] >= people]


def _sampled(position: Array, rows: int) -> Array:
    """Which of these rows the sample of a table of so many takes. A larger one takes no others."""
    stride = 1 << ((rows - 1) // _SAMPLE_ROWS).bit_length()
    run = position // _RUN + (position >> CHUNK_BITS)
    return np.flatnonzero(run % stride == 0)


def _sample(
    table: Inspected, all_rows: int, inexact: Mapping[str, Mapping[str, int]]
) -> tuple[list[_Sampled], Array | None]:
    """Its released columns and those above it; and a hash of each row's person, if known."""
    own, whose, hasher = table.released, table.policy.person, Hasher.fresh()
    above = [(other, name, rows) for other, rows in table.above for name in other.released]
    joined = [(other.declared.whole_column(name), rows) for other, name, rows in above]

    def step(batch: Batch) -> list[tuple[int, int, list[pa.Array]]]:
        """Its position and size; and the positions and cells of the rows that may be sampled."""
        position = batch.position + np.arange(batch.rows)
        rows = _sampled(position, batch.position % 2**CHUNK_BITS + batch.rows)
        cells = [pa.array(position[rows]), *(take(batch.columns[name], rows) for name in own)]
        cells += [column.take(rows_above(batch).take(rows)) for column, rows_above in joined]
        cells += [take(batch.columns[whose], rows)] if whose else []
        return [(batch.position, batch.rows, cells)]

    # A few chunks will do where each can fill the sample. A linked table is read whole.
    skip = min(table.declared.chunks, all_rows // _SAMPLE_ROWS) // _SAMPLE_CHUNKS
    chunks = range(0, table.declared.chunks, 1 if above else max(1, skip))
    names = list(dict.fromkeys([*own, *filter(None, [whose])]))
    scan = Scan("Sampling", SomeChunks(table.declared, chunks), names, step)
    pieces: list[tuple[int, int, list[pa.Array]]] = table.engine.fold(scan, chained, [])
    if not pieces:
        return [], None
    _, sizes, batches = zip(*sorted(pieces, key=lambda piece: piece[0]), strict=True)
    position, *arrays = (pa.concat_arrays(list(parts)) for parts in zip(*batches, strict=True))
    chosen = _sampled(np.asarray(position), sum(sizes))
    arrays = [array.take(chosen) for array in arrays]
    few = sorted_set(np.linspace(0, len(arrays[0]) - 1, _FEW_ROWS).astype(np.int64))
    owners = [*((table, name) for name in own), *((other, name) for other, name, _ in above)]
    columns = [
        _Sampled(
            owner,
            name,
            distinct(hasher.cells(cells, name))[0],
            np.asarray(cells.is_valid()),
            cells.take(few),
            inexact[owner.name].get(name, 0),
        )
        for (owner, name), cells in zip(owners, arrays, strict=False)
    ]
    return columns, hasher.cells(arrays[-1], "") if whose else None


def through_ties(
    table: Inspected,
    rows: Source,
    class_of: Callable[[Batch], Array],
    read: list[str],
    vectors: pa.Table,
) -> Iterator[Hazard]:
    """A pseudonym or a household leads from a hidden cell to a row that shows more of its value.

    `class_of` needs the columns `read` of the released `rows`, and gives a row of `vectors`.
    """
    terms, hasher = table.terms, Hasher.fresh()
    if not (terms.qi and (ties := _ties(table))):
        return
    shown = {name: whole(vectors[name]) for name in terms.shown_as(*terms.qi)}
    looks = {qi: hasher.rows(shown, terms.shown_as(qi), len(vectors)) for qi in terms.qi}

    def values_and_looks(tie: str, batch: Batch) -> tuple[Array, Array]:
        is_tied = np.asarray(plain(batch.columns[tie]).is_valid())
        values, vector = [batch.fingerprints([tie, qi], hasher) for qi in looks], class_of(batch)
        return (
            np.concatenate([value[is_tied] for value in values]),
            np.concatenate([look[vector[is_tied]] for look in looks.values()]),
        )

    for name in ties:
        columns = list(dict.fromkeys([name, *terms.qi, *read]))
        scan = Scan("Inspecting", rows, columns, partial(values_and_looks, name))
        if cases := second_partners(scan, table.engine):
            cure = "take `known_rows: all`" if name == terms.entity else "make it the `entity`"
            yield Determines(
                f"The kept column {name!r} ties rows together. In {counted(cases, 'case')}, they "
                "show the same value of a QI in two ways, so that one fills in the other. Drop "
                f"it, or {cure}.",
                name,
            )


def _ties(table: Inspected) -> list[str]:
    """The kept columns that lead to more rows of the same person or household."""
    terms, samples = table.terms, table.samples
    ties = [
        name
        for name in terms.pseudonyms
        if name == terms.entity
        or name not in samples
        or not is_named_for_other_things(samples[name])
        or not samples[name].words.isdisjoint(words.HOUSEHOLDS)
    ]
    is_covered = table.knows_all_rows  # k people then have all the same rows
    ties = [name for name in ties if not (is_covered and name == terms.entity)]
    return [name for name in table.kept if name in (*ties, table.policy.household)]
