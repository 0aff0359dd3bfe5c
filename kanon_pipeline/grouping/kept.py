"""A pass over the kept columns, to learn what the groups cannot tell."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import Path, payload, plain
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import FIXED, distinct
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.rows.source import Batch, Source

_SKETCH = 4_096  # lowest fingerprints kept: a count of distinct values is then good to about 2%


@dataclass(frozen=True)
class Kept:
    bytes: int
    categories: dict[Path, pa.Array]  # the values in use, in the order that they are released
    filled: dict[str, int]  # by column: the cells that are not null
    distinct: dict[str, float]  # by column: an estimate


@dataclass(frozen=True)
class _Notes:
    """What some batches held."""

    bytes: int
    categories: list[tuple[Path, pa.Array, Array]]  # values in use, and their declared ranks
    filled: dict[str, int]
    lowest: dict[str, Array]


def inspect_kept(source: Source, terms: Terms, engine: Engine) -> Kept:
    keep = terms.keep
    exact = [name for name in terms.qi or [] if not terms.kind(name).has_labels]
    shared = _shared_dictionaries(source, keep + exact)
    columns = keep + [name for name in exact if any(path[0] == name for path in shared)]

    def step(batch: Batch) -> _Notes:
        categories = []

        def note(path: Path, array: pa.DictionaryArray) -> None:
            if path in shared:
                used = np.asarray(array.indices.drop_null().unique()).astype(np.int64)
                values = plain(array.dictionary).take(used)
                categories.append((path, values, used * array.type.ordered))

        cells = {name: plain(batch.columns[name], note, (name,)) for name in columns}
        filled = {name: batch.rows - cells[name].null_count for name in keep}
        lowest = {name: _lowest(FIXED.cells(batch.columns[name], name)) for name in keep}
        return _Notes(sum(payload(cells[name]) for name in keep), categories, filled, lowest)

    def merge(pieces: list[_Notes]) -> _Notes:
        return _Notes(
            sum(piece.bytes for piece in pieces),
            _united([entry for piece in pieces for entry in piece.categories]),
            {name: sum(piece.filled[name] for piece in pieces) for name in keep},
            {
                name: _lowest(np.concatenate([piece.lowest[name] for piece in pieces]))
                for name in keep
            },
        )

    notes = _Notes(0, [], dict.fromkeys(keep, 0), dict.fromkeys(keep, np.empty(0, np.uint64)))
    if columns:
        notes = engine.fold(Scan("Inspecting", source, columns, step), merge, notes)
    categories = {path: values for path, values, _ in _united(notes.categories)}
    estimates = {name: _estimate(lowest) for name, lowest in notes.lowest.items()}
    return Kept(notes.bytes, categories, notes.filled, estimates)


def with_more_rows(
    kept: Kept, source: Source, terms: Terms, batches: Iterable[Mapping[str, pa.Array]]
) -> Kept:
    """With room for some plain cells from elsewhere. Their new categories come last."""
    exact = [name for name in terms.qi or [] if not terms.kind(name).has_labels]
    shared = _shared_dictionaries(source, terms.keep + exact)
    size, categories = kept.bytes, dict(kept.categories)
    for columns in batches:
        size += sum(payload(columns[name]) for name in terms.keep if name in columns)
        for path in (path for path in shared if path[0] in columns):
            values = columns[str(path[0])]
            for child in path[1:]:
                values = (
                    values.flatten()[child] if pa.types.is_struct(values.type) else values.flatten()
                )
            values = values.drop_null().unique().sort()
            categories[path] = pa.concat_arrays([categories.get(path, values[:0]), values]).unique()
    return replace(kept, bytes=size, categories=categories)


def _lowest(keys: Array) -> Array:
    """The k-minimum-values sketch of Bar-Yossef et al. (2002)."""
    if len(keys) > 8 * _SKETCH:  # where most keys differ, the lowest few hold the answer
        few = sorted_set(np.partition(keys, 2 * _SKETCH)[: 2 * _SKETCH])
        if len(few) >= _SKETCH:
            return few[:_SKETCH]
    return np.sort(keys[distinct(keys)[1]])[:_SKETCH]


def _estimate(lowest: Array) -> float:
    return len(lowest) if len(lowest) < _SKETCH else (_SKETCH - 1) * 2**64 / int(lowest[-1])


def _shared_dictionaries(source: Source, names: list[str]) -> set[Path]:
    """The dictionaries that all files of a release must share: ordered ones, and narrow ones."""
    shared = set()

    def note(path: Path, array: pa.DictionaryArray) -> None:
        if array.type.ordered or array.type.index_type.bit_width < 32:
            shared.add(path)

    for name in names:
        plain(pa.nulls(0, source.type_of(name)), note, (name,))
    return shared


def _united(entries: list[tuple[Path, pa.Array, Array]]) -> list[tuple[Path, pa.Array, Array]]:
    """One entry for each path, sorted by the highest rank that a value was declared at."""
    united = []
    for path in dict.fromkeys(path for path, _, _ in entries):
        ours = [entry for entry in entries if entry[0] == path]
        code, values = ranked(pa.concat_arrays([values for _, values, _ in ours]), str(path[0]))
        rank = np.zeros(len(values), np.int64)
        np.maximum.at(rank, code, np.concatenate([ranks for _, _, ranks in ours]))
        order = np.argsort(rank, kind="stable")
        order = order[np.asarray(pc.is_valid(values))[order]]
        united.append((path, values.take(order), rank[order]))
    return united
