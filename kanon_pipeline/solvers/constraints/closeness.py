"""t-closeness (Li, Li and Venkatasubramanian, 2007), reached by merging classes that miss it."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from kanon_pipeline.core.numeric import Array, members_by_label, run_starts
from kanon_pipeline.solvers.constraints.cone import CLOSE, CLOSE_IN_ORDER, ROUGHLY_CLOSE, Cone
from kanon_pipeline.solvers.constraints.diversity import Distribution
from kanon_pipeline.solvers.problem import Problem, Solution, blank_costs

ROUNDING = 1e-10  # a distance may pass the limit by this much
_RANKS, _RANKS_LIMIT = 20, 0.95  # more ordered values share this many ranks, under a tighter limit
_WINDOW = 4_000  # classes on each side among which a partner is sought
_SHORTLIST = 24  # of those, the cheapest whose distance is worked out, which is the slow part


@dataclass(frozen=True)
class Closeness:
    """Each class's distribution of `tag` lies within `limit` of the whole table's."""

    tag: Array  # by group
    overall: Array  # by tag: its share of the whole table
    limit: float
    ordered: bool  # whether tags are ranks, so that near ones count as alike

    @classmethod
    def of(cls, tag: Array, sizes: Array, limit: float, ordered: bool) -> "Closeness":
        return cls(tag, np.bincount(tag, sizes) / max(1, sizes.sum()), limit, ordered)

    @property
    def fewest_values(self) -> int:
        """How many different tags a close class must have: those that it lacks count in full."""
        commonest = np.cumsum(np.sort(self.overall)[::-1])
        return 1 if self.ordered else 1 + int(np.sum(commonest < 1 - self.limit - 1e-9))

    def distance(self, group: Array, label: Array, rows: Array) -> Array:
        """The earth mover's distance of each label's rows from the whole table."""
        span = len(self.overall)
        keys, index = np.unique(label * span + self.tag[group], return_inverse=True)
        owner, tag = np.divmod(keys, span)
        share = np.bincount(index, rows) / np.bincount(label, rows)[owner]
        if not self.ordered:
            return np.bincount(owner, np.maximum(share - self.overall[tag], 0))
        # A class's cumulative share is flat from one of its tags to the next, while the table's
        # rises. Sum the gap between them over each such stretch, on both sides of the crossing.
        rising = np.cumsum(self.overall)
        area = np.r_[0, np.cumsum(rising)]
        starts = run_starts(owner)
        level = np.cumsum(share) - owner
        end = np.r_[tag[1:], span]
        end[starts[1:] - 1] = span
        cross = np.clip(np.searchsorted(rising, level), tag, end)
        gaps = level * (2 * cross - tag - end) + area[tag] + area[end] - 2 * area[cross]
        return (np.bincount(owner, gaps) + area[tag[starts]]) / max(1, span - 1)

    def spare_swaps(self, counts: Mapping[int, int]) -> int:
        """How many of a class's rows could change at will and leave it close; -1 if it is not.

        This is `distance` for one class, given as its rows by tag, without the cost of arrays.
        """
        size, (overall, rising, area) = sum(counts.values()), self._lists
        if self.ordered:
            tags = sorted(counts)
            level, gaps = 0.0, area[tags[0]]
            for tag, end in pairwise([*tags, len(overall)]):
                level += counts[tag] / size
                cross = bisect_left(rising, level, tag, end)
                gaps += level * (2 * cross - tag - end) + area[tag] + area[end] - 2 * area[cross]
            distance = gaps / max(1, len(overall) - 1)
        else:
            distance = sum(max(rows / size - overall[tag], 0) for tag, rows in counts.items())
        return max(-1, math.floor((self.limit + ROUNDING - distance) * size))

    def cone(self, sizes: Array) -> Cone | None:
        """A class's rows beyond the table's shares are at most t of its rows."""
        limit = self.limit + ROUNDING
        if self.ordered and len(self.overall) > _RANKS:
            rank = np.arange(len(self.overall)) * _RANKS // len(self.overall)
            overall = np.bincount(rank, self.overall)
            return Cone.of(ROUGHLY_CLOSE, limit * _RANKS_LIMIT, rank[self.tag], overall, None)
        if self.ordered:
            return Cone.of(CLOSE_IN_ORDER, limit, self.tag, self.overall, None)

        def penalty(size: Array, share: Array, rows: Array) -> Array:
            return np.maximum(rows - size * share, 0)

        return Cone.of(CLOSE, limit, self.tag, self.overall, (penalty, lambda size: limit * size))

    @cached_property
    def _lists(self) -> tuple[list[float], list[float], list[float]]:
        rising = np.cumsum(self.overall)
        return self.overall.tolist(), rising.tolist(), [0.0, *np.cumsum(rising).tolist()]

    def excess(self, group: Array, label: Array, rows: Array) -> Array:
        """How far beyond the limit each label is, allowing for rounding."""
        return np.maximum(self.distance(group, label, rows) - self.limit - ROUNDING, 0)


def merge_until_close(
    problem: Problem, solution: Solution, demands: list[Distribution], stratum: Array
) -> Solution:
    """Merge each class that misses a limit with the partner that closes the most gap per cell.

    Only classes whose groups share a `stratum` are merged; each stratum as a whole must be close.
    """

    def excess(shares: Array, label: Array) -> Array:
        group, rows = solution.group[shares], solution.rows[shares]
        return np.sum([demand.excess(group, label, rows) for demand in demands], axis=0)

    members = members_by_label(solution.vector)
    vectors, sizes = solution.vectors.copy(), solution.class_sizes
    over = excess(np.arange(len(solution.group)), solution.vector)
    label, alive = solution.vector.copy(), np.ones(len(vectors), bool)
    for peers in members_by_label(stratum[solution.group[run_starts(solution.vector)]]):
        for at, c in enumerate(peers):
            while alive[c] and over[c] > 0:
                near = peers[max(0, at - _WINDOW) : at + _WINDOW]
                near = near[alive[near] & (near != c)]
                near = near if len(near) else peers[alive[peers] & (peers != c)]
                meets = np.where(vectors[near] == vectors[c], vectors[c], -1)
                extra = blank_costs(meets, problem.weights) * (sizes[near] + sizes[c])
                extra -= blank_costs(vectors[near], problem.weights) * sizes[near]
                extra -= blank_costs(vectors[c], problem.weights) * sizes[c]
                short = np.argsort(extra, kind="stable")[:_SHORTLIST]
                unions = [np.concatenate((members[c], members[o])) for o in near[short]]
                tried = np.repeat(np.arange(len(short)), [len(union) for union in unions])
                after = excess(np.concatenate(unions), tried)
                # A class that still misses will merge again, so its rows count against it.
                pending = (over[near[short]] > 0) * sizes[near[short]] + sizes[c]
                gain = pending - (after > 0) * (sizes[near[short]] + sizes[c]) * after / over[c]
                pick = int(np.argmin((extra[short] + 1) / np.maximum(gain, 1e-3)))
                other = near[short[pick]]
                vectors[c], members[c], over[c] = meets[short[pick]], unions[pick], after[pick]
                sizes[c] += sizes[other]
                label[members[other]], alive[other] = c, False
    return Solution.of(problem, solution.group, label, solution.rows)
