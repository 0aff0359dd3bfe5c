"""The Lagrangian subproblem under t-closeness: which rows would a vector take at these prices?

It takes the dearest rows of each sensitive value, so it only has to choose how many of each. With
two values a scan finds the best choice, and so gives a bound. With more the choice is greedy.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx.candidates import Candidates
from kanon_pipeline.solvers.approx.prices import sort_by_price
from kanon_pipeline.solvers.constraints.closeness import ROUNDING, Closeness
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.problem import Problem

_FIRST, _ROWS, _PAYING, _TAKE, _COUNT, _REST = range(6)


class Mixer(NamedTuple):
    k: int
    tag: Array  # by group
    overall: Array  # by tag
    limit: float
    ordered: bool
    left: Array  # by group: its rows that are in no class yet
    held: Array  # by vector and tag: the rows in its class
    price: Array  # by group
    key: Array  # by group: sorts by tag, and then by price
    lost: Array  # scratch: at FIRST + n, what the vector loses on the n dearest rows of a tag
    by_tag: Array  # scratch: ROWS on offer, of which PAYING; TAKE of them make COUNT in the class

    @classmethod
    def of(cls, problem: Problem, demand: Closeness, vectors: int) -> "Mixer":
        tags = len(demand.overall)
        return cls(
            k=problem.k,
            tag=demand.tag.astype(np.int64),
            overall=demand.overall,
            limit=demand.limit + ROUNDING,
            ordered=bool(demand.ordered),
            left=problem.sizes.copy(),
            held=np.zeros((vectors, tags), np.int32),
            price=np.zeros(problem.groups),
            key=np.zeros(problem.groups),
            lost=np.empty(problem.sizes.sum() + tags),
            by_tag=np.zeros((6, tags), np.int64),
        )

    def with_own_scratch(self) -> "Mixer":
        """The same rows and prices, for another thread."""
        return self._replace(lost=np.empty_like(self.lost), by_tag=np.zeros_like(self.by_tag))

    def set_prices(self, price: Array) -> None:
        self.price[:] = price
        self.key[:] = price - self.tag * (np.ptp(price) + 1)


@kernel
def offer(
    mixer: Mixer, found: Candidates, vectors: Array, slack: float, reduced: Array, wanted: Array
) -> None:
    """Write the reduced cost of these vectors, or a number over `slack` if it is.

    Those that gain add the rows that they would take to `wanted`, by group.
    """
    for v in vectors:
        reduced[v] = _choose(mixer, found, v, slack)
        if reduced[v] < 0:
            for g in found.member[found.start[v] : found.start[v + 1]]:
                wanted[g] += _draw(mixer, g)


@kernel
def commit(
    mixer: Mixer, found: Candidates, vectors: Array, slack: float, quota: int, shares: Array
) -> int:
    """Give these vectors their rows in turn, until `quota` rows are placed.

    The rows left always make a valid class. Writes (group, vector, rows); returns how many.
    """
    take, rest, written = mixer.by_tag[_TAKE], mixer.by_tag[_REST], 0
    for s in range(len(rest)):
        rest[s] = 0
    for g in range(len(mixer.left)):
        rest[mixer.tag[g]] += mixer.left[g]
    for v in vectors:
        if quota <= 0:
            break
        if _choose(mixer, found, v, slack) > slack:
            continue
        for s in range(len(rest)):
            rest[s] -= take[s]
        sound = _total(rest) == 0 or (_total(rest) >= mixer.k and _excess(mixer, rest) <= 0)
        if not sound:
            for s in range(len(rest)):
                rest[s] += take[s]
            continue
        for g in found.member[found.start[v] : found.start[v + 1]]:
            rows = _draw(mixer, g)
            if rows > 0:
                shares[written, 0], shares[written, 1], shares[written, 2] = g, v, rows
                mixer.left[g] -= rows
                mixer.held[v, mixer.tag[g]] += rows
                written, quota = written + 1, quota - rows
    return written


@inline
def _draw(mixer: Mixer, g: int) -> int:
    """The rows of the last choice that come from g. Ask for its members in their order."""
    rows: int = min(mixer.left[g], mixer.by_tag[_TAKE, mixer.tag[g]])
    mixer.by_tag[_TAKE, mixer.tag[g]] -= rows
    return rows


@kernel
def _choose(mixer: Mixer, found: Candidates, v: int, slack: float) -> float:
    """Set TAKE to a choice of rows that leaves v's class valid, and return what it loses."""
    lo, hi, cost = found.start[v], found.start[v + 1], found.cost[v]
    gain, dearest = 0.0, -np.inf
    for g in found.member[lo:hi]:
        gain += max(mixer.price[g] - cost, 0.0) * mixer.left[g]
        dearest = max(dearest, mixer.price[g] if mixer.left[g] else -np.inf)
    if cost - dearest > slack:
        return np.inf
    sort_by_price(found.member, lo, hi, mixer.key)

    first, rows, paying = mixer.by_tag[_FIRST], mixer.by_tag[_ROWS], mixer.by_tag[_PAYING]
    at = 0
    for s in range(len(first)):
        first[s], paying[s], mixer.lost[at], spent = at, 0, 0.0, 0.0
        while lo < hi and mixer.tag[found.member[lo]] == s:
            g = found.member[lo]
            loss = cost - mixer.price[g]
            for _ in range(mixer.left[g]):
                spent += max(loss, 0.0)
                if spent > gain + slack:  # no choice that takes this row can be worth it
                    break
                mixer.lost[at + 1] = mixer.lost[at] + loss
                at, paying[s] = at + 1, paying[s] + (loss < 0)
            lo += 1
        rows[s], at = at - first[s], at + 1
    return _scan(mixer, v) if len(first) == 2 else _greedy(mixer, v)


