"""A table as the search for hazards sees it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan, chained
from kanon_pipeline.rows.excerpts import FirstRows
from kanon_pipeline.rows.fingerprint import mix
from kanon_pipeline.rows.source import Batch, Columns, Source

_SAMPLE_ROWS, _SAMPLE_CELLS = 2**16, 2**21
_BUCKET_ROWS = 2**21

RowsAbove = Callable[[Batch], pa.Array]  # for each row of a batch, its row in another table


@dataclass(eq=False)
class Inspected:
    raw: Source  # with `missing` applied, and nothing else
    declared: Source  # as it will be released
    policy: Policy
    terms: Terms
    engine: Engine
    knows_all_rows: bool
    # Of a linked table: its name, its keys, and each table that those lead to at any depth.
    name: str = ""
    keys: Sequence[str] = ()
    above: list[tuple["Inspected", RowsAbove]] = field(default_factory=list)

    @property
    def kept(self) -> list[str]:
        return [name for name in self.terms.keep if name not in self.keys]

    @property
    def released(self) -> list[str]:
        return [*(self.terms.qi or []), *self.kept]

    @cached_property
    def samples(self) -> dict[str, Sample]:
        """The first raw rows of each flat column, to tell what kind of column it is."""
        released = self._first_rows(self.released)
        with suppress(InputError):  # a dropped column never fails a run
            return released | self._first_rows([n for n in self.terms.drop if n not in self.keys])
        return released

    def _first_rows(self, wanted: list[str]) -> dict[str, Sample]:
        source, names = self.raw, []
        for name in wanted:
            with suppress(InputError):
                names += [name] * (not plain_type(source.type_of(name)).num_fields)
        if not names:
            return {}

        def step(batch: Batch) -> list[tuple[int, Columns]]:
            return [(batch.position, {name: plain(batch.columns[name]) for name in names})]

        first = FirstRows(source, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(source.names) + 100))
        pieces: list[tuple[int, Columns]] = self.engine.fold(
            Scan("Inspecting", first, names, step), chained, []
        )
        batches = [columns for _, columns in sorted(pieces, key=lambda piece: piece[0])]
        return {
            name: Sample(name, pa.concat_arrays([b[name] for b in batches]), source.codebook(name))
            for name in names
            if batches
        }


def second_partners(scan: Scan, engine: Engine) -> int:
    """Its step gives pairs of numbers. Count the different pairs, less the different firsts."""
    buckets, pairs_of = np.uint64((scan.source.rows or 0) // _BUCKET_ROWS + 1), scan.step

    def scatter(batch: Batch) -> tuple[Array, pa.Table]:
        first, second = pairs_of(batch)
        table = pa.table([first, mix(first) + mix(second, 1)], ["", ""])
        return (first % buckets).astype(np.int64), table

    def gather(bucket: int, table: pa.Table) -> int:
        firsts, pairs = (np.count_nonzero(np.diff(np.sort(column))) for column in table.columns)
        return int(pairs - firsts)

    return sum(engine.shuffle([scan._replace(step=scatter)], gather))
