"""A release as one recipient gets it: some of its columns, in their own order and pseudonyms.

It is laid out as a release in a temporary folder, so any export takes it, and `fill` sees no more.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, rank_rows, side_by_side
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.exports import Export
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.column_kinds import KIND_BY_OPTION
from kanon_pipeline.policy.roles import SIZE, VECTOR_ID
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.release import folder
from kanon_pipeline.release.annex import Annex, Codebook, marks_of
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.recorded import require_its_secret
from kanon_pipeline.rows.arrays import Path, ordered_categories, plain, restore, whole
from kanon_pipeline.rows.engine import LocalEngine, Scan
from kanon_pipeline.rows.fingerprint import FIXED, mix
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.rows.source import Batch
from kanon_pipeline.storage.drafts import draft_folder
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.declared.keyed import pseudonyms

_PART_ROWS = 2**18
Change = Callable[[pa.Array], pa.Array]
Sink = Callable[[int, Iterator[pa.Table]], None]


@contextmanager
def tailored(
    release: WrittenTables,
    export: Export,
    secret: Secret | None,
    where: Location | None = None,
) -> Iterator[WrittenTables]:
    """A `recipient` needs the `secret`; and `where` the release lies, if it is one linked table."""
    form = export.form
    if not (form.export_columns or form.recipient):
        yield release
        return
    columns = form.chosen(release.terms, {n: its.terms for n, its in release.tables.items()})
    theirs = None
    if form.recipient and secret:
        require_its_secret(release.metrics, secret, "A recipient's export of it is")
        theirs = secret.for_recipient(form.recipient)
    whole_release, own_name = release, UNNAMED
    if theirs and where:
        whole_release, own_name = folder.with_the_other_tables(release, where)
    links = whole_release.terms.layout

    @cache
    def keys(name: str, column: str) -> Change:
        """For a column of a key, as for that which it comes from."""
        for columns, other in links[name].links:
            if column in columns:
                return keys(other, links[other].key_columns[columns.index(column)])
        assert theirs is not None
        return _renumbering(whole_release.tables[name], name, column, theirs)

    with draft_folder(export.folder_for_drafts()) as path:
        place, tables = Location.of(path) / "release", {}
        for name, chosen in columns.items():
            written, changes = release.tables[name], dict[str, Change]()
            if theirs is not None:
                replaced = (c for c, recoding in written.terms.recode.items() if recoding.pseudonym)
                changes = dict.fromkeys(replaced, partial(pseudonyms, secret=theirs))
                its_keys = (key for key in links[name or own_name].keys if key in chosen)
                changes |= {key: keys(name or own_name, key) for key in its_keys}
            tables[name] = _Tailor(written, chosen, changes, theirs).write(place, name)
        yield WrittenTables(tables, _with_only(release.metrics, tables))


def _renumbering(written: Written, table: str, key: str, secret: Secret) -> Change:
    """From 1, or in a series to long numbers that stay the same as rows are added."""
    old = np.sort(np.concatenate([np.asarray(whole(rows[key])) for rows in written.batches()]))
    words = secret.words(f"keys of {table}", old)
    lasting = (words >> np.uint64(1)).astype(np.int64)
    new = pa.array(lasting if written.metrics.has_memory else np.argsort(np.argsort(words)) + 1)

    def change(keys: pa.Array) -> pa.Array:
        at = np.searchsorted(old, np.asarray(keys.fill_null(0)))
        return new.take(pa.array(at, mask=np.asarray(keys.is_null())))

    return change


def _with_only(metrics: Metrics, tables: Mapping[str, Written]) -> Metrics:
    stated = {name: its for name, its in metrics.policy.get("tables", {}).items() if name in tables}
    metrics = metrics.model_copy(update={"policy": metrics.policy | {"tables": stated}})
    return metrics.with_tables({name: written.metrics for name, written in tables.items()})


@dataclass(frozen=True)
class _Tailor:
    written: Written
    chosen: list[str]
    changes: dict[str, Change]  # by column
    secret: Secret | None

    @property
    def terms(self) -> Terms:
        """The columns that are left out count as dropped."""
        terms = self.written.terms
        left_out = [name for name in (*(terms.qi or []), *terms.keep) if name not in self.chosen]
        stated = {option: getattr(terms, option) for option in ("qi", "keep", *KIND_BY_OPTION)}
        for option, names in stated.items():
            ours = [name for name in names or () if name in self.chosen]
            stated[option] = (
                {name: names[name] for name in ours} if isinstance(names, dict) else ours
            )
        return terms.model_copy(update=stated | {"drop": terms.drop + terms.shown_as(*left_out)})

    def write(self, place: Location, name: str) -> Written:
        terms, (vectors, new_class) = self.terms, self._vectors()
        self._write_rows(folder.begin_table(place, name, self._annex(vectors)), vectors, new_class)
        metrics, sizes = self.written.metrics, np.asarray(vectors[SIZE])
        outcome = metrics.outcome
        is_as_tried = outcome and {outcome.column, *metrics.qi} <= set(self.chosen)
        changed = {"qi": terms.qi, "achieved_k": int(min(sizes, default=0))}
        metrics = metrics.model_copy(update=changed | {"outcome": outcome if is_as_tried else None})
        return replace(folder.read_release(folder.table_folder(place, name), metrics), opened=terms)

    def _vectors(self) -> tuple[pa.Table, Array]:
        """Classes that differ only in what is left out become one. Gives each one's number too."""
        annex, terms, old = self.written.annex, self.terms, self.written.annex.vectors
        shown = [*terms.shown_as(*terms.qi or []), *self.written.metrics.class_notes]
        cells = {name: self.changes.get(name, plain)(whole(old[name])) for name in shown}
        levels = {name: annex.levels(name) for name in terms.qi or []}
        codes = [*levels.values(), *(ranked(cells[name], name)[0] for name in shown)]
        number, first = rank_rows(side_by_side(codes, len(old)))
        marks = marks_of({name: level[first] for name, level in levels.items()}, len(first))
        sizes = np.bincount(number, old[SIZE]).astype(np.int64)
        columns = {VECTOR_ID: np.arange(len(first)), SIZE: sizes} | marks
        for name in shown:
            columns[name] = (cells[name] if name in self.changes else old[name]).take(first)
        return pa.table(columns), number

    def _annex(self, vectors: pa.Table) -> Annex:
        annex, shown = self.written.annex, self.written.terms.shown_as(*self.chosen)
        variables = {
            name: annex.variable(name)
            for name in shown
            if annex.codebook and name in annex.codebook.root
        }
        totals = annex.totals and [total for total in annex.totals if total.column in self.chosen]
        for at, total in enumerate(totals or ()):
            if change := self.changes.get(total.column):
                value = change(pa.array([total.value], pa.large_string()))[0].as_py()
                totals[at] = total._replace(value=value)  # type: ignore[index]
        return Annex(vectors, Codebook(variables) if variables else None, totals)

    def _write_rows(self, sink: Sink, vectors: pa.Table, new_class: Array) -> None:
        """In an order that tells nothing of the other columns, or of another recipient's order."""
        data, keep, rows = self.written.data, self.terms.keep, self.written.metrics.rows
        names = [name for name in data.names if name in (*keep, *vectors.column_names)]
        parts, like = 1 + rows // _PART_ROWS, next(self.written.batches())
        categories: dict[Path, pa.Array] = {
            (name,): known for name in keep if (known := ordered_categories(like[name])) is not None
        }

        def scatter(batch: Batch) -> tuple[Array, pa.Table]:
            vector = new_class[np.asarray(batch.columns[VECTOR_ID])]
            cells = {
                name: self.changes.get(name, plain)(plain(batch.columns[name])) for name in keep
            }
            order = mix(mix(vector) + FIXED.rows(cells, keep, batch.rows))
            if self.secret is not None:
                order = self.secret.words("order", order, batch.position + np.arange(batch.rows))
            table = pa.table([order, vector, *cells.values()], ["", "", *keep])
            return (order / 2**64 * parts).astype(np.int64).clip(max=parts - 1), table

        def typed(table: pa.Table) -> pa.Table:
            table = table.take(np.argsort(table.column(0)))
            columns = {
                name: vectors[name].take(table.column(1)) for name in names if name not in keep
            }
            for j, name in enumerate(keep, 2):
                columns[name] = restore(
                    whole(table.column(j)), like[name].type, categories, (name,)
                )
            return pa.table(columns).select(names)

        if not rows:
            sink(0, iter([like.select(names)]))
        scan = Scan("Exporting", data, [*keep, VECTOR_ID], scatter)
        LocalEngine().shuffle([scan], lambda part, table: sink(part, iter([typed(table)])))
