"""Classes for a table with ranges or means: few blanks, and narrow numbers.

1. `start` solves the other columns. That gives the first classes, and a bound on the blanks.
2. `splitting` or `runs` cuts those into small ones along the numbers.
3. `annealing/` improves them on the true cost, among each row's neighbours from `nearest`.
4. `proof/` prices the rows. That gives the bound, and better neighbours for a second annealing.

A large table gets no prices, and only its dearest rows are annealed.

No sensitive value is seen here: `solvers/blind/` meets the demands on those afterwards.

Guarantee: the answer is valid and the bound is true. One column of means alone is solved exactly,
by `runs.best_runs`. Time: about linear in the rows, where equal ones count up to a few times k.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence, rank_rows, stable_order
from kanon_pipeline.solvers.annealing import swaps
from kanon_pipeline.solvers.annealing.classes import classes_of
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.clustering.nearest import Layout, Nearest, nearest
from kanon_pipeline.solvers.clustering.proof import column_generation
from kanon_pipeline.solvers.clustering.proof.boxes import space_of
from kanon_pipeline.solvers.clustering.proof.row_prices import Known
from kanon_pipeline.solvers.clustering.runs import best_runs, in_runs
from kanon_pipeline.solvers.clustering.splitting import split
from kanon_pipeline.solvers.clustering.start import Shares, Start, by_blanks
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
_SHARE_IF_LARGE, _VISITS_IF_LARGE = {"fast": 1.2, "default": 0.3}, 2
_SEARCHED = {"fast": 0.15, "default": 0.5}  # the dearest share of a large table's items
_WORTH_ALL_TRIES = 0.06  # a gap. A smaller one leaves less to find, and gets tries in proportion.
_STAGES, _STAGES_IF_LARGE = 40, 12
# First classes are this much over k, so that rows can move at all. In a large table, most never do.
_SLACK, _SLACK_IF_LARGE = 1.1, 1.0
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

    def only(self, chosen: Array) -> "Formed":
        """These items, in this order."""
        items, measures = self.items.subset(chosen), self.measures.subset(chosen)
        group, label, blank = self.group[chosen], self.label[chosen], self.blank[chosen]
        return Formed(items, measures, group, label, blank, self.bound)

    def bounded(self, bound: float) -> "Formed":
        return self._replace(bound=max(self.bound, bound))


def form(
    problem: Problem, demands: Demands, measures: Measures, whole: bool, budget: Budget
) -> Formed:
    """Classes of k or more for these groups. With `whole`, no group is split."""
    k = problem.k
    if _is_one_mean(problem, measures):
        group, label, rows, bound = best_runs(measures.value[:, 0], problem.sizes, k)
        start = Start(Shares(group, label, rows), problem.codes[:1], bound)
        return _begun(problem, demands, measures, start)[0]
    start = by_blanks(problem, demands, measures, budget)
    start = start if whole else start._replace(shares=_in_items(start.shares, k))
    if measures.per_bit is None and budget.proves:
        start = start._replace(bound=start.bound + _numbers_alone(problem, measures, budget))
    formed, stratum = _begun(problem, demands, measures, start)
    is_large = problem.groups >= LARGE and budget.effort != "high"
    if is_large and len(measures.flags) == 1 and measures.per_bit is None:
        label = in_runs(formed.items, formed.measures, formed.label)
    else:
        size = k * (_SLACK_IF_LARGE if is_large else _SLACK)
        label = split(formed.items, formed.measures, formed.label, size)
    formed = formed._replace(label=label)
    if problem.groups == 1:
        return formed
    if is_large:
        return _dearest_annealed(problem, measures, formed, stratum, budget)

    count = _neighbours_for(k)
    near = nearest(problem, measures, count, _VISITS[budget.effort] * count // _FEWEST_NEAR, budget)
    place = np.argsort(near.order)[formed.group]
    order = stable_order(place)
    formed, stratum, place = formed.only(order), stratum[order], place[order]
    if measures.per_bit is None:
        formed = formed.bounded(float(near.floor @ problem.sizes[near.order]))
    neighbours = _nearest_items(place, near.groups, budget.seed)
    if not (budget.proves and column_generation.is_within_reach(problem, budget)):
        return _annealed(formed, neighbours, stratum, budget)
    has_blanks = problem.m > len(measures.flags)
    first, second = _WHERE_PARTNERS_HELP if has_blanks and k <= _SMALL_K else _ELSEWHERE
    formed = _annealed(formed, neighbours, stratum, budget, first)
    proof = _proven(problem, measures, demands.fixed, near, formed, budget)
    formed = formed.bounded(proof.bound)
    if proof.gap <= 0:
        return formed
    if proof.tight is None:  # a second annealing has nothing new to go by
        return _annealed(formed, neighbours, stratum, budget, second / 2)
    partners = column_generation.partners(proof.tight, near.groups)
    second *= min(1, proof.gap / _WORTH_ALL_TRIES)
    return _annealed(formed, _nearest_items(place, partners, budget.seed), stratum, budget, second)


def _begun(
    problem: Problem, demands: Demands, measures: Measures, start: Start
) -> tuple[Formed, Array]:
    """Also by item: a number that it shares with those that may be in its class."""
    group, label, rows = start.shares
    items = problem.subset(group, rows)
    stratum, blank = rank_rows(items.codes[:, demands.fixed])[0], np.zeros(items.codes.shape, bool)
    if demands.rules or (problem.limits is not None and problem.limits.limits):
        # The annealing knows nothing of these, so the blanks stay as they are.
        stratum, blank = label, start.vectors[label] < 0
    elif problem.limits is not None:
        blank = items.codes >= problem.limits.first_unshown
    return Formed(items, measures.subset(group), group, label, blank, start.bound), stratum


def _neighbours_for(k: int) -> int:
    return int(np.clip(3 * k, _FEWEST_NEAR, _MOST_NEAR))


def _dearest_annealed(
    problem: Problem, measures: Measures, formed: Formed, stratum: Array, budget: Budget
) -> Formed:
    """In a large table, most rows have close company, and no search would find them much better."""
    classes = classes_of(formed.items, formed.measures, formed.blank, formed.label, room=0)
    paid = (classes.cost / classes.load)[formed.label]
    del classes
    dear = np.flatnonzero(paid >= np.quantile(paid, 1 - _SEARCHED[budget.effort]))
    groups, group = np.unique(formed.group[dear], return_inverse=True)
    if len(groups) == 1:
        return formed
    ours = problem.subset(groups), measures.subset(groups)
    near = nearest(*ours, _neighbours_for(problem.k), _VISITS_IF_LARGE, budget)
    place = np.argsort(near.order)[group]
    dear, place = dear[stable_order(place)], np.sort(place)
    neighbours, label = _nearest_items(place, near.groups, budget.seed), formed.label.copy()
    share = _SHARE_IF_LARGE[budget.effort]
    found = _annealed(formed.only(dear), neighbours, stratum[dear], budget, share, _STAGES_IF_LARGE)
    label[dear] = label.max() + 1 + found.label
    return formed._replace(label=label)


def _annealed(
    formed: Formed,
    neighbours: Array,
    stratum: Array,
    budget: Budget,
    share: float = 1,
    stages: int = _STAGES,
) -> Formed:
    """With this `share` of the effort's tries."""
    items, measures = formed.items, formed.measures
    label = np.unique(formed.label, return_inverse=True)[1]
    scale = np.clip((_TYPICAL / items.groups) ** 0.7, _LEAST_SCALE, _MOST_SCALE)
    tries = _TRIES[budget.effort] * scale * items.groups / (1 if measures.per_bit is None else 2)
    plan = swaps.Schedule.for_numbers(share * tries, label)._replace(stages=stages)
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
        return column_generation.Proof(0, gap=0)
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
