"""The Lagrangian subproblem: given a price on every group's rows, which rows would it take?

A vector earns price[g] - del(v) for each row that it takes. Its *reduced cost* is the least it
can lose while forming a valid class. For any prices whatever,

    sum of size(g) * price[g]  +  sum over all vectors of min(0, reduced cost)

is a lower bound on the optimum: a solution's cost is the first sum plus what its vectors lose.
Only the first demand for distinct values is priced; leaving the others out relaxes the problem.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.numeric import Array
from kanon_pipeline.solvers.kernel import inline
from kanon_pipeline.solvers.problem import Problem


class Market(NamedTuple):
    price: Array  # by group
    sizes: Array  # by group
    tag: Array  # by group
    k: int
    distinct: int
    seen: Array  # scratch by tag; the last entry counts the calls
    taken: Array  # out: how many rows the last vector takes from each member, in their order


def market(problem: Problem, price: Array) -> Market:
    demands = len(problem.distinct) > 0
    tag = problem.tags[0] if demands else np.zeros(problem.groups, np.int32)
    distinct = int(problem.distinct[0]) if demands else 0
    seen, taken = np.zeros(tag.max() + 2, np.int64), np.zeros(problem.groups, np.int64)
    return Market(price, problem.sizes, tag, problem.k, distinct, seen, taken)


@inline
def reduced_cost(
    market: Market, members: Array, lo: int, hi: int, cost: float
) -> tuple[float, int]:
    """The reduced cost of a vector that matches members[lo:hi], dearest first.

    It takes every row that pays, then the next dearest, keeping a place for each distinct value
    that it still lacks. Also returns where in `members` it stopped.
    """
    short, missing, lost = market.k, market.distinct, 0.0
    market.seen[-1] += 1
    for i in range(lo, hi):
        g = members[i]
        loss = cost - market.price[g]
        if loss >= 0 and short <= 0 and missing <= 0:
            return lost, i
        fresh = 0
        if missing > 0 and market.tag[g] >= 0 and market.seen[market.tag[g]] != market.seen[-1]:
            market.seen[market.tag[g]] = market.seen[-1]
            missing -= 1
            fresh = 1
        rows = market.sizes[g]
        if loss >= 0:
            rows = max(fresh, min(rows, short - missing))
        market.taken[i - lo] = rows
        short -= rows
        lost += rows * loss
    return (lost if short <= 0 and missing <= 0 else np.inf), hi
