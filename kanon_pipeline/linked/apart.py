"""Count the people whom a reader could tell apart by knowing more rows than was promised."""

from collections.abc import Mapping

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.linked.solving.tables import combined, followed
from kanon_pipeline.planning.by_person import told_apart

_PAIRS_AT_ONCE = 20_000_000


class Looks:
    """A row's *look* is its class, with the looks of the rows that it refers to."""

    def __init__(
        self, vectors: Mapping[str, Array], links: Mapping[str, Linkage], with_qi: list[str], k: int
    ) -> None:
        looks: dict[str, Array] = {}
        for name, vector in vectors.items():
            above = (followed(looks[other], row) for other, row in links[name].references)
            looks[name] = combined(vector, *above)
        shown = [(links[n].person[vectors[n] >= 0], looks[n][vectors[n] >= 0]) for n in with_qi]
        self._person, self._k = np.concatenate([person for person, _ in shown]), k
        table = np.repeat(np.arange(len(shown)), [len(person) for person, _ in shown])
        self._look = combined(table, np.concatenate([look for _, look in shown]))

        person, vector = next(iter(links.values())).person, next(iter(vectors.values()))
        self.people = len(np.unique(person[vector >= 0]))
        self.withheld_people = int(person.max(initial=-1)) + 1 - self.people

    def apart_by_whole_record(self) -> int:
        return told_apart(self._person, self._look, self._k)

    def apart_by_two_rows(self) -> int:
        """Those with two rows whose looks fewer than k people have together."""
        from scipy.sparse import csc_array

        if not len(self._person):
            return 0
        pair, first = rank_rows(np.column_stack([self._person, self._look]))
        person, look, has_two = self._person[first], self._look[first], np.bincount(pair) > 1
        is_apart = np.zeros(person.max() + 1, bool)
        is_apart[person[has_two & (np.bincount(look, has_two)[look] < self._k)]] = True

        has = csc_array((np.ones(len(look), np.int32), (person, look)))
        by_person, work = has.tocsr(), np.bincount(look, np.bincount(person)[person])
        edges = np.flatnonzero(np.diff(np.cumsum(work) // _PAIRS_AT_ONCE)) + 1
        for some in np.split(np.arange(len(work)), edges):
            together = (has[:, some].T @ by_person).tocoo()  # by look among some, and any look
            is_rare = together.data < self._k
            ones, others = some[together.row[is_rare]], together.col[is_rare]
            for start in range(0, len(ones), 2**16):
                both = has[:, ones[start : start + 2**16]] * has[:, others[start : start + 2**16]]
                is_apart[both.nonzero()[0]] = True
        return int(is_apart.sum())
