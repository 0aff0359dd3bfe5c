"""Make an export: refuse early, write a draft, read it back, and only then move it into place."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kanon_pipeline.core.errors import InputError, KanonError, VerificationError, needing, quoted
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import SUPPRESSED, VECTOR_ID
from kanon_pipeline.release.exports.format import Format, Rows, is_flat
from kanon_pipeline.release.exports.parquet import PARQUET
from kanon_pipeline.release.exports.statistics import statistics
from kanon_pipeline.release.exports.text import delimited
from kanon_pipeline.release.exports.workbook import XLSX
from kanon_pipeline.release.folder import PART, Written
from kanon_pipeline.rows.arrays import is_text, plain, plain_type, whole
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.formats import open_file
from kanon_pipeline.storage.location import Location, sync

FORMATS = {
    ".csv": delimited(","),
    ".tsv": delimited("\t"),
    ".csv.gz": delimited(",", "gzip"),
    ".xlsx": XLSX,
    ".parquet": PARQUET,
    ".sav": statistics("sav"),
    ".dta": statistics("dta"),
}
_BATCH_ROWS = 2**16


@dataclass(frozen=True)
class Export:
    file: Location
    blank: str = ""

    @property
    def suffix(self) -> str:
        for suffix in FORMATS:
            if self.file.name.lower().endswith(suffix):
                return suffix
        raise InputError(f"The name of an export must end in one of {', '.join(FORMATS)}.")

    @property
    def format(self) -> Format:
        return FORMATS[self.suffix]

    def check_place(self, *others: Location) -> None:
        if self.format.library is not None:
            needing(*self.format.library, f"An export as {self.suffix}")
        if self.file.kind() == "directory" or any(map(self.file.overlaps, others)):
            raise InputError(
                f"The export cannot go to {self.file}. Name a file outside the input "
                "and the release."
            )
        self.file.require_a_place("export")

    def check_table(self, table: Source, terms: Terms, rows: int) -> list[str]:
        """Refuse what the format cannot hold, given a source or a release. Returns warnings."""
        qi = [
            name
            for name in table.names
            if name in (*(terms.qi or []), *terms.shown_as(*terms.ranges))
        ]
        names, limits = (
            [name for name in table.names if name in (*qi, *terms.keep)],
            self.format.limits,
        )
        shown = terms.shown_as(*names)
        must_be_flat = names if self.format.only_flat else qi if self.blank else []
        if nested := [name for name in must_be_flat if not is_flat(table.type_of(name))]:
            raise InputError(
                f"An export as {self.suffix}{' with `blank`' * (not self.format.only_flat)} cannot "
                f"hold {quoted(nested)}, which is nested or binary. Drop it, or export plain "
                ".parquet."
            )
        found = {"rows": rows, "columns": len(shown), "cells": rows * len(shown)}
        for what, most in limits.items():
            if (count := found[what] if what in found else _longest(table, names)) > most:
                raise InputError(
                    f"An export as {self.suffix} can hold {most:,} {what}, and this table has "
                    f"{count:,}. Export .csv or .parquet."
                )
        if huge := [name for name in names if _has_a_number_over(self.format.largest, table, name)]:
            raise InputError(
                f"An export as {self.suffix} can hold numbers up to {self.format.largest:g}, and "
                f"{quoted(huge)} has a larger one. Declare it in `missing`, or export .parquet."
            )
        pairs = zip(shown, self.format.renamed(shown), strict=True)
        renamed = ", ".join(f"{old!r} is {new!r}" for old, new in pairs if old != new)
        return [f"In the export, {renamed}, with the old name as its label."] * bool(renamed)

    def refuse_if_source(self, written: Written) -> None:
        """A release does not know where its source is, so replace only what reads as an export."""
        if self.file.kind() and self.file.size and not self._is_an_export(written.terms):
            raise InputError(
                f"{self.file} may be the release's source, since it does not read as an earlier "
                "export. Name another file, or remove that one first."
            )

    def _is_an_export(self, terms: Terms) -> bool:
        """It has the QIs and no dropped column, and is k-anonymous."""
        qi = terms.shown_as(*terms.qi or [])
        with suppress(KanonError):
            delimiter = {".csv": ",", ".csv.gz": ",", ".tsv": "\t"}.get(self.suffix)
            table = open_file(self.file, Policy(k=terms.k, delimiter=delimiter))
            found = {name.removeprefix("'"): name for name in table.names}
            shown = [found.get(name) or found.get(*self.format.renamed([name])) for name in qi]
            if None not in shown and found.keys().isdisjoint(terms.drop):
                sizes = count_groups(table, list(filter(None, shown)), LocalEngine()).sizes
                return bool(sizes.min(initial=terms.k) >= terms.k)
        return False

    @contextmanager
    def drafted(self, written: Written) -> Iterator[None]:
        """Write and check it now. It takes its name when the block ends well."""
        self.file.parent.make_folder()
        beside = (self.file.parent.path or "/") if self.file.local else None
        with tempfile.TemporaryDirectory(".kanon", f".{self.file.name}.", beside) as folder:
            draft = Path(folder, "draft")
            self.format.write(draft, lambda: self._rows(written))
            if not self.format.holds(draft, lambda: self._rows(written)):
                raise VerificationError(
                    f"Read back, the export was not the release, so {self.file} was not written. "
                    "Export .parquet, which holds every value."
                )
            yield
            if self.file.local:
                if self.file.kind():
                    shutil.copymode(self.file.path, draft)
                sync(draft)
                draft.replace(self.file.path)
            else:
                self.file.fs.put_file(str(draft), self.file.path)

    def _rows(self, written: Written) -> Iterator[Rows]:
        """At least one batch, which may be empty."""
        hidden = _hidden(written) if self.blank else {}
        for name in filter(PART.fullmatch, written.files):
            with written.files[name].arrow() as stream:
                part = pq.ParquetFile(stream)
                groups = map(part.read_row_group, range(part.num_row_groups))
                for table in groups if part.num_row_groups else [part.schema_arrow.empty_table()]:
                    for start in range(0, max(1, len(table)), _BATCH_ROWS):
                        some = table[start : start + _BATCH_ROWS]
                        marks = {qi: own.take(whole(some[VECTOR_ID])) for qi, own in hidden.items()}
                        yield Rows(some.drop_columns(VECTOR_ID), marks, self.blank)


def _hidden(written: Written) -> dict[str, pa.Array]:
    """By QI and class."""
    batches = written.vectors.all_batches([SUPPRESSED])
    lists = [set(own) for batch in batches for own in batch.columns[SUPPRESSED].to_pylist()]
    hidden = {qi: pa.array([qi in own for own in lists], pa.bool_()) for qi in written.metrics.qi}
    return {shown: own for qi, own in hidden.items() for shown in written.terms.shown_as(qi)}


def _has_a_number_over(largest: float, table: Source, name: str) -> bool:
    if largest == math.inf or plain_type(table.type_of(name)) != pa.float64():
        return False
    sizes = (pc.abs(plain(batch.columns[name])) for batch in table.all_batches([name]))
    return any(pc.and_(pc.greater(own, largest), pc.is_finite(own)).true_count for own in sizes)


def _longest(table: Source, names: Sequence[str]) -> int:
    texts = [name for name in names if is_text(plain_type(table.type_of(name)))]
    columns = (
        c for batch in (table.all_batches(texts) if texts else ()) for c in batch.columns.values()
    )
    return max(
        (pc.max(pc.binary_length(plain(column))).as_py() or 0 for column in columns), default=0
    )
