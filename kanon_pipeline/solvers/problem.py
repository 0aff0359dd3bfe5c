"""What every solver takes and returns.

The code calls a suppressed cell a *blank*; the paper, a star.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from kanon_pipeline.core import stopping
from kanon_pipeline.core.numeric import (
    Array,
    count_distinct,
    rank_rows,
    run_numbers,
    run_starts,
    stable_order,
)

if TYPE_CHECKING:
    from kanon_pipeline.solvers.constraints.limits import Limits

Effort = Literal["fast", "default", "high"]
_CACHED_ROWS = 2**13
_FINE = 300  # values
LARGE = 100_000  # groups; from here on, default effort spends its time where that gains most


class OutOfWork(Exception):
    """An exact solver cannot even state the problem within its budget."""


@dataclass(frozen=True)
class Problem:
    """Groups of identical rows, to be gathered into classes of k rows or more.

    codes[g, j] is the value of group g in column j, and sizes[g] its number of rows. A blank in
    column j costs weights[j] a row. Each class also needs distinct[d] different values of
    tags[d, g], where -1 is no value. The table as a whole must meet these demands.

    With `worth`, a blank costs worth[g, j] > 0 instead, and `weights` only says what is usual.
    Groups that share a code in a column must share its worth.
    """

    codes: Array
    sizes: Array
    k: int
    weights: Array
    tags: Array
    distinct: Array
    limits: Limits | None = None
    worth: Array | None = None

    @classmethod
    def of(
        cls,
        codes: Any,
        sizes: Any,
        k: int,
        weights: Any = None,
        demands: Sequence[tuple[Any, int]] = (),
    ) -> Problem:
        """Build one from array-likes; a demand is (a tag per group, how many must differ)."""
        codes = np.ascontiguousarray(codes, np.int32)
        tags = np.array([tags for tags, _ in demands], np.int32).reshape(len(demands), len(codes))
        return cls(
            codes,
            np.array(sizes, np.int64),
            int(k),
            np.array(np.ones(codes.shape[1]) if weights is None else weights, np.int64),
            tags,
            np.array([least for _, least in demands], np.int64),
        )

    @property
    def groups(self) -> int:
        return len(self.sizes)

    @property
    def m(self) -> int:
        return len(self.weights)

    @property
    def alphabets(self) -> list[int]:
        """How many different values each column has."""
        return [int(np.count_nonzero(np.bincount(column))) for column in self.codes.T]

    @property
    def repays_haste(self) -> bool:
        """Whether it is large, or has a fine column such as a postcode.

        Most rare rows give up just that column, so that a fast run leaves little to find.
        """
        return self.groups >= LARGE or max(self.alphabets, default=0) >= _FINE

    @cached_property
    def blanked(self) -> Array:
        """By group: what a row costs under all blanks."""
        if self.worth is None:
            return np.full(self.groups, self.weights.sum())
        return self.worth.sum(axis=1)

    @cached_property
    def offset(self) -> Array:
        """By group: what to add to a row's cost so that all rows of a class pay alike.

        Say two rows would lose 9 and 7 bits if all blank, and their class shows 4 bits of each.
        They pay 5 and 3. With offsets of 0 and 2 both pay 5, as if blanks had one price.
        """
        return self.blanked.max(initial=0) - self.blanked

    def costs(self, vectors: Array, group: Array) -> Array:
        """What a row of each group pays under the vector beside it."""
        if self.worth is None:
            return blank_costs(vectors, self.weights)
        return np.einsum("ij,ij->i", self.worth[group], vectors < 0)

    def lift(self, vectors: Array) -> Array:
        """These vectors, with the further blanks that a `population` or blank nulls call for."""
        return vectors if self.limits is None else self.limits.lift(vectors)

    def agreed(self, group: Array, starts: Array) -> Array:
        """For each stretch of `group` from one start to the next, the vector that it agrees on."""
        stretch = run_numbers(starts, len(group))
        agreed = self.codes.take(group[starts], axis=0)
        for at in range(0, len(group), _CACHED_ROWS):
            of_rows = stretch[at : at + _CACHED_ROWS]
            codes = self.codes.take(group[at : at + _CACHED_ROWS], axis=0)
            row, column = np.divmod(np.flatnonzero(codes != agreed.take(of_rows, axis=0)), self.m)
            agreed[of_rows[row], column] = -1
        return agreed

    def subset(self, groups: Array, sizes: Array | None = None) -> Problem:
        """The same problem on some of the groups, or on `sizes` rows of each of them."""
        return replace(
            self,
            codes=self.codes[groups],
            sizes=self.sizes[groups] if sizes is None else sizes,
            tags=np.ascontiguousarray(self.tags[:, groups]),
            worth=None if self.worth is None else self.worth[groups],
        )

    def without_sensitive_tags(self, counts_people: bool) -> Problem:
        """The problem without demands for distinct values, but for one that counts people."""
        people = slice(len(self.distinct) - counts_people, None)
        return replace(self, tags=self.tags[people], distinct=self.distinct[people])

    def satisfied(self, group: Array, label: Array, rows: Array) -> Array:
        """For each label, whether the rows that carry it make a valid class."""
        valid = np.bincount(label, rows) >= self.k
        for tags, least in zip(self.tags, self.distinct, strict=True):
            valid &= count_distinct(label, tags[group], len(valid)) >= least
        return valid

    def admits(self, groups: Array) -> bool:
        """Whether these groups, taken whole, make a valid class."""
        label = np.zeros(len(groups), np.int64)
        return len(groups) > 0 and bool(self.satisfied(groups, label, self.sizes[groups])[0])


@dataclass(frozen=True)
class Solution:
    """rows[i] rows of group[i] are released under vectors[vector[i]], where -1 is a blank.

    The shares are sorted by vector and group, and no two vectors are equal. No valid assignment
    costs less than `lower_bound`.

    ends[v, j] has the ranks of the two ends of class v's j-th range, or -1. means[v, j] may be NaN.
    """

    group: Array
    vector: Array
    rows: Array
    vectors: Array
    cost: float  # whole, unless there are ranges or means
    lower_bound: float = 0
    # With ranges or means, classes may differ in these alone.
    ends: Array = field(default_factory=lambda: np.empty((0, 0, 2), np.int64))
    means: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, problem: Problem, group: Any, label: Any, rows: Any) -> Solution:
        """Shares with the same label form a class, whose vector is what they agree on."""
        group, label, rows = (np.asarray(a, np.int64) for a in (group, label, rows))
        order = np.flatnonzero(rows)
        order = order[stable_order(label[order])]
        group, rows = group[order], rows[order]
        starts = run_starts(label[order])
        agreed = problem.lift(problem.agreed(group, starts))
        label = run_numbers(starts, len(group))
        return cls.under(problem, group, label, rows, agreed)

    @classmethod
    def under(
        cls, problem: Problem, group: Array, label: Array, rows: Array, vectors: Array
    ) -> Solution:
        """The solution that releases each share under vectors[label], none of them unused."""
        rank, first = rank_rows(vectors)
        vector = rank[label]
        key = vector * problem.groups + group
        order = stable_order(key)
        starts = run_starts(key[order])
        vector, group = vector[order[starts]], group[order[starts]]
        rows = np.add.reduceat(rows[order], starts)
        solution = cls(group, vector, rows, vectors[first], 0)
        return replace(solution, cost=int(solution.paid(problem) @ rows))

    @classmethod
    def empty(cls, problem: Problem) -> Solution:
        none = np.empty(0, np.int64)
        return cls(none, none, none, problem.codes[:0], 0)

    @classmethod
    def whole(cls, problem: Problem, label: Array) -> Solution:
        """The solution that splits no group, given a label for each."""
        return cls.of(problem, np.arange(problem.groups), label, problem.sizes)

    @classmethod
    def joined(cls, problem: Problem, pieces: Sequence[tuple[Array, Solution]]) -> Solution:
        """One solution from those of subsets, each given with the groups that it covers."""
        offsets = np.cumsum([0, *(len(piece.vectors) for _, piece in pieces)])
        return cls.of(
            problem,
            np.concatenate([groups[piece.group] for groups, piece in pieces]),
            np.concatenate([piece.vector + offsets[i] for i, (_, piece) in enumerate(pieces)]),
            np.concatenate([piece.rows for _, piece in pieces]),
        )

    @property
    def optimal(self) -> bool:
        return self.lower_bound >= self.cost

    @property
    def class_sizes(self) -> Array:
        return np.bincount(self.vector, self.rows).astype(np.int64)

    def paid(self, problem: Problem) -> Array:
        """By share: what each of its rows costs."""
        if problem.worth is None:
            return blank_costs(self.vectors, problem.weights)[self.vector]
        return problem.costs(self.vectors[self.vector], self.group)

    def only(self, kept: Array) -> Solution:
        """The shares that `kept` marks, as a part to be `joined` with others."""
        return replace(self, group=self.group[kept], vector=self.vector[kept], rows=self.rows[kept])

    def bounded(self, bound: Any) -> Solution:
        """With another proven bound. Costs are whole, so it rounds up, past float error."""
        whole = math.ceil(bound - 1e-6 - 1e-10 * abs(bound))
        return replace(self, lower_bound=max(self.lower_bound, whole))

    def or_better(self, other: Solution) -> Solution:
        """The cheaper of two solutions to one problem, with the stronger of their bounds."""
        best = other if other.cost < self.cost else self
        return replace(best, lower_bound=max(self.lower_bound, other.lower_bound))


@dataclass
class Budget:
    """How hard to try. Effort counts work, so only a `deadline` makes a run unrepeatable."""

    effort: Effort = "default"
    seed: int = 0
    deadline: float = math.inf
    threads: int = 2
    proves: bool = True  # if not, no work is spent on the bound for its own sake
    events: set[str] = field(default_factory=set)  # copies of a budget share these

    @property
    def cut_short(self) -> bool:
        return "cut short" in self.events

    @contextmanager
    def abandoning(self) -> Iterator[None]:
        """If this thread is interrupted, the others stop at their next look at the budget."""
        try:
            yield
        except BaseException:
            self.events.add("abandoned")
            raise

    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.time())

    def expired(self) -> bool:
        """Ask before each piece of optional work: a yes is recorded in `cut_short`."""
        stopping.check()
        if "abandoned" in self.events:
            raise CancelledError
        if self.seconds_left() == 0:
            self.events.add("cut short")
        return self.cut_short


def blank_costs(vectors: Array, weights: Array) -> Array:
    """del(v) for each vector, weighted."""
    return (vectors < 0) @ weights
