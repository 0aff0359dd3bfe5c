"""Pair a release's rows with its source's, when no run says how.

Each source row needs a released one with its kept cells and a vector that it matches. A maximum
flow decides whether all can have one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher, Index, distinct, mix
from kanon_pipeline.rows.groups import Groups, count_groups
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.values.labels.hierarchy import Hierarchy, hierarchies
from kanon_pipeline.verify.containment import Boxes
from kanon_pipeline.verify.declared_classes import BLANK, Classes
from kanon_pipeline.verify.people import Pairing
from kanon_pipeline.verify.shown_columns import Members, Plain, Range, needs_members, shown_columns

_BUCKET_ROWS = 2**19


class Paired(NamedTuple):
    fault: str  # empty if the release is its source
    groups: Groups | None = None  # the source's, by its QIs and the further columns asked for
    pairing: Pairing | None = None  # only with further columns, or a cost that needs the source
    members: Members | None = None  # the same
    columns: Sequence[Plain] = ()


def pair(
    written: Written, classes: Classes, source: Source, extra: list[str], engine: Engine
) -> Paired:
    """Pair the release's rows with the source's, which are told apart by `extra` columns too."""
    terms, qi, hasher = classes.terms, list(classes.cells), classes.hasher
    names, released = list(dict.fromkeys(qi + extra)), int(classes.sizes.sum())
    groups = count_groups(source, names, engine, hasher)
    metrics = written.metrics
    waiting = metrics.rows_set_aside
    if groups.rows != released + waiting:
        rest = f", with {waiting:,} withheld or frozen" * bool(waiting)
        return Paired(f"it has {groups.rows:,} rows, and the release {released:,}{rest}")
    coarser = hierarchies(terms, groups, literal=written.metrics.format_version == 1)
    columns = shown_columns(classes, coarser)
    matcher, keys = _Matcher(groups, classes, columns), Index(groups.keys)
    buckets, is_wanted = np.uint64(groups.rows // _BUCKET_ROWS + 1), extra or needs_members(classes)

    def scatter(node: Array, batch: Batch) -> tuple[Array, pa.Table]:
        kept = batch.fingerprints(terms.keep, hasher)
        number, once = distinct(mix(node) + kept)
        table = pa.table({"kept": kept[once], "node": node[once], "rows": np.bincount(number)})
        return (kept[once] % buckets).astype(np.int64), table

    def ours(batch: Batch) -> tuple[Array, pa.Table]:
        return scatter(-1 - np.asarray(batch.columns[VECTOR_ID]), batch)

    def theirs(batch: Batch) -> tuple[Array, pa.Table]:
        return scatter(keys.find(batch.fingerprints(names, hasher)), batch)

    def gather(bucket: int, table: pa.Table) -> tuple[int, Pairing | None, Array]:
        """A node is a group of the source, or -1 - a class, with some kept cells."""
        kept, given, rows = map(np.asarray, table.columns)
        number, once = distinct(mix(matcher.without_means(given)) + kept)
        kept, node, rows = kept[once], given[once], np.bincount(number, rows).astype(np.int64)
        left, right = matcher.matches(kept, node)
        sent = _maximum_flow(node >= 0, rows, left, right)
        pairing = Pairing(rows, left, right, sent, node[left], -1 - node[right])
        # Classes could trade rows if they are one node, or if one source node matches both.
        first_match = np.zeros(len(node), np.int64)
        first_match[left] = node[right]
        links = np.c_[
            np.r_[given[given < 0], node[right]], np.r_[node[number][given < 0], first_match[left]]
        ]
        return (
            int(sent.sum()),
            pairing if is_wanted else None,
            -1 - links[links[:, 0] != links[:, 1]][: None if is_wanted else 0],
        )

    scans = [
        Scan("Comparing", source, list(dict.fromkeys(names + terms.keep)), theirs),
        Scan("Comparing", written.data, [VECTOR_ID, *terms.keep], ours),
    ]
    results = engine.shuffle(scans, gather)
    if unpaired := released - sum(paired for paired, *_ in results):
        return Paired(f"{counted(unpaired, 'released row')} cannot have come from it")
    if wrong := _miscounted(written, groups, qi, coarser):
        return Paired(f"the metrics' {quoted(wrong)} are not its own")
    if not is_wanted:
        return Paired("", groups)
    pairing = _chained([found for _, found, _ in results if found is not None])
    pool = _pools([links for *_, links in results], classes)
    left_over = pairing.rows - np.bincount(pairing.left, pairing.sent, len(pairing.rows))
    counts_withheld = bool(metrics.stakes) or terms.objective == "information"
    may_be_withheld = pairing.vector[(left_over[pairing.left] > 0) & counts_withheld]
    is_open = np.isin(pool, pool[may_be_withheld])
    members = Members(groups, pairing.group, pairing.vector, pairing.sent, pool, is_open)
    return Paired("", groups, pairing, members, columns)


class _Matcher:
    def __init__(self, groups: Groups, classes: Classes, columns: list[Plain]) -> None:
        self.options = [column.forms(groups.values[column.name]) for column in columns]
        self.marked = [column.marks() for column in columns]
        ranges = [column.name for column in columns if isinstance(column, Range)]
        self.boxes = Boxes.of(groups, classes, ranges) if ranges else None
        looks = [column.demands_of_rows() for column in columns]
        self.twin = distinct(sum(map(mix, looks, range(len(looks))), mix(classes.sizes * 0)))[0]

    def without_means(self, node: Array) -> Array:
        """Equal for classes that differ only in their means, since they match the same rows."""
        return (
            np.where(node < 0, -1 - self.twin[(-1 - node).clip(min=0)], node)
            if len(self.twin)
            else node
        )

    def matches(self, kept: Array, node: Array) -> tuple[Array, Array]:
        """Pairs of a source node and a released one that could be one row.

        Each source node walks down a trie of the released ones, hashed by prefix: first the kept
        cells, then in each column its own value, a coarser one or a blank. Ranges come last.
        """
        left, right = np.flatnonzero(node >= 0), np.flatnonzero(node < 0)
        walked, prefix = kept[left], kept[right]
        for choices, cells in zip(self.options, self.marked, strict=True):
            prefix = mix(prefix + cells[-1 - node[right]])
            steps = [choice[node[left]] for choice in choices] + [BLANK]
            walked = np.concatenate([mix(walked + step) for step in steps])
            alive = Index(sorted_set(prefix)).find(walked) >= 0
            left, walked = np.tile(left, len(steps))[alive], walked[alive]
        leaves, first, wanted = np.unique(prefix, return_index=True, return_inverse=True)
        leaf = Index(leaves).find(walked)
        left, leaf = left[leaf >= 0], leaf[leaf >= 0]
        if self.boxes is None:
            return left, right[first[leaf]]
        if len(leaves) == len(right):  # as when an id is kept
            inside = self.boxes.holds(node[left], -1 - node[right[first[leaf]]])
            return left[inside], right[first[leaf]][inside]
        ours, theirs = self.boxes.matches(node[left], leaf, -1 - node[right], wanted)
        return left[ours], right[theirs]


def _pools(links: list[Array], classes: Classes) -> Array:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    one, other = np.concatenate([np.empty((0, 2), np.int64), *links]).T
    graph = coo_array((np.ones(len(one)), (one, other)), (len(classes.sizes),) * 2)
    return connected_components(graph, directed=False)[1]


def _miscounted(
    written: Written, groups: Groups, qi: list[str], coarser: dict[str, Hierarchy]
) -> list[str]:
    """The metrics that only the source can confirm, where it does not."""
    metrics, hasher = written.metrics, Hasher.fresh()
    cells = [hasher.cells(groups.values[name], name) for name in qi]
    nulls = sum(int(groups.sizes[groups.values[name].is_null()].sum()) for name in qi)
    counted_again = {
        "groups": len(sorted_set(sum(cells, groups.keys * 0))),
        "sigma": max((len(sorted_set(column)) for column in cells), default=0),
        "levels": {name: len(hierarchy.levels) for name, hierarchy in coarser.items()},
        "null_cells": nulls if metrics.format_version > 1 else None,
    }
    if written.terms.nulls == "blank" and not metrics.rows_set_aside:
        counted_again["values_lost"] = metrics.suppressed_cells - nulls
    return [name for name, value in counted_again.items() if getattr(metrics, name) != value]


def _chained(pieces: list[Pairing]) -> Pairing:
    """One pairing from those of the buckets, whose nodes are each numbered from 0."""
    starts = np.cumsum([0, *(len(piece.rows) for piece in pieces)])
    moved = [
        p._replace(left=p.left + at, right=p.right + at)
        for p, at in zip(pieces, starts, strict=False)
    ]
    nothing = [np.empty(0, np.int64)] * len(Pairing._fields)
    return Pairing(*map(np.concatenate, zip(nothing, *moved, strict=True)))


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
