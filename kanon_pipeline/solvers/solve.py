"""The front door: solve a problem with everything that a policy adds to it.

Most demands are a change to the problem or to its answer. Closeness also gets classes of its own,
and rules a few more runs with the cells closed that could not be filled.
A bound is always that of a problem with these demands or fewer, so it stays true.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kanon_pipeline.numeric import Array, members_by_label, overlay, rank_rows
from kanon_pipeline.solvers import blocks, select
from kanon_pipeline.solvers.cells import Cells
from kanon_pipeline.solvers.closeness import Closeness, merge_until_close
from kanon_pipeline.solvers.homes import Homes
from kanon_pipeline.solvers.problem import Budget, Problem, Solution, star_costs
from kanon_pipeline.solvers.rules import Rule, enforce, spread_stars
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.spread import Distinct, Distribution
from kanon_pipeline.threads import each, started

# Round by round, a cell with a smaller share of its rule's k is closed.
_CLOSING = {"fast": [0.6, 0.9], "default": [0.4, 0.7, 0.9], "high": [0.2, 0.4, 0.6, 0.75, 0.9]}
_DOMINANT = 0.5  # rules that take this share of the cost by themselves are also tried first
_NEAR = 0.95  # a bound of this share of the cost leaves little for a second method to gain
_CLEARLY = 0.9  # what costs this share of a fast run will not be beaten by a longer one


@dataclass(frozen=True)
class Demands:
    """What is asked beyond the problem itself. The whole table must be able to meet it."""

    fixed: Array  # by column: never starred
    hides: Array  # [i, j]: a star in column i brings one in column j; true where i = j
    rules: list[Rule] = field(default_factory=list)
    distributions: list[Distribution] = field(default_factory=list)

    def subset(self, groups: Array) -> "Demands":
        """Those of `Problem.subset`. A distribution is still compared with the whole table's."""
        rules = [r if r.people is None else replace(r, people=r.people[groups]) for r in self.rules]
        distributions = [replace(d, tag=d.tag[groups]) for d in self.distributions]  # type: ignore[type-var]
        return replace(self, rules=rules, distributions=distributions)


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
    for demand in demands.distributions:
        if (least := demand.fewest_values) > 1 and choice.solver in ("milp", "approx"):
            tags, distinct = np.r_[problem.tags, [demand.tag]], np.r_[problem.distinct, least]
            problem = replace(problem, tags=tags.astype(np.int32), distinct=distinct)
    part = rank_rows(problem.codes[:, demands.fixed])[0]
    job = _Job(problem, demands, part, choice, budget, block_count, run)
    cells = Cells.possible(problem, demands.rules, demands.fixed, demands.hides)
    with budget.abandoning():
        outcome, best = replace(job, problem=cells.limited() if cells else problem).answer()
        if best.cost == outcome.solution.cost:
            return replace(outcome, solution=best)
        if cells is not None:
            best = job.closing_cells(cells, outcome.solution, best)
        if demands.rules and not best.optimal and not budget.expired():
            best = job.rules_first(best, _DOMINANT if cells else 0)
    changed = " Its classes were then changed to meet `closeness`, `diversity` or `rules`."
    return Outcome(best, outcome.solver, outcome.remark + changed)


@dataclass(frozen=True)
class _Job:
    """One call of `solve`, and the ways to answer it."""

    problem: Problem
    demands: Demands
    part: Array  # by group: a number that it shares with those of the same fixed columns
    choice: Choice
    budget: Budget
    block_count: int | None
    run: blocks.Map

    def plain(self, hurried: bool = False) -> Outcome:
        """The solver's own answer, which may miss distributions and rules."""
        budget = replace(self.budget, effort="fast") if hurried else self.budget
        outcome = _solve_parts(
            self.problem, self.part, self.choice, budget, self.block_count, self.run
        )
        self.budget.cut_short |= budget.cut_short
        return outcome

    def mended(self, solution: Solution, also: Sequence[Distribution] = ()) -> Solution:
        """Changed to meet every demand. It keeps its bound."""
        problem, demands, bound = self.problem, self.demands, solution.lower_bound
        if demands.distributions:
            wanted = [*demands.distributions, *also]
            solution = merge_until_close(problem, solution, wanted, self.part)
        if demands.rules:
            solution = enforce(problem, solution, demands.rules, demands.fixed, demands.hides)
        return solution.bounded(bound)

    def answer(self) -> tuple[Outcome, Solution]:
        """The solver's own answer, and the best one that meets every demand."""
        closeness = [d for d in self.demands.distributions if isinstance(d, Closeness)]
        is_slow = self.choice.solver == "approx" and self.budget.effort != "fast"
        hurried = is_slow and bool(closeness)  # its classes will most likely be of no use
        outcome = self.plain(hurried)
        missed = _most_missed(outcome.solution, closeness)
        afresh = None
        if missed is not None and self.choice.solver in ("milp", "approx"):
            afresh = started(partial(self.made_close, missed, outcome.solution.lower_bound))
            has_proof = len(missed.overall) == 2  # which may show that merging is not worth a try
            close = afresh.result() if has_proof and hurried else None
            if close and close.lower_bound > _NEAR * close.cost > outcome.solution.cost:
                return outcome, close
        best = merged = self.mended(outcome.solution)
        if afresh is not None and (close := afresh.result()):
            best = best.or_better(close)
        if hurried and best.cost > _CLEARLY * merged.cost and not self.budget.expired():
            outcome = self.plain()
            best = best.or_better(self.mended(outcome.solution))
        return outcome, best

    def made_close(self, demand: Closeness, bound: int) -> Solution | None:
        """Classes that were formed with this demand in mind, and then mended for the others."""
        found = _close_parts(self.problem, demand, self.part, self.budget)
        counts = list(map(Distinct, self.problem.tags, self.problem.distinct.tolist()))
        return None if found is None else self.mended(found, counts).bounded(bound)

    def closing_cells(self, cells: Cells, latest: Solution, best: Solution) -> Solution:
        """Solve again and again, each time without the cells that were furthest from full."""
        shares = _CLOSING[self.budget.effort]
        for share in shares:
            if self.budget.expired():
                break
            cells = cells.closing(latest, share)
            job = replace(self, problem=cells.limited(), choice=Choice("approx", ""))
            latest = job.plain(hurried=share < shares[-1]).solution
            best = best.or_better(job.mended(replace(latest, lower_bound=0)))
        return best

    def rules_first(self, best: Solution, share: float) -> Solution:
        """Blank for the rules and then for k, if the rules alone take this share of the cost."""
        problem = self.problem
        group, rows, codes, bound = _solve_rules(problem, self.demands, self.budget)
        if star_costs(codes, problem.weights) @ rows < share * best.cost:
            return best.bounded(bound)
        blanked = replace(problem.subset(group, rows), codes=codes + 1, limits=None)
        job = replace(self, problem=blanked, part=self.part[group], choice=Choice("approx", ""))
        again = job.plain().solution
        vectors = problem.lift(np.maximum(again.vectors - 1, -1))
        lifted = Solution.under(problem, group[again.group], again.vector, again.rows, vectors)
        return best.or_better(self.mended(lifted)).bounded(bound)


