"""Export to a file: refuse early, write a draft, read it back, and only then move it into place."""

import logging
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, KanonError, VerificationError, needing, quoted
from kanon_pipeline.exports import package, parquet, workbook
from kanon_pipeline.exports.cells import is_flat
from kanon_pipeline.exports.foreign import exporter_of
from kanon_pipeline.exports.rows import Exporter, Form, Outgoing
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import only
from kanon_pipeline.policy.roles import CLASS_NOTES, FILLED
from kanon_pipeline.release.annex import Codebook
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.rows.arrays import is_text, plain, plain_type
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.by_plugin import on_broken_plugins, plugin_for
from kanon_pipeline.sources.formats import open_table, our_formats
from kanon_pipeline.storage.drafts import draft_folder
from kanon_pipeline.storage.location import Location, sync
from kanon_pipeline.storage.places import Place

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FileExport:
    file: Location
    form: Form
    of_all: Terms  # of the release

    @property
    def place(self) -> Place:
        return self.file

    def __str__(self) -> str:
        return str(self.file)

    @cached_property
    def suffix(self) -> str:
        name = self.file.name.lower()
        ours = (suffix for suffix in our_exporters() if name.endswith(suffix))
        return next(ours, Path(name).suffix)

    @cached_property
    def format(self) -> Exporter:
        if ours := our_exporters().get(self.suffix):
            return ours
        if hasattr(plugin := plugin_for(self.file.name), "write"):
            return exporter_of(plugin, self.suffix)
        raise InputError(
            f"The name of an export must end in one of {', '.join(our_exporters())}, or in the "
            f"suffix of a plug-in that writes.{on_broken_plugins()}"
        )

    def check_place(self, *others: Place) -> None:
        if self.format.library is not None:
            needing(*self.format.library, f"An export as {self.suffix}")
        if self.form.blank and self.format is package.PACKAGE:
            raise InputError("A package names its blanks in `kanon_suppressed`. Leave `blank` out.")
        if self.file.kind() == "directory" or any(map(self.file.overlaps, others)):
            raise InputError(
                f"The export cannot go to {self.file}. Name a file outside the input "
                "and the release."
            )
        self.file.require_a_place("export")

    def check_table(self, outgoing: Outgoing) -> list[str]:
        """Refuse what the format cannot hold. Returns warnings."""
        title, table, terms, rows, _ = outgoing
        names, shown = self.form.columns(outgoing)
        limits = self.format.limits
        blank = self.form.blank
        qi = [name for name in names if name not in terms.keep]
        must_be_flat = names if self.format.only_flat else qi if blank else []
        if nested := [name for name in must_be_flat if not is_flat(table.type_of(name))]:
            raise InputError(
                f"An export as {self.suffix}{' with `blank`' * (not self.format.only_flat)} cannot "
                f"hold {quoted(nested)}, which is nested or binary. Drop it, or export plain "
                ".parquet."
            )
        if self.suffix == ".xlsx" and title.casefold() == "history":
            raise InputError(
                f"Excel reserves the sheet name {title!r}. Call the table something else in "
                "`tables`, with this name as its `source`."
            )
        found = {
            "rows": rows,
            "letters in a name": len(title),
            "columns": len(shown),
            "cells": rows * len(shown),
        }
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
        if self.format is package.PACKAGE:
            package.check_names(shown)
        pairs = zip(shown, self.format.renamed(shown), strict=True)
        renamed = ", ".join(f"{old!r} is {new!r}" for old, new in pairs if old != new)
        return [f"In the export, {renamed}, with the old name as its label."] * bool(renamed)

    def require_ours(self, *releases: Mapping[str, Terms], may_be_source: bool) -> None:
        """Replace only what reads as an export of one of these, each given by its tables' terms."""
        if not (self.file.kind() and self.file.size):
            return
        if not any(self._is_an_export_of(tables, may_be_source) for tables in releases):
            raise InputError(
                f"{self.file} does not read as an earlier export, so it will not be replaced."
                + " It may be the release's source." * may_be_source
                + " Name another file, or remove that one first."
            )

    def has_rows(self, title: str, terms: Terms) -> bool:
        """Whether an earlier export is there, with rows in this table."""
        if self.format is package.PACKAGE:
            return bool(self.file.kind()) and package.has_rows(self.file, title)
        table = self._opened(title, terms)
        return table is not None and any(table.all_batches(table.names[:1]))

    def _is_an_export_of(self, tables: Mapping[str, Terms], may_be_source: bool) -> bool:
        if self.format is package.PACKAGE:
            return package.is_package(self.file)
        if may_be_source and self.of_all.has_keys and not workbook.is_marked(self.file):
            return False  # keys keep their names, so the source may look the same
        found = [(self._opened(title, terms), terms) for title, terms in tables.items()]
        verdicts = [self._could_be(table, terms, may_be_source) for table, terms in found if table]
        return bool(verdicts) and all(verdicts)

    def _opened(self, sheet: str, terms: Terms) -> Source | None:
        delimiter = {".csv": ",", ".csv.gz": ",", ".tsv": "\t"}.get(self.suffix)
        with suppress(KanonError):
            reading = Policy(k=terms.k, delimiter=delimiter, sheet=sheet or None)
            return open_table(self.file, reading)
        return None

    def _could_be(self, table: Source, terms: Terms, may_be_source: bool) -> bool:
        """It has only released columns, and is filled, or is k-anonymous in the QIs that it has."""
        found, qi = {name.removeprefix("'"): name for name in table.names}, terms.qi or []

        def among(*names: str) -> list[str]:
            spellings = {n.removeprefix("'") for n in (*names, *self.format.renamed(list(names)))}
            return [found[name] for name in found if name in spellings]

        if FILLED in found:
            return among(*qi, *terms.keep, *CLASS_NOTES, FILLED) == table.names
        released = [*terms.shown_as(*qi, *terms.keep), *CLASS_NOTES]
        if not (shown := among(*terms.shown_as(*qi))):  # then only the very same columns will do
            exported = [name for name in terms.keep if name in self.form.export_columns]
            return (
                among(*released if self.of_all.has_keys else [*exported, *CLASS_NOTES])
                == table.names
            )
        with suppress(KanonError):
            groups = count_groups(table, shown, LocalEngine())
            # Its blanks show that it is no raw table, so it may have columns that are now dropped.
            has_blanks = not groups.rows or any(
                cells.null_count for cells in groups.values.values()
            )
            allowed = among(*released, *terms.drop * (has_blanks and not may_be_source))
            return allowed == table.names and bool(groups.sizes.min(initial=terms.k) >= terms.k)
        return False

    def folder_for_drafts(self) -> Path | None:
        self.file.parent.make_folder()
        return Path(self.file.path).parent if self.file.local else None

    @contextmanager
    def drafted(self, release: WrittenTables) -> Iterator[None]:
        """Write and check it now. It takes its name when the block ends well."""
        with draft_folder(self.folder_for_drafts()) as folder:
            draft = Path(folder, f"draft{self.suffix}")
            tables = self.form.rows(release, is_flat=self.format is not parquet.PARQUET)
            all_rows = tables if self.format.takes_several else only(tables)
            self.format.write(draft, all_rows)
            if not self.format.holds(draft, all_rows):
                raise VerificationError(
                    f"Read back, the export was not the release, so {self.file} was not written. "
                    "Export .parquet, which holds every value."
                )
            if self.form.labels and not _has_labels(only(release.tables).codebook):
                log.warning(
                    "The release has no labels to export: its source had none, or it is of an "
                    "older format."
                )
            yield
            if self.file.local:
                if self.file.kind():
                    shutil.copymode(self.file.path, draft)
                sync(draft)
                draft.replace(self.file.path)
            else:
                self.file.fs.put_file(str(draft), self.file.path)


def our_exporters() -> dict[str, Exporter]:
    """By suffix."""
    by_suffix = (pair for format in our_formats() for pair in format.exporters.items())
    return {suffix: exporter for suffix, exporter in by_suffix if exporter}


def _has_labels(codebook: Codebook | None) -> bool:
    return codebook is not None and any(one.title or one.values for one in codebook.root.values())


def _has_a_number_over(largest: float, table: Source, name: str) -> bool:
    if largest == math.inf or plain_type(table.type_of(name)) != pa.float64():
        return False
    sizes = (pc.abs(plain(batch.columns[name])) for batch in table.all_batches([name]))
    return any(pc.and_(pc.greater(size, largest), pc.is_finite(size)).true_count for size in sizes)


def _longest(table: Source, names: Sequence[str]) -> int:
    texts = [name for name in names if is_text(plain_type(table.type_of(name)))]
    columns = (
        c for batch in (table.all_batches(texts) if texts else ()) for c in batch.columns.values()
    )
    return max(
        (pc.max(pc.binary_length(plain(column))).as_py() or 0 for column in columns), default=0
    )
