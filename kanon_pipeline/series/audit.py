"""Play the reader: link the rows of several releases, and count what that gives away.

It needs no source, ledger or secret. A row is linked if its link columns are unique in every
release. Other rows may be anyone in their class, so they count towards every crowd there: what the
audit reports is certain, and a reader who knows more may find more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy.roles import VECTOR_ID, require_columns
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import is_text, plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher, distinct, lookup, mix
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.values.missing import is_marker
from kanon_pipeline.verify.classes import Classes

_BLANK = np.iinfo(np.int8).max  # the level of a hidden cell


@dataclass(frozen=True)
class Audit:
    releases: int
    k: int
    timing: str
    link: list[str]
    rows: int  # told apart by their link columns
    rows_linked: int  # of those, found in more than one release
    rows_unlinkable: int  # the most in one release that share their link columns
    cells_hidden: int  # of linked rows, in some release
    cells_revealed: int  # of those, shown in another
    cells_withdrawn: int  # shown at first, and then hidden in k rows or more together
    rows_under_k: int
    rows_showing_more: int  # than they first did

    @property
    def holds(self) -> bool:
        return not self.rows_under_k and (self.timing == "known" or not self.rows_showing_more)


class _Seen(NamedTuple):
    """One release. A cell is given by its fingerprint and its level."""

    link: Array  # by row
    vector: Array  # by row
    look: Array  # by class: all that it shows
    cells: Array  # by QI and class
    levels: Array  # by QI and class


def audit(
    releases: Sequence[Written | Source],
    k: int | None,
    qi: list[str] | None,
    link: list[str] | None,
    timing: str | None,
    engine: Engine,
) -> Audit:
    """The releases come oldest first. A plain table needs `k` and `qi`."""
    own = [release for release in releases if isinstance(release, Written)]
    tables = [release.data if isinstance(release, Written) else release for release in releases]
    if not own and (k is None or not qi):
        raise InputError("To audit plain tables, give --k and --qi.")
    qi = qi or list(dict.fromkeys(name for written in own for name in written.metrics.qi))
    shared = [name for name in tables[0].names if all(name in table.names for table in tables)]
    require_columns(qi, list({name: 0 for table in tables for name in table.names}), "qi")
    require_columns(link or [], shared, "link")
    numbering = {VECTOR_ID, *(name for table in tables for name in table.index)}
    link = link or [name for name in shared if name not in (*qi, *numbering)]
    if not link:
        raise InputError(
            "The releases share no kept column to link their rows by. Nothing was checked."
        )
    if both := [name for name in link if name in qi]:
        raise InputError(f"{quoted(both)} is a quasi-identifier. Give --link only kept columns.")

    timings = {written.metrics.series.timing for written in own if written.metrics.series}
    timing = timing or ("secret" if timings == {"secret"} else "known")
    reader = _Reader(tables, qi, link, engine)
    seen = [reader.read(release) for release in releases]
    return _compare(seen, k or max(written.metrics.k for written in own), timing, link)


class _Reader:
    def __init__(
        self, tables: list[Source], qi: list[str], link: list[str], engine: Engine
    ) -> None:
        self.qi, self.link, self.engine, self.hasher = qi, link, engine, Hasher.fresh()
        kinds = {n: {plain_type(t.type_of(n)) for t in tables if n in t.names} for n in qi + link}
        self.as_text = {name for name in kinds if len(kinds[name]) > 1}  # such as CSV and Parquet

    def cells(self, array: pa.Array, name: str) -> Array:
        return self.hasher.cells(
            plain(array).cast(pa.large_string()) if name in self.as_text else array, name
        )

    def read(self, release: Written | Source) -> _Seen:
        data = release.data if isinstance(release, Written) else release
        classes = Classes.read(release, release.terms) if isinstance(release, Written) else None
        names = [name for name in self.qi if name in data.names] + [VECTOR_ID] * bool(classes)
        groups = count_groups(data, names, self.engine, self.hasher)
        cells = np.zeros((len(self.qi), len(groups.keys)), np.uint64)
        levels = np.full(cells.shape, _BLANK, np.int8)
        for j, name in enumerate(self.qi):
            if (values := groups.values.get(name)) is None:
                continue
            if classes is not None and name in classes.cells:
                vector = np.asarray(groups.values[VECTOR_ID])
                hidden, level = classes.hidden[name][vector], classes.level[name][vector]
            else:
                starred = is_marker(values, ["*"]) if is_text(values.type) else values.is_null()
                hidden, level = np.asarray(values.is_null()) | np.asarray(starred), 0
            cells[j], levels[j] = (
                self.cells(values, name) * ~hidden,
                np.where(hidden, _BLANK, level),
            )
        index = lookup(groups.keys)

        def step(batch: Batch) -> list[tuple[Array, Array]]:
            link = np.sum([self.cells(batch.columns[name], name) for name in self.link], axis=0)
            return [(link, index.get_indexer(batch.fingerprints(names, self.hasher)))]

        scan = Scan("Linking", data, list(dict.fromkeys(names + self.link)), step)
        nothing = [(np.empty(0, np.uint64), np.empty(0, np.int64))]
        pieces = self.engine.fold(scan, lambda lists: [p for some in lists for p in some], nothing)
        link, vector = map(np.concatenate, zip(*pieces, strict=True))
        look = np.sum([mix(cells[j] + mix(levels[j]), j) for j in range(len(cells))], axis=0)
        return _Seen(link, vector, look, cells, levels)


def _compare(seen: list[_Seen], k: int, timing: str, link: list[str]) -> Audit:
    person, example = distinct(np.concatenate([release.link for release in seen]))
    people = np.split(person, np.cumsum([len(release.link) for release in seen])[:-1])
    count = len(example)
    linkable = np.all([np.bincount(own, minlength=count) <= 1 for own in people], axis=0)

    appearances, trace, first = np.zeros(count, np.int64), *np.zeros((2, count), np.uint64)
    strangers = np.full(count, np.iinfo(np.int32).max)  # the unlinkable rows that it could be
    under_k, showing_more = np.zeros((2, count), bool)
    shape = (len(seen[0].cells), count)
    first_cells, first_levels = np.zeros(shape, np.uint64), np.zeros(shape, np.int8)
    was_hidden, was_shown, shown_later = np.zeros((3, *shape), bool)
    for release, own in zip(seen, people, strict=True):
        rows, vector = own[linkable[own]], release.vector[linkable[own]]
        alike = distinct(release.look)[0]
        beside = np.bincount(alike[release.vector[~linkable[own]]], minlength=len(alike))[
            alike[vector]
        ]
        strangers[rows] = np.minimum(strangers[rows], beside)
        look, cells, levels = (
            release.look[vector],
            release.cells[:, vector],
            release.levels[:, vector],
        )

        new = appearances[rows] == 0
        appearances[rows] += 1
        first[rows[new]] = look[new]
        first_cells[:, rows[new]], first_levels[:, rows[new]] = cells[:, new], levels[:, new]
        trace = mix(trace)
        trace[rows] += look
        if timing == "secret":
            under_k[rows] |= _crowd(mix(first[rows]) + look) + beside < k

        other_value = (levels == first_levels[:, rows]) & (cells != first_cells[:, rows])
        showing_more[rows] |= ((levels < first_levels[:, rows]) | other_value).any(axis=0)
        shown_later[:, rows] |= was_hidden[:, rows] & (levels != _BLANK)
        was_hidden[:, rows] |= levels == _BLANK
        was_shown[:, rows] |= levels != _BLANK
    if timing == "known":
        under_k[linkable] = _crowd(trace[linkable]) + strangers[linkable] < k

    withdrawn = was_hidden & was_shown & ~shown_later & ~under_k
    return Audit(
        releases=len(seen),
        k=k,
        timing=timing,
        link=link,
        rows=int(linkable.sum()),
        rows_linked=int((appearances > 1).sum()),
        rows_unlinkable=max(int((~linkable[own]).sum()) for own in people),
        cells_hidden=int(was_hidden[:, appearances > 1].sum()),
        cells_revealed=int((was_hidden & was_shown & ~withdrawn).sum()),
        cells_withdrawn=int(withdrawn.sum()),
        rows_under_k=int(under_k.sum()),
        rows_showing_more=int(showing_more.sum()),
    )


def _crowd(keys: Array) -> Array:
    """For each key, how many are equal to it."""
    number = distinct(keys)[0]
    return np.bincount(number)[number]
