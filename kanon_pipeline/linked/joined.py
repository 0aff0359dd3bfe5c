"""Linked tables as their reader has them: joined, and counted in people."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.linked import from_the_top
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.rows.engine import by_row
from kanon_pipeline.rows.fingerprint import Hasher, crowd_sizes, distinct, mix
from kanon_pipeline.rows.source import Columns, Source
from kanon_pipeline.values.declared.keyed import rows_referred_to


@dataclass(frozen=True)
class PeopleRisk:
    """A person's *crowd* is the people whom the reader cannot tell from them, with themselves."""

    people: int
    alone: int
    under_k: int
    highest: float
    average: float

    @classmethod
    def of(cls, crowd: Array, k: int) -> "PeopleRisk":
        risk = 1 / crowd
        alone, under_k = int((crowd == 1).sum()), int((crowd < k).sum())
        return cls(len(crowd), alone, under_k, risk.max(initial=0), risk.sum() / max(1, len(crowd)))


@dataclass(frozen=True)
class Joined:
    before: PeopleRisk
    after: PeopleRisk
    # By table without QIs, and kept column: the people whose whole crowd has some one value there.
    shared: dict[tuple[str, str], int]
    told_apart: int  # by someone who also knows their rows in those tables

    @classmethod
    def of(cls, whole: WrittenTables, sources: Mapping[str, Source]) -> "Joined":
        terms, written = whole.terms, whole.tables
        qi = {name: table.terms.qi or [] for name, table in written.items()}
        source = _Join(sources, terms, qi)
        shown = {name: [VECTOR_ID] * bool(qi[name]) for name in written}
        release = _Join({name: table.data for name, table in written.items()}, terms, shown)
        kept = {
            name: [c for c in table.terms.keep if c not in terms.tables[name].keys]
            for name, table in written.items()
            if not qi[name]
        }
        shared = {(name, c): release.sharing(name, c) for name in kept for c in kept[name]}
        apart = int((release.crowds_knowing(kept) < terms.k).sum()) if kept else 0
        before, after = (PeopleRisk.of(join.crowds(), terms.k) for join in (source, release))
        return cls(before, after, shared, apart)


class _Join:
    """A row's *look* is a word for its `known` cells, and those of the rows that it leads to."""

    def __init__(
        self, tables: Mapping[str, Source], terms: Terms, known: Mapping[str, list[str]]
    ) -> None:
        self._tables, self._terms, self._known = tables, terms, known
        self._person, self._look = dict[str, Array](), dict[str, Array]()
        self._hasher, keys = Hasher.fresh(), dict[str, Columns]()
        for number, name in enumerate(from_the_top(terms)):
            stated, table = terms.tables[name], tables[name]
            keys[name] = {c: table.whole_column(c) for c in stated.keys if c in table.names}
            look = mix(self._words(name, known[name]), number)
            person = np.full(len(look), -1) if stated.links else np.arange(len(look))
            for columns, other in stated.links:
                row = rows_referred_to(
                    keys[name], columns, keys[other], terms.tables[other].key_columns
                )
                person = np.maximum(person, np.r_[self._person[other], -1][row])
                look = mix(look) + np.r_[self._look[other], np.uint64(0)][row]
            self._person[name], self._look[name] = person, look
        self._people = len(next(iter(self._person.values())))

    def crowds(self) -> Array:
        """By person. Under `one`, it is that of their most telling row."""
        if self._terms.known_rows == "all":
            return crowd_sizes(self._records())
        crowd = np.full(self._people, self._people)
        for name in (name for name in self._look if self._known[name]):
            person, look = self._owned(name, self._look[name])
            look = distinct(look)[0]
            np.minimum.at(crowd, person, count_distinct(look, person, len(look))[look])
        return crowd

    def crowds_knowing(self, kept: Mapping[str, list[str]]) -> Array:
        records = self._records()
        for name, columns in kept.items():
            person, words = self._owned(name, mix(self._look[name]) + self._words(name, columns))
            np.add.at(records, person, mix(words))
        return crowd_sizes(records)

    def sharing(self, name: str, column: str) -> int:
        """The people of each crowd in which everyone has some row with one and the same value."""
        is_filled = np.asarray(self._tables[name].whole_column(column).is_valid())
        person, value = self._person[name], self._words(name, [column])
        counts = is_filled & (person >= 0)
        people = next(iter(self._look.values()))
        crowd = distinct(self._records() if self._terms.known_rows == "all" else people)[0]
        person, ours = person[counts], crowd[person[counts]]
        pair, example = distinct(mix(ours) + value[counts])
        has_it = count_distinct(pair, person, len(example))
        sizes = np.bincount(crowd)
        return int(np.isin(crowd, ours[example][has_it == sizes[ours[example]]]).sum())

    def _records(self) -> Array:
        """By person: a word for all their rows in tables with QIs, in any order."""
        records = np.zeros(self._people, np.uint64)
        for name in (name for name in self._look if self._known[name]):
            np.add.at(records, *self._owned(name, mix(self._look[name])))
        return records

    def _owned(self, name: str, by_row: Array) -> tuple[Array, Array]:
        person = self._person[name]
        return person[person >= 0], by_row[person >= 0]

    def _words(self, name: str, columns: list[str]) -> Array:
        table = self._tables[name]
        read = columns or self._terms.tables[name].referring or table.names[:1]
        return by_row(table, read, lambda batch: [batch.fingerprints(columns, self._hasher)])[0][0]
