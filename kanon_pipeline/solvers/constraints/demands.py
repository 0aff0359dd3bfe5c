"""What a policy asks for that a `Problem` cannot state."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.constraints.diversity import Distribution
from kanon_pipeline.solvers.constraints.rules import Rule
from kanon_pipeline.solvers.problem import Problem, Solution, blank_costs


@dataclass(frozen=True)
class Demands:
    """The table as a whole must be able to meet these."""

    fixed: Array  # by column: never blanked
    brings: Array  # [i, j]: a blank in column i brings one in column j; true where i = j
    rules: list[Rule] = field(default_factory=list)
    distributions: list[Distribution] = field(default_factory=list)

    def subset(self, groups: Array) -> "Demands":
        """The demands on some groups. A distribution is still compared with the whole table's."""
        rules = [r if r.people is None else replace(r, people=r.people[groups]) for r in self.rules]
        distributions = [replace(d, tag=d.tag[groups]) for d in self.distributions]  # type: ignore[type-var]
        return replace(self, rules=rules, distributions=distributions)


class OpenClasses(NamedTuple):
    """Vectors that are open already. They take any rows, so only a group's cheapest matters."""

    vectors: Array  # by group, where it has one
    cost: Array  # by group: what a row costs there, or infinity

    def subset(self, groups: Array) -> "OpenClasses":
        return OpenClasses(self.vectors[groups], self.cost[groups])

    def settle(self, problem: Problem, draft: Solution) -> Solution:
        """Break up each class that is not valid, or whose rows are cheaper in open ones."""
        paid = blank_costs(draft.vectors, problem.weights) * draft.class_sizes
        if_joined = np.bincount(draft.vector, self.cost[draft.group] * draft.rows)
        stays = problem.satisfied(draft.group, draft.vector, draft.rows) & (paid <= if_joined)
        staying = stays[draft.vector, None]
        vectors = np.where(staying, draft.vectors[draft.vector], self.vectors[draft.group])
        return Solution.under(problem, draft.group, np.arange(len(vectors)), draft.rows, vectors)
