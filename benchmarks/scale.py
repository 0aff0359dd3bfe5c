"""`python -m benchmarks.scale [rows] [recode] [csv] [groups] [blocks] [spark]`"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.csv import write_csv

from benchmarks.common import (
    apart,
    header,
    peak_mib,
    reference,
    release_of,
    row,
    table_path,
    timed,
    warm_up,
)
from kanon_pipeline import anonymize_files


def generate(path: Path, rows: int, shuffled: float = 0.0) -> None:
    """Rows drawn from `adult`, with an id and one age in a hundred changed.

    For more groups, each cell is also drawn anew with the chance `shuffled`.
    """
    adult = pq.read_table(table_path("adult")).drop_columns("row_id").combine_chunks()
    random = np.random.default_rng(0)
    schema = adult.schema.insert(0, pa.field("row_id", pa.int64()))
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, rows, 10**6):
            count = min(10**6, rows - start)
            drawn, columns = random.integers(len(adult), size=count), {}
            for name in adult.column_names:
                values = adult[name].chunk(0).dictionary_encode()
                code = np.asarray(values.indices)[drawn]
                changed = random.random(count) < max(shuffled, 0.01 * (name == "age"))
                code[changed] = random.integers(len(values.dictionary), size=changed.sum())
                columns[name] = values.dictionary.take(code)
            writer.write_table(pa.table({"row_id": np.arange(start, start + count), **columns}))


def copy(source: Path, target: Path) -> float:
    def batch_by_batch() -> None:
        reader = pq.ParquetFile(source)
        with pq.ParquetWriter(target, reader.schema_arrow) as writer:
            for batch in reader.iter_batches():
                writer.write_batch(batch)

    return timed(batch_by_batch, 0)[1]


def release(
    source: Path, target: Path, effort: str, engine: dict[str, Any]
) -> tuple[Any, float, int]:
    warm_up()
    options = {"k": 5, "keep": ["row_id"], "effort": effort, "accept": "replace", **engine}
    metrics, seconds = timed(lambda: anonymize_files(source, target, **options), 0)
    return metrics, seconds, peak_mib()


def measure(*cases: tuple[int, float, str], **engine: str) -> None:
    header("rows", "groups", "effort", "gap", "seconds", "× copy", "MiB", "seconds by stage")
    for count, shuffled, effort in cases:
        with tempfile.TemporaryDirectory() as folder:
            apart(generate, source := Path(folder, "in.parquet"), count, shuffled)
            copying = apart(copy, source, Path(folder, "copy.parquet"))
            metrics, seconds, mib = apart(release, source, Path(folder, "out"), effort, engine)
        stages = ", ".join(f"{stage} {spent:.0f}" for stage, spent in metrics.seconds.items())
        times = (f"{seconds:.1f}", f"{seconds / copying:.1f}")
        row(count, metrics.groups, effort, f"{metrics.gap:.2%}", *times, mib, stages)


def rows() -> None:
    measure((5_000_000, 0, "fast"), (50_000_000, 0, "fast"))


def with_more_columns(path: Path, rows: int) -> None:
    generate(path, rows)
    table, random = pq.read_table(path), np.random.default_rng(1)
    table = table.append_column("seen", [random.integers(10**9, size=rows).astype("datetime64[s]")])
    codes = pa.array([f"{code:05}" for code in range(1_000, 41_000)])
    pq.write_table(table.append_column("zip", codes.take(random.integers(40_000, size=rows))), path)


def recode() -> None:
    words = {"age": {"top": 80}, "zip": {"prefix": 3}, "seen": {"period": "year"}}
    header("five million rows", "seconds", "× plain", "MiB")
    with tempfile.TemporaryDirectory() as folder:
        apart(with_more_columns, source := Path(folder, "in.parquet"), 5_000_000)
        plain = 0.0
        for name, recoded in (("plain", {}), ("recoded", words | {"row_id": {"pseudonym": True}})):
            options = {"keep": ["row_id", "zip", "seen"], "recode": recoded}
            _, seconds, mib = apart(release, source, Path(folder, name), "fast", options)
            plain = plain or seconds
            row(name, f"{seconds:.1f}", f"{seconds / plain:.2f}", mib)


def as_csv(source: Path, target: Path) -> None:
    write_csv(pq.read_table(source), target)


def csv() -> None:
    header("five million rows", "seconds", "× Parquet", "MiB")
    with tempfile.TemporaryDirectory() as name:
        folder, plain = Path(name), 0.0
        apart(generate, folder / "in.parquet", 5_000_000)
        apart(as_csv, folder / "in.parquet", folder / "in.csv")
        cases = [
            ("in.parquet", None),
            ("in.csv", None),
            ("in.parquet", "e.csv"),
            ("in.csv", "e.csv"),
        ]
        for source, export in cases:
            options = {"export": export and folder / export}
            _, seconds, mib = apart(release, folder / source, folder / "out", "fast", options)
            plain = plain or seconds
            row(
                source + ", exported" * bool(export),
                f"{seconds:.1f}",
                f"{seconds / plain:.2f}",
                mib,
            )


def groups() -> None:
    measure((20_000, 0.1, "default"), (360_000, 0.1, "default"), (10_500_000, 0.3, "fast"))


def spark() -> None:
    """The memory shown is the Python driver's alone."""
    measure((50_000_000, 0, "fast"), engine="spark", spark_master="local-cluster[2,1,2048]")


def cells_in_blocks(name: str, effort: str, count: int) -> float:
    return release_of(name, reference()[name]["qi"], 5, effort=effort, blocks=count).metrics.cost


def blocks() -> None:
    header("table", "effort", "cells, whole", "cells, 8 blocks", "more")
    for name in ("diabetes", "flights"):
        for effort in ("fast", "default"):
            # Apart, because later cases would inherit this process's peak memory.
            whole, split = (apart(cells_in_blocks, name, effort, count) for count in (1, 8))
            row(name, effort, whole, split, f"{split / whole - 1:.2%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rows, recode, csv, groups, blocks, spark)}
    for name in sys.argv[1:] or parts:
        parts[name]()
