"""A list of candidate vectors, each with the groups that might use it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, joined_ranges, run_starts
from kanon_pipeline.solvers.constraints.demands import OpenClasses
from kanon_pipeline.solvers.problem import Problem, Solution


class Candidates(NamedTuple):
    """Vector v costs cost[v] a row and may take the groups member[start[v]:start[v + 1]].

    A position in `member` is a *pair*. name[v] is a hash of the vector, to spot repeats.
    """

    start: Array
    member: Array
    cost: Array
    name: Array

    @classmethod
    def used_by(cls, problem: Problem, solution: Solution) -> Candidates:
        """A solution's own classes. Its shares are the pairs, in the same order."""
        start = np.r_[run_starts(solution.vector), len(solution.vector)]
        example = solution.group[start[:-1]]
        cost = problem.costs(solution.vectors, example) + problem.offset[example]
        return cls(start, solution.group.astype(np.uint32), cost, names(solution.vectors))

    @classmethod
    def all_blanks(cls, problem: Problem) -> Candidates:
        """The vector that takes any row."""
        everyone = np.arange(problem.groups, dtype=np.uint32)
        name = names(np.full((1, problem.m), -1))
        return cls(np.array([0, problem.groups]), everyone, problem.blanked.max()[None], name)

    @classmethod
    def of_open_classes(cls, problem: Problem, open_classes: OpenClasses) -> Candidates:
        can_join = np.flatnonzero(np.isfinite(open_classes.cost))
        label, rows = np.arange(len(can_join)), problem.sizes[can_join]
        return cls.used_by(
            problem, Solution.under(problem, can_join, label, rows, open_classes.vectors[can_join])
        )

    @classmethod
    def chained(cls, lists: Sequence[Candidates]) -> Candidates:
        start = np.r_[0, np.cumsum(np.concatenate([np.diff(part.start) for part in lists]))]
        return cls(start, *(np.concatenate([part[i] for part in lists]) for i in (1, 2, 3)))

    @classmethod
    def union(cls, lists: Sequence[Candidates]) -> Candidates:
        """Every pair of every list once, with the vectors in order of cost."""
        both = cls.chained(lists)
        if not len(both.cost):
            return both
        order = np.lexsort((both.name, both.cost))
        fresh = np.r_[True, (np.diff(both.name[order]) != 0) | (np.diff(both.cost[order]) != 0)]
        rank = np.empty(len(order), np.int64)
        rank[order] = np.cumsum(fresh) - 1
        pairs = np.sort(rank[both.vector_of_pair()] << 32 | both.member)
        pairs = pairs[run_starts(pairs)]
        start = np.r_[run_starts(pairs >> 32), len(pairs)]
        return cls(start, pairs.astype(np.uint32), both.cost[order[fresh]], both.name[order[fresh]])

    def vector_of_pair(self) -> Array:
        return np.repeat(np.arange(len(self.cost), dtype=np.uint32), np.diff(self.start))

    def among(self, kept: Array) -> Candidates:
        """The same vectors, with only the groups that `kept` marks."""
        return self.with_pairs(kept[self.member])

    def with_pairs(self, stays: Array) -> Candidates:
        return self._replace(
            start=np.r_[0, np.cumsum(stays)][self.start], member=self.member[stays]
        )

    def select(self, vectors: Array) -> Candidates:
        """These vectors alone, in the order given."""
        lengths = np.diff(self.start)[vectors]
        start = np.r_[0, np.cumsum(lengths)]
        pairs = joined_ranges(self.start[vectors], lengths)
        return Candidates(start, self.member[pairs], self.cost[vectors], self.name[vectors])


@cache
def name_factors(m: int) -> Array:
    return np.random.default_rng(0).integers(2**62, size=m) * 2 + 1


def names(vectors: Array) -> Array:
    return (vectors + 1) @ name_factors(vectors.shape[1])
