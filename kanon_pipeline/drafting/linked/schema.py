"""Lay an extract out for a draft: who the people are, and how each table leads to them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import InputError, suggestion
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.drafting.linked.find_keys import Edge, Keys, keys_of
from kanon_pipeline.drafting.linked.sketch import Position
from kanon_pipeline.drafting.sketch import samples_of
from kanon_pipeline.drafting.trial import ANY_SECRET
from kanon_pipeline.linked.extract import Extract, as_database, names_in, open_extract
from kanon_pipeline.linked.references import Links
from kanon_pipeline.linked.reshaped import LookedUp, OneRowEach
from kanon_pipeline.policy import Policy
from kanon_pipeline.recognition import entity, words
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.keys import stem_of
from kanon_pipeline.rows.dependence import determines
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.databases.catalogue import Constraints, constraints
from kanon_pipeline.storage.places import Database, Place

_MOST_ROWS = 10  # of one person on average, in a table that was given as that of the people
_NEARLY_ALWAYS = 0.9
_OF_PLACES = words.KINDS["town"].union(
    words.KINDS["postcode"], words.KINDS["county"], {"address", "street", "latitude", "lat"}
)
_OF_PERSONS = words.KINDS["birth"].union(words.KINDS["sex"], {"surname", "email"})
_OF_REGIONS = _OF_PLACES | {"state", "country", "region", "province"}
_HASHER = Hasher.fresh()
_FIRST_NAMES = {("first",), ("first", "name"), ("firstname",), ("given", "name"), ("forename",)}


@dataclass
class Schema:
    """Tables are known by their names in the source."""

    tables: dict[str, Source]
    people: str
    unreadable: list[str]
    keys: dict[str, Keys] = field(default_factory=dict)  # only of those that lead to the people
    person: str | None = None  # the column that names them, if they have several rows in `split`
    split: str | None = None
    own: list[str] = field(default_factory=list)  # the columns that are the same in those rows

    @classmethod
    def of(cls, place: Place, people: str, policy: Policy) -> "Schema":
        schema = cls(*_opened(place, people, policy))
        database = as_database(place)
        declared = constraints(database) if isinstance(database, Database) else {}
        declared |= _stated(policy)
        schema._split_if_they_repeat(declared)
        schema.keys = keys_of(schema.tables, schema.people, declared)
        if schema.split is not None:
            schema._lift_lookups(schema.keys[schema.split])
        for name, keys in schema.keys.items():
            for edge in [edge for edge in keys.lookups if schema._is_of_staff(edge.other)]:
                keys.lookups.remove(edge)
                keys.leave(edge, f"it names someone in {edge.other!r}, whom no promise covers")
            for edge in keys.lookups:
                lookup = schema.tables[edge.other]
                schema.tables[name] = LookedUp(
                    schema.tables[name], edge.columns[0], lookup, edge.key[0]
                )
        return schema

    @property
    def extract(self) -> Extract:
        return Extract({as_name(name): self.tables[name] for name in self.keys}, "")

    @property
    def nobodys(self) -> list[str]:
        used = {edge.other for keys in self.keys.values() for edge in keys.lookups}
        return [name for name in self.tables if name not in (*self.keys, *used)]

    def stated(self, name: str) -> dict[str, Any]:
        """As a policy has this table's keys."""
        keys, source = self.keys[name], self.split if name == self.people else None
        references: Any = {e.columns[0]: as_name(e.other) for e in keys.references}
        if any(len(edge.columns) > 1 for edge in keys.references):
            references = [
                {"columns": e.columns, "table": as_name(e.other)} for e in keys.references
            ]
        stated = {
            "source": source or name * (as_name(name) != name),
            "key": keys.key[0] if len(keys.key) == 1 else keys.key,
            "references": references,
            "lookups": {e.columns[0]: {"table": e.other, "key": e.key[0]} for e in keys.lookups},
        }
        return {option: value for option, value in stated.items() if value}

    def positions(self, policy: Policy) -> dict[str, Position]:
        tables = {as_name(name): self.stated(name) for name in self.keys}
        links = Links(self.extract.tables, Policy.of(k=policy.k, tables=tables), ANY_SECRET).tables
        return {name: self._position(name, links[as_name(name)].person) for name in self.keys}

    def _position(self, name: str, person: Array) -> Position:
        keys, source = self.keys[name], self.tables[name]
        hidden, unfit, things = keys.columns, dict(keys.unfollowed), list[str]()
        if name == self.people and self.split is not None:
            hidden = [column for column in self.tables[self.split].names if column not in self.own]
        elif name == self.split:
            unfit |= dict.fromkeys(self.own, f"it is released in {self.people!r}")
        is_deep = any(edge.other != self.people for edge in keys.references)
        for edge in keys.lookups:
            (column,), (sample,) = edge.columns, samples_of(source, list(edge.columns))
            added = [f"{column}.{n}" for n in self.tables[edge.other].names if n not in edge.key]
            if self._is_personal(edge, sample, person):
                unfit[column] = f"it leads to one row of {edge.other!r}"
                hidden += [name for name in added if not _is_of_a_place(name)]
            else:  # as QIs, its columns would only repeat the id
                things += [column, *added]
                hidden += added * (not is_deep)
        if name not in (self.people, self.split):
            unfit = dict(self._copies(source, hidden, person)) | unfit
        return Position(as_name(name), name == self.people, is_deep, hidden, unfit, things)

    @cached_property
    def _cells_of_people(self) -> dict[str, Array]:
        people = self.tables[self.people]
        return {name: _HASHER.cells(people.whole_column(name), "") for name in people.names}

    def _is_of_staff(self, table: str) -> bool:
        titles = set(map(words.words_of, self.tables[table].names))
        is_named_so = stem_of(table) in map(stem_of, words.STAFF | words.PEOPLE)
        has_traits = any(not _OF_PERSONS.isdisjoint(title) for title in titles)
        return is_named_so or has_traits or bool(titles & _FIRST_NAMES)

    def _is_personal(self, edge: Edge, sample: Sample, person: Array) -> bool:
        """As an address or an account is, and a product is not."""
        said = {word for name in self.tables[edge.other].names for word in words.words_of(name)}
        if stem_of(edge.other) in map(stem_of, words.BELONGINGS) or not _OF_PLACES.isdisjoint(said):
            return True
        filled = sample.is_filled
        owner = person[: len(filled)][filled] + 1
        return not sample.repeats or determines(sample.code[filled], owner)

    def _copies(
        self, source: Source, hidden: list[str], person: Array
    ) -> Iterator[tuple[str, str]]:
        """Such as a billing city. Shown below, it would tell what is blank above."""
        for sample in samples_of(source, [name for name in source.names if name not in hidden]):
            rows = np.flatnonzero(sample.is_filled & (person[: len(sample.cells)] >= 0))
            ours = _HASHER.cells(sample.cells, "")[rows]
            if len(rows) and (by_chance := np.bincount(sample.code[rows]).max() / len(rows)) < 1:
                for name, theirs in self._cells_of_people.items():
                    agreeing = np.mean(ours == theirs[person[rows]])
                    if agreeing - by_chance >= _NEARLY_ALWAYS * (1 - by_chance):
                        yield sample.name, f"it repeats {name!r} of {self.people!r}"

    def _lift_lookups(self, below: Keys) -> None:
        """A column that goes to the people takes its lookup along."""
        own = [edge for edge in below.lookups if edge.columns[0] in self.own]
        below.lookups = [edge for edge in below.lookups if edge not in own]
        unfollowed = {name: why for name, why in below.unfollowed.items() if name in self.own}
        self.keys[self.people] = Keys(self.keys[self.people].key, [], own, unfollowed)

    def _split_if_they_repeat(self, declared: dict[str, Constraints]) -> None:
        """Where the table has a row for each stay or course, the people become one of their own."""
        source, its = self.tables[self.people], declared.get(self.people, Constraints((), {}))
        samples = samples_of(source, source.names)
        ids = [s for s in samples if entity.is_named_for_people(s) and "name" not in s.words]
        repeating = [
            sample
            for sample in ids
            if 0 < sample.repeats < _MOST_ROWS * sample.different and sample.is_filled.all()
        ]
        if not repeating:
            return
        person = min(repeating, key=lambda sample: (sample.different, sample.name)).name
        self.split, self.person = self.people, person
        self.people = "people" if "people" not in map(str.lower, self.tables) else "its people"
        view = OneRowEach(source, [person], [])
        self.own = [n for n in source.names if n != person and not view.disagreements(n)]
        self.tables = {self.people: OneRowEach(source, [person], self.own), **self.tables}
        references = its.references | {(person,): (self.people, (person,))}
        declared[self.split] = Constraints(its.key, references)
        declared[self.people] = Constraints((person,), {}, is_complete=True)


