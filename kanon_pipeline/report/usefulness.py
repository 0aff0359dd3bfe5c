"""What an analyst should know of a release: the values it lost, and what its classes give away."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, run_starts, stable_order
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher, Index
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.verify.declared_classes import Classes

_Extremes = tuple[Array, Array, Array]  # classes, and by kept column their extreme fingerprints
_LISTED = 200  # values of one column that are named


@dataclass(frozen=True)
class Band:
    """Some values of a column, with their rows and those that still show them exactly."""

    label: str
    values: int
    vanished: int
    rows: int
    shown: int


@dataclass(frozen=True)
class Loss:
    """By value of one QI."""

    values: pa.Array
    rows: Array
    shown: Array

    @classmethod
    def of(cls, name: str, groups: Groups, classes: Classes, as_text: bool) -> "Loss":
        code, values = ranked(groups.values[name], name)
        keys = classes.hasher.cells(values.cast(pa.large_string()) if as_text else values, name)
        keys, value = np.unique(keys, return_inverse=True)  # two NaNs are one text
        at = Index(keys).find(classes.cells[name])
        exact = ~classes.blank[name] & (classes.level[name] == 0) & (at >= 0)
        shown = np.bincount(at[exact], classes.sizes[exact], len(keys))
        first = np.unique(value, return_index=True)[1]
        return cls(values.take(first), np.bincount(value[code], groups.sizes, len(keys)), shown)

    @property
    def moved(self) -> float | None:
        """The total variation distance between the source's values and those still shown."""
        if not self.shown.any():
            return None
        return round(
            float(np.abs(self.rows / self.rows.sum() - self.shown / self.shown.sum()).sum() / 2), 9
        )

    @property
    def shown_by_rarity(self) -> Array:
        """For the values of under 1% of rows, and for the others: the rows shown, and all."""
        is_rare = self.rows < 0.01 * self.rows.sum()
        return np.array([[self.shown[s].sum(), self.rows[s].sum()] for s in (is_rare, ~is_rare)])

    def by_rarity(self, k: int) -> list[Band]:
        share = self.rows / max(1, self.rows.sum())
        band = np.where(self.rows < k, 3, 2 - np.digitize(share, [0.01, 0.1]))
        labels = ["10% of rows or more", "1% to 10%", "under 1%", f"under {k} rows"]
        return [self._band(label, band == i) for i, label in enumerate(labels) if (band == i).any()]

    def by_value(self) -> list[Band]:
        """What each value has lost. These figures name the values, so they are private."""
        commonest = np.argsort(-self.rows, kind="stable")
        texts = [
            "(null)" if v is None else str(v)
            for v in self.values.take(commonest[:_LISTED]).to_pylist()
        ]
        named = [self._band(text, commonest[i : i + 1]) for i, text in enumerate(texts)]
        rest = commonest[_LISTED:]
        return named + [self._band(f"({len(rest):,} rarer values)", rest)] * bool(len(rest))

    def _band(self, label: str, chosen: Array) -> Band:
        rows, shown = self.rows[chosen], self.shown[chosen]
        return Band(label, len(rows), int((shown == 0).sum()), int(rows.sum()), int(shown.sum()))


def rows_with_one_value(
    data: Source, kept: list[str], sizes: Array, engine: Engine
) -> dict[str, int]:
    """By kept column: the rows whose class has a single value there, which it reveals."""
    hasher, most = Hasher.fresh(), np.iinfo(np.uint64).max

    def merge(pieces: list[_Extremes]) -> _Extremes:
        vector, least, greatest = map(np.concatenate, zip(*pieces, strict=True))
        starts = run_starts(vector[order := stable_order(vector)])
        least, greatest = least[order], greatest[order]
        return (
            vector[order][starts],
            np.minimum.reduceat(least, starts),
            np.maximum.reduceat(greatest, starts),
        )

    def step(batch: Batch) -> _Extremes:
        cells = [as_counted(plain(batch.columns[name])) for name in kept]
        words = np.column_stack([hasher.cells(column, "") for column in cells])
        is_null = np.column_stack([np.asarray(column.is_null()) for column in cells])
        vector = np.asarray(batch.columns[VECTOR_ID].fill_null(0)).clip(0, len(sizes) - 1)
        return merge([(vector, np.where(is_null, most, words), words * ~is_null)])

    if not kept or not len(sizes):
        return {}
    nothing = np.empty((0, len(kept)), np.uint64)
    scan = Scan("Reporting", data, [VECTOR_ID, *kept], step)
    vector, least, greatest = engine.fold(scan, merge, (np.empty(0, np.int64), nothing, nothing))
    return dict(zip(kept, (sizes[vector] @ (least == greatest)).tolist(), strict=True))
