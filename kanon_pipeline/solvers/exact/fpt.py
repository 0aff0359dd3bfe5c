"""The exact algorithm of Beretta et al. (section 4), fixed-parameter tractable in |Σ| and m.

The paper tries every candidate set S' and judges each by a matching. Here the sets are searched
by branch and bound. A node has some patterns in S' and some out; the undecided ones may take any
number of rows, so its matching bounds every set below it. If none of them ends up with between 1
and k - 1 rows, that matching is a solution. Otherwise we branch on one that does.

Guarantee: the optimum, unless the work runs out. Time: there are at most (|Σ| + 1)^m patterns and
|Σ|^m groups, so it does not depend on n.
"""

import heapq
from dataclasses import replace
from itertools import count

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.exact.matching import assign
from kanon_pipeline.solvers.exact.patterns import closed_patterns
from kanon_pipeline.solvers.problem import Budget, Problem, Solution

MAX_PAIRS = 100_000  # of a group and a pattern; past this, one matching takes seconds


def solve(problem: Problem, budget: Budget, work: int) -> Solution:
    """The optimum; or, after `work` edges of matchings, the best solution and bound so far."""
    patterns = closed_patterns(problem, MAX_PAIRS)
    costs = np.array([pattern.cost for pattern in patterns])
    compatible = np.zeros((problem.groups, len(patterns)), bool)
    for v, pattern in enumerate(patterns):
        compatible[pattern.groups, v] = True

    best = Solution.whole(problem, np.zeros(problem.groups, int))
    ticket = count(0, -1)  # among equal bounds, the newest node first
    nodes: list[tuple[int, int, tuple[int, ...], tuple[int, ...]]] = [(0, next(ticket), (), ())]
    while nodes and nodes[0][0] < best.cost and work > 0 and not budget.expired():
        inherited, _, chosen, banned = heapq.heappop(nodes)
        allowed = compatible.copy()
        allowed[:, list(banned)] = False
        work -= problem.groups + int(compatible[:, list(chosen)].sum())
        cheapest = allowed.argmax(axis=1)
        rows = assign(problem, patterns, chosen, cheapest) if allowed.any(axis=1).all() else None
        if rows is None:
            continue
        group, vector = np.array(list(rows)).T
        sent = np.array(list(rows.values()))
        load = np.bincount(vector, sent, len(patterns))
        short = (load > 0) & (load < problem.k)
        best = best.or_better(_mended(problem, group, vector, sent, short))
        bound = max(inherited, int(costs[vector] @ sent))
        if short.any():
            v = int(np.where(short, costs * (problem.k - load) + 1, 0).argmax())
            heapq.heappush(nodes, (bound, next(ticket), chosen, (*banned, v)))
            heapq.heappush(nodes, (bound, next(ticket), (*chosen, v), banned))
    return replace(best, lower_bound=min([best.cost, *(node[0] for node in nodes[:1])]))


def _mended(problem: Problem, group: Array, vector: Array, sent: Array, short: Array) -> Solution:
    """A valid solution from a matching: pool the short classes, with the smallest other."""
    label = np.where(short[vector], len(short), vector)
    load = np.bincount(label, sent, len(short) + 1)
    if 0 < load[-1] < problem.k:
        label[label == np.where(load[:-1] > 0, load[:-1], np.inf).argmin()] = len(short)
    return Solution.of(problem, group, label, sent)
