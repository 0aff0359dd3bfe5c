"""The front door: solve a problem with everything that a policy adds to it.

`select.py` picks the solver. Where there are demands that it cannot take, a strategy meets them.
A bound is always that of a problem with these demands or fewer, so it stays true.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import members_by_label, rank_rows
from kanon_pipeline.solvers.constraints.demands import Demands, OpenClasses
from kanon_pipeline.solvers.constraints.diversity import counts_of
from kanon_pipeline.solvers.methods import method_of
from kanon_pipeline.solvers.problem import LARGE, Budget, Effort, Problem, Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.strategies import blocks, for_distributions, for_rules
from kanon_pipeline.solvers.strategies.task import APPROX, Answer, Task, solve_and_mend

# By field of `Demands`. The first that is stated picks the strategy, which meets the rest too.
_STRATEGIES: dict[str, Callable[[Task], Answer]] = {
    "rules": for_rules.solve,
    "distributions": for_distributions.solve,
}
# With such a gap, a fast run is taken for a default one, which would close a fifth of it or so.
_NEAR_ENOUGH, _NEAR_ENOUGH_IF_LARGE = 0.012, 0.04
_CHANGED = " Its classes were then changed to meet `closeness`, `diversity` or `rules`."


def solve(
    problem: Problem,
    demands: Demands,
    choice: Choice,
    budget: Budget,
    block_count: int | None = None,
    run: blocks.Map = map,
) -> Outcome:
    """A valid assignment and a proven bound, from the solver that `select.choose` named.

    `run` maps a function over a list, on threads or on a cluster.
    """
    if method_of(choice.solver).counts_values:
        problem = _with_fewest_values(problem, demands)
    stratum = rank_rows(problem.codes[:, demands.fixed])[0]
    stated = (strategy for name, strategy in _STRATEGIES.items() if getattr(demands, name))
    strategy = next(stated, solve_and_mend)
    near_enough = _NEAR_ENOUGH_IF_LARGE if problem.groups >= LARGE else _NEAR_ENOUGH
    with budget.abandoning():
        for effort in _efforts(problem, demands, choice, budget):
            its = replace(budget, effort=effort)
            outcome, best = strategy(Task(problem, demands, stratum, choice, its, block_count, run))
            if best.cost - best.lower_bound <= near_enough * best.cost or budget.expired():
                break
    remark = "" if best.cost == outcome.solution.cost else _CHANGED
    return Outcome(best, outcome.solver, outcome.remark + remark)


def _efforts(problem: Problem, demands: Demands, choice: Choice, budget: Budget) -> list[Effort]:
    """Where default effort is slow, a fast run comes first. It may prove that little is left."""
    is_uneven = problem.worth is not None or len(set(problem.weights.tolist())) > 1
    is_slow = problem.repays_haste and (is_uneven or bool(demands.distributions))
    is_ours = choice.solver == "approx" and budget.effort == "default"
    return ["fast", "default"] if is_slow and is_ours else [budget.effort]


def mend(problem: Problem, demands: Demands, solution: Solution) -> Solution:
    """Merge whole classes and add blanks, until every demand holds. No class is broken up."""
    stratum = rank_rows(problem.codes[:, demands.fixed])[0]
    return Task(problem, demands, stratum, APPROX, Budget()).mended(solution, counts_of(problem))


def _with_fewest_values(problem: Problem, demands: Demands) -> Problem:
    """A class that is spread well enough has some number of different values. Ask for those."""
    for demand in demands.distributions:
        if (least := demand.fewest_values) > 1:
            tags, distinct = np.r_[problem.tags, [demand.tag]], np.r_[problem.distinct, least]
            problem = replace(problem, tags=tags.astype(np.int32), distinct=distinct)
    return problem


def extend(
    problem: Problem, demands: Demands, open_classes: OpenClasses, budget: Budget
) -> Outcome:
    """The same where some vectors are open already. It takes no rules or distributions.

    The rows that agree in the fixed columns must make a valid class, or all match open ones.
    """
    from kanon_pipeline.solvers import approx

    shares, bound = [], 0.0
    for groups in members_by_label(rank_rows(problem.codes[:, demands.fixed])[0]):
        piece, its_classes = problem.subset(groups), open_classes.subset(groups)
        if not piece.admits(np.arange(piece.groups)) or not its_classes.cost.any():
            shares.append((groups, piece.sizes, its_classes.vectors))
            bound += int(its_classes.cost @ piece.sizes)
            continue
        can_join = np.isfinite(its_classes.cost).any()
        found = (
            approx.extend(piece, budget, its_classes) if can_join else approx.solve(piece, budget)
        )
        shares.append((groups[found.group], found.rows, found.vectors[found.vector]))
        bound += found.lower_bound
    group, rows, vectors = map(np.concatenate, zip(*shares, strict=True))
    solution = Solution.under(problem, group, np.arange(len(group)), rows, vectors)
    return Outcome(solution.bounded(bound), "approx")
