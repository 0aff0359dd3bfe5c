"""Whether a release is its source, row for row, with only the declared cells hidden.

Rows carry no id, so this means pairing each source row with a released one that has its kept cells
and a vector that it matches. A run hands in its own pairing, to be checked. Without one, a maximum
flow decides whether any exists.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import as_counted, plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher, distinct, lookup, mix
from kanon_pipeline.rows.groups import Groups, count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.values.hierarchy import Hierarchy, hierarchies
from kanon_pipeline.verify.checks import Check
from kanon_pipeline.verify.classes import STAR, Classes, at_level
from kanon_pipeline.verify.people import (
    Need,
    Pairing,
    People,
    best_pairing,
    can_keep_whole,
    people_of,
    persons,
)

_BUCKET_ROWS = 2**19
_SPLIT = "a person's rows with the same QIs do not show the same, so one can fill in another"
_NOBODY = People(np.empty(0, np.int64), np.empty(0, np.uint64))


class Claim(NamedTuple):
    """What a run says that it did with each source row."""

    vector_of: Callable[[Batch], Array]
    hierarchies: dict[str, Hierarchy]


class Paired(NamedTuple):
    fault: str  # empty if the release is its source
    groups: Groups | None = None  # the source's, by its QIs and the further columns asked for
    pairing: Pairing | None = None  # only where further columns were asked for


def check(
    written: Written,
    classes: Classes,
    source: Source,
    claim: Claim | None,
    checksum: int,
    entity: str | None,
    needs: list[Need],
    engine: Engine,
) -> tuple[Check, People | None]:
    """Also finds the people in each class, if `entity` names them."""
    people, extra = None, [] if entity is None else [entity]
    is_tied = entity is not None and classes.terms.entity_is_kept and not written.metrics.series
    if fault := differing_columns(written, classes, source, extra):
        return Check("source", False, fault), None
    if claim is not None:
        fault, people = _follow(classes, source, entity, claim, checksum, engine)
        if is_tied and not fault and _splits_a_person(classes, source, claim, engine):
            fault = _SPLIT
    else:
        fault, groups, pairing = pair(written, classes, source, extra, engine)
        if entity is not None and groups is not None and pairing is not None:
            person = persons(groups.values[entity], entity)[pairing.group]
            best = best_pairing(pairing, person, needs)
            people = None if best is None else people_of(best, person)
            if is_tied and not can_keep_whole(pairing, person):
                fault = _SPLIT
    detail = fault or "every row is there once, unchanged but for its declared cells"
    return Check("source", not fault, detail), people


def differing_columns(written: Written, classes: Classes, source: Source, extra: list[str]) -> str:
    terms = classes.terms
    released = [*classes.cells, *terms.keep]
    if missing := [name for name in released + extra if name not in source.names]:
        return f"it has no column {quoted(missing)}"
    retyped = [
        name
        for name in released
        if name not in (*terms.bins, *terms.hierarchies)
        and plain_type(source.type_of(name)) != plain_type(written.data.type_of(name))
    ]
    return f"{quoted(retyped)} has another type there" if retyped else ""


def _options(
    array: pa.Array, name: str, hierarchy: Hierarchy | None, hasher: Hasher
) -> list[Array]:
    """What each source cell may be released as, short of a blank."""
    if hierarchy is None:
        return [hasher.cells(array, name)]
    at = hierarchy.find(array)
    return [
        at_level(hasher.cells(labels, name), i)[at] for i, labels in enumerate(hierarchy.levels)
    ]


def _united(parts: list[People]) -> People:
    vector, person = map(np.concatenate, zip(_NOBODY, *parts, strict=True))
    once = distinct(mix(vector) + person)[1]
    return People(vector[once], person[once])


def _follow(
    classes: Classes,
    source: Source,
    entity: str | None,
    claim: Claim,
    checksum: int,
    engine: Engine,
) -> tuple[str, People]:
    marked, hasher = {name: classes.marked(name) for name in classes.cells}, classes.hasher

    def step(batch: Batch) -> tuple[int, int, People]:
        vector, fits, people = claim.vector_of(batch), np.ones(batch.rows, bool), _NOBODY
        for name, cells in marked.items():
            shown = cells.take(vector)
            options = _options(batch.columns[name], name, claim.hierarchies.get(name), hasher)
            fits &= np.any([shown == option for option in [*options, STAR]], axis=0)
        if entity is not None:
            who = as_counted(plain(batch.columns[entity]))
            known = np.asarray(who.is_valid())
            people = _united([People(vector[known], hasher.cells(who, entity)[known])])
        return int((~fits).sum()), classes.checksum(vector, batch), people

    def merge(parts: list[tuple[int, int, People]]) -> tuple[int, int, People]:
        return sum(p[0] for p in parts), sum(p[1] for p in parts), _united([p[2] for p in parts])

    columns = [*classes.cells, *classes.terms.keep, *([] if entity is None else [entity])]
    scan = Scan("Comparing", source, list(dict.fromkeys(columns)), step)
    misfits, theirs, people = engine.fold(scan, merge, (0, 0, _NOBODY))
    if misfits:
        return f"{counted(misfits, 'row')} released under a vector that they do not match", people
    return "rows were changed, lost or added" if (theirs - checksum) % 2**64 else "", people


def _splits_a_person(classes: Classes, source: Source, claim: Claim, engine: Engine) -> bool:
    """Whether two rows with the same person and the same QIs went to different classes."""
    entity = classes.terms.entity or ""
    names = [*classes.cells, entity]

    def step(batch: Batch) -> People:
        known = np.asarray(as_counted(plain(batch.columns[entity])).is_valid())
        rows = batch.fingerprints(names, classes.hasher)
        return _united([People(claim.vector_of(batch)[known], rows[known])])

    columns = list(dict.fromkeys(names + classes.terms.keep))  # the claim may read kept ones
    rows = engine.fold(Scan("Comparing", source, columns, step), _united, _NOBODY).person
    return len(np.unique(rows)) < len(rows)


def pair(
    written: Written, classes: Classes, source: Source, extra: list[str], engine: Engine
) -> Paired:
    """Pair the release's rows with the source's, which are told apart by `extra` columns too."""
    terms, qi, hasher = classes.terms, list(classes.cells), classes.hasher
    names, released = list(dict.fromkeys(qi + extra)), int(classes.sizes.sum())
    groups = count_groups(source, names, engine, hasher)
    if groups.rows != released + (withheld := written.metrics.withheld_rows):
        rest = f", with {withheld:,} withheld" * bool(withheld)
        return Paired(f"it has {groups.rows:,} rows, and the release {released:,}{rest}")
    coarser = hierarchies(terms, groups, literal=written.metrics.format_version == 1)
    options = [_options(groups.values[name], name, coarser.get(name), hasher) for name in qi]
    marked, keys = [classes.marked(name) for name in qi], lookup(groups.keys)
    buckets = np.uint64(groups.rows // _BUCKET_ROWS + 1)

    def scatter(node: Array, batch: Batch) -> tuple[Array, pa.Table]:
        kept = batch.fingerprints(terms.keep, hasher)
        number, once = distinct(mix(node) + kept)
        table = pa.table({"kept": kept[once], "node": node[once], "rows": np.bincount(number)})
        return (kept[once] % buckets).astype(np.int64), table

    def ours(batch: Batch) -> tuple[Array, pa.Table]:
        return scatter(-1 - np.asarray(batch.columns[VECTOR_ID]), batch)

    def theirs(batch: Batch) -> tuple[Array, pa.Table]:
        return scatter(keys.get_indexer(batch.fingerprints(names, hasher)), batch)

    def gather(bucket: int, table: pa.Table) -> tuple[int, Pairing | None]:
        kept, node, rows = map(np.asarray, table.columns)
        number, once = distinct(mix(node) + kept)
        kept, node, rows = kept[once], node[once], np.bincount(number, rows).astype(np.int64)
        left, right = _matches(kept, node, options, marked)
        sent = _maximum_flow(node >= 0, rows, left, right)
        pairing = Pairing(rows, left, right, sent, node[left], -1 - node[right])
        return int(sent.sum()), pairing if extra else None

    scans = [
        Scan("Comparing", source, list(dict.fromkeys(names + terms.keep)), theirs),
        Scan("Comparing", written.data, [VECTOR_ID, *terms.keep], ours),
    ]
    results = engine.shuffle(scans, gather)
    if unpaired := released - sum(paired for paired, _ in results):
        return Paired(f"{counted(unpaired, 'released row')} cannot have come from it")
    if wrong := _miscounted(written, groups, qi, coarser):
        return Paired(f"the metrics' {quoted(wrong)} are not its own")
    return Paired("", groups, _chained([p for _, p in results if p is not None]) if extra else None)


def _miscounted(
    written: Written, groups: Groups, qi: list[str], coarser: dict[str, Hierarchy]
) -> list[str]:
    """The metrics that only the source can confirm, where it does not."""
    metrics, hasher = written.metrics, Hasher.fresh()
    cells = [hasher.cells(groups.values[name], name) for name in qi]
    nulls = sum(int(groups.sizes[groups.values[name].is_null()].sum()) for name in qi)
    counted_again = {
        "groups": len(np.unique(np.sum(cells, axis=0))),
        "sigma": max(len(np.unique(column)) for column in cells),
        "levels": {name: len(hierarchy.levels) for name, hierarchy in coarser.items()},
        "null_cells": nulls if metrics.format_version > 1 else None,
    }
    if written.terms.nulls == "blank" and not metrics.withheld_rows:
        counted_again["values_lost"] = metrics.suppressed_cells - nulls
    return [name for name, value in counted_again.items() if getattr(metrics, name) != value]


def _chained(parts: list[Pairing]) -> Pairing:
    """One pairing from those of the buckets, whose nodes are each numbered from 0."""
    starts = np.cumsum([0, *(len(part.rows) for part in parts)])
    moved = [
        p._replace(left=p.left + at, right=p.right + at)
        for p, at in zip(parts, starts, strict=False)
    ]
    nothing = [np.empty(0, np.int64)] * len(Pairing._fields)
    return Pairing(*map(np.concatenate, zip(nothing, *moved, strict=True)))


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


def _maximum_flow(is_source: Array, rows: Array, left: Array, right: Array) -> Array:
    """The rows on each edge, in a pairing of as many as can be paired."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    nodes = np.arange(len(rows))
    start, end = len(rows), len(rows) + 1
    tails = np.r_[np.where(is_source, start, nodes), left]
    heads = np.r_[np.where(is_source, nodes, end), right]
    capacity = np.minimum(np.r_[rows, rows[left]], 2**31 - 1).astype(np.int32)
    graph = csr_array((capacity, (tails.astype(np.int32), heads.astype(np.int32))), (end + 1,) * 2)
    flow = maximum_flow(graph, start, end).flow
    return flow[left, right].astype(np.int64) if len(left) else left
