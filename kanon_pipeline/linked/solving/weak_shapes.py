"""Under `all`, a shape whose people miss a demand even as one class joins a shorter one.

Its people then lose rows, and a reader sees that. So their values must not be the only cause. Each
shape is *rehearsed* a few times with values that the secret draws from the whole table, and joins a
shorter one if any rehearsal fails. One that really fails gets twenty times as many rehearsals. If
none of those fails either, chance cannot cover for it, and the run stops.

Guarantee: a join is at most twenty times as likely where the shape really fails. The rehearsals see
only how common each value is, and how often one person's rows agree.
"""

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.linked.solving import trimming, unions, whole_records
from kanon_pipeline.linked.solving.tables import WITHHELD, Labels, LinkedTable, combined
from kanon_pipeline.linked.solving.trimming import Shape
from kanon_pipeline.linked.solving.whole_records import Records, Shaped
from kanon_pipeline.solvers.blind.merging import Draw
from kanon_pipeline.solvers.constraints.diversity import ByPeople

_REHEARSALS, _ODDS = 8, 20
_MOST_ROWS = 20_000  # among more, a failure is never chance


def without_weak_ones(
    tables: list[LinkedTable], demanded: unions.Demanded, k: int, draw: Draw
) -> list[Shaped]:
    joins_to: dict[Shape, Shape] = {}
    while True:
        shapes = whole_records.by_shape(tables, k, joins_to)
        whole = [Records(one.items, np.zeros(len(one.items), np.int64)) for one in shapes]
        if not (wanted := demanded(labels := whole_records.labels_of(tables, whole))):
            return shapes
        stand_ins = {one.title: _StandIns(one, labels, draw) for one in wanted}
        weak, missed = {}, []
        for shaped, records, joins in zip(
            shapes, whole, unions.by_shape(tables, whole, wanted, labels), strict=True
        ):
            failed = [joined.sensitive for joined in joins if joined.fails(records.label)]
            times = _REHEARSALS * (_ODDS if failed else 1)
            shorter = trimming.longest_within(shaped.shape, [one.shape for one in shapes])
            if shorter and any(
                stand_ins[joined.sensitive.title].fail(joined, times, f"{shaped.shape} {number}")
                for number, joined in enumerate(joins)
            ):
                weak[shaped.shape] = shorter
            missed += failed
        if not weak:
            if missed:
                raise unions.cannot_be_met(
                    missed[0], "the people with some number of rows", ", or take `known_rows: one`"
                )
            return shapes
        joins_to |= weak


class _StandIns:
    """Draws released rows of a sensitive table, whose values stand in for a shape's own."""

    def __init__(self, sensitive: unions.Sensitive, labels: Labels, draw: Draw) -> None:
        self._title, self._table, self._demand = sensitive
        self._draw, self._rows = draw, np.flatnonzero(labels[self._table] != WITHHELD)
        value = self._demand.value if isinstance(self._demand, ByPeople) else self._demand.tag
        self._chance_of_usual = _likeness(self._table.person[self._rows], value[self._rows]) ** 0.5

    def fail(self, joined: unions.Joined, times: int, name: str) -> bool:
        if not 0 < len(joined.row) <= _MOST_ROWS:
            return False
        rehearsal = np.repeat(np.arange(times), len(joined.row))
        person = combined(rehearsal, np.tile(self._table.person[joined.row], times))
        fresh, usual, coin = self._draw(f"{self._title} {name}", 3 * len(person)).reshape(-1, 3).T
        drawn = np.where(coin < self._chance_of_usual, usual[person], fresh)
        row, demand = self._rows[(drawn * len(self._rows)).astype(np.int64)], self._demand
        if isinstance(demand, ByPeople):
            row, demand = np.arange(len(row)), demand.of_others(person, demand.value[row])
        return bool(demand.excess(row, rehearsal, np.tile(joined.rows, times)).any())


def _likeness(person: Array, value: Array) -> float:
    """From 0 where a person's rows agree only by chance, to 1 where they always do."""
    order = np.argsort(person, kind="stable")
    is_one_persons = np.diff(person[order]) == 0
    by_chance = ((np.bincount(value + 1) / len(value)) ** 2).sum()
    if not is_one_persons.any() or by_chance == 1:
        return 0
    agreeing = (np.diff(value[order]) == 0)[is_one_persons].mean()
    return max(0, (agreeing - by_chance) / (1 - by_chance))
