"""An exact solver: the problem as a mixed-integer program, on HiGHS.

This is the strong formulation of facility location, with a least size for each facility, solved
by branch and cut. Guarantee: the optimum, unless the work runs out. Time: exponential at worst.

With x[g, v] rows of group g under vector v, and y[v] in {0, 1}:

    minimise    sum of del(v) * x[g, v]
    such that   sum over v of x[g, v] = size(g)
                sum over g of x[g, v] >= k * y[v]
                x[g, v] <= size(g) * y[v]

A demand for L distinct values adds z[v, t] in [0, 1] for each tag t, at most the rows of v that
have that tag, with sum over t of z[v, t] >= L * y[v].
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.threads import started
from kanon_pipeline.solvers.exact.patterns import closed_patterns
from kanon_pipeline.solvers.problem import Budget, Problem, Solution

_NODES = 25  # for each unit of patience: a search that closes at all does so in few nodes
_STALLED_PAIRS = 15_000  # the same for rounds of cuts, times the pairs that each round touches
_HEURISTIC_PAIRS = 5_000  # the same for pairs times k, up to which the slow heuristics run
_FAR = 0.02  # a gap that cuts alone will not close
_NO_PROGRESS = 0.98  # a round that leaves this much of the gap has stalled


def solve(problem: Problem, budget: Budget, max_pairs: int, patience: int) -> Solution:
    """The optimum; or, once `patience` runs out, the best solution and bound so far."""
    patterns = closed_patterns(problem, max_pairs)
    costs = np.array([pattern.cost for pattern in patterns])
    group = np.concatenate([pattern.groups for pattern in patterns])
    vector = np.repeat(np.arange(len(patterns)), [len(pattern.groups) for pattern in patterns])

    # Three heuristics solve smaller programs, which on ties can take minutes without checking in.
    affords_more = len(group) * problem.k <= _HEURISTIC_PAIRS * patience
    highs = highspy.Highs()
    highs.silent()
    options = {
        "mip_rel_gap": 0.0,
        "mip_abs_gap": 0.99,  # costs are whole
        "mip_feasibility_tolerance": 1e-8,
        "mip_max_nodes": _NODES * patience,
        "mip_heuristic_run_rins": affords_more,
        "mip_heuristic_run_rens": affords_more,
        "mip_heuristic_run_root_reduced_cost": affords_more,
        "random_seed": budget.seed % 2**31,
        "time_limit": budget.seconds_left(),
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    _state(highs, problem, group, vector, costs)
    highs.cbMipInterrupt.subscribe(_Stall(patience * _STALLED_PAIRS // len(group)).check)
    _run(highs)
    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        budget.events.add("cut short")

    best = Solution.whole(problem, np.zeros(problem.groups, int))
    answer = highs.getSolution()
    if answer.value_valid:
        rows = np.rint(answer.col_value[: len(group)]).astype(np.int64)
        if np.array_equal(np.bincount(group, rows), problem.sizes):
            found = Solution.of(problem, group, vector, rows)
            if problem.satisfied(found.group, found.vector, found.rows).all():
                best = best.or_better(found)
    bound = highs.getInfo().mip_dual_bound
    return best.bounded(min(bound - 1e-4, best.cost) if np.isfinite(bound) else 0)


@dataclass
class _Stall:
    """Stop a search that is far from closing and getting nowhere.

    On a table with many ties HiGHS can add cuts for minutes before its first node. It checks in at
    fixed points of its work, so counting those keeps a run repeatable.
    """

    patience: int
    gap: float = np.inf

    def check(self, event: Any) -> None:
        gap = event.data_out.mip_gap
        stalled = _FAR < gap < np.inf and gap > _NO_PROGRESS * self.gap
        self.patience -= stalled and event.data_out.mip_node_count == 0
        self.gap = gap
        if self.patience < 0:
            event.interrupt()


def _state(highs: Any, problem: Problem, group: Array, vector: Array, costs: Array) -> None:
    pairs, vectors = len(group), len(costs)
    sizes = problem.sizes[group]
    of_vector, each = _incidence(vector, vectors), sparse.eye_array(vectors)
    blank = [None] * len(problem.distinct)
    blocks = [
        [_incidence(group, problem.groups), None, *blank],
        [of_vector, -problem.k * each, *blank],
        [-sparse.eye_array(pairs), of_vector.T * sizes[:, None], *blank],
    ]
    for d, (tags, least) in enumerate(zip(problem.tags, problem.distinct, strict=True)):
        tags = _by_first_use(tags)
        span = tags.max() + 2
        slots, slot = np.unique(vector * span + tags[group] + 1, return_inverse=True)
        counted = _incidence(slots // span, vectors) * (slots % span > 0)
        for x, y, z in (
            (_incidence(slot, len(slots)), None, -sparse.eye_array(len(slots))),
            (None, -least * each, counted),
        ):
            blocks.append([x, y, *blank[:d], z, *blank[d + 1 :]])
    matrix = sparse.block_array(blocks, format="csr", dtype=float)

    rows, columns = matrix.shape
    ceilings = np.r_[sizes, np.ones(columns - pairs)]
    highs.addVars(columns, np.zeros(columns), ceilings)
    highs.changeColsCost(pairs, np.arange(pairs), costs[vector].astype(float))
    whole = pairs + vectors
    highs.changeColsIntegrality(whole, np.arange(whole), np.ones(whole, np.uint8))
    lower = np.r_[problem.sizes, np.zeros(rows - problem.groups)]
    upper = np.r_[problem.sizes, np.full(rows - problem.groups, np.inf)]
    highs.addRows(rows, lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


def _by_first_use(tags: Array) -> Array:
    """Renumber by first use. HiGHS breaks ties by order, which must not tell of the values."""
    _, first, number = np.unique(tags, return_index=True, return_inverse=True)
    return np.where(tags < 0, -1, first[number])


def _incidence(owner: Array, owners: int) -> Any:
    """The matrix with a 1 at [owner[i], i]."""
    ones = np.ones(len(owner))
    return sparse.csr_array((ones, (owner, np.arange(len(owner)))), shape=(owners, len(owner)))


def _run(highs: Any) -> None:
    """Solve in a thread of its own, so that a signal (Ctrl-C, a task timeout) gets through."""
    highs.HandleUserInterrupt = True
    try:
        started(highs.run).result()
    except BaseException:
        highs.cancelSolve()  # it may take a while to notice, and is not waited for
        raise
