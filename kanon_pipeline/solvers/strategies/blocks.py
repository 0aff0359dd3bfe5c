"""Too many groups to solve at once: solve blocks of similar rows apart, then mend the seams.

A block's bound says nothing about the whole table, where its rows have more neighbours. The bound
here is each row's cheapest pattern in the whole table.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.solvers.problem import Budget, Problem, Solution

MAX_GROUPS = 500_000  # in a block, so that its candidates fit in about a gigabyte
_CUT_ALONG = 0.75  # a column with under this share of its values in a block was cut along
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def solve(problem: Problem, budget: Budget, blocks: int, run: Map) -> Solution:
    """`run` maps a function over a list, on threads or on a cluster."""
    from kanon_pipeline.solvers import approx

    floor = approx.floors(problem, budget)
    columns = np.argsort(problem.alphabets / problem.weights, kind="stable")
    pieces = _valid(problem, _split(problem.codes, np.ones(problem.groups), columns, blocks))
    solved = _solve_all([(problem.subset(piece), None) for piece in pieces], budget, run)
    best = Solution.joined(problem, list(zip(pieces, solved, strict=True)))
    if len(pieces) > 1 and not budget.expired():
        # The first cuts ran along the columns that vary least within a block. Cut across them.
        varied = np.mean([problem.subset(piece).alphabets for piece in pieces], axis=0)
        across = np.lexsort((problem.alphabets, varied < _CUT_ALONG * np.array(problem.alphabets)))
        best = _mend(problem, best, floor, across, problem.groups / blocks, budget, run)
    return best.bounded(floor @ problem.sizes)


def _mend(
    problem: Problem,
    best: Solution,
    floor: Array,
    columns: Array,
    size: float,
    budget: Budget,
    run: Map,
) -> Solution:
    """Improve the half of the classes that pay most above their floors, in blocks of `size`."""
    paid = best.paid(problem)
    regret = np.bincount(best.vector, (paid - floor[best.group]) * best.rows) / best.class_sizes
    shares = np.bincount(best.vector)
    worst = np.argsort(-regret, kind="stable")
    worst = worst[np.cumsum(shares[worst]) <= shares.sum() / 2]
    if len(worst) < 2:
        return best
    count = int(np.ceil(shares[worst].sum() / size))
    split = _split(best.vectors[worst], shares[worst], columns, count)
    members = [np.flatnonzero(np.isin(best.vector, worst[piece])) for piece in split]
    tasks = []
    for piece in members:
        block = problem.subset(best.group[piece], best.rows[piece])
        tasks.append((block, Solution.whole(block, best.vector[piece])))
    solved = _solve_all(tasks, budget, run)
    rest = best.only(~np.isin(best.vector, worst))
    mended = [
        (best.group[piece], solution) for piece, solution in zip(members, solved, strict=True)
    ]
    return Solution.joined(problem, [(np.arange(problem.groups), rest), *mended])


def _split(codes: Array, load: Array, columns: Array, count: int) -> list[Array]:
    """Sort the rows by `columns`, and cut near equal loads where neighbours differ soonest."""
    order = np.argsort(rank_rows(codes[:, columns])[0], kind="stable")
    ordered = codes[order][:, columns]
    differ = ordered[1:] != ordered[:-1]
    agree = np.where(differ.any(axis=1), differ.argmax(axis=1), len(columns))
    position = np.cumsum(load[order])[:-1] * count / load.sum()
    cuts = []
    for i in range(1, count):
        lo, hi = np.searchsorted(position, [i - 0.25, i + 0.25])
        if lo < hi:
            cuts.append(lo + 1 + np.argmin(agree[lo:hi] + np.abs(position[lo:hi] - i)))
    return np.split(order, cuts)


def _valid(problem: Problem, pieces: list[Array]) -> list[Array]:
    """Join each block that could not be released on its own to its neighbour."""
    joined = [pieces[0]]
    for piece in pieces[1:]:
        if problem.admits(joined[-1]) and problem.admits(piece):
            joined.append(piece)
        else:
            joined[-1] = np.r_[joined[-1], piece]
    return joined


def _solve_all(
    tasks: Sequence[tuple[Problem, Solution | None]], budget: Budget, run: Map
) -> list[Solution]:
    solved = list(
        run(_solve_one, [(*task, replace(budget, threads=1, proves=False)) for task in tasks])
    )
    budget.events.update(*(events for _, events in solved))  # of budgets on other machines
    return [solution for solution, _ in solved]


def _solve_one(task: tuple[Problem, Solution | None, Budget]) -> tuple[Solution, set[str]]:
    from kanon_pipeline.solvers import approx

    problem, start, budget = task
    if start is None:
        return approx.solve(problem, budget), budget.events
    return approx.refine(problem, budget, start), budget.events
