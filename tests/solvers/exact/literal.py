"""The graph G(R, S') of section 4.1 as it is printed, with a vertex for each row."""

from collections import Counter
from collections.abc import Sequence

import networkx as nx
import numpy as np

Row = tuple[int, ...]
BLANK = -1


def literal_cost(rows: Sequence[Row], candidates: Sequence[Row], k: int) -> int | None:
    """The cost of the best solution with this candidate set, or None if it has none.

    The threshold in the paper's Algorithm 1 leaves out R'_safe; this follows its lemma on the
    weight of a complete matching, which counts every row.
    """
    m = len(rows[0])
    kept = {x: m - x.count(BLANK) for x in candidates}
    compatible = {
        r: [x for x in candidates if all(b in (a, BLANK) for a, b in zip(r, x, strict=True))]
        for r in rows
    }
    if not all(compatible.values()):
        return None
    w = {r: max(kept[x] for x in compatible[r]) for r in rows}
    total = sum(w[r] for r in rows)  # W
    w_prime = {x: total + kept[x] + 1 for x in candidates}

    graph = nx.Graph()
    for r, size in Counter(rows).items():
        safe = size >= k and r in kept
        for i in range(k if safe else 0):
            graph.add_edge(("safe'", r, i), ("T", r, i), weight=w_prime[r])  # edges of kind 3
        for i in range(size - k if safe else size):
            graph.add_edge(("left", r, i), ("right", r, i), weight=w[r])  # kinds 2 and 5
            for x, j in np.ndindex(len(compatible[r]), k):
                if BLANK in (vector := compatible[r][x]):  # kinds 1 and 4
                    graph.add_edge(("left", r, i), ("T", vector, j), weight=w_prime[vector])

    matching = nx.max_weight_matching(graph)
    if sum(end[0] == "T" for edge in matching for end in edge) < k * len(candidates):
        return None
    weight = sum(graph.edges[edge]["weight"] for edge in matching)
    return (total + 1) * k * len(candidates) + m * len(rows) - weight
