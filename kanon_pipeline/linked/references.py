"""Follow the keys: which row each reference leads to, and whose each row is."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.emitting.by_position import of_batch
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import hasher_of
from kanon_pipeline.linked.solving.tables import NO_ROW, followed
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import from_the_top, in_table, of_table
from kanon_pipeline.policy.roles import PERSON, require_columns
from kanon_pipeline.policy.values import Table
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.engine import Engine, by_row
from kanon_pipeline.rows.fingerprint import Index, distinct, mix
from kanon_pipeline.rows.source import Batch, Codebook, Columns, Source, View
from kanon_pipeline.values.declared.as_declared import as_declared
from kanon_pipeline.values.declared.keyed import key_words
from kanon_pipeline.values.declared.missing import with_missing
from kanon_pipeline.values.text.ids import as_text


@dataclass
class Linkage:
    """How one table's rows are linked. The arrays are by row, in the source's order."""

    starts: Array  # by chunk: the number of its first row
    person: Array  # a row of the people's table, or NO_ROW for one that is nobody's
    references: list[tuple[str, Array]] = field(default_factory=list)  # a table, and its row
    numbers: dict[str, Array] = field(default_factory=dict)  # by key column, as released; 0 is null
    why_nobodys: str = ""
    # Only a series changes these.
    settled: Array = field(init=False)  # a row's cohort if it has been shown, and otherwise -1
    is_open: Array = field(init=False)  # whether it may be shown now, for the first time
    rows_to_come: tuple[float, int] = (0, 0)  # below each row in a release; and in how many
    release: int = 0

    def __post_init__(self) -> None:
        self.settled, self.is_open = (np.broadcast_to(v, len(self.person)) for v in (-1, True))

    @property
    def nobodys(self) -> int:
        return int(np.count_nonzero(self.person == NO_ROW))


def rows_in(by_row: Array, starts: Array, batch: Batch) -> pa.Array:
    """For a batch, the rows of another table that `by_row` leads to."""
    rows = of_batch(by_row, starts, batch)
    return pa.array(rows, mask=rows < 0)


def tables_above(tables: Mapping[str, Linkage], name: str) -> list[tuple[str, Array]]:
    """Each table that its references lead to at any depth, with the row there."""
    found: dict[str, Array] = {}
    for parent, row in tables[name].references:
        further = ((other, followed(rows, row)) for other, rows in tables_above(tables, parent))
        for other, rows in [(parent, row), *further]:
            found[other] = np.where(rows == NO_ROW, found.get(other, NO_ROW), rows)
    return list(found.items())


def numbers_of_references(
    stated: Table,
    references: Sequence[tuple[str, Array]],
    tables: Mapping[str, Table],
    above: Mapping[str, Linkage],
) -> dict[str, Array]:
    """By column that refers to another table, what it is released as."""
    numbers: dict[str, Array] = {}
    for (columns, other), (_, row) in zip(stated.links, references, strict=True):
        for column, key in zip(columns, tables[other].key_columns, strict=True):
            theirs = followed(above[other].numbers[key], row, otherwise=0)
            numbers[column] = np.maximum(numbers.get(column, 0), theirs)
    return numbers


class Links:
    """Reading them refuses keys that cannot be followed for sure."""

    def __init__(self, stored: Mapping[str, Source], policy: Policy, secret: Secret) -> None:
        self._stored, self._policy, self._secret = stored, policy, secret
        self.tables: dict[str, Linkage] = {}  # the people first, and each after those above it
        self._keys: dict[str, Index] = {}
        for name in from_the_top(policy):
            with in_table(name):
                self.tables[name] = self._read(name)

    def declared(self, name: str, terms: Terms, engine: Engine | None = None) -> Source:
        """The table as its terms say to read it, with numbers for its keys."""
        source, links = self._stored[name], self.tables[name]
        if any(recoding.shift for recoding in terms.recode.values()):
            ids = self._ids_of_people()
            source = Replaced(source, links.starts, {PERSON: (links.person, ids)})
        source = as_declared(source, terms, self._secret, engine)
        keys = {key: (number - 1, None) for key, number in links.numbers.items()}
        keyed = Replaced(source, links.starts, keys | {PERSON: (links.person, None)})
        keyed.names = self._stored[name].names  # so only those who ask for the person read it
        return keyed

    def raw(self, name: str, terms: Terms) -> Source:
        """With its own keys and only `missing` applied. It also says whose each row is."""
        stored, links = self._stored[name], self.tables[name]
        source = with_missing(stored, {column: terms.markers(column) for column in stored.names})
        return Replaced(source, links.starts, {PERSON: (links.person, None)})

    def _read(self, name: str) -> Linkage:
        table, source = self._policy.tables[name], self._stored[name]
        require_columns(table.key_columns, source.names, "key")
        require_columns(table.referring, source.names, "references")
        if not table.keys:
            raise InputError("It has no `key`. Name the column that tells its people apart.")
        terms = of_table(self._policy, name)
        source = with_missing(source, {key: _markers(terms, key) for key in table.keys})

        def step(batch: Batch) -> list[Array]:
            return [
                a for key in table.keys for a in key_words(plain(batch.columns[key]), self._secret)
            ]

        arrays, starts = by_row(source, table.keys, step)
        words, is_null = (dict(zip(table.keys, arrays[i::2], strict=True)) for i in (0, 1))

        def together(columns: list[str]) -> tuple[Array, Array]:
            """One word for these columns of each row, and whether any of them is null."""
            mixed = (mix(words[column], j) for j, column in enumerate(columns[1:]))
            return sum(mixed, words[columns[0]]), np.any([is_null[c] for c in columns], axis=0)

        links = Linkage(starts, np.arange(len(arrays[0])))
        if table.key_columns:
            key, has_a_gap = together(table.key_columns)
            _require_unique(table.key_columns, key, has_a_gap)
            self._keys[name] = Index(key)
            in_secret_order = np.argsort(self._secret.words(f"keys of {name}", key))
            links.numbers = dict.fromkeys(table.key_columns, np.argsort(in_secret_order) + 1)
        if table.links:
            self._follow(table, links, together)
        return links

    def _follow(
        self, table: Table, links: Linkage, together: Callable[[list[str]], tuple[Array, Array]]
    ) -> None:
        references, owners, is_broken = table.referring, [], {}
        for columns, other in table.links:
            words, is_null = together(columns)
            row = np.where(is_null, NO_ROW, self._keys[other].find(words))
            links.references.append((other, row))
            owners.append(followed(self.tables[other].person, row))
            is_broken[columns[-1]] = (owners[-1] == NO_ROW) & ~is_null
        links.numbers |= numbers_of_references(
            table, links.references, self._policy.tables, self.tables
        )
        person = np.max(owners, axis=0)
        if torn := np.any([(o != NO_ROW) & (o != person) for o in owners], axis=0).sum():
            raise InputError(
                f"{quoted(references)} lead to two different people in {counted(torn, 'row')}. A "
                "row must be one person's: mend those, or drop one of the columns."
            )
        links.person = np.where(np.any(list(is_broken.values()), axis=0), NO_ROW, person)
        faulty = [column for column in is_broken if is_broken[column].any()] or references
        links.why_nobodys = f"{quoted(faulty)} is null or matches no row"
        if 2 * links.nobodys > len(person):
            raise InputError(
                f"{links.nobodys:,} of {len(person):,} rows belong to nobody, since "
                f"{links.why_nobodys}. Check `references`, and that both tables write the key "
                "alike."
            )

    def _ids_of_people(self) -> pa.Array:
        """As the source has them, so that a person's dates move as under `per` in one table."""
        people = next(iter(self.tables))
        source, key = self._stored[people], self._policy.tables[people].key_columns
        ids = [source.whole_column(column) for column in key]
        if len(ids) > 1:
            return pc.binary_join_element_wise(
                *map(as_text, ids), pa.scalar("\t", pa.large_string())
            )
        return ids[0]


