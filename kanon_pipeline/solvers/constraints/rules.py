"""Further (columns, k) rules, made to hold together by adding blanks to whole classes.

A *cell* is the rows that look the same in a rule's columns. Every step only adds blanks, and with
all of them added every rule holds, so going round the rules comes to an end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, rank_rows, sorted_set
from kanon_pipeline.solvers.problem import Problem, Solution, blank_costs

Count = Callable[[Array], int]
_WINDOW = 2_000  # cells on each side among which a partner is sought


@dataclass(frozen=True)
class Rule:
    columns: Array
    k: int
    people: Array | None = None  # by group, where k counts people and not rows; -1 is nobody


def propagate_blanks(vectors: Array, brings: Array) -> Array:
    """Add the blanks that others bring with them: one in column i brings j if hides[i, j]."""
    return np.where((vectors < 0) @ brings, -1, vectors)


def enforce(
    problem: Problem, solution: Solution, rules: list[Rule], fixed: Array, brings: Array
) -> Array:
    """The solution's vectors, with the blanks that the rules call for."""
    vectors, sizes = solution.vectors.copy(), solution.class_sizes
    counts, settled = [_counter(solution, rule) for rule in rules], False
    while not settled:
        settled = True
        for rule, count in zip(rules, counts, strict=True):
            if _enforce(vectors, sizes, rule, count, problem.weights, fixed):
                vectors, settled = propagate_blanks(vectors, brings), False
    return vectors


def _counter(solution: Solution, rule: Rule) -> Count:
    """How many rows, or people, some classes have between them."""
    if rule.people is None:
        sizes = solution.class_sizes
        return lambda classes: int(sizes[classes].sum())
    people = [rule.people[solution.group[shares]] for shares in members_by_label(solution.vector)]
    return lambda classes: (
        len(sorted_set(np.concatenate([[-1], *(people[c] for c in classes)]))) - 1
    )


def _enforce(
    vectors: Array, sizes: Array, rule: Rule, count: Count, weights: Array, fixed: Array
) -> bool:
    """Give each small cell a partner, in place. False if there was none to mend."""
    columns = rule.columns[np.argsort(~fixed[rule.columns], kind="stable")]
    weights, fixed = weights[columns], fixed[columns]
    cell, first = rank_rows(vectors[:, columns])
    cells, members = vectors[first][:, columns], members_by_label(cell)
    rows = np.array([count(classes) for classes in members])
    small = np.flatnonzero(rows < rule.k)
    for c in small[np.argsort(rows[small], kind="stable")]:
        while 0 < rows[c] < rule.k:
            near = np.arange(max(0, c - _WINDOW), min(len(cells), c + _WINDOW))
            near = near[(near != c) & (rows[near] > 0)]
            near = near[(cells[near][:, fixed] == cells[c, fixed]).all(axis=1)]
            if len(near) == 0:
                break  # its partners have merged out of sight; the next round will find them
            meets = np.where(cells[near] == cells[c], cells[c], -1)
            ours = blank_costs(meets, weights) - blank_costs(cells[c], weights)
            theirs = blank_costs(meets, weights) - blank_costs(cells[near], weights)
            need = rule.k - rows[c]
            lent = np.where(rows[near] - need >= rule.k, need, rows[near])
            owed = (rows[near] < rule.k) * weights.min()  # what a small partner must pay anyway
            pick = np.argmin(ours * rows[c] + np.maximum(theirs - owed, 0) * lent)
            other = near[pick]
            if theirs[pick] == 0:  # it already has every blank needed: join it
                c, other, moved = other, c, members[c]
            else:
                cells[c], moved = meets[pick], _lend(members[other], sizes, count, need, rule.k)
            members[c] = np.r_[members[c], moved]
            members[other] = np.setdiff1d(members[other], moved)
            rows[c], rows[other] = count(members[c]), count(members[other])
    for c, classes in enumerate(members):
        vectors[classes[:, None], columns] = cells[c]
    return len(small) > 0


def _lend(classes: Array, sizes: Array, count: Count, need: int, k: int) -> Array:
    """Whole classes with `need` rows in all, and few more. All, if under k would be left."""
    classes = classes[np.argsort(sizes[classes], kind="stable")]
    lent = classes[: np.searchsorted(np.cumsum(sizes[classes]), need) + 1]
    if sizes[lent[-1]] >= need:
        lent = lent[-1:]
    return lent if count(np.setdiff1d(classes, lent)) >= k else classes
