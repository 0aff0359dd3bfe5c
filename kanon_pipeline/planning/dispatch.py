"""Pick a solver for a policy and run it.

Under ranges, means, privacy models and `resist_minimality`, classes are formed *blind*, without a
look at the sensitive values, and are then merged to meet the demands on those.
"""

from dataclasses import dataclass, replace
from pkgutil import resolve_name

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.registry import SOLVERS
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.planning.by_person import solve_by_person
from kanon_pipeline.planning.narrow import measures_of, no_rows, showing
from kanon_pipeline.planning.redraw import redraw
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.solvers import methods, select
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.diversity import ByPeople, ByPlugin
from kanon_pipeline.solvers.problem import Budget, Problem, Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.solve import solve
from kanon_pipeline.solvers.strategies.task import APPROX


def solver_handler(name: str) -> Handler:
    """What a solver handles. `auto` handles all that approx does, since it may choose that."""
    handles = (methods.APPROX if name == "auto" else SOLVERS.asked_for(name)).handles
    if name not in ("auto", "approx"):
        handles = set(handles) - {"blocks"}  # a plug-in's blocks would be solved by approx
    cure = "Use the solver auto or approx."
    return Handler("solver", f"The {name} solver", frozenset(handles), cure)


def choose_solver(context: Context, problem: Problem) -> Choice:
    terms, asked = context.terms, context.policy.solver
    solver_handler(asked).require(context.policy)
    if asked == "auto":
        for option in Handler("solver", "", methods.MILP.handles, "").lacks(context.policy):
            return Choice("approx", f"Only approx can take `{option}` into account.")
        if terms.is_solved_blind:  # it would go by the groups, which sensitive values split
            return Choice(
                "approx", "To stay blind to sensitive values, `auto` always takes approx."
            )
    with context.timed("solve"):
        return select.choose(problem, asked, Budget(context.policy.effort))


@dataclass(frozen=True)
class Solving:
    """Each method takes a `problem` that has rows of some `groups` of the encoding."""

    context: Context
    choice: Choice
    budget: Budget

    def run(self, encoding: Encoding, groups: Array, problem: Problem) -> Outcome:
        solver = self.choice.solver
        if not problem.groups:
            return Outcome(no_rows(encoding), solver)
        with self.budget.abandoning(), self.context.engine.progress(f"Solving with {solver}", None):
            if encoding.terms.is_solved_blind:
                return self._blind(encoding, groups, problem)
            # No solver counts people by their values. Where that matters, merging must do it.
            asked = encoding.demands.distributions
            priced = [demand for demand in asked if not isinstance(demand, ByPeople)]
            relaxed = replace(encoding, demands=replace(encoding.demands, distributions=priced))
            outcome = self._with_blanks(relaxed, groups, problem)
            found = outcome.solution
            shares = groups[found.group], found.vector, found.rows
            if any(d.excess(*shares).any() for d in asked if isinstance(d, ByPeople)):
                return self._blind(encoding, groups, problem)
            return outcome

    def _with_blanks(self, encoding: Encoding, groups: Array, problem: Problem) -> Outcome:
        context = self.context

        def solver(problem: Problem, demands: Demands) -> Outcome:
            blocks = context.policy.blocks
            return solve(problem, demands, self.choice, self.budget, blocks, context.engine.map)

        if context.terms.entity_is_kept:
            return solve_by_person(encoding, groups, problem, solver, context.secret)
        return solver(problem, encoding.demands.subset(groups))

    def _blind(self, encoding: Encoding, groups: Array, problem: Problem) -> Outcome:
        from kanon_pipeline.solvers.blind.blinding import Kinds
        from kanon_pipeline.solvers.clustering.forming import Formed

        secret = self.context.secret
        people = encoding.spec.people
        ties = encoding.terms.entity_is_kept
        kinds = Kinds.of(
            problem, encoding.alike[groups], None if people is None else people[groups]
        )
        blind = replace(encoding, demands=replace(encoding.demands, distributions=[]))
        firsts, form = groups[kinds.first], methods.method_of(self.choice.solver).form
        demands, outcome = blind.demands.subset(firsts), Outcome(no_rows(blind), self.choice.solver)
        if encoding.has_measures and form is not None:
            measures = measures_of(blind).subset(firsts)
            formed = resolve_name(form)(kinds.blind, demands, measures, ties, self.budget)
        else:
            outcome = self._with_blanks(blind, firsts, kinds.blind)
            alike, found = np.unique(blind.alike[firsts], return_inverse=True)[1], outcome.solution
            drawn = found if ties else redraw(kinds.blind, demands, alike, found, secret)
            formed = Formed.of(kinds.blind, drawn)
        table = encoding.groups.keys[groups].sum()  # or a class's luck would be the same each time

        def draw(purpose: str, count: int) -> Array:
            return secret.uniform(f"{purpose} {table}", np.arange(count))

        found = kinds.solution(formed, encoding.demands.subset(groups), draw)
        if encoding.has_measures:
            shown = showing(encoding, replace(found, group=groups[found.group]))
            group = np.searchsorted(groups, shown.group)
            solution = replace(shown, group=group, lower_bound=found.lower_bound)
        else:
            solution = Solution.under(problem, found.group, found.vector, found.rows, found.vectors)
            solution = solution.bounded(
                max(found.lower_bound, self._sighted(encoding, groups, problem))
            )
        return replace(outcome, solution=solution)

    def _sighted(self, encoding: Encoding, groups: Array, problem: Problem) -> float:
        """A solver that sees the values proves far more. Only its private bound is used."""
        if encoding.terms.demands.keys().isdisjoint(encoding.terms.replayable_demands()):
            return 0
        demands, quickly = encoding.demands.subset(groups), replace(self.budget, effort="fast")
        priced = [
            demand
            for demand in demands.distributions
            if not isinstance(demand, ByPlugin | ByPeople)
        ]
        outcome = solve(problem, replace(demands, distributions=priced), APPROX, quickly)
        return outcome.solution.lower_bound


def redrawn(encoding: Encoding, solution: Solution, secret: Secret) -> Solution:
    if encoding.terms.entity_is_kept or encoding.terms.is_solved_blind:
        return solution  # these have been drawn in their own ways
    return redraw(encoding.problem, encoding.demands, encoding.alike, solution, secret)
