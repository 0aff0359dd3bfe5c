"""The shape of one table. It works on counts of groups, so it never holds the table's rows."""

from collections.abc import Mapping
from dataclasses import replace

from kanon_pipeline.grouping.encode import Encoding, require_feasible
from kanon_pipeline.planning import warnings
from kanon_pipeline.planning.by_person import told_apart
from kanon_pipeline.planning.costs import Plan
from kanon_pipeline.planning.dispatch import Solving, choose_solver, redrawn
from kanon_pipeline.planning.planner import Shape, Table
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.solvers.solve import extend

SINGLE = Handler(
    "planner",
    "A single release",
    frozenset(
        "missing recode nulls weights never_suppress links bins hierarchies ranges means objective "
        "diversity closeness privacy_models resist_minimality entity rules population "
        "known_rows.one totals blocks".split()
    ),
    "It applies to a series of releases, so set `ledger` too.",
)


class Flat(Shape):
    handler = SINGLE

    def require(self, name: str, encoding: Encoding) -> None:
        with self.context.timed("group"):
            require_feasible(encoding)

    def choose(self, table: Table) -> Choice:
        return choose_solver(self.context, table.fresh.problem)

    def form(self, tables: list[Table], choice: Choice) -> dict[str, Plan]:
        (table,), context = tables, self.context
        encoding, fresh, budget = table.encoding, table.fresh, context.budget()
        encoding = replace(encoding, demands=fresh.demands or encoding.demands)
        with context.timed("solve"), budget.abandoning():
            if fresh.open_classes is None:
                outcome = Solving(context, choice, budget).run(
                    encoding, fresh.groups, fresh.problem
                )
            else:
                demands = encoding.demands.subset(fresh.groups)
                outcome = extend(fresh.problem, demands, fresh.open_classes, budget)
            solution = replace(outcome.solution, group=fresh.groups[outcome.solution.group])
            solution = solution if fresh.regroup is None else fresh.regroup(solution)
            solution = redrawn(encoding, solution, context.secret)
        reason = choice.reason + outcome.remark
        return {table.name: Plan(solution, outcome.solver, reason, budget.cut_short)}

    def summed(self, tables: list[Table], metrics: Mapping[str, Metrics]) -> Metrics:
        (table,), terms = tables, self.context.terms
        found, person = table.plan.solution, table.encoding.spec.people
        if person is not None and table.plan.by_row is None:
            exposed = told_apart(person[found.group], found.vector, terms.k, found.rows)
            self.context.warn(warnings.on_people(exposed, terms))
        return metrics[table.name]
