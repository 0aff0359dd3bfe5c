"""How much speaks for a column being a key, or holding another's: its name, and its values."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.recognition import words
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.markers import as_plain_numbers
from kanon_pipeline.rows.arrays import is_bytes, plain_type
from kanon_pipeline.rows.fingerprint import is_among
from kanon_pipeline.rows.source import Source
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.declared.keyed import words_of_keys

_MOSTLY = 0.6  # of a reference's different values are keys; the rest may be of rows left out
_NEARLY_ALL = 0.95  # the same, where no name speaks for it
_LONG_ID = 8  # characters: ids as long do not match by chance
_FEWEST_UNNAMED = 10  # different values, where no name speaks for it
_OF_KEYS = words.KEYS | {"fk", "pk", "code"}
_OF_COUNTERS = {"unnamed", "column", "index", "level", "idx", "row", "obs", "seq", "line", "x", "n"}


@dataclass(frozen=True, eq=False)
class Column:
    table: str
    name: str
    values: Array  # a word for each different one
    rows: int
    filled: int
    is_long: bool  # whether its values are long ids, and no dates or amounts
    is_small: bool  # whether they are whole numbers from about 0 on, as a counter's are

    @property
    def is_unique(self) -> bool:
        return len(self.values) == self.rows

    @cached_property
    def thing(self) -> str:
        """What its name says that it is the id of."""
        return stem_of(self.name)

    @cached_property
    def is_a_counter(self) -> bool:
        """By its name, as those that pandas, SAS and R write are."""
        found = set(words.words_of(self.name))
        return found <= _OF_COUNTERS | _OF_KEYS and not (found and found <= _OF_KEYS)

    @property
    def is_named_as_an_id(self) -> bool:
        return not _OF_KEYS.isdisjoint(words.words_of(self.name))

    def naming(self, table: str) -> int:
        """3 if it is named for this table, and 2 if one name ends with the other."""
        ours, theirs = self.thing, stem_of(table)
        if min(len(ours), len(theirs)) < 3:
            return 0
        return 3 if ours == theirs else 2 * (ours.endswith(theirs) or theirs.endswith(ours))

    @property
    def as_a_key(self) -> float:
        """How much its name says that it is its own table's key, from 0 to 1."""
        if not self.is_unique or self.is_a_counter:
            return 0
        if (self.is_named_as_an_id and not self.thing) or self.naming(self.table) == 3:
            return 1
        return 0.75 if self.naming(self.table) else 0.5 if self.is_named_as_an_id else 0.25


def likeliest_key(columns: list[Column]) -> tuple[str, ...]:
    """Empty if none is named as one."""
    best = max(columns, key=lambda column: (column.as_a_key, column.name), default=None)
    return (best.name,) if best and (best.as_a_key > 0.25 or best.is_long * best.as_a_key) else ()


def stem_of(name: str) -> str:
    """The same for `categories`, `CategoryID` and `id_category`."""
    said = (word for word in words.words_of(name) if word not in _OF_KEYS)
    return re.sub(r"(ie|e|y)$", "", "".join(said).rstrip("s")).rstrip("s")


def evidence(column: Column, key: Column, people: str) -> float:
    """0 where too little speaks for it. A name counts 1 to 4, and the values up to 3."""
    if column is key or column.is_a_counter or not key.as_a_key:
        return 0
    said = set(words.words_of(column.name))
    by_name = column.naming(key.table)
    if column.thing and column.thing == key.thing:
        # Two tables that each number their rows may well call that by one name.
        is_of_someone = by_name or not (words.PEOPLE | words.EVENTS).isdisjoint(said)
        by_name = 3 + bool(by_name) if is_of_someone or not _may_be_a_count(column) else 0
    if not by_name and key.table == people and not (words.PEOPLE | words.PARTIES).isdisjoint(said):
        by_name = int(said <= words.PEOPLE | words.PARTIES | _OF_KEYS | {"by"})
    is_rare = (column.is_long and key.is_long) or (
        column.is_named_as_an_id
        and not (key.is_small or column.is_unique)
        and len(column.values) >= _FEWEST_UNNAMED
    )
    if not (by_name or is_rare) or (column.table == key.table and column.is_unique):
        return 0
    matching = float(is_among(column.values, key.values).mean())
    if matching < (_MOSTLY if by_name > 1 or column.is_long else _NEARLY_ALL):
        return 0
    return by_name + is_rare + matching + key.as_a_key


def _may_be_a_count(column: Column) -> bool:
    return column.is_unique and column.is_small


def columns_of(table: str, source: Source) -> list[Column]:
    """Those whose type could be a key's."""
    found = []
    for name in source.names:
        kind = plain_type(source.type_of(name))
        if not (is_number(kind) or is_bytes(kind) or kind == pa.binary(16)):
            continue
        cells = source.whole_column(name)
        word, is_null = words_of_keys(cells)
        if len(values := sorted_set(word[~is_null])):
            texts = Sample(name, cells.drop_null()[:50]).texts
            is_long = bool(texts) and all(map(_is_a_long_id, texts))
            is_small = _are_small(as_plain_numbers(cells)[~is_null], len(values))
            filled = len(cells) - int(is_null.sum())
            found.append(Column(table, name, values, len(cells), filled, is_long, is_small))
    return found


def _are_small(numbers: Array, different: int) -> bool:
    return bool(np.isfinite(numbers).all() and numbers.max() <= 3 * different)


def _is_a_long_id(text: str) -> bool:
    """With both letters and digits, as a UUID has. A time has too, but also a colon."""
    is_mixed = any(map(str.isdigit, text)) and any(map(str.isalpha, text))
    return len(text) >= _LONG_ID and is_mixed and not set(text) & set(" :")
