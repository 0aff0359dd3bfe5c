"""The three ways in which work is spread: map, fold and shuffle. Here, over local threads."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array, run_starts, stable_order
from kanon_pipeline.core.threads import each
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.arrays import plain_type
from kanon_pipeline.rows.source import CHUNK_BITS, Batch, Source

T = TypeVar("T")
Tick = Callable[[int], Any]
Progress = Callable[[str, int | None], AbstractContextManager[Tick]]  # a label, and rows in all
_FAN_IN = 8
FEW_ROWS = 5_000  # that are done before a thread would have started
_GRACE_SECONDS = 1.5  # for a thread that is writing a file, which must then be removed


class Scan(NamedTuple):
    """One pass over some columns of a table."""

    label: str
    source: Source
    columns: Sequence[str]
    step: Callable[[Batch], Any]


class Engine(Protocol):
    threads: int

    @property
    def progress(self) -> Progress: ...

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]: ...

    def fold(self, scan: Scan, merge: Callable[[list[T]], T], empty: T) -> T:
        """Merge what the scan's step gives for each batch, in no set order."""

    def shuffle(self, scans: Sequence[Scan], gather: Callable[[int, pa.Table], T]) -> list[T]:
        """Each step gives a bucket for each row of a table. Gather each bucket's rows."""


def silent(label: str, total: int | None) -> AbstractContextManager[Tick]:
    return nullcontext(lambda rows: None)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


@dataclass
class LocalEngine:
    progress: Progress = silent
    threads: int = field(default_factory=_cores)
    spill_after: float = 2**26  # bytes that a shuffle may hold in memory

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return (
            list(each(function, items, self.threads))
            if len(items) > 1
            else list(map(function, items))
        )

    def fold(self, scan: Scan, merge: Callable[[list[T]], T], empty: T) -> T:
        return merge_all(self._scan(scan, scan.step), merge, empty)

    def shuffle(self, scans: Sequence[Scan], gather: Callable[[int, pa.Table], T]) -> list[T]:
        # The file holds source values. It has no name, so it goes with the process at the latest.
        with tempfile.SpooledTemporaryFile(int(min(self.spill_after, 2**62))) as spill:
            spans, rows = defaultdict(list), 0
            for scan in scans:
                rows += scan.source.rows or 0
                for pieces in self._scan(scan, lambda batch, step=scan.step: split(*step(batch))):
                    for bucket, piece in pieces:
                        spans[bucket].append((spill.tell(), spill.write(piece)))

            def load(bucket: int) -> tuple[int, list[bytes]]:
                pieces = []
                for start, size in spans[bucket]:
                    spill.seek(start)
                    pieces.append(spill.read(size))
                return bucket, pieces

            results = []
            with self.progress("Sorting", rows or None) as tick:
                buckets = map(load, sorted(spans))
                for result in self._spread_for(rows or None)(
                    lambda one: gather(one[0], joined(one[1])), buckets
                ):
                    results.append(result)
                    tick(rows // len(spans))
            return results

    def _scan(self, scan: Scan, step: Callable[..., T]) -> Iterator[T]:
        batches = scan.source.all_batches(scan.columns)
        with self.progress(scan.label, scan.source.rows) as tick:
            spread = self._spread_for(scan.source.rows)
            for rows, result in spread(lambda batch: (batch.rows, step(batch)), batches):
                tick(rows)
                yield result

    def _spread_for(self, rows: int | None) -> Callable[..., Iterator[Any]]:
        return map if rows is not None and rows <= FEW_ROWS else self.each

    def each(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        return each(function, items, self.threads, _GRACE_SECONDS)


def local_engine(policy: Policy, progress: Progress) -> AbstractContextManager[Engine]:
    if policy.spark_master is not None:
        raise InputError("`spark_master` needs the Spark engine. Add --engine spark.")
    return nullcontext(LocalEngine(progress))


def by_row(
    source: Source,
    names: Sequence[str],
    step: Callable[[Batch], Sequence[Array]],
    engine: Engine | None = None,
    label: str = "Identifying",
) -> tuple[list[Array], Array]:
    """The arrays that `step` gives for each batch, joined in order; and where each chunk starts."""

    def placed(batch: Batch) -> list[tuple[int, int, Sequence[Array]]]:
        return [(batch.position, batch.rows, step(batch))]

    names = list(dict.fromkeys(names))
    nothing = placed(Batch({n: pa.nulls(0, plain_type(source.type_of(n))) for n in names}, 0, 0))
    pieces = (engine or LocalEngine()).fold(
        Scan(label, source, names, placed), chained, nothing[:0]
    )
    positions, rows, arrays = zip(*nothing, *sorted(pieces, key=itemgetter(0)), strict=True)
    sizes = np.bincount(np.array(positions) >> CHUNK_BITS, rows, source.chunks).astype(np.int64)
    joined = [np.concatenate(its, axis=-1) for its in zip(*arrays, strict=True)]
    return joined, np.cumsum(sizes) - sizes


def chained(lists: list[list[T]]) -> list[T]:
    """The merge for a fold whose steps each give a list."""
    return [item for items in lists for item in items]


def merge_all(parts: Iterable[T], merge: Callable[[list[T]], T], empty: T) -> T:
    """Merge the parts as a tree, so that the work grows as n log n and few are held at once.

    Parts wait on level 0. Whenever a level has `_FAN_IN` of them, they become one on the next.
    """
    levels: dict[int, list[T]] = defaultdict(list)
    for part in parts:
        level = 0
        levels[level].append(part)
        while len(levels[level]) == _FAN_IN:
            levels[level + 1].append(merge(levels.pop(level)))
            level += 1
    left = [part for level in levels.values() for part in level]
    return merge(left) if len(left) > 1 else left[0] if left else empty


def split(bucket: Array, table: pa.Table) -> list[tuple[int, bytes]]:
    """Each bucket's rows, serialised."""
    order = stable_order(bucket)
    bucket, table = bucket[order], table.take(order)
    spans = pairwise([*run_starts(bucket), len(bucket)])
    return [(int(bucket[start]), serialised(table[start:end])) for start, end in spans]


def serialised(table: pa.Table, compression: str | None = None) -> bytes:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression=compression, use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def joined(pieces: Iterable[bytes]) -> pa.Table:
    return pa.concat_tables(pa.ipc.open_stream(piece).read_all() for piece in pieces)
