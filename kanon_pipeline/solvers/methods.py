"""Our solvers as the registry has them, and the checks around anyone else's.

Each is imported where it is called, so that a run loads only what it uses.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import VerificationError
from kanon_pipeline.core.failures import plugin_failure, restated
from kanon_pipeline.core.registry import SOLVERS
from kanon_pipeline.solvers.problem import Budget, OutOfWork, Problem, Solution

BY_NAME = 20  # how much longer an exact solver may work when it was asked for
_FPT_WORK = 20_000  # edges of matchings in one unit: about a quarter of a second
_MILP_MOST_PAIRS = 200_000  # past this, HiGHS does not finish even its first relaxation


@dataclass(frozen=True)
class Method:
    handles: frozenset[str]
    run: Callable[[Problem, Budget, int], Solution]
    is_exact: bool = False  # and so may run out of work
    form: str | None = None  # the function that forms classes under ranges and means, if it has one
    is_ours: bool = True

    def solve(self, problem: Problem, budget: Budget, patience: int = BY_NAME) -> Solution:
        """`patience` is the units of work that an exact solver may do."""
        return self.run(problem, budget, patience)

    @property
    def counts_values(self) -> bool:
        return self.is_ours and "diversity" in self.handles


def method_of(name: str) -> Method:
    solver = SOLVERS[name]
    if isinstance(solver, Method):
        return solver
    return Method(frozenset(solver.handles), partial(_checked, name, solver), is_ours=False)


def _checked(name: str, solver: Any, problem: Problem, budget: Budget, patience: int) -> Solution:
    with restated(plugin_failure(f"solver {name!r}")):
        solution = solver.solve(deepcopy(problem), budget)
    if fault := fault_of(problem, solution):
        raise VerificationError(f"The solver {name!r} is wrong: {fault}. Use another solver.")
    shares = solution.group, solution.vector, solution.rows
    return Solution.of(problem, *shares).bounded(solution.lower_bound)


def fault_of(problem: Problem, solution: object) -> str:
    """What is wrong with a solver's answer, if anything is."""
    if not isinstance(solution, Solution):
        return "it did not return a Solution"
    try:
        group, vector, rows = solution.group, solution.vector, solution.rows
        released = np.bincount(group, rows, problem.groups)
        if (rows <= 0).any() or not np.array_equal(released, problem.sizes):
            return "it did not release each row once"
        shown = solution.vectors[vector]
        if ((shown >= 0) & (shown != problem.codes[group])).any():
            return "a row does not match the vector of its class"
        if not problem.satisfied(group, vector, rows).all():
            return "a class has too few rows or values"
        if not 0 <= solution.lower_bound <= Solution.of(problem, group, vector, rows).cost:
            return "its lower bound is above its own cost"
    except (IndexError, TypeError, ValueError):
        return "the arrays of its Solution do not fit the problem"
    return ""


def _fpt(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers.exact import fpt

    return fpt.solve(problem, budget, work=_FPT_WORK * patience)


def _milp(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers.exact import milp

    return milp.solve(problem, budget, max_pairs=_MILP_MOST_PAIRS, patience=patience)


def _approx(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers import approx
    from kanon_pipeline.solvers.classic import forest

    solution = approx.solve(problem, budget)
    certified = solution.cost <= forest.guarantee(problem.k) * solution.lower_bound
    is_plain = len(problem.distinct) == 0 and problem.limits is None and problem.worth is None
    if is_plain and budget.proves and not certified:
        with suppress(OutOfWork):
            return solution.or_better(forest.solve(problem, budget))
    return solution


def _forest(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers.classic import forest

    return forest.solve(problem, budget)


def _cover(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers.classic import cover

    return cover.solve(problem, budget)


_COUNTING_ROWS = frozenset(
    "nulls weights never_suppress links bins hierarchies rules population "
    "closeness diversity.spread".split()
)
_COUNTING_VALUES = _COUNTING_ROWS | {"diversity", "entity"}
FPT = Method(_COUNTING_ROWS, _fpt, is_exact=True)
MILP = Method(_COUNTING_VALUES, _milp, is_exact=True)
APPROX = Method(
    _COUNTING_VALUES | {"ranges", "means", "objective", "blocks"},
    _approx,
    form="kanon_pipeline.solvers.clustering.forming:form",
)
FOREST = Method(_COUNTING_ROWS, _forest)
COVER = Method(_COUNTING_ROWS, _cover)
