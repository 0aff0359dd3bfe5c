"""A release or a plain table, as fingerprints that can be compared from one to the next."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy.roles import CLASS_NOTES, VECTOR_ID
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import as_counted, is_text, plain, plain_type
from kanon_pipeline.rows.engine import Engine, by_row
from kanon_pipeline.rows.fingerprint import Hasher, Index, mix
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.values.declared.missing import is_marker, nulled
from kanon_pipeline.values.text import ids
from kanon_pipeline.verify.declared_classes import Classes

BLANK = np.iinfo(np.int8).max  # the level of a hidden cell


class Seen(NamedTuple):
    """One release. A cell is given by its fingerprint and its level."""

    kept: dict[str, Array]  # by column and row; 0 is no value
    vector: Array  # by row
    look: Array  # by class: all that it shows
    cells: Array  # by QI and class
    levels: Array  # by QI and class; a plain table has only 0 and BLANK
    frozen_since: Array  # by class; 0 for a live one
    is_yet_to_come: Array  # by QI: whether a later amendment adds it, and may show it in old rows


class Reader:
    def __init__(
        self, tables: list[Source], qi: list[str], kept: list[str], engine: Engine
    ) -> None:
        self.qi, self.kept, self.engine, self.hasher = qi, kept, engine, Hasher.fresh()
        self.texts: dict[int, str] = {}  # of the QIs' cells, by fingerprint
        kinds = {n: {plain_type(t.type_of(n)) for t in tables if n in t.names} for n in qi + kept}
        # Between CSV files, or CSV and Parquet, 7 may turn into 7.0.
        self.as_text = {
            n
            for n, its_types in kinds.items()
            if len(its_types) > 1 or any(map(is_text, its_types))
        }

    def read(self, release: Written | Source, added: Collection[str] = ()) -> Seen:
        data = release.data if isinstance(release, Written) else release
        classes = Classes.read(release, release.terms) if isinstance(release, Written) else None
        names = [name for name in self.qi if name in data.names] + [VECTOR_ID] * bool(classes)
        freezes = classes.notes if classes else set(CLASS_NOTES) <= set(data.names)
        names += list(CLASS_NOTES) * bool(freezes)
        qi_of = (
            {shown: n for n in classes.cells for shown in classes.terms.shown_as(n)}
            if classes
            else {}
        )
        groups = count_groups(data, names, self.engine, self.hasher)
        cells = np.zeros((len(self.qi), len(groups.keys)), np.uint64)
        levels = np.full(cells.shape, BLANK, np.int8)
        for j, name in enumerate(self.qi):
            if (values := groups.values.get(name)) is None:
                continue
            if classes is not None and name in qi_of:
                vector = np.asarray(groups.values[VECTOR_ID])
                blank = classes.blank[qi_of[name]][vector]
                level = classes.level[qi_of[name]][vector]
            else:
                is_blank = is_marker(values, ["*"]) if is_text(values.type) else values.is_null()
                blank, level = np.asarray(values.is_null()) | np.asarray(is_blank), 0
            cells[j] = self._qi_cells(values, name) * ~blank
            levels[j] = np.where(blank, BLANK, level)
        index, kept = Index(groups.keys), [name for name in self.kept if name in data.names]

        def step(batch: Batch) -> list[Array]:
            vector = index.find(batch.fingerprints(names, self.hasher))
            return [vector, *(self._kept_cells(batch.columns[name], name) for name in kept)]

        (vector, *columns), _ = by_row(data, names + kept, step, self.engine, "Linking")
        look = np.sum([mix(column, j) for j, column in enumerate(cells, 1)], axis=0)
        since = np.zeros(len(look))
        if freezes:  # a live row looks as it would without these columns
            weight, since = (_numbers(groups.values[name], name) for name in CLASS_NOTES)
            look += mix(mix(weight.view(np.uint64)) + since.view(np.uint64)) * (since > 0)
        later = np.array([name in added and name not in data.names for name in self.qi])
        return Seen(
            dict(zip(kept, columns, strict=True)), vector, look, cells, levels, since, later
        )

    def _qi_cells(self, values: pa.Array, name: str) -> Array:
        if values.type.num_fields or pa.types.is_large_binary(values.type):
            return self.hasher.cells(values, name)
        texts = ids.as_text(values)
        cells = self.hasher.cells(texts if name in self.as_text else values, name)
        self.texts |= dict(zip(cells.tolist(), texts.to_pylist(), strict=True))
        return cells

    def _kept_cells(self, array: pa.Array, name: str) -> Array:
        values = as_counted(plain(array))
        values = ids.loosely(values) if name in self.as_text else values
        return self.hasher.cells(values, name) * np.asarray(values.is_valid())


def _numbers(values: pa.Array, name: str) -> Array:
    try:
        return np.asarray(nulled(values, [""]).cast(pa.float64()).fill_null(0))
    except pa.ArrowException:
        raise InputError(
            f"Column {name!r} does not hold numbers. Audit the release folders."
        ) from None
