"""A release's rows, as an export takes them."""

import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, suggestion
from kanon_pipeline.exports.cells import written_out
from kanon_pipeline.filling import Filled, fill_release
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import from_the_top, qualified
from kanon_pipeline.policy.roles import FILLED, VECTOR_ID
from kanon_pipeline.policy.values import Table
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.rows.arrays import offsets, whole
from kanon_pipeline.rows.source import Source


@dataclass(frozen=True)
class Rows:
    """Some released rows. `blank` has, by QI, which of its cells are to show the `blank_text`."""

    table: pa.Table
    blank: dict[str, pa.Array]
    blank_text: str


Batches = Callable[[], Iterator[Rows]]


@dataclass(frozen=True)
class AllRows:
    """What is to be exported. Its rows are gone through twice: to write, and to compare."""

    written: Written
    blank: str = ""
    labels: bool = False
    links: Table = field(default_factory=Table)  # its keys, if it is one of several
    filled: Filled | None = None  # exported in place of the rows
    is_flat: bool = True  # whether the format holds no lists

    def __call__(self) -> Iterator[Rows]:
        """At least one batch, which may be empty."""
        if self.filled is not None:
            for table in self.filled.batches():
                yield Rows(with_names_as_text(table, FILLED) if self.is_flat else table, {}, "")
            return
        blank = _blank(self.written) if self.blank else {}
        for table in self.written.batches():
            marks = {qi: by_vector.take(whole(table[VECTOR_ID])) for qi, by_vector in blank.items()}
            yield Rows(table.drop_columns(VECTOR_ID), marks, self.blank)


@dataclass(frozen=True)
class Form:
    """How a release is to be shown, in any format."""

    blank: str = ""
    labels: bool = False
    fill: bool = False
    seed: int = 0
    export_columns: Sequence[str] = ()
    recipient: str | None = None

    @classmethod
    def of(cls, policy: Policy) -> "Form":
        if policy.fill and policy.blank:
            raise InputError("A filled table has no blanks. Leave `blank` or `fill` out.")
        return cls(**{one.name: getattr(policy, one.name) for one in fields(cls)})

    def chosen(self, of_all: Terms, tables: Mapping[str, Terms]) -> dict[str, list[str]]:
        """By table that goes: its QIs and kept columns that do.

        Its keys go with it, and so do those of the tables that it refers to.
        """
        released = {name: [*(terms.qi or []), *terms.keep] for name, terms in tables.items()}
        if not self.export_columns:
            return released
        entries = {name: _entries(name, tables[name], released[name]) for name in tables}
        for entry in self.export_columns:
            if not entry or not any(entry in its for its in entries.values()):
                known = (qualified(name, c) for name in released for c in released[name])
                raise InputError(
                    f"`export_columns` names {entry!r}, which is not released. "
                    f"{suggestion(entry, known)}"
                )
        layout, found = of_all.layout, dict[str, list[str]]()
        for name in from_the_top(of_all)[::-1]:
            named = {c for entry in self.export_columns for c in entries[name].get(entry, ())}
            if named or any(name in layout[below].parents for below in found):
                found[name] = [c for c in released[name] if c in named or c in layout[name].keys]
        return {name: found[name] for name in tables if name in found}

    def columns(self, table: "Outgoing") -> tuple[list[str], list[str]]:
        """Its columns that are exported, and the export's own."""
        terms, chosen = table.terms, table.chosen
        names = [n for n in table.source.names if n in (*chosen, *terms.shown_as(*chosen))]
        if not self.fill:
            return names, terms.shown_as(*names)
        whole_names = dict.fromkeys(terms.added_columns().get(name, name) for name in names)
        return names, [*whole_names, FILLED]

    def rows(self, release: WrittenTables, is_flat: bool = True) -> dict[str, AllRows]:
        theirs = zlib.crc32(self.recipient.encode()) << 64 if self.recipient else 0
        filled = fill_release(release, self.seed + theirs) if self.fill else {}
        links = release.terms.layout
        return {
            name: AllRows(written, self.blank, self.labels, links[name], filled.get(name), is_flat)
            for name, written in release.tables.items()
        }


def _entries(table: str, terms: Terms, released: list[str]) -> dict[str, list[str]]:
    """What `export_columns` may say of a table, and the columns that each entry stands for."""
    columns = {name: [name] for name in released}
    columns |= {end: [name] for end, name in terms.added_columns().items()}
    return {table: released} | columns | {qualified(table, n): columns[n] for n in columns}


class Outgoing(NamedTuple):
    """A table that is to be exported."""

    name: str
    source: Source  # the input, or the release
    terms: Terms
    rows: int
    chosen: list[str]  # as `Form.chosen` gives them


@dataclass(frozen=True)
class Exporter:
    """What a format provides for an export."""

    write: Callable[[Path, Any], None]  # takes `AllRows`
    holds: Callable[[Path, Any], bool]  # reads the file back
    takes_several: bool = False  # whether both take a mapping of those, by table
    library: tuple[str, str] | None = None  # the module, and the extra that has it
    only_flat: bool = True
    limits: dict[str, int] = field(default_factory=dict)  # on rows, columns, cells and bytes a cell
    largest: float = math.inf  # of a finite number
    renamed: Callable[[list[str]], list[str]] = list


def with_names_as_text(table: pa.Table, column: str) -> pa.Table:
    """With a column of lists of names as JSON arrays."""
    lists = whole(table[column])
    names = lists.flatten().dictionary_encode()
    quoted = [json.dumps(name, ensure_ascii=False) for name in names.dictionary.to_pylist()]
    items = pa.ListArray.from_arrays(
        offsets(lists), pa.array(quoted, pa.string()).take(names.indices)
    )
    text = pc.binary_join_element_wise("[", pc.binary_join(items, ", "), "]", "")
    return table.set_column(table.column_names.index(column), column, text)


def with_blank_texts(rows: Rows) -> pa.Table:
    """A QI becomes text if its blanks are to show one."""
    table = rows.table
    for name, blank in rows.blank.items():
        text = pc.if_else(blank, rows.blank_text, written_out(whole(table[name])).cast(pa.string()))
        table = table.set_column(table.column_names.index(name), name, text)
    return table


def _blank(written: Written) -> dict[str, pa.Array]:
    """By released column and class."""
    levels = {qi: written.annex.levels(qi) for qi in written.metrics.qi}
    return {
        shown: pa.array(levels[qi] < 0) for qi in levels for shown in written.terms.shown_as(qi)
    }
