"""Under closeness, take the better of two answers.

One is the solver's, with its classes merged until they are close. The other has classes that were
formed with closeness in mind, by `approx/close_classes.py`.
"""

from concurrent.futures import Future
from dataclasses import replace

from kanon_pipeline.core.numeric import Array, members_by_label
from kanon_pipeline.core.threads import started
from kanon_pipeline.solvers.constraints.closeness import Closeness
from kanon_pipeline.solvers.constraints.diversity import Distinct
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.solvers.strategies import blocks
from kanon_pipeline.solvers.strategies.task import Answer, Task, solve_and_mend

_NEAR = 0.95  # a bound of this share of the cost leaves little for a second method to gain
_CLEARLY = 0.9  # what costs this share of a fast run will not be beaten by a longer one


def solve(task: Task) -> Answer:
    demands = [d for d in task.demands.distributions if isinstance(d, Closeness)]
    if not demands or task.choice.solver not in ("milp", "approx"):
        return solve_and_mend(task)
    if task.choice.solver == "approx" and task.budget.effort != "fast":
        return _from_a_fast_run(task, demands)
    outcome = task.solved()
    close = _start(task, _most_missed(outcome.solution, demands), outcome.solution)
    return Answer(outcome, _better(task.mended(outcome.solution), close))


def _from_a_fast_run(task: Task, demands: list[Closeness]) -> Answer:
    """Merged classes seldom win, so the solver gets its full effort only where they might."""
    outcome = task.solved("fast")
    missed = _most_missed(outcome.solution, demands)
    close = _start(task, missed, outcome.solution)
    has_own_bound = missed is not None and len(missed.overall) == 2
    if has_own_bound and (found := close.result()):
        is_near_optimal = found.lower_bound > _NEAR * found.cost
        if is_near_optimal and _NEAR * found.cost > outcome.solution.cost:
            return Answer(outcome, found)
    merged = task.mended(outcome.solution)
    best = _better(merged, close)
    if best.cost > _CLEARLY * merged.cost and not task.budget.expired():
        outcome = task.solved()
        best = best.or_better(task.mended(outcome.solution))
    return Answer(outcome, best)


def _start(task: Task, demand: Closeness | None, plain: Solution) -> Future[Solution | None]:
    """In another thread, form classes for this demand, and mend them for the others."""

    def formed() -> Solution | None:
        if demand is None:
            return None
        found = _close_parts(task.problem, demand, task.part, task.budget)
        counts = list(map(Distinct, task.problem.tags, task.problem.distinct.tolist()))
        return found and task.mended(found, counts).bounded(plain.lower_bound)

    return started(formed)


def _better(merged: Solution, close: Future[Solution | None]) -> Solution:
    return merged.or_better(close.result() or merged)


def _most_missed(solution: Solution, demands: list[Closeness]) -> Closeness | None:
    """The demand for closeness that the most rows miss, if any do."""

    def rows_missing(demand: Closeness) -> int:
        excess = demand.excess(solution.group, solution.vector, solution.rows)
        return int(solution.class_sizes @ (excess > 0))

    return max(filter(rows_missing, demands), key=rows_missing, default=None)


def _close_parts(
    problem: Problem, demand: Closeness, part: Array, budget: Budget
) -> Solution | None:
    from kanon_pipeline.solvers.approx import close_classes

    if problem.groups > blocks.MAX_GROUPS:
        return None
    solved = []
    for groups in members_by_label(part):
        found = close_classes.solve(
            problem.subset(groups), replace(demand, tag=demand.tag[groups]), budget
        )
        if found is None:
            return None
        solved.append((groups, found))
    return Solution.joined(problem, solved).bounded(sum(found.lower_bound for _, found in solved))
