"""Choose a solver from m and |Σ|, run it, and say why.

The solvers are imported where they are called, so that a run loads only what it uses.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import rank_rows
from kanon_pipeline.solvers.exact.patterns import closed_patterns
from kanon_pipeline.solvers.problem import Budget, OutOfWork, Problem, Solution

# Where the exact solvers stay within seconds; `benchmarks/thresholds.py` measures it.
FPT_VECTORS = 200
MILP_PAIRS = {"fast": 2_000, "default": 10_000, "high": 10_000}
_PATIENCE = {"fast": 1, "default": 4, "high": 20}  # units of an exact solver's work
_FPT_WORK = 20_000  # edges of matchings in one unit: about a quarter of a second
_MILP_MOST_PAIRS = 200_000  # past this, HiGHS does not finish even its first relaxation
_BY_NAME = 20  # how much longer an exact solver may work when it was asked for


@dataclass(frozen=True)
class Choice:
    solver: str
    reason: str
    by_name: bool = False


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    solver: str
    remark: str = ""  # a hand-over, if there was one


def choose(problem: Problem, asked: str, budget: Budget) -> Choice:
    alphabets = problem.alphabets
    sigma, columns = max(alphabets, default=0), counted(problem.m, "column")
    shape = (
        f"{problem.groups:,} different rows in {columns} of up to {sigma:,} values "
        f"(m={problem.m}, |Σ|={sigma})"
    )
    counts_values = len(problem.distinct) > 0
    if asked != "auto":
        if counts_values and asked in ("fpt", "forest", "cover"):
            raise InputError(
                f"The {asked} solver counts only rows, so it cannot honour `diversity` or "
                "`entity`. Use the solver auto, milp or approx."
            )
        return Choice(asked, f"{asked} was asked for by name, for {shape}.", by_name=True)

    if problem.groups == 0:
        return Choice("fpt", "The table has no rows, so there is nothing to solve.")

    vectors = math.prod(size + 1 for size in alphabets)
    if vectors <= FPT_VECTORS and not counts_values:
        space = f"at most {vectors} resolution vectors, within the limit of {FPT_VECTORS}"
        return Choice("fpt", f"{shape} give {space} for the exact FPT algorithm.")
    space = f"{vectors:,}" if vectors < 10**9 else f"about 10^{math.log10(vectors):.0f}"
    why = "fpt cannot count distinct values" if vectors <= FPT_VECTORS else "too many for fpt"
    start, limit = f"{shape} give {space} resolution vectors ({why})", MILP_PAIRS[budget.effort]
    if 2 * problem.groups <= limit:
        with suppress(OutOfWork):
            pairs = sum(len(pattern.groups) for pattern in closed_patterns(problem, limit))
            size = f"{pairs:,} (group, vector) pairs, within the limit of {limit:,}"
            return Choice("milp", f"{start} but only {size} for the exact milp.")
    return Choice(
        "approx", f"{start} and over {limit:,} (group, vector) pairs (too many for milp)."
    )


def solve(problem: Problem, choice: Choice, budget: Budget) -> Outcome:
    """Run the chosen solver. An exact one that outruns its work budget hands over."""
    if (optimum := evident(problem)) is not None:
        return Outcome(optimum, choice.solver)
    patience = _PATIENCE[budget.effort] * (_BY_NAME if choice.by_name else 1)
    try:
        outcome = Outcome(_SOLVERS[choice.solver](problem, budget, patience), choice.solver)
    except OutOfWork as why:
        if not choice.by_name:  # as when a sensitive column splits the rows into many groups
            remark = f" The table was too large for {choice.solver}, so approx took over."
            return Outcome(_approx(problem, budget, patience), "approx", remark)
        raise InputError(
            f"This table is too large for the {choice.solver} solver: {why}. "
            "Use the solver auto or approx."
        ) from None
    for heir in _heirs(choice):
        if not outcome.solution.optimal:
            best = outcome.solution.or_better(_SOLVERS[heir](problem, budget, patience))
            remark = f" {outcome.solver} ran out of work and handed over to {heir}."
            outcome = Outcome(best, heir, outcome.remark + remark)
    return outcome


def _heirs(choice: Choice) -> list[str]:
    """The solvers that take over in turn from an exact one that has run out of work."""
    if choice.solver == "fpt" and not choice.by_name:  # so the table is small enough for milp
        return ["milp", "approx"]
    return ["approx"] if choice.solver in ("fpt", "milp") else []


def evident(problem: Problem) -> Solution | None:
    """The optimum, where nothing need be hidden or there are rows for only one class."""
    label = rank_rows(problem.codes)[0]
    if problem.sizes.sum() < 2 * problem.k:
        label[:] = 0
    elif not problem.satisfied(np.arange(problem.groups), label, problem.sizes).all():
        return None
    solution = Solution.whole(problem, label)
    return solution.bounded(solution.cost)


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
    if is_plain and not certified:
        with suppress(OutOfWork):
            return solution.or_better(forest.solve(problem, budget))
    return solution


def _forest(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers.classic import forest

    return forest.solve(problem, budget)


def _cover(problem: Problem, budget: Budget, patience: int) -> Solution:
    from kanon_pipeline.solvers.classic import cover

    return cover.solve(problem, budget)


_SOLVERS: dict[str, Callable[[Problem, Budget, int], Solution]] = {
    "fpt": _fpt,
    "milp": _milp,
    "approx": _approx,
    "forest": _forest,
    "cover": _cover,
}
