"""One call of `solve`, and the two moves that every strategy has: run the solver, and mend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from kanon_pipeline.core.numeric import Array, members_by_label
from kanon_pipeline.core.threads import each
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.constraints.closeness import merge_until_close
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.diversity import Distribution
from kanon_pipeline.solvers.constraints.rules import enforce
from kanon_pipeline.solvers.problem import Budget, Effort, Problem, Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.strategies import blocks

APPROX = Choice("approx", "")


class Answer(NamedTuple):
    outcome: Outcome  # the solver's own, which may miss distributions and rules
    best: Solution  # the cheapest found that meets every demand


@dataclass(frozen=True)
class Task:
    problem: Problem
    demands: Demands
    stratum: Array  # by group: a number that it shares with those of the same fixed columns
    choice: Choice
    budget: Budget
    block_count: int | None = None
    run: blocks.Map = map

    def solved(self, effort: Effort | None = None) -> Outcome:
        """The solver's own answer, at the budget's effort or at this one."""
        budget = replace(self.budget, effort=effort or self.budget.effort)
        return solve_strata(
            self.problem, self.stratum, self.choice, budget, self.block_count, self.run
        )

    def mended(self, solution: Solution, also: Sequence[Distribution] = ()) -> Solution:
        """Changed to meet every demand. It keeps its bound."""
        problem, demands, bound = self.problem, self.demands, solution.lower_bound
        if demands.distributions or also:
            wanted = [*demands.distributions, *also]
            solution = merge_until_close(problem, solution, wanted, self.stratum)
        if demands.rules:
            vectors = enforce(problem, solution, demands.rules, demands.fixed, demands.brings)
            shares = solution.group, solution.vector, solution.rows
            solution = Solution.under(problem, *shares, vectors)
        return solution.bounded(bound)


def solve_and_mend(task: Task) -> Answer:
    """Solve as if there were no further demands, then merge classes until they hold."""
    outcome = task.solved()
    return Answer(outcome, task.mended(outcome.solution))


def solve_strata(
    problem: Problem,
    stratum: Array,
    choice: Choice,
    budget: Budget,
    block_count: int | None,
    run: blocks.Map,
) -> Outcome:
    """No class spans two strata, so each is a problem of its own and their bounds add up."""
    members = members_by_label(stratum)

    def solved(groups: Array) -> Outcome:
        piece = problem if len(members) == 1 else problem.subset(groups)
        count = block_count or -(-piece.groups // blocks.MAX_GROUPS)
        if count > 1 and choice.solver == "approx" and select.evident(piece) is None:
            remark = f" It was solved in {count} blocks; the bound is that of the whole table."
            return Outcome(blocks.solve(piece, budget, count, run), "approx", remark)
        return select.solve(piece, choice, budget)

    if len(members) == 1:
        return solved(members[0])
    outcomes = list(each(solved, members, budget.threads))
    solutions = [outcome.solution for outcome in outcomes]
    joined = Solution.joined(problem, list(zip(members, solutions, strict=True)))
    telling = max(outcomes, key=lambda outcome: len(outcome.remark))
    return replace(telling, solution=joined.bounded(sum(s.lower_bound for s in solutions)))
