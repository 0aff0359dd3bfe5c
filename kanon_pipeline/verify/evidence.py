"""What a check may look at: a table's rows and, if it is a release, its vectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.rows.arrays import as_counted
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.groups import Groups, count_groups, ranked
from kanon_pipeline.rows.source import Source
from kanon_pipeline.values.declared.missing import with_missing
from kanon_pipeline.verify.declared_classes import Classes, LiveRows, notes_in
from kanon_pipeline.verify.distributions import everybodys
from kanon_pipeline.verify.people import People, persons


class Tally(NamedTuple):
    """rows[i] rows are in the cell cell[i], and have the value values[code[i]]."""

    cell: Array
    rows: Array
    code: Array
    values: pa.Array
    in_table: Array | None = None  # by code, where the rows above are not just the table's own

    @property
    def totals(self) -> Array:
        """By code: its rows in the whole table."""
        counted_here = np.bincount(self.code, self.rows, len(self.values))
        return counted_here if self.in_table is None else self.in_table

    @property
    def sizes(self) -> Array:
        return np.bincount(self.cell, self.rows).astype(np.int64)

    @property
    def tags(self) -> Array:
        """The codes, with -1 where there is no value."""
        return np.where(np.asarray(self.values.is_null())[self.code], -1, self.code)


class Holders(NamedTuple):
    """person[i] has the value code[i] in the cell cell[i]. -1 is nobody, or no value."""

    cell: Array
    person: Array
    code: Array
    exempt: Array  # the codes that everybody in the table has
    is_sure: bool = True


class Tallies(Protocol):
    """All that a check on sensitive values needs."""

    @property
    def qi(self) -> Sequence[str]: ...

    def tally(self, names: Any, counted: str | None = None) -> Tally: ...

    def holders(self, name: str) -> Holders | None:
        """None where rows are people, or another check must say who is where."""


@dataclass(frozen=True)
class Evidence:
    terms: Terms  # those asked for, which need not be a release's own
    data: Source
    engine: Engine
    release: Classes | None = None
    people: People | None = None
    has_source: bool = False
    is_claimed: bool = False  # whether a run said which row went where, so that `people` is sure
    has_memory: bool = False  # whose own check then counts people's values
    has_policy: bool = False  # whether the user gave one, with the files that it names

    @property
    def qi(self) -> list[str]:
        return self.terms.qi or []

    @property
    def live(self) -> "Evidence":
        """Without the frozen rows, which were held to the files and the source of their time."""
        if self.release is None or self.release.live is self.release:
            return self
        return replace(self, data=LiveRows(self.data, self.release), release=self.release.live)

    def shows(self, name: str) -> bool:
        recorded = self.terms if self.release is None else self.release.terms
        return set(recorded.shown_as(name)) <= set(self.data.names)

    def cells_of_classes(self, names: list[str]) -> Array | None:
        """A cell is the rows that look alike in some columns. None unless the vectors settle it."""
        if self.release is None or not set(names) <= set(self.release.cells):
            return None
        return np.unique(self.release.looks(names), return_inverse=True)[1]

    def looks(self, names: list[str]) -> set[tuple[tuple[str, int, str | None], ...]]:
        """What rows show in some columns: a (name, level, label) for each that is not blank.

        In a plain table, a null is taken for a blank.
        """
        release = self.release
        marked = [name for name in names if release is not None and name in release.cells]
        groups = count_groups(self.data, names + [VECTOR_ID] * bool(marked), self.engine)
        columns = []
        for name in names:
            labels = groups.values[name].cast(pa.large_string()).to_pylist()
            levels = [-(label is None) for label in labels]
            if release is not None and name in marked:
                vector = np.asarray(groups.values[VECTOR_ID])
                levels = np.where(release.blank[name], -1, release.level[name])[vector].tolist()
            columns.append([(name, *cell) for cell in zip(levels, labels, strict=True)])
        return {tuple(cell for cell in row if cell[1] >= 0) for row in zip(*columns, strict=True)}

    def tally(self, names: list[str], counted: str | None = None) -> Tally:
        """The rows by their cell in `names`, and by their value in the column `counted`."""
        release, cell = self.release, self.cells_of_classes(names)
        if release is not None and cell is not None and counted is None:
            return Tally(cell, release.sizes, cell * 0, pa.nulls(1))
        cell, groups = self._grouped(names, [] if counted is None else [counted])
        if counted is None:
            return Tally(cell, groups.sizes, cell * 0, pa.nulls(1))
        return Tally(cell, groups.sizes, *ranked(as_counted(groups.values[counted]), counted))

    def holders(self, name: str) -> Holders | None:
        entity, people = self.terms.entity, self.people
        if entity is None or self.has_memory:
            return None
        if entity in self.data.names:
            cell, groups = self._grouped(self.qi, [name, entity])
            person, code = (persons(groups.values[column], column) for column in (entity, name))
            return Holders(cell, person, code, everybodys(person, code))
        if people is None or (cells := self.cells_of_classes(self.qi)) is None:
            return None
        hashes = people.values[:, list(self.terms.diversity).index(name)]
        person, code = (np.unique(a, return_inverse=True)[1] for a in (people.person, hashes))
        code = np.where(hashes > 0, code, -1)
        return Holders(
            cells[people.vector], person, code, everybodys(person, code), self.is_claimed
        )

    def _grouped(self, names: list[str], counted: list[str]) -> tuple[Array, Groups]:
        """The groups of rows by their cell and their `counted` values, and the cell of each."""
        release = self.release
        in_vectors = [name for name in names if release is not None and name in release.cells]
        in_rows = self.terms.shown_as(*(name for name in names if name not in in_vectors))
        if release is None:
            in_rows += [name for name in notes_in(self.data) if name not in in_rows]
        elif not in_vectors:
            in_rows += release.notes
        columns = in_rows + [VECTOR_ID] * bool(in_vectors) + counted
        # A marker is no sensitive value. In a QI it is still something that a reader sees.
        markers = {name: self.terms.markers(name) for name in counted}
        groups = count_groups(
            with_missing(self.data, markers), list(dict.fromkeys(columns)), self.engine
        )
        looks = Hasher.fresh().rows(groups.values, in_rows, len(groups.keys))
        if release is not None and in_vectors:
            looks += release.looks(in_vectors)[np.asarray(groups.values[VECTOR_ID])]
        return np.unique(looks, return_inverse=True)[1], groups