@inline
def _scan(mixer: Mixer, v: int) -> float:
    """For each count of the first value, the second is best nearest to its paying rows."""
    first, rows, take = mixer.by_tag[_FIRST], mixer.by_tag[_ROWS], mixer.by_tag[_TAKE]
    low, high = mixer.overall[0] - mixer.limit, mixer.overall[0] + mixer.limit
    best, held = np.inf, mixer.held[v]
    for a in range(rows[0] + 1):
        own = held[0] + a
        least = max(mixer.k - own, int(np.ceil(own / high - own)), held[1]) - held[1]
        most = min(own / low - own - held[1], rows[1]) if low > 0 else rows[1]
        b = min(max(mixer.by_tag[_PAYING, 1], least), int(np.floor(most)))
        if b >= least and a + b > 0 and mixer.lost[a] + mixer.lost[first[1] + b] < best:
            best, take[0], take[1] = mixer.lost[a] + mixer.lost[first[1] + b], a, b
    return best


@inline
def _greedy(mixer: Mixer, v: int) -> float:
    """Take what pays, fill up to k, mend the mix at the least loss, then undo what was needless."""
    take, count = mixer.by_tag[_TAKE], mixer.by_tag[_COUNT]
    for s in range(len(take)):
        take[s] = mixer.by_tag[_PAYING, s]
        count[s] = mixer.held[v, s] + take[s]
    while True:
        tag, change = _best_change(mixer)
        if tag < 0:
            break
        take[tag] += change
        count[tag] += change
    if _total(take) == 0 or _total(count) < mixer.k or _excess(mixer, count) > 0:
        return np.inf
    lost = 0.0
    for s in range(len(take)):
        lost += mixer.lost[mixer.by_tag[_FIRST, s] + take[s]]
    return lost


@inline
def _best_change(mixer: Mixer) -> tuple[int, int]:
    """A tag, or -1, and how many more of its rows to take. A wide miss gets long strides."""
    take, count = mixer.by_tag[_TAKE], mixer.by_tag[_COUNT]
    spare, excess = _total(count) - mixer.k, _excess(mixer, count)
    valid = spare >= 0 and excess <= 0
    stride = max(1, int(excess / 4)) if spare >= 0 else 1
    best, tag, change = 0.0 if valid else np.inf, -1, 0
    for s in range(len(take)):
        at = mixer.by_tag[_FIRST, s] + take[s]
        more, fewer = mixer.by_tag[_ROWS, s] - take[s], min(take[s], max(spare, 0))
        for step in (min(stride, more), -min(stride, fewer)):
            loss = mixer.lost[at + step] - mixer.lost[at]
            if step == 0 or (valid and loss >= best):
                continue
            if spare >= 0:
                count[s] += step
                after = max(_excess(mixer, count), 0.0)
                count[s] -= step
                if after > 0 and after > excess - 1e-9:
                    continue
                loss = loss if valid else loss / (excess - after)
            if loss < best:
                best, tag, change = loss, s, step
    return tag, change


@inline
def _excess(mixer: Mixer, count: Array) -> float:
    """The distance of these counts from the table's beyond the limit, times their rows."""
    size, distance, ahead = _total(count), 0.0, 0.0
    for s in range(len(count)):
        ahead = ahead * mixer.ordered + count[s] - size * mixer.overall[s]
        distance += abs(ahead)
    return float(distance / (len(count) - 1 if mixer.ordered else 2) - size * mixer.limit)


@inline
def _total(count: Array) -> int:
    total = 0
    for rows in count:
        total += rows
    return total