def _markers(terms: Terms, key: str) -> list[str]:
    """A 999 that is `missing` in every column is still somebody's id."""
    is_named = isinstance(terms.missing, dict)
    return [marker for marker in terms.markers(key) if is_named or not marker.strip().isdigit()]


def _require_unique(key: list[str], words: Array, is_null: Array) -> None:
    if is_null.any():
        raise InputError(
            f"`key` {quoted(key)} is null in {counted(is_null.sum(), 'row')}. Give each row a "
            "key, or leave those rows out."
        )
    if repeats := len(words) - len(distinct(words)[1]):
        raise InputError(
            f"`key` {quoted(key)} repeats in {counted(repeats, 'row')}. It must be unique: remove "
            "the duplicates, or name another column."
        )


class Replaced(View):
    """Some columns are given by row, as places among some values, or among the numbers from 1."""

    def __init__(
        self, source: Source, starts: Array, columns: Mapping[str, tuple[Array, pa.Array | None]]
    ) -> None:
        super().__init__(source)
        self._starts, self._columns = starts, columns
        self.names = list(dict.fromkeys([*source.names, *columns]))
        self.index = [name for name in source.index if name not in columns]
        self.markers_read = source.markers_read

    def type_of(self, name: str) -> pa.DataType:
        if name not in self._columns:
            return self.inner.type_of(name)
        values = self._columns[name][1]
        return pa.int64() if values is None else values.type

    def codebook(self, name: str) -> Codebook | None:
        return None if name in self._columns else self.inner.codebook(name)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        stored = [name for name in names if name not in self._columns]
        for batch in self.inner.batches(chunk, stored or names[:1]):
            columns = dict(batch.columns)
            for name in self._columns.keys() & set(names):
                by_row, values = self._columns[name]
                at = of_batch(by_row, self._starts, batch)
                places = pa.array(at + (values is None), mask=at < 0)
                columns[name] = places if values is None else values.take(places)
            yield {name: columns[name] for name in names}


def links_by_entity(context: Context) -> Linkage:
    """One table with an `entity` is linked too: to people with no columns, in a secret order."""
    entity, secret = context.terms.entity or "", context.secret

    def step(batch: Batch) -> list[Array]:
        ids = as_counted(plain(batch.columns[entity]))
        words = secret.words("people", hasher_of(secret).cells(ids, entity))
        return [words, np.asarray(ids.is_null())]

    (words, is_null), starts = by_row(context.source, [entity], step)
    person = np.full(len(words), NO_ROW)
    person[~is_null] = np.unique(words[~is_null], return_inverse=True)[1]
    if 2 * is_null.sum() > len(words):
        raise InputError(
            f"{is_null.sum():,} of {len(words):,} rows belong to nobody, since {entity!r} is null. "
            "Check `entity`."
        )
    return Linkage(starts, person, why_nobodys=f"{entity!r} is null")
