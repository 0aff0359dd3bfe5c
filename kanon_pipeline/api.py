"""The Python interface."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Protocol, TypeAlias, Unpack, overload

import pandas as pd
import pyarrow as pa

from kanon_pipeline.core.failures import explained
from kanon_pipeline.filling import fill_release
from kanon_pipeline.flow.review import verify_by_itself
from kanon_pipeline.flow.whole import release_table, run_files
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.keywords import (
    FileKeywords,
    TableKeywords,
)
from kanon_pipeline.policy.linked import only
from kanon_pipeline.policy.signatures import ColumnNames, Where, spelt_out
from kanon_pipeline.release import folder
from kanon_pipeline.release.annex import as_table
from kanon_pipeline.release.in_memory import TableInMemory
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.publish import check_destination, staged
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.series.ledger.published import Remember, writing_later
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.storage.location import Location


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Table: TypeAlias = pd.DataFrame | pa.Table | pa.RecordBatch | ArrowStream


class _InMemory:
    def __init__(
        self, tables: dict[str, TableInMemory], metrics: Metrics, ledger: Store | None = None
    ) -> None:
        self._tables, self._ledger = tables, ledger
        self.metrics: Metrics = metrics

    def __repr__(self) -> str:
        metrics = self.metrics
        return f"<Release: {metrics.rows} rows, k={metrics.k}, {metrics.suppressed_cells} blanks>"

    def write(self, path: Where) -> None:
        """Write a release folder, verify it from its files, and move it into place."""
        with explained():
            check_destination(destination := Location.of(path))
            with self._turn(destination) as remember, staged(destination) as stage:
                for name, table in self._tables.items():
                    sink = folder.begin_table(stage.folder, name, table.annex)
                    for number, part in enumerate(sorted(table.parts)):
                        sink(number, iter(table.parts[part]))
                metrics = folder.with_digests(self.metrics, stage.folder)
                verify_by_itself(folder.read_tables(stage.folder, metrics), LocalEngine()).require()
                folder.write_metrics(stage.folder, metrics)
                remember(metrics.files.values())
                stage.publish()

    def _totals(self) -> dict[str, pa.Table | None]:
        totals = {name: table.annex.totals for name, table in self._tables.items()}
        return {name: None if its is None else as_table(its) for name, its in totals.items()}

    def _filled(self, seed: int) -> dict[str, pa.Table]:
        by_table, seed = self.metrics.by_table, Policy.of(k=2, seed=seed).seed
        written = {name: table.as_written(by_table[name]) for name, table in self._tables.items()}
        with explained():
            filled = fill_release(folder.WrittenTables(written, self.metrics), seed)
            return {name: pa.concat_tables(filled[name].batches()) for name in written}

    def _turn(self, destination: Location) -> AbstractContextManager[Remember]:
        if self._ledger is None:
            return nullcontext(lambda files: None)
        return writing_later(self._ledger, destination)


class Release(_InMemory):
    """A verified release in memory. It holds nothing of the source but what it shows."""

    @cached_property
    def table(self) -> pa.Table:
        return only(self._tables).rows

    @property
    def resolution_vectors(self) -> pa.Table:
        return only(self._tables).annex.vectors

    @property
    def totals(self) -> pa.Table | None:
        """With the option `totals`: how often each value occurs."""
        return only(self._totals())

    def filled(self, seed: int = 0) -> pa.Table:
        """A complete table in the source's columns. Another seed gives another draw."""
        return only(self._filled(seed))

    def to_pandas(self) -> pd.DataFrame:
        """The table, with nullable dtypes where NumPy's would turn integers into floats."""
        return self.table.to_pandas(types_mapper=_exact_dtype)


class LinkedRelease(_InMemory, Mapping[str, pa.Table]):
    """A verified release of linked tables in memory: a mapping from each name to its table."""

    def __getitem__(self, name: str) -> pa.Table:
        return self._tables[name].rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    @property
    def resolution_vectors(self) -> dict[str, pa.Table]:
        return {name: table.annex.vectors for name, table in self._tables.items()}

    @property
    def totals(self) -> dict[str, pa.Table | None]:
        """With the option `totals`: how often each value occurs."""
        return self._totals()

    def filled(self, seed: int = 0) -> dict[str, pa.Table]:
        """Complete tables in the source's columns. Another seed gives another draw."""
        return self._filled(seed)

    def to_pandas(self) -> dict[str, pd.DataFrame]:
        """With nullable dtypes where NumPy's would turn integers into floats."""
        return {name: table.to_pandas(types_mapper=_exact_dtype) for name, table in self.items()}


@overload
def anonymize(  # type: ignore[overload-overlap, unused-ignore]
    table: Mapping[str, Table], k: int | None = None, **options: Unpack[TableKeywords]
) -> LinkedRelease: ...


@overload
def anonymize(
    table: Table,
    k: int | None = None,
    qi: ColumnNames | None = None,
    keep: ColumnNames | None = None,
    drop: ColumnNames | None = None,
    **options: Unpack[TableKeywords],
) -> Release: ...


@spelt_out()
def anonymize(
    table: Table | Mapping[str, Table],
    k: int | None = None,
    qi: ColumnNames | None = None,
    keep: ColumnNames | None = None,
    drop: ColumnNames | None = None,
    **options: Unpack[TableKeywords],
) -> Release | LinkedRelease:
    """Make a pandas DataFrame or an Arrow table k-anonymous in its `qi` columns.

    With `tables`, it takes a mapping of linked tables, and gives one back.

    `policy` is a policy file or mapping, and every keyword overrides it. Raises a `KanonError` if
    no release can be made.
    """
    policy = Policy.of(k=k, qi=qi, keep=keep, drop=drop, **options)
    ledger = None if policy.ledger is None else Store(Location.of(policy.ledger))
    output, metrics = release_table(table, policy)
    return (LinkedRelease if policy.tables else Release)(output.tables, metrics, ledger)


@spelt_out()
def anonymize_files(source: Where, destination: Where, **options: Unpack[FileKeywords]) -> Metrics:
    """Do what `kanon anonymize` does: stream a table into a verified release folder.

    `policy` is a policy file or mapping, and every keyword overrides it. Raises a `KanonError` if
    no release can be made.
    """
    return run_files(source, destination, Policy.of(**options))


def _exact_dtype(kind: pa.DataType) -> Any:
    if pa.types.is_integer(kind):
        return pd.api.types.pandas_dtype(str(kind).replace("uint", "UInt").replace("int", "Int"))
    if pa.types.is_boolean(kind):
        return pd.BooleanDtype()
    nested = getattr(kind, "storage_type", kind).num_fields
    return pd.ArrowDtype(kind) if nested else None
