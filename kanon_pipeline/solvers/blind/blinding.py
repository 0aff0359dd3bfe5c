"""From a problem to the same without its sensitive values, and from that one's classes back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, occurrence, rank_rows, run_starts
from kanon_pipeline.solvers.blind.merging import Draw, Values, merged
from kanon_pipeline.solvers.clustering.forming import Formed
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.diversity import counts_of
from kanon_pipeline.solvers.constraints.rules import enforce
from kanon_pipeline.solvers.problem import Problem, Solution


class _Dealt(NamedTuple):
    """rows[i] rows of group[i] of the full problem are in item[i] of the formed classes."""

    item: Array
    group: Array
    rows: Array


@dataclass(frozen=True)
class Kinds:
    """Groups that differ only in sensitive values are one *kind*."""

    full: Problem
    blind: Problem  # with a group for each kind
    of_group: Array
    first: Array  # by kind: one of its groups

    @classmethod
    def of(cls, problem: Problem, alike: Array, person: Array | None) -> "Kinds":
        """`alike` has a number that a group shares with those of the same QIs.

        `person` is given where k counts people, and is then the last of the problem's tags.
        """
        people = [] if person is None else [person]
        kind, first = rank_rows(np.column_stack([alike, *people]))
        as_given = np.argsort(first)  # which is the secret's order, where the QIs are the same
        kind, first = np.argsort(as_given)[kind], first[as_given]
        sizes = np.bincount(kind, problem.sizes).astype(np.int64)
        blind = problem.subset(first, sizes).without_sensitive_tags(person is not None)
        return cls(problem, blind, kind, first)

    def solution(self, formed: Formed, demands: Demands, draw: Draw) -> Solution:
        """For the full problem, given classes for the blind one.

        Its vectors may repeat, and its cost is left for the caller to count.
        """
        full, label = self.full, formed.label
        item, group, rows = self._dealt(formed, draw)
        sensitive = len(full.distinct) - len(self.blind.distinct)
        counts = counts_of(full)[:sensitive]
        if wanted := [*demands.distributions, *counts]:
            label = np.unique(label, return_inverse=True)[1]
            values = [
                Values(demand, demand.tag[group], label[item], rows, int(label.max()) + 1)
                for demand in wanted
            ]
            stratum = rank_rows(formed.items.codes[:, demands.fixed])[0]
            label = merged(formed._replace(label=label), stratum, values, draw)[label]

        label = np.unique(label, return_inverse=True)[1]
        shown = replace(formed.items, codes=np.where(formed.blank, -1, formed.items.codes))
        by_class, order = np.argsort(label, kind="stable"), np.argsort(label[item], kind="stable")
        vectors = full.lift(shown.agreed(by_class, run_starts(label[by_class])))
        solution = Solution(group[order], label[item][order], rows[order], vectors, 0, formed.bound)
        if demands.rules:
            vectors = enforce(full, solution, demands.rules, demands.fixed, demands.brings)
        return replace(solution, vectors=vectors)

    def _dealt(self, formed: Formed, draw: Draw) -> _Dealt:
        """Deal each kind's rows out to its items, by the secret."""
        items, kind, sizes = formed.items.sizes, self.of_group, self.full.sizes
        if len(kind) == len(self.first):
            return _Dealt(np.arange(len(items)), self.first[formed.group], items)
        # A kind's largest item takes what is left, so only the others' rows need be drawn.
        by_size = np.lexsort((items, formed.group))
        is_largest = np.r_[np.diff(formed.group[by_size]) > 0, True]
        drawn = np.bincount(formed.group[by_size], items[by_size] * ~is_largest).astype(np.int64)
        # A group's i-th row to be drawn gets the i-th least of one exponential draw for each row.
        group = np.repeat(np.arange(len(kind)), np.minimum(sizes, drawn[kind]))
        rank = occurrence(group)
        steps = np.cumsum(-np.log(draw("deal", len(group))) / (sizes[group] - rank))
        times = steps - np.r_[0, steps][np.arange(len(group)) - rank]
        group = group[np.lexsort((times, kind[group]))]
        group = group[occurrence(kind[group]) < drawn[kind[group]]]
        left = sizes - np.bincount(group, minlength=len(kind))
        rest = np.flatnonzero(left)
        item = np.r_[
            np.repeat(by_size[~is_largest], items[by_size[~is_largest]]),
            by_size[is_largest][kind[rest]],
        ]
        return _Dealt(item, np.r_[group, rest], np.r_[np.ones(len(group), np.int64), left[rest]])
