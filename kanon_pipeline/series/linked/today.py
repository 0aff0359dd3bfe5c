"""Know each of a linked table's rows again: which of the held ones is it, and is it as it was?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.linked.solving.tables import followed
from kanon_pipeline.policy.linked import TablePolicy
from kanon_pipeline.policy.values import Table
from kanon_pipeline.rows.fingerprint import Hasher, Index, distinct, mix
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.linked.held import Held

_NOT_HELD = -2  # in place of the row that a reference leads to


@dataclass(frozen=True)
class Today:
    """The arrays are by row of the source."""

    keys: Array
    has_keys: bool  # if not, `keys` follow from its cells and from the rows that it refers to
    cells: Columns  # without its keys
    links: Linkage
    at: Array  # its row among the held ones, or -1
    is_unchanged: Array
    checksum: Array  # one word

    @classmethod
    def of(
        cls,
        context: Context,
        rows: Rows | None,
        links: Linkage,
        held: Held,
        above: Mapping[str, "Today"],
    ) -> "Today":
        names, count = [name for name in held.cells if name not in context.keys], len(links.person)
        cells = {name: context.source.whole_column(name) for name in names}
        hasher = Hasher(context.secret.word("ledger"))
        ours = hasher.rows(cells, names, count)
        theirs = hasher.rows(held.cells, names, len(held.keys))
        our_parents, their_parents, content = ours * 0, theirs * 0, mix(ours)
        for j, (other, row) in enumerate(links.references):
            parent = above[other]
            our_parents += mix(followed(np.where(parent.at < 0, _NOT_HELD, parent.at), row), j)
            their_parents += mix(held.references[j][1], j)
            content += mix(np.append(parent.keys, np.uint64(0))[row], j)
        if rows is None:
            keys = context.secret.words("row key", content, occurrence(distinct(content)[0]))
            at = _matched(ours + our_parents, theirs + their_parents)
            left, free = np.flatnonzero(at < 0), np.delete(np.arange(len(theirs)), at[at >= 0])
            at[left] = followed(free, _matched(our_parents[left], their_parents[free]))
        else:
            keys = rows.keys[np.argsort(rows.number)]
            at = Index(held.keys).find(keys)
        as_held = np.append(theirs + their_parents, np.uint64(0))[at]
        is_unchanged = (at >= 0) & (as_held == ours + our_parents)
        checksum = mix(keys + content).sum(keepdims=True)
        return cls(keys, rows is not None, cells, links, at, is_unchanged, checksum)


def identifying(context: Context, stated: Table) -> Context | None:
    """For reading only the columns that name its rows, just as they are stored."""
    if not (names := context.policy.row_key or stated.key_columns):
        return None
    reading: dict[str, Any] = {"encoding": context.policy.encoding, "qi": [], "others": "drop"}
    policy = TablePolicy.of(k=context.policy.k, row_key=names, **reading)
    return Context(lambda: context.stored, policy, context.secret, context.engine, keys=names)


def _matched(ours: Array, theirs: Array) -> Array:
    """For each of our words, the place of an equal one of theirs that no other has, or -1."""
    ours, theirs = (mix(w) + occurrence(distinct(w)[0]).astype(np.uint64) for w in (ours, theirs))
    return Index(theirs).find(ours)
