"""Find how an extract's tables are linked: by a database's constraints, or by names and values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.drafting.trial import ANY_SECRET
from kanon_pipeline.recognition.words import words_of
from kanon_pipeline.rows.arrays import is_bytes, plain, plain_type
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.databases.catalogue import Constraints
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.declared.keyed import key_words
from kanon_pipeline.values.text.ids import as_text

_MOSTLY = 0.6  # of a reference's different values are keys; the rest may be of rows left out
_LONG_ID = 8  # characters: ids as long do not match by chance
_OF_ANY_TABLE = {("id",), ("row", "id"), ("index",), ("key",), ("uuid",), ("no",), ("nr",)}


@dataclass
class Keys:
    key: str | None = None
    references: dict[str, str] = field(default_factory=dict)
    unfollowed: list[str] = field(default_factory=list)  # references to tables that are left out


@dataclass(frozen=True)
class _Candidate:
    table: str
    name: str
    values: Array  # a word for each different one
    is_unique: bool
    is_long: bool  # whether its values are long ids, and no dates or amounts

    def could_refer_to(self, key: "_Candidate") -> bool:
        ours, stems = tuple(words_of(self.name)), [w[:-2] or w for w in words_of(key.table)]
        is_named_so = ours == tuple(words_of(key.name)) and ours not in _OF_ANY_TABLE
        is_named_so |= any(word.startswith(stem) for word in ours for stem in stems[-1:])
        return (is_named_so or (self.is_long and key.is_long)) and (
            np.isin(self.values, key.values).mean() >= _MOSTLY
        )


def keys_of(
    tables: Mapping[str, Source], people: str, declared: Mapping[str, Constraints]
) -> dict[str, Keys]:
    """For the people, and for each table that leads to them."""
    columns = [c for name, source in tables.items() for c in _candidates(name, source)]
    edges = _declared_edges(declared, tables)
    known = {(table, column) for table, column, _, _ in edges}
    edges += [
        (column.table, column.name, key.table, key.name)
        for column in columns
        for key in columns
        if key.is_unique and column.table != key.table and (column.table, column.name) not in known
        if column.could_refer_to(key)
    ]
    found = _leading_to(people, edges)
    for name, keys in found.items():
        unique = [c.name for c in columns if c.table == name and c.is_unique]
        if name == people:
            stated = declared[name].key if name in declared else None
            keys.key = keys.key or stated or next(iter(unique), None)
        ours = (column for table, column, _, _ in edges if table == name and column != keys.key)
        keys.unfollowed = [c for c in dict.fromkeys(ours) if c not in keys.references]
    if found[people].key is None:
        raise InputError(f"No column of {people!r} is different in every row, so none is its key.")
    return found


Edge = tuple[str, str, str, str]  # a table and its column, and those that it refers to


def _declared_edges(
    declared: Mapping[str, Constraints], tables: Mapping[str, Source]
) -> list[Edge]:
    return [
        (table, column, *target)
        for table, constraints in declared.items()
        for column, target in constraints.references.items()
        if table in tables and target[0] in tables
    ]


def _leading_to(people: str, edges: list[Edge]) -> dict[str, Keys]:
    """Take each reference to a table that is already linked, unless it would close a cycle."""
    found = {people: Keys()}

    def leads(start: str, goal: str) -> bool:
        return start == goal or any(leads(up, goal) for up in found[start].references.values())

    waiting = [edge for edge in edges if edge[0] != people]
    while ready := [edge for edge in waiting if edge[2] in found]:
        waiting = [edge for edge in waiting if edge not in ready]
        for table, column, other, key in ready:
            ours = found.get(table, Keys()).references
            is_free = column not in ours and other not in ours.values()
            if is_free and found[other].key in (None, key) and not leads(other, table):
                found[other].key = key
                found.setdefault(table, Keys()).references[column] = other
    return found


def _candidates(table: str, source: Source) -> list[_Candidate]:
    found = []
    for name in source.names:
        kind = plain_type(source.type_of(name))
        if not (is_number(kind) or is_bytes(kind) or kind == pa.binary(16)):
            continue
        words, rows, texts = [np.empty(0, np.uint64)], 0, list[str]()
        for batch in source.all_batches([name]):
            cells = plain(batch.columns[name])
            word, is_null = key_words(cells, ANY_SECRET)
            words.append(sorted_set(word[~is_null]))
            rows += batch.rows
            texts = texts or ([] if kind == pa.binary(16) else _some_texts(cells))
        if len(values := sorted_set(np.concatenate(words))):
            is_long = kind == pa.binary(16) or (bool(texts) and all(map(_is_a_long_id, texts)))
            found.append(_Candidate(table, name, values, len(values) == rows, is_long))
    return found


def _some_texts(cells: pa.Array) -> list[str]:
    return (
        [] if pa.types.is_large_binary(cells.type) else as_text(cells.drop_null()[:50]).to_pylist()
    )


def _is_a_long_id(text: str | None) -> bool:
    """With both letters and digits, as a UUID has. A time has too, but also a colon."""
    text = text or ""
    is_mixed = any(map(str.isdigit, text)) and any(map(str.isalpha, text))
    return len(text) >= _LONG_ID and is_mixed and not set(text) & set(" :")
