"""Whether a release is its source, row for row, with only the declared cells hidden.

Rows carry no id, so this means pairing each source row with a released one that has its kept cells
and a vector that it matches. A run hands in its own pairing, to be checked. Without one, a maximum
flow decides whether any exists.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.errors import counted, quoted
from kanon_pipeline.numeric import Array
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import distinct, lookup, mix, of_cells
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.sources.hierarchy import Hierarchy, hierarchies
from kanon_pipeline.verify.classes import STAR, Check, Classes, at_level
from kanon_pipeline.verify.demands import People

_BUCKET_ROWS = 2**19
_NOBODY: People = np.empty(0, np.int64), np.empty(0, np.uint64)


class Claim(NamedTuple):
    vector_of: Callable[[Batch], Array]
    hierarchies: dict[str, Hierarchy]


def check(
    written: Written,
    classes: Classes,
    source: Source,
    claim: Claim | None,
    checksum: int,
    engine: Engine,
) -> tuple[Check, People | None]:
    terms = classes.terms
    released = [*classes.cells, *terms.keep]
    columns = released + ([] if terms.entity is None else [terms.entity])
    if missing := [name for name in columns if name not in source.names]:
        return Check("source", False, f"it has no column {quoted(missing)}"), None
    if retyped := [
        name
        for name in released
        if name not in (*terms.bins, *terms.hierarchies)
        and plain_type(source.type_of(name)) != plain_type(written.data.type_of(name))
    ]:
        return Check("source", False, f"{quoted(retyped)} has another type there"), None
    if claim is None:
        fault, people = _search(written, classes, source, columns, engine)
    else:
        fault, people = _follow(classes, source, columns, claim, checksum, engine)
    detail = fault or "every row is there once, unchanged but for its declared cells"
    return Check("source", not fault, detail), people


def _options(array: pa.Array, name: str, hierarchy: Hierarchy | None) -> list[Array]:
    """What each source cell may be released as, short of a blank."""
    if hierarchy is None:
        return [of_cells(array, name)]
    at = hierarchy.find(array)
    return [at_level(of_cells(labels, name), i)[at] for i, labels in enumerate(hierarchy.levels)]


def _people(vector: Array, entity: pa.Array) -> People:
    known = np.asarray(entity.is_valid())
    return _united([(vector[known], of_cells(entity, "")[known])])


def _united(parts: list[People]) -> People:
    vector, person = map(np.concatenate, zip(_NOBODY, *parts, strict=True))
    once = distinct(mix(vector) + person)[1]
    return vector[once], person[once]


def _follow(
    classes: Classes,
    source: Source,
    columns: list[str],
    claim: Claim,
    checksum: int,
    engine: Engine,
) -> tuple[str, People]:
    marked, entity = {name: classes.marked(name) for name in classes.cells}, classes.terms.entity

    def step(batch: Batch) -> tuple[int, int, People]:
        vector, fits = claim.vector_of(batch), np.ones(batch.rows, bool)
        for name, cells in marked.items():
            shown = cells.take(vector)
            options = _options(batch.columns[name], name, claim.hierarchies.get(name))
            fits &= np.any([shown == option for option in [*options, STAR]], axis=0)
        people = _NOBODY if entity is None else _people(vector, batch.columns[entity])
        return int((~fits).sum()), classes.checksum(vector, batch), people

    def merge(parts: list[tuple[int, int, People]]) -> tuple[int, int, People]:
        return sum(p[0] for p in parts), sum(p[1] for p in parts), _united([p[2] for p in parts])

    scan = Scan("Comparing", source, columns, step)
    misfits, theirs, people = engine.fold(scan, merge, (0, 0, _NOBODY))
    if misfits:
        return f"{counted(misfits, 'row')} released under a vector that they do not match", people
    return "rows were changed, lost or added" if (theirs - checksum) % 2**64 else "", people


def _search(
    written: Written, classes: Classes, source: Source, columns: list[str], engine: Engine
) -> tuple[str, People]:
    """The people found for a class are all those who could be in it."""
    terms, qi = classes.terms, list(classes.cells)
    names = [name for name in columns if name not in terms.keep]
    groups = count_groups(source, names, engine)
    if groups.rows != classes.sizes.sum():
        return f"it has {groups.rows:,} rows, and the release {classes.sizes.sum():,}", _NOBODY
    coarser, keys = hierarchies(terms, groups), lookup(groups.keys)
    options = [_options(groups.values[name], name, coarser.get(name)) for name in qi]
    marked = [classes.marked(name) for name in qi]
    buckets = np.uint64(groups.rows // _BUCKET_ROWS + 1)

    def scatter(node: Array, batch: Batch) -> tuple[Array, pa.Table]:
        kept = batch.fingerprints(terms.keep)
        number, once = distinct(mix(node) + kept)
        table = pa.table({"kept": kept[once], "node": node[once], "rows": np.bincount(number)})
        return (kept[once] % buckets).astype(np.int64), table

    def ours(batch: Batch) -> tuple[Array, pa.Table]:
        return scatter(-1 - np.asarray(batch.columns[VECTOR_ID]), batch)

    def theirs(batch: Batch) -> tuple[Array, pa.Table]:
        return scatter(keys.get_indexer(batch.fingerprints(names)), batch)

    def gather(bucket: int, table: pa.Table) -> tuple[int, People]:
        kept, node, rows = map(np.asarray, table.columns)
        number, once = distinct(mix(node) + kept)
        kept, node, rows = kept[once], node[once], np.bincount(number, rows)
        left, right = _matches(kept, node, options, marked)
        people = _NOBODY
        if terms.entity is not None:
            people = _people(-1 - node[right], groups.values[terms.entity].take(node[left]))
        return _paired(node >= 0, rows, left, right), people

    scans = [
        Scan("Comparing", source, columns, theirs),
        Scan("Comparing", written.data, [VECTOR_ID, *terms.keep], ours),
    ]
    results = engine.shuffle(scans, gather)
    people = _united([people for _, people in results])
    if unpaired := groups.rows - sum(paired for paired, _ in results):
        return f"{counted(unpaired, 'released row')} cannot have come from it", people
    cells = [of_cells(groups.values[name], name) for name in qi]
    shape = len(np.unique(np.sum(cells, axis=0))), max(len(np.unique(c)) for c in cells)
    agree = shape == (written.metrics.groups, written.metrics.sigma)
    return "" if agree else "the metrics' `groups` or `sigma` are not its own", people


def _matches(
    kept: Array, node: Array, options: list[list[Array]], marked: list[Array]
) -> tuple[Array, Array]:
    """Pairs of a source node (a group) and a released one (-1 - a vector) that could be one row.

    Each source node walks down a trie of the released ones, hashed by prefix: first the kept
    cells, then in each column its own value, a coarser one or a star.
    """
    left, right = np.flatnonzero(node >= 0), np.flatnonzero(node < 0)
    walked, prefix = kept[left], kept[right]
    for choices, cells in zip(options, marked, strict=True):
        prefix = mix(prefix + cells[-1 - node[right]])
        steps = [choice[node[left]] for choice in choices] + [STAR]
        walked = np.concatenate([mix(walked + step) for step in steps])
        alive = lookup(np.unique(prefix)).get_indexer(walked) >= 0
        left, walked = np.tile(left, len(steps))[alive], walked[alive]
    return left, right[lookup(prefix).get_indexer(walked)]


def _paired(is_source: Array, rows: Array, left: Array, right: Array) -> int:
    """The most rows that can be paired along these edges."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    nodes = np.arange(len(rows))
    start, end = len(rows), len(rows) + 1
    tails = np.r_[np.where(is_source, start, nodes), left]
    heads = np.r_[np.where(is_source, nodes, end), right]
    capacity = np.minimum(np.r_[rows, rows[left]], 2**31 - 1).astype(np.int32)
    graph = csr_array((capacity, (tails.astype(np.int32), heads.astype(np.int32))), (end + 1,) * 2)
    return int(maximum_flow(graph, start, end).flow_value)
