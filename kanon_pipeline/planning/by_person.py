"""Where a pseudonym ties a person's rows, those that agree in the QIs must show the same.

Otherwise a row that shows its value would fill in the blank of its twin. The solvers may split any
group, so they get a smaller problem in which such rows are one row: a *unit*.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, run_starts, stable_order
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.planning.redraw import redraw
from kanon_pipeline.rows.fingerprint import mix
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.problem import Problem, Solution
from kanon_pipeline.solvers.select import Outcome
from kanon_pipeline.solvers.solve import mend

Solver = Callable[[Problem, Demands], Outcome]


def solve_by_person(
    encoding: Encoding, groups: Array, problem: Problem, solver: Solver, secret: Secret
) -> Outcome:
    """`problem` has rows of these `groups` of the encoding."""
    assert encoding.spec.people is not None
    demands, person = encoding.demands.subset(groups), encoding.spec.people[groups]
    unit, first = _units(encoding, groups, person, secret)
    is_person = person[first] >= 0
    units = problem.subset(first, np.where(is_person, 1, problem.sizes[first]))
    units, asked = _feasible(units, demands.subset(first), person[first])
    outcome = solver(units, asked)
    alike = np.unique(encoding.alike[groups[first]], return_inverse=True)[1]
    drawn = redraw(units, asked, alike, outcome.solution, secret)

    # A person's unit is in one class. Rows of nobody's stay shared out as they were.
    vector_of = np.zeros(len(first), np.int64)
    vector_of[drawn.group] = drawn.vector
    whole, loose = np.flatnonzero(person >= 0), ~is_person[drawn.group]
    solution = Solution.under(
        problem,
        np.r_[whole, first[drawn.group[loose]]],
        np.r_[vector_of[unit[whole]], drawn.vector[loose]],
        np.r_[problem.sizes[whole], drawn.rows[loose]],
        drawn.vectors,
    )
    solution = mend(problem, demands, solution)

    # Counting a unit as one row gives a bound, unless it stood for several sensitive values.
    stands_for = np.where(is_person, np.bincount(unit, problem.sizes), 1)
    counts_only_people = len(problem.distinct) == 1 or len(first) == problem.groups
    if counts_only_people and not demands.distributions:
        solution = solution.bounded(outcome.solution.lower_bound * stands_for.min())
    if not solution.optimal:  # so does letting units be split
        solution = solution.bounded(solver(problem, demands).solution.lower_bound)
    return replace(outcome, solution=solution)


def _units(encoding: Encoding, groups: Array, person: Array, secret: Secret) -> tuple[Array, Array]:
    """Each group's unit, and a group of each unit. Among equal QIs, the secret orders them."""
    alike, nobody = encoding.alike[groups], np.where(person < 0, groups, -1)
    unit, first = rank_rows(np.column_stack([alike, person, nobody]))
    draws = secret.words("people", encoding.groups.keys[groups[first]])
    order = np.lexsort((draws, alike[first]))
    return np.argsort(order)[unit], first[order]


def _feasible(units: Problem, demands: Demands, person: Array) -> tuple[Problem, Demands]:
    """Drop the demands that units cannot meet with one value each. Merging meets them later."""
    everyone, stratum = np.arange(units.groups), rank_rows(units.codes[:, demands.fixed])[0]
    if not units.satisfied(everyone, stratum, units.sizes).all():
        units = replace(units, tags=person[None].astype(np.int32), distinct=np.array([units.k]))
    met = [d for d in demands.distributions if not d.excess(everyone, stratum, units.sizes).any()]
    return units, replace(demands, distributions=met)


def told_apart(person: Array, view: Array, k: int, rows: Array | int = 1) -> int:
    """How many people have a record that fewer than k have: the same views, as often each.

    rows[i] rows of person[i] show view[i], and -1 is nobody.
    """
    words = mix(mix(view), 1) * np.asarray(rows).astype(np.uint64)
    order = np.flatnonzero(person >= 0)
    order = order[stable_order(person[order])]
    records = np.add.reduceat(words[order], run_starts(person[order])) if len(order) else order
    crowds = np.unique(records, return_counts=True)[1]
    return int(crowds[crowds < k].sum())
