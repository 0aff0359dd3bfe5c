"""Classes for a table with ranges or means: few blanks, and narrow numbers.

1. `start` solves the other columns. That gives the first classes, and a bound on the blanks.
2. `splitting` cuts those into small ones along the numbers.
3. `annealing/` improves them on the true cost, among each row's neighbours from `nearest`.
4. `proof/` prices the rows. That gives the bound, and better neighbours for a second annealing.

No sensitive value is seen here: `solvers/blind/` meets the demands on those afterwards.

Guarantee: the answer is valid and the bound is true. One column of means alone is solved exactly,
by `start.best_runs`. Time: about linear in the rows, where equal ones count up to a few times k.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence, rank_rows
from kanon_pipeline.solvers.annealing import swaps
from kanon_pipeline.solvers.annealing.classes import classes_of
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.clustering.nearest import Layout, Nearest, nearest
from kanon_pipeline.solvers.clustering.proof import column_generation
from kanon_pipeline.solvers.clustering.proof.boxes import space_of
from kanon_pipeline.solvers.clustering.proof.row_prices import Known
from kanon_pipeline.solvers.clustering.splitting import split
from kanon_pipeline.solvers.clustering.start import Shares, Start, best_runs, by_blanks
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.problem import LARGE, Budget, Effort, Problem, Solution

# By effort: the annealing's tries for an item of a typical table, and the leaves that one search
# for neighbours may visit.
_TRIES: dict[Effort, int] = {"fast": 75, "default": 700, "high": 10_000}
_VISITS: dict[Effort, int] = {"fast": 40, "default": 200, "high": 2_000}
_TYPICAL = 20_000  # items; a smaller table gets more tries for each, and a larger one fewer
_MOST_SCALE, _LEAST_SCALE = 8, 0.07
# The two annealings' shares of the tries. Partners help most where rows choose between blanks, and
# k is small.
_WHERE_PARTNERS_HELP, _ELSEWHERE, _SMALL_K = (0.25, 0.65), (1, 0.1), 10
# In a large table, good neighbours count for more than tries.
_SHARE_IF_LARGE, _STAGES_IF_LARGE = {"fast": 1.2, "default": 0.3}, 12
_SLACK = 1.1  # first classes are this much over k, so that rows can move at all
_FEWEST_NEAR, _MOST_NEAR = 20, 64
_SINGLES = 2  # in units of k: the rows of a share that move one by one. The rest move together.


class Formed(NamedTuple):
    """An *item* is some rows of one group. The arrays are by item, and near ones lie together."""

    items: Problem
    measures: Measures
    group: Array
    label: Array
    blank: Array  # by column too: the blanks that it has in any class
    bound: float

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Formed":
        """The classes of a solver that knows only blanks."""
        group, label = solution.group, solution.vector
        items, blank = problem.subset(group, solution.rows), solution.vectors[label] < 0
        return cls(items, Measures.none(len(group)), group, label, blank, solution.lower_bound)


def form(
    problem: Problem,
    demands: Demands,
    measures: Measures,
    whole: bool,
    budget: Budget,
    prove: bool = True,
) -> Formed:
    """Classes of k or more for these groups. With `whole`, no group is split.

    Without `prove`, the rows are not priced, which halves the time.
    """
    k, count = problem.k, int(np.clip(3 * problem.k, _FEWEST_NEAR, _MOST_NEAR))
    near = nearest(problem, measures, count, _VISITS[budget.effort] * count // _FEWEST_NEAR, budget)
    if is_exact := _is_one_mean(problem, measures):
        group, label, rows, bound = best_runs(measures.value[:, 0], problem.sizes, k)
        start = Start(Shares(group, label, rows), problem.codes[:1], bound)
    else:
        start = by_blanks(problem, demands, measures, budget)
        bound = start.bound
        if measures.per_bit is None:
            together = float(near.floor @ problem.sizes[near.order])
            bound = max(bound + _numbers_alone(problem, measures, budget), together)

    shares = start.shares if whole or is_exact else _in_items(start.shares, k)
    order = np.argsort(np.argsort(near.order)[shares.group], kind="stable")
    group, label, rows = (array[order] for array in shares)
    items = problem.subset(group, rows)
    stratum, blank = rank_rows(items.codes[:, demands.fixed])[0], np.zeros(items.codes.shape, bool)
    if demands.rules or (problem.limits is not None and problem.limits.limits):
        # The annealing knows nothing of these, so the blanks stay as they are.
        stratum, blank = label, start.vectors[label] < 0
    elif problem.limits is not None:
        blank = items.codes >= problem.limits.first_unshown

    formed = Formed(items, measures.subset(group), group, label, blank, bound)
    if is_exact:
        return formed
    formed = formed._replace(label=split(items, formed.measures, label, _SLACK * k))
    if problem.groups == 1:
        return formed
    place = np.argsort(near.order)[group]
    neighbours = _nearest_items(place, near.groups, budget.seed)
    if not (prove and column_generation.is_within_reach(problem, budget)):
        return _annealed(formed, neighbours, stratum, budget, is_large=problem.groups >= LARGE)
    has_blanks = problem.m > len(measures.flags)
    first, second = _WHERE_PARTNERS_HELP if has_blanks and k <= _SMALL_K else _ELSEWHERE
    formed = _annealed(formed, neighbours, stratum, budget, first)
    proof = _proven(problem, measures, demands.fixed, near, formed, budget)
    formed = formed._replace(bound=max(bound, proof.bound))
    if proof.is_close:
        return formed
    if proof.tight is not None:
        neighbours = _nearest_items(
            place, column_generation.partners(proof.tight, near.groups), budget.seed
        )
    return _annealed(formed, neighbours, stratum, budget, second)


def _annealed(
    formed: Formed,
    neighbours: Array,
    stratum: Array,
    budget: Budget,
    share: float = 1,
    is_large: bool = False,
) -> Formed:
    """With this `share` of the effort's tries."""
    items, measures = formed.items, formed.measures
    label = np.unique(formed.label, return_inverse=True)[1]
    scale = np.clip((_TYPICAL / items.groups) ** 0.7, _LEAST_SCALE, _MOST_SCALE)
    tries = _TRIES[budget.effort] * scale * items.groups / (1 if measures.per_bit is None else 2)
    plan = swaps.Schedule.for_numbers(share * tries, label)
    if is_large and budget.effort != "high":
        fewer = plan.tries * _SHARE_IF_LARGE[budget.effort]
        plan = plan._replace(tries=fewer, stages=_STAGES_IF_LARGE)
    room = swaps.SPARE_CLASSES * plan.regions + items.groups // (4 * items.k)
    classes = classes_of(items, measures, formed.blank, label, room)
    return formed._replace(label=swaps.anneal(classes, neighbours, stratum, plan, budget))


