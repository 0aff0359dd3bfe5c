"""Find a range that moved one end alone as a row vanished from its class.

If 30–38 becomes 30–60 and one row is gone, the end went with that row: it was the 38-year-old's.
This matters under `timing: secret`. Under `known`, no row may vanish alone anyway.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, sorted_set
from kanon_pipeline.rows.fingerprint import Index, distinct, mix
from kanon_pipeline.series.audit.reading import Seen
from kanon_pipeline.series.audit.traces import Traces
from kanon_pipeline.values.text.equality import is_at_most


class _Survivors(NamedTuple):
    """Rows that stayed in a class from which fewer than k vanished."""

    before: Array  # the class of each in the earlier release
    after: Array
    crowd: Array  # a number for what it showed before


def ends_moved_alone(
    traces: Traces, release: int, qi: list[str], texts: Mapping[int, str]
) -> tuple[int, int]:
    """From this release to the next: in how many classes for certain, and in how many it seems so.

    `texts` has the text of each cell, by its fingerprint.
    """
    earlier, later = traces.seen[release : release + 2]
    ends = list(_ends(qi))

    def count(rows: _Survivors) -> int:
        sizes = np.bincount(rows.crowd)
        found = np.zeros(len(sizes), bool)
        for end, other, is_low in ends:
            was, now = earlier.cells[end, rows.before], later.cells[end, rows.after]
            stays = earlier.cells[other, rows.before] == later.cells[other, rows.after]
            moves = np.flatnonzero(stays & (was != now))
            pair, example = distinct(mix(was[moves]) + now[moves])
            low_high = (np.c_[now, was] if is_low else np.c_[was, now])[moves[example]].tolist()
            is_outward = np.array([is_at_most(*map(texts.get, two)) for two in low_high], bool)
            moved = np.bincount(rows.crowd[moves], is_outward[pair], len(sizes))
            found |= (moved > 0) & (moved == sizes)
        return int(found.sum())

    if not ends:
        return 0, 0
    columns = [end for end, *_ in ends]
    return count(_followed(traces, release)), count(_guessed(traces, release, columns))


def _ends(qi: list[str]) -> Iterator[tuple[int, int, bool]]:
    """Each end of a range: its column, that of the other end, and whether it is the low one."""
    for low, name in enumerate(qi):
        if name.endswith("_min") and (partner := name.removesuffix("min") + "max") in qi:
            yield low, qi.index(partner), True
            yield qi.index(partner), low, False


def _followed(traces: Traces, release: int) -> _Survivors:
    """In the classes whose rows can all be linked."""
    (rows, before), (next_rows, after) = traces.linked(release), traces.linked(release + 1)
    crowd, at = distinct(traces.seen[release].look)[0][before], Index(next_rows).find(rows)
    vanished = np.bincount(crowd, at < 0)[crowd]
    strangers = traces.beside[release][traces.linkable[traces.numbers[release]]]
    stays = (at >= 0) & (vanished > 0) & (vanished < traces.k) & (strangers == 0)
    return _Survivors(before[stays], after[at[stays]], crowd[stays])


def _guessed(traces: Traces, release: int, columns: list[int]) -> _Survivors:
    """In the other classes, with one entry for each.

    Such a class is gone, and a new one has the kept cells of all its rows but a few. The two differ
    in one of the `columns` alone, and no third class that came or went is as near.
    """
    earlier, later = traces.seen[release : release + 2]
    unlinked = sorted_set(earlier.vector[traces.beside[release] > 0])
    gone = unlinked[~np.isin(earlier.look[unlinked], later.look)]
    come = np.flatnonzero(~np.isin(later.look, earlier.look))
    had, has = members_by_label(earlier.vector), members_by_label(later.vector)
    links, pairs = traces.numbers[release : release + 2], []
    for column in columns:
        rest = distinct(np.r_[_without(earlier, column)[gone], _without(later, column)[come]])[0]
        ours, theirs = rest[: len(gone)], dict(zip(rest[len(gone) :], come, strict=True))
        is_pair = np.bincount(rest)[ours] == 2
        for old, new in zip(gone[is_pair], map(theirs.get, ours[is_pair]), strict=True):
            if new is not None and _lacks_a_few(links[0][had[old]], links[1][has[new]], traces.k):
                pairs.append((old, new))
    before, after = np.array(pairs, np.int64).reshape(-1, 2).T
    return _Survivors(before, after, np.arange(len(pairs)))


def _without(release: Seen, column: int) -> Array:
    """By class, a fingerprint of its other QI cells."""
    others = (mix(cells, j + 1) for j, cells in enumerate(release.cells) if j != column)
    return sum(others, np.zeros(len(release.look), np.uint64))


def _lacks_a_few(had: Array, has: Array, k: int) -> bool:
    """Whether the second list of rows is the first, less fewer than k."""
    value = distinct(np.r_[had, has])[0]
    surplus = np.bincount(value, np.r_[np.ones(len(had)), -np.ones(len(has))])
    return bool(surplus.min() >= 0 and 0 < surplus.sum() < k)
