"""Whether a release is its source, row for row, with only the declared cells hidden.

Rows carry no id, so this means pairing each source row with a released one that has its kept cells
and a vector that it matches. A run hands in its own pairing, to be checked. Without one,
`pairing.py` looks for any.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import as_counted, plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Index, distinct, mix
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.values.labels.hierarchy import Hierarchy
from kanon_pipeline.verify.checks import Check, Verdict
from kanon_pipeline.verify.declared_classes import BLANK, Classes
from kanon_pipeline.verify.pairing import Paired, pair
from kanon_pipeline.verify.people import (
    Need,
    People,
    best_pairing,
    can_keep_whole,
    hashed_values,
    people_of,
    persons,
)
from kanon_pipeline.verify.shown_columns import (
    Mean,
    Members,
    Plain,
    faults,
    has_measures,
    needs_members,
    shown_columns,
)

_POOLED = (
    "which rows make up each range or mean, since the kept columns do not settle it. They agree "
    "with the source as far as they can"
)
_SPLIT = "a person's rows with the same QIs do not show the same, so one can fill in another"


class Claim(NamedTuple):
    """What a run says that it did with each source row."""

    vector_of: Callable[[Batch], Array]
    names: list[str]  # the columns that it reads
    hierarchies: dict[str, Hierarchy]
    table: Source  # with any rows that are withheld or frozen, which count for a column's width


def check(
    written: Written,
    classes: Classes,
    source: Source,
    claim: Claim | None,
    checksum: int,
    entity: str | None,
    diverse: list[str],
    needs: list[Need],
    engine: Engine,
) -> tuple[Verdict, People | None]:
    """Whether the release is true to its source; and under `entity`, who is in each class.

    Those come with their values in the columns `diverse`.
    """
    terms, extra = classes.terms, [] if entity is None else [entity, *diverse]
    if fault := differing_columns(written, classes, source, extra):
        return Verdict([Check("source", False, fault)]), None
    is_tied = entity is not None and terms.entity_is_kept
    is_tied = is_tied and not written.metrics.may_withhold
    if claim is None:
        paired = pair(written, classes, source, extra, engine)
        fault, members, columns = paired.fault, paired.members, list(paired.columns)
        people, is_split = _people_by_pairing(paired, classes, extra, needs, is_tied)
    else:
        members, columns = None, shown_columns(classes, claim.hierarchies)
        fault, people = _follow(classes, columns, source, extra, claim, checksum, engine)
        is_split = is_tied and not fault and _splits_a_person(classes, source, claim, engine)
        if needs_members(classes) and not fault:
            members = _claimed_members(classes, source, claim, engine)
    fault, notes = fault or _SPLIT * is_split, []
    if not fault and needs_members(classes) and members is not None:
        fault = next(faults(written.metrics, columns, members), "")
        notes += [_POOLED] * (has_measures(classes) and not members.is_alone.all())
    apart = {"withheld": written.metrics.withheld_rows, "frozen": classes.whole is not None}
    but_for = " or ".join(word for word, has_some in apart.items() if has_some)
    rows = f"each row that is not {but_for}" if but_for else "every row"
    detail = fault or f"{rows} is there once, unchanged but for its declared cells"
    return Verdict([Check("source", not fault, detail)], notes), people


def _people_by_pairing(
    paired: Paired, classes: Classes, extra: list[str], needs: list[Need], is_tied: bool
) -> tuple[People | None, bool]:
    """Who is in each class, if that can be settled; and whether a person's rows must be split."""
    groups, pairing, members = paired.groups, paired.pairing, paired.members
    if not extra or groups is None or pairing is None or members is None:
        return None, False
    if any(isinstance(column, Mean) for column in paired.columns) and not members.is_alone.all():
        return None, False
    entity, *diverse = extra
    person = persons(groups.values[entity], entity)[pairing.group]
    values = hashed_values(groups.values, diverse, len(groups.keys), classes.hasher)[pairing.group]
    best = best_pairing(pairing, person, needs)
    return best and people_of(best, person, values), is_tied and not can_keep_whole(pairing, person)