def _proven(
    problem: Problem,
    measures: Measures,
    fixed: Array,
    near: Nearest,
    formed: Formed,
    budget: Budget,
) -> column_generation.Proof:
    cost = classes_of(formed.items, formed.measures, formed.blank, formed.label, room=0).cost
    if cost.sum() <= formed.bound + 1e-9 or budget.expired():
        return column_generation.Proof(0, is_close=True)
    space = space_of(problem, measures, fixed, Layout(near.order, near.starts), budget)
    known = Known(np.argsort(near.order)[formed.group], formed.label, formed.items.sizes, cost)
    floor = near.floor if measures.per_bit is None else np.zeros(problem.groups)
    return column_generation.prove(space, known, floor, budget)


def _is_one_mean(problem: Problem, measures: Measures) -> bool:
    is_alone = problem.m == measures.value.shape[1] == 1
    return is_alone and not measures.is_null.any() and not len(problem.distinct)


def _numbers_alone(problem: Problem, measures: Measures, budget: Budget) -> float:
    """A bound on what the ranges and means cost, whatever the blanks do."""
    if problem.m == len(measures.flags) or measures.is_null.any():
        return 0.0
    ranks = [
        np.unique(column, return_inverse=True)[1]
        for column in np.c_[measures.low, measures.value].T
    ]
    cell, first = rank_rows(np.column_stack(ranks))
    codes, sizes = np.zeros((len(first), problem.m)), np.bincount(cell, problem.sizes)
    alone, count = Problem.of(codes, sizes, problem.k), min(problem.k - 1, _MOST_NEAR)
    near = nearest(alone, measures.subset(first), count, _VISITS[budget.effort], budget)
    return float(near.floor @ alone.sizes[near.order])


def _in_items(shares: Shares, k: int) -> Shares:
    count = np.minimum(shares.rows, _SINGLES * k + 1)
    share, rows = np.repeat(np.arange(len(count)), count), np.ones(count.sum(), np.int64)
    rows[np.cumsum(count) - 1] += shares.rows - count
    return Shares(shares.group[share], shares.label[share], rows)


def _nearest_items(place: Array, near: Array, seed: int) -> Array:
    """For each item, one of each near group; and first, two of its own if it has others."""
    count = np.bincount(place).astype(np.int32)
    if count.max() == 1 or not near.size:
        return near[place]
    first, rank = (np.cumsum(count) - count).astype(np.int32), occurrence(place).astype(np.int32)
    same = np.where(count[place] > 1, place, near[place, 0]).astype(np.int32)
    groups = np.column_stack([same, same, near[place]])
    turn = np.random.default_rng(seed).integers(2**20, size=groups.shape, dtype=np.int32)
    turn += rank[:, None]
    for ours, theirs in zip(turn.T, groups.T, strict=True):  # a column at a time, to spare memory
        ours[:] = first[theirs] + ours % count[theirs]
    return turn
