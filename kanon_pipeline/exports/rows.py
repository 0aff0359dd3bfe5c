"""A release's rows, as an export takes them."""

import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, suggestion
from kanon_pipeline.exports.cells import written_out
from kanon_pipeline.filling import Filled, fill_release
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import FILLED, VECTOR_ID
from kanon_pipeline.policy.values import Table
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.release.metrics import qualified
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

    def chosen(self, title: str, terms: Terms) -> dict[str, list[str]]:
        """By entry of `export_columns`: the QIs and kept columns of this table that it names."""
        columns = {name: [name] for name in (*(terms.qi or []), *terms.keep)}
        columns |= {end: [name] for end, name in terms.added_columns().items()}
        if title:
            whole = {title: [*(terms.qi or []), *terms.keep]}
            columns = whole | columns | {qualified(title, name): columns[name] for name in columns}
        return {entry: columns[entry] for entry in self.export_columns if entry in columns}

    def require_found(self, tables: Mapping[str, Terms]) -> None:
        found = {entry for title in tables for entry in self.chosen(title, tables[title])}
        known = [
            qualified(title, n) for title, t in tables.items() for n in (*(t.qi or []), *t.keep)
        ]
        for entry in (entry for entry in self.export_columns if entry not in found):
            raise InputError(
                f"`export_columns` names {entry!r}, which is not released. "
                f"{suggestion(entry, known)}"
            )

    def columns(self, title: str, table: Source, terms: Terms) -> tuple[list[str], list[str]]:
        """Of a source or a release: its columns that are exported, and the export's own."""
        released = [*(terms.qi or []), *terms.keep]
        if self.export_columns:
            if not title:
                self.require_found({title: terms})
            released = list(chain(*self.chosen(title, terms).values()))
        names = [name for name in table.names if name in (*released, *terms.shown_as(*released))]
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
