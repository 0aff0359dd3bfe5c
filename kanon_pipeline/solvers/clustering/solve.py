"""Classes for a table with ranges or means: few stars, and narrow numbers.

1. `start` solves the other columns. That gives the first classes, and a bound on the stars.
2. `splitting` cuts those into small ones along the numbers.
3. `annealing` improves them on the true cost, among each row's neighbours from `nearest`.
4. `merging` meets the demands on sensitive values, which the steps before it never see.

Guarantee: the answer is valid and the bound is true. One column of means alone is solved exactly,
by `univariate`. Time: about linear in the rows, where equal ones count up to a few times k.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence, rank_rows, run_starts
from kanon_pipeline.solvers.clustering.forming import Formed, form
from kanon_pipeline.solvers.clustering.measures import Measures
from kanon_pipeline.solvers.clustering.merging import Draw, merged
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.diversity import Distinct
from kanon_pipeline.solvers.constraints.rules import enforce
from kanon_pipeline.solvers.problem import Budget, Problem, Solution


class Identities(NamedTuple):
    """What tells a problem's groups apart, but for their sensitive values. Both are by group."""

    alike: Array  # ascending: a number that it shares with those of the same QIs
    person: Array | None = None  # where k counts people; -1 is nobody
    are_tied: bool = False  # whether a person's rows with the same QIs must be in one class


def solve(
    problem: Problem,
    demands: Demands,
    measures: Measures,
    identities: Identities,
    budget: Budget,
    draw: Draw,
) -> Solution:
    """Its vectors may repeat, and its cost is left for the caller to count."""
    kind, first, kinds = _kinds(problem, identities)
    blind = replace(demands.subset(first), distributions=[])
    formed = form(kinds, blind, measures.subset(first), identities.are_tied, budget)
    item, group, rows = _dealt(formed, kind, problem.sizes, draw)

    label = formed.label
    wanted = [*demands.distributions, *map(Distinct, problem.tags, problem.distinct.tolist())]
    if len(wanted) > len(kinds.distinct):

        def misses(label: Array) -> Array:
            return np.any([one.excess(group, label[item], rows) > 0 for one in wanted], axis=0)

        part = rank_rows(formed.items.codes[:, demands.fixed])[0]
        label = merged(formed.items, formed.measures, label, formed.nearest, part, misses, draw)

    label = np.unique(label, return_inverse=True)[1]
    shown = replace(formed.items, codes=np.where(formed.hidden, -1, formed.items.codes))
    by_class, order = np.argsort(label, kind="stable"), np.argsort(label[item], kind="stable")
    vectors = problem.lift(shown.agreed(by_class, run_starts(label[by_class])))
    solution = Solution(group[order], label[item][order], rows[order], vectors, 0, formed.bound)
    if demands.rules:
        vectors = enforce(problem, solution, demands.rules, demands.fixed, demands.hides)
    return replace(solution, vectors=vectors)


def _kinds(problem: Problem, identities: Identities) -> tuple[Array, Array, Problem]:
    """Groups that differ only in sensitive values are one *kind*.

    Gives each group's kind, each kind's first group, and the problem on the kinds.
    """
    people = [] if identities.person is None else [identities.person]
    kind, first = rank_rows(np.column_stack([identities.alike, *people]))
    as_given = np.argsort(first)  # which is the secret's order, where the QIs are the same
    kind, first = np.argsort(as_given)[kind], first[as_given]
    counting = [(person[first], problem.k) for person in people]
    own = Problem.of(
        problem.codes[first], np.bincount(kind, problem.sizes), problem.k, None, counting
    )
    return (
        kind,
        first,
        replace(problem.subset(first, own.sizes), tags=own.tags, distinct=own.distinct),
    )


def _dealt(formed: Formed, kind: Array, sizes: Array, draw: Draw) -> tuple[Array, Array, Array]:
    """Deal each kind's rows out to its items, by the secret. Gives items, groups and rows."""
    items = formed.items.sizes
    if len(kind) == kind.max() + 1:
        return np.arange(len(items)), np.argsort(kind)[formed.group], items
    # A kind's largest item takes what is left, so only the others' rows need be drawn.
    by_size = np.lexsort((items, formed.group))
    is_largest = np.r_[np.diff(formed.group[by_size]) > 0, True]
    drawn = np.bincount(formed.group[by_size], items[by_size] * ~is_largest).astype(np.int64)
    # A group's i-th row to be drawn gets the i-th least of one exponential draw for each row.
    group = np.repeat(np.arange(len(kind)), np.minimum(sizes, drawn[kind]))
    rank = occurrence(group)
    steps = np.cumsum(-np.log(draw(len(group), -1)) / (sizes[group] - rank))
    times = steps - np.r_[0, steps][np.arange(len(group)) - rank]
    group = group[np.lexsort((times, kind[group]))]
    group = group[occurrence(kind[group]) < drawn[kind[group]]]
    left = sizes - np.bincount(group, minlength=len(kind))
    rest = np.flatnonzero(left)
    item = np.r_[
        np.repeat(by_size[~is_largest], items[by_size[~is_largest]]),
        by_size[is_largest][kind[rest]],
    ]
    return item, np.r_[group, rest], np.r_[np.ones(len(group), np.int64), left[rest]]
