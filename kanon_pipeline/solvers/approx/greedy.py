"""The greedy: release the cheapest patterns first, one level of cost at a time.

It gives a valid first answer with no guarantee. Each group's cheapest pattern gives a first bound.
"""

from collections.abc import Iterator

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.mining import mine
from kanon_pipeline.solvers.kernels.compiling import kernel
from kanon_pipeline.solvers.kernels.packing import Packed
from kanon_pipeline.solvers.problem import Budget, Problem, Solution, blank_costs


def _levels(problem: Problem) -> Iterator[int]:
    """Costs from one blank to all: every step at first, then longer strides."""
    level, step, most = 0, int(problem.weights.min()), int(problem.blanked.max())
    if problem.worth is not None:  # its costs come in no steps
        step = max(1, int(np.median(problem.weights)) // 2)
    while level < most:
        level = min(most, level + max(step, level // 4, most // (4 * problem.m)))
        yield level


def _without_blanks(problem: Problem) -> tuple[Array, Array]:
    """A label for each distinct row of codes, and which groups need no blank under theirs."""
    label = rank_rows(problem.codes)[0]
    return label, problem.satisfied(np.arange(problem.groups), label, problem.sizes)[label]


def floors(
    problem: Problem, packed: Packed, work: float, trial: float, budget: Budget
) -> tuple[Array, float]:
    """For each group, a cost that none of its rows can go under: that of its cheapest pattern.

    Also returns the cost up to which patterns could be listed within `work`. It is
    infinite if every group met a pattern; a group that did not gets the first cost beyond it.
    Past a `trial` of work, the listing goes on only while groups meet patterns fast enough.
    """
    waiting = ~_without_blanks(problem)[1]
    one_blank = problem.weights.min() if problem.worth is None else problem.worth.min(axis=1)
    floor = waiting * one_blank
    listed_up_to, spent, wanting = 0, 0, np.count_nonzero(waiting)
    for level in _levels(problem):
        if not waiting.any():
            break
        if spent > max(trial, work * (1 - np.count_nonzero(waiting) / wanting)):
            return floor, listed_up_to  # at this rate the work would run out
        price = np.where(waiting, float(level), -1.0)
        mined = mine(
            problem,
            packed,
            price,
            slack=-1,
            alone=True,
            work=work - spent,
            threads=budget.threads,
            stop=budget.expired,
        )
        if mined is None:
            return floor, listed_up_to
        floor[waiting] = np.minimum(mined.cheapest, level + 1)[waiting]
        waiting &= mined.cheapest > level
        listed_up_to, spent = level, spent + mined.work
    return floor, np.inf


def classes(problem: Problem, packed: Packed, work: float, budget: Budget) -> Array:
    """A class label for each group, or -1: release every pattern that enough rows left match."""
    label, settled = _without_blanks(problem)
    label = np.where(settled, label, -1)
    for level in _levels(problem):
        left = np.flatnonzero(label < 0)
        if not problem.admits(left):
            break
        rest, words = problem.subset(left), packed._replace(words=packed.words[left])
        price = np.full(len(left), float(level))
        mined = mine(rest, words, price, work=work, threads=budget.threads, stop=budget.expired)
        if mined is None:
            break
        found, work = mined.candidates, work - mined.work
        chosen = np.full(len(left), -1)
        _first_fit(found, np.argsort(found.cost, kind="stable"), rest.sizes, rest.k, chosen)
        valid = np.r_[False, rest.satisfied(np.arange(len(left)), chosen + 1, rest.sizes)[1:]]
        label[left] = np.where(valid[chosen + 1], chosen + label.max() + 1, -1)
    return label


def complete(problem: Problem, label: Array) -> Solution:
    """Make one class of the groups labelled -1, joined to the cheapest other if it falls short."""
    draft, left = Solution.whole(problem, label), np.flatnonzero(label < 0)
    if len(left) == 0:
        return draft
    label[draft.group] = draft.vector
    ours = label[left[0]]
    if problem.admits(np.flatnonzero(label == ours)):
        return draft
    sizes, costs = draft.class_sizes, blank_costs(draft.vectors, problem.weights)
    merged = blank_costs(
        np.where(draft.vectors == draft.vectors[ours], draft.vectors, -1), problem.weights
    )
    extra = merged * (sizes + sizes[ours]) - costs * sizes
    extra[ours] = extra.max() + 1
    return Solution.whole(problem, np.where(label == ours, extra.argmin(), label))


@kernel
def _first_fit(found: Candidates, order: Array, sizes: Array, k: int, chosen: Array) -> None:
    """In `order`, give each vector all its groups not yet `chosen`, if they have k rows."""
    for v in order:
        members = found.member[found.start[v] : found.start[v + 1]]
        rows = 0
        for g in members:
            rows += sizes[g] if chosen[g] < 0 else 0
        if rows >= k:
            for g in members:
                if chosen[g] < 0:
                    chosen[g] = v