def _claimed_members(classes: Classes, source: Source, claim: Claim, engine: Engine) -> Members:
    qi, hasher, count = list(classes.cells), classes.hasher, len(classes.sizes)
    groups = count_groups(claim.table, qi, engine, hasher)
    index = Index(groups.keys)

    def merge(pieces: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        pairs, rows = map(np.concatenate, zip(*pieces, strict=True))
        number, once = distinct(pairs)
        return pairs[once], np.bincount(number, rows).astype(np.int64)

    def step(batch: Batch) -> tuple[Array, Array]:
        group = index.find(batch.fingerprints(qi, hasher))
        return merge([(group * count + claim.vector_of(batch), np.ones(batch.rows))])

    nothing = np.empty(0, np.int64)
    scan = Scan("Comparing", source, list(dict.fromkeys(qi + claim.names)), step)
    pairs, rows = engine.fold(scan, merge, (nothing, nothing))
    return Members(groups, *np.divmod(pairs, max(1, count)), rows, np.arange(count))


def differing_columns(written: Written, classes: Classes, source: Source, extra: list[str]) -> str:
    terms = classes.terms
    released = [*classes.cells, *terms.keep]
    if missing := [name for name in released + extra if name not in source.names]:
        return f"it has no column {quoted(missing)}"
    retyped = [
        name
        for name in released
        if terms.kind(name).shows_true_values
        for shown in terms.shown_as(name)
        if plain_type(source.type_of(name)) != plain_type(written.data.type_of(shown))
    ]
    return f"{quoted(retyped)} has another type there" if retyped else ""


def _united(pieces: list[People]) -> People:
    vector, person, rows, values = map(np.concatenate, zip(*pieces, strict=True))
    key = mix(vector) + person
    for column in values.T:
        key = mix(key) + column
    number, once = distinct(key)
    return People(
        vector[once], person[once], np.bincount(number, rows).astype(np.int64), values[once]
    )


def _one_row_each(vector: Array, person: Array, values: Array | None = None) -> People:
    values = np.empty((len(person), 0), np.uint64) if values is None else values
    return _united([People(vector, person, np.ones(len(person), np.int64), values)])


def _nobody(columns: int) -> People:
    none = np.empty(0, np.int64)
    return People(none, none.astype(np.uint64), none, np.empty((0, columns), np.uint64))


def _follow(
    classes: Classes,
    shown: list[Plain],
    source: Source,
    extra: list[str],
    claim: Claim,
    checksum: int,
    engine: Engine,
) -> tuple[str, People]:
    hasher, marks = classes.hasher, [column.marks() for column in shown]
    nobody = _nobody(len(extra[1:]))

    def step(batch: Batch) -> tuple[int, int, People]:
        vector, fits, people = claim.vector_of(batch), np.ones(batch.rows, bool), nobody
        for column, by_class in zip(shown, marks, strict=True):
            mark, forms = by_class.take(vector), column.forms(batch.columns[column.name])
            fits &= np.any([mark == form for form in [*forms, BLANK]], axis=0)
        if extra:
            entity, *diverse = extra
            values = hashed_values(batch.columns, diverse, batch.rows, hasher)
            who = as_counted(plain(batch.columns[entity]))
            known = np.asarray(who.is_valid())
            people = _one_row_each(vector[known], hasher.cells(who, entity)[known], values[known])
        return int((~fits).sum()), classes.checksum(vector, batch), people

    def merge(pieces: list[tuple[int, int, People]]) -> tuple[int, int, People]:
        return sum(p[0] for p in pieces), sum(p[1] for p in pieces), _united([p[2] for p in pieces])

    columns = [*classes.cells, *classes.terms.keep, *extra]
    scan = Scan("Comparing", source, list(dict.fromkeys(columns)), step)
    misfits, theirs, people = engine.fold(scan, merge, (0, 0, nobody))
    if misfits:
        return f"{counted(misfits, 'row')} released under a vector that they do not match", people
    return "rows were changed, lost or added" if (theirs - checksum) % 2**64 else "", people


def _splits_a_person(classes: Classes, source: Source, claim: Claim, engine: Engine) -> bool:
    """Whether two rows with the same person and the same QIs went to different classes."""
    entity = classes.terms.entity or ""
    names = [*classes.cells, entity]

    def step(batch: Batch) -> People:
        known = np.asarray(as_counted(plain(batch.columns[entity])).is_valid())
        rows = batch.fingerprints(names, classes.hasher)
        return _one_row_each(claim.vector_of(batch)[known], rows[known])

    columns = list(dict.fromkeys(names + claim.names))
    rows = engine.fold(Scan("Comparing", source, columns, step), _united, _nobody(0)).person
    return len(sorted_set(rows)) < len(rows)