def extend(problem: Problem, demands: Demands, homes: Homes, budget: Budget) -> Outcome:
    """The same where some vectors are open already. It takes no rules or distributions.

    The rows that agree in the fixed columns must make a valid class, or all have homes.
    """
    from kanon_pipeline.solvers import approx

    shares, bound = [], 0
    for groups in members_by_label(rank_rows(problem.codes[:, demands.fixed])[0]):
        piece, own = problem.subset(groups), homes.subset(groups)
        if not piece.admits(np.arange(piece.groups)) or not own.cost.any():
            shares.append((groups, piece.sizes, own.vectors))
            bound += int(own.cost @ piece.sizes)
            continue
        housed = np.isfinite(own.cost).any()
        found = approx.extend(piece, budget, own) if housed else approx.solve(piece, budget)
        shares.append((groups[found.group], found.rows, found.vectors[found.vector]))
        bound += found.lower_bound
    group, rows, vectors = map(np.concatenate, zip(*shares, strict=True))
    solution = Solution.under(problem, group, np.arange(len(group)), rows, vectors)
    return Outcome(solution.bounded(bound), "approx")


def _solve_parts(
    problem: Problem,
    part: Array,
    choice: Choice,
    budget: Budget,
    block_count: int | None,
    run: blocks.Map,
) -> Outcome:
    """No class spans two parts, so each is a problem of its own and their bounds add up."""
    members = members_by_label(part)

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


def _most_missed(solution: Solution, demands: list[Closeness]) -> Closeness | None:
    """The demand for closeness that the most rows miss, if any do."""

    def rows_missing(demand: Closeness) -> int:
        excess = demand.excess(solution.group, solution.vector, solution.rows)
        return int(solution.class_sizes @ (excess > 0))

    return max(filter(rows_missing, demands), key=rows_missing, default=None)


def _close_parts(
    problem: Problem, demand: Closeness, part: Array, budget: Budget
) -> Solution | None:
    from kanon_pipeline.solvers.approx import close

    if problem.groups > blocks.MAX_GROUPS:
        return None
    solved = []
    for groups in members_by_label(part):
        found = close.solve(problem.subset(groups), replace(demand, tag=demand.tag[groups]), budget)
        if found is None:
            return None
        solved.append((groups, found))
    return Solution.joined(problem, solved).bounded(sum(found.lower_bound for _, found in solved))


def _solve_rules(
    problem: Problem, demands: Demands, budget: Budget
) -> tuple[Array, Array, Array, int]:
    """Solve each rule on its own columns. Returns shares, their codes with stars, and a bound."""
    group, rows, codes, bound = np.arange(problem.groups), problem.sizes, problem.codes, 0
    for rule in demands.rules:
        cell, first = rank_rows(codes[:, rule.columns])
        weights, fixed = problem.weights[rule.columns], demands.fixed[rule.columns]
        cells = Problem.of(
            codes[first][:, rule.columns] + 1, np.bincount(cell, rows), rule.k, weights
        )
        part = rank_rows(cells.codes[:, fixed])[0]
        solution = _solve_parts(cells, part, Choice("approx", ""), budget, None, map).solution
        outside = np.setdiff1d(np.arange(problem.m), rule.columns)
        # The rule's own optimum bounds ours, unless its codes carry stars or a linked column.
        if codes.min() >= 0 and not demands.hides[outside][:, rule.columns].any():
            bound = max(bound, solution.lower_bound)

        # Within a cell, the most stars go to the smallest groups.
        ours = np.lexsort((rows, cell))
        theirs = np.lexsort((-(solution.vectors < 0).sum(axis=1)[solution.vector], solution.group))
        i, j, rows = overlay(rows[ours], solution.rows[theirs])
        group, codes = group[ours[i]], codes[ours[i]]
        codes[:, rule.columns] = np.maximum(solution.vectors[solution.vector[theirs[j]]] - 1, -1)
        codes = spread_stars(codes, demands.hides)
    return group, rows, codes, bound
