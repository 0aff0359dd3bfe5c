"""The Python interface."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pandas as pd
import pyarrow as pa

from kanon_pipeline import pipeline
from kanon_pipeline.errors import InputError, quoted
from kanon_pipeline.metrics import Metrics
from kanon_pipeline.monitoring.watch import Watch
from kanon_pipeline.policy import Policy
from kanon_pipeline.tables import folder
from kanon_pipeline.tables.engine import Engine, LocalEngine, Progress, silent
from kanon_pipeline.tables.place import Place
from kanon_pipeline.tables.publish import check_destination, staged
from kanon_pipeline.tables.verify import verify_release

_FOR_FILES = ("history", "max_rise", "report", "engine", "spark_master")


class Release:
    """A verified release in memory. It holds nothing of the source but what it shows."""

    def __init__(self, parts: list[list[pa.Table]], vectors: pa.Table, metrics: Metrics) -> None:
        self._parts = parts
        self.table: pa.Table = pa.concat_tables(group for part in parts for group in part)
        self.resolution_vectors: pa.Table = vectors
        self.metrics: Metrics = metrics

    def __repr__(self) -> str:
        metrics = self.metrics
        return f"<Release: {metrics.rows} rows, k={metrics.k}, {metrics.suppressed_cells} blanks>"

    def to_pandas(self) -> pd.DataFrame:
        """The table, with nullable dtypes where NumPy's would turn integers into floats."""
        return self.table.to_pandas(types_mapper=_exact_dtype)

    def write(self, path: Any) -> None:
        """Write a release folder, verify it from its files, and move it into place."""
        with pipeline.explained():
            check_destination(destination := Place.of(path))
            with staged(destination) as stage:
                for number, part in enumerate(self._parts):
                    folder.write_part(stage, number, iter(part))
                folder.write_parquet(stage / folder.VECTORS, [self.resolution_vectors])
                verify_release(folder.read_release(stage, self.metrics), LocalEngine()).require()
                folder.write_metrics(stage, self.metrics)


def anonymize(
    table: Any,
    k: int | None = None,
    qi: Any = None,
    keep: Any = None,
    drop: Any = None,
    *,
    policy: Any = None,
    **options: Any,
) -> Release:
    """Make a pandas DataFrame or an Arrow table k-anonymous in its `qi` columns.

    `policy` is a policy file or mapping, and every keyword overrides it. `docs/usage.md` lists
    the options. Raises a `KanonError` if no release can be made.
    """
    settled = Policy.of(policy, k=k, qi=qi, keep=keep, drop=drop, **options)
    stated = settled.model_dump(exclude_defaults=True)
    if misplaced := [name for name in _FOR_FILES if name in stated]:
        raise InputError(f"{quoted(misplaced)} needs a run on files. Use anonymize_files.")
    return Release(*pipeline.release_table(table, settled))


def anonymize_files(
    source: Any, destination: Any, *, policy: Any = None, **options: Any
) -> Metrics:
    """Do what `kanon anonymize` does: stream a file or folder into a verified release folder."""
    return run_files(source, destination, Policy.of(policy, **options))


def run_files(
    source: Any, destination: Any, policy: Policy, progress: Progress = silent
) -> Metrics:
    source, destination = Place.of(source), Place.of(destination)
    report = Place.of(policy.report) if policy.report else None
    watch = Watch(policy, destination.name)
    with engine_for(policy, progress) as engine:
        return pipeline.release_files(source, destination, watch, engine, report)


def engine_for(policy: Policy, progress: Progress = silent) -> AbstractContextManager[Engine]:
    if policy.engine == "spark":
        from kanon_pipeline.spark.engine import spark_engine

        return spark_engine(policy, progress)
    if policy.spark_master is not None:
        raise InputError("`spark_master` needs the Spark engine. Add --engine spark.")
    return nullcontext(LocalEngine(progress))


def _exact_dtype(kind: pa.DataType) -> Any:
    if pa.types.is_integer(kind):
        return pd.api.types.pandas_dtype(str(kind).replace("uint", "UInt").replace("int", "Int"))
    if pa.types.is_boolean(kind):
        return pd.BooleanDtype()
    nested = getattr(kind, "storage_type", kind).num_fields
    return pd.ArrowDtype(kind) if nested else None
