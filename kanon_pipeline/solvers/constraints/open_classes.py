"""Vectors that are open already: they take any number of rows, with no demand to meet.

Since they have no limit, only a group's cheapest one matters.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.problem import Problem, Solution, blank_costs


class OpenClasses(NamedTuple):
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
