"""Export through a plug-in's `write`, and check the file through its `read`."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from kanon_pipeline.core.failures import plugin_failure, restated
from kanon_pipeline.exports.rows import AllRows, Exporter, with_blank_texts
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.fingerprint import Hasher


def exporter_of(plugin: Any, suffix: str) -> Exporter:
    failure = plugin_failure(f"format for {suffix}")

    def batches(all_rows: AllRows) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
        tables = map(with_blank_texts, all_rows())
        first = next(tables)
        return first.schema, (b for table in chain([first], tables) for b in table.to_batches())

    def write(path: Path, all_rows: AllRows) -> None:
        with restated(failure):
            plugin.write(pa.RecordBatchReader.from_batches(*batches(all_rows)), path)

    def holds(path: Path, all_rows: AllRows) -> bool:
        with restated(failure):
            return reads_back(plugin.read(path), *batches(all_rows))

    return Exporter(write, holds, only_flat=False)


def reads_back(
    found: Iterable[pa.RecordBatch], schema: pa.Schema, written: Iterable[pa.RecordBatch]
) -> bool:
    """The same cells in the same order. A format need not keep their types."""
    checksum = Hasher.fresh().checksum

    def columns(batch: pa.RecordBatch) -> list[pa.Array]:
        if batch.schema.names != schema.names:
            raise pa.ArrowInvalid
        return [plain(batch[field.name]).cast(plain_type(field.type)) for field in schema]

    try:
        return checksum(map(columns, filter(len, found))) == checksum(map(columns, written))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return False