def _is_of_a_place(looked_up: str) -> bool:
    return not _OF_REGIONS.isdisjoint(words.words_of(looked_up.partition(".")[2]))


def as_name(name: str) -> str:
    """One that can be a folder's."""
    return re.sub(r"^\W|[^\w .+-]|\W$", "_", name)[:100]


def reading(policy: Policy) -> dict[str, Any]:
    return policy.model_dump(include={"encoding", "delimiter", "skip_rows"}, exclude_defaults=True)


def _stated(policy: Policy) -> Mapping[str, Constraints]:
    """The keys that the user has given count as a database's constraints do."""
    key = {name: tuple(table.key_columns) for name, table in policy.tables.items()}
    return {
        name: Constraints(key[name], {tuple(c): (to, key.get(to, ())) for c, to in table.links})
        for name, table in policy.tables.items()
    }


def _opened(place: Place, people: str, policy: Policy) -> tuple[dict[str, Source], str, list[str]]:
    """Every table that can be read, the people, and the names of the others."""
    names, tables, unreadable = names_in(place), {}, []
    if people not in names:
        raise InputError(f"{place} has no table {people!r}. {suggestion(people, names)}")
    for name in names:
        alone = Policy.of(k=policy.k, tables={"table": {"source": name}}, **reading(policy))
        try:
            tables[name] = source = open_extract(place, alone).tables["table"]
            list(map(source.type_of, source.names))
        except InputError as error:
            if name == people:
                raise InputError(str(error).replace("'table'", repr(name), 1)) from None
            tables.pop(name, None)
            unreadable.append(name)
    return tables, people, unreadable
