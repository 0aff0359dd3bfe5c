"""Under closeness, or entropy or recursive diversity, take the better of two answers.

One is the solver's, with its classes merged until they are valid. The other has classes that were
formed for one of the demands, by `approx/mixes/spread_classes.py`.
"""

from concurrent.futures import Future

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, rank_rows
from kanon_pipeline.core.threads import started
from kanon_pipeline.solvers.constraints.diversity import Distribution, counts_of
from kanon_pipeline.solvers.methods import method_of
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.solvers.strategies import blocks
from kanon_pipeline.solvers.strategies.task import Answer, Task, solve_and_mend

_NEAR = 0.9  # a bound of this share of the cost leaves little for a second method to gain
_BITES = 0.97  # a demand that is cheaper than this to ignore is too hard for merging
_CLEARLY = 0.9  # what costs this share of a fast run will not be beaten by a longer one
_MOST_TRIED = 3  # demands that classes are formed for


def solve(task: Task) -> Answer:
    demands = task.demands.distributions
    if not demands or (task.choice.by_name and not method_of(task.choice.solver).counts_values):
        return solve_and_mend(task)
    if task.choice.solver == "approx" and task.budget.effort != "fast":
        return _from_a_fast_run(task)
    outcome = task.solved()
    formed = _start(task, _missed(task, outcome.solution))
    return Answer(outcome, _better(task.mended(outcome.solution), formed))


def _from_a_fast_run(task: Task) -> Answer:
    """Solve fast and merge. That seldom wins, so solve in full only if it comes close."""
    if missed := _surely_missed(task):
        formed = _start(task, missed)  # first, so that it works beside the fast run
        outcome = task.solved("fast")
    else:
        outcome = task.solved("fast")
        formed = _start(task, _missed(task, outcome.solution))
    if found := formed.result():
        found = found.bounded(outcome.solution.lower_bound)
        is_near_optimal = found.lower_bound > _NEAR * found.cost
        if is_near_optimal and _BITES * found.cost > outcome.solution.cost:
            return Answer(outcome, found)
    merged = task.mended(outcome.solution)
    best = _better(merged, formed)
    if best.cost > _CLEARLY * merged.cost and not task.budget.expired():
        outcome = task.solved()
        best = best.or_better(task.mended(outcome.solution))
    return Answer(outcome, best)


def _start(task: Task, missed: list[Distribution]) -> Future[Solution | None]:
    """In another thread, form classes for each of these demands, and mend them for the others.

    Which is cheapest to leave to the merging shows only afterwards. Every one's bound holds.
    """

    def form() -> Solution | None:
        best = None
        for demand in missed[:_MOST_TRIED]:
            if found := _formed_by_stratum(task.problem, demand, task.stratum, task.budget):
                found = task.mended(found, counts_of(task.problem))
                best = best.or_better(found) if best else found
        return best

    return started(form)


def _better(merged: Solution, formed: Future[Solution | None]) -> Solution:
    return merged.or_better(formed.result() or merged)


def _surely_missed(task: Task) -> list[Distribution]:
    """The only demand, if the source's own classes miss it. Then no run need be waited for."""
    if len(task.demands.distributions) > 1:
        return []
    return _missed(task, Solution.whole(task.problem, rank_rows(task.problem.codes)[0]))


def _missed(task: Task, solution: Solution) -> list[Distribution]:
    """The demands that classes of k or more miss, by their rows, the most first."""
    sizes = np.where(solution.class_sizes >= task.problem.k, solution.class_sizes, 0)

    def rows_missing(demand: Distribution) -> int:
        excess = demand.excess(solution.group, solution.vector, solution.rows)
        return int(sizes @ (excess > 0))

    return sorted(filter(rows_missing, task.demands.distributions), key=rows_missing, reverse=True)


def _formed_by_stratum(
    problem: Problem, demand: Distribution, stratum: Array, budget: Budget
) -> Solution | None:
    from kanon_pipeline.solvers.approx.mixes import spread_classes

    if problem.groups > blocks.MAX_GROUPS or (cone := demand.cone(problem.sizes)) is None:
        return None
    solved = []
    for groups in members_by_label(stratum):
        found = spread_classes.solve(
            problem.subset(groups), cone._replace(tag=cone.tag[groups]), budget
        )
        if found is None:
            return None
        solved.append((groups, found))
    return Solution.joined(problem, solved).bounded(sum(found.lower_bound for _, found in solved))
