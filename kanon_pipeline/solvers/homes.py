"""Vectors that are open already: they take any number of rows, with no demand to meet.

Since they have no limit, only a group's cheapest one matters. That is its *home*.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.numeric import Array
from kanon_pipeline.solvers.problem import Problem, Solution, star_costs


class Homes(NamedTuple):
    vectors: Array  # by group, where it has one
    cost: Array  # by group: what a row costs there, or infinity

    def subset(self, groups: Array) -> "Homes":
        return Homes(self.vectors[groups], self.cost[groups])

    def settle(self, problem: Problem, draft: Solution) -> Solution:
        """Send home the rows of each class that is not valid by itself, or costs more than that."""
        paid = star_costs(draft.vectors, problem.weights) * draft.class_sizes
        at_home = np.bincount(draft.vector, self.cost[draft.group] * draft.rows)
        stays = problem.satisfied(draft.group, draft.vector, draft.rows) & (paid <= at_home)
        staying = stays[draft.vector, None]
        vectors = np.where(staying, draft.vectors[draft.vector], self.vectors[draft.group])
        return Solution.under(problem, draft.group, np.arange(len(vectors)), draft.rows, vectors)
