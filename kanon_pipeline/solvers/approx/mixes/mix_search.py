"""How many rows of each value a class should take, given what the dearest ones would lose.

A small class is tried at each size. Starting from its cheapest rows, it swaps one value for another
at the least loss for each unit of penalty saved. That is the parametric solution of a linear
program with one knapsack constraint: with the last swap taken in part it is a bound, and with it
taken whole it is a valid choice.

A large class is bounded by cuts. Each vector keeps a sum of them as a *surcharge* on each value,
which no valid choice pays for in total, and which a subgradient tunes. A greedy finds a valid
choice.
"""

from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.approx.mixes.cuts import cut, excess, total, valid_shares
from kanon_pipeline.solvers.constraints.cone import RECURSIVE, Cone
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.problem import Problem

# By value. Of ROWS on offer, PAYING gain. TAKE is the best choice so far, and TRIED the latest,
# which makes COUNT in the class. CHEAPEST is that of a size, before any swap.
FIRST, ROWS, PAYING, TAKE, TRIED, COUNT, CHEAPEST, OFFERED, REST = range(9)
_FULL_STEP = 0.05  # of a class's rows: a cut missed by this many moves the surcharge in full
_SETTLED = 0.003  # of the first step, after the last of many tries


class Mixer(NamedTuple):
    k: int
    cone: Cone
    shares: Array  # where there are two values and no others: see `valid_shares`
    left: Array  # by group: its rows that are in no class yet
    held: Array  # by vector and value: the rows in its class
    surcharge: Array  # by vector and value
    price: Array  # by group
    key: Array  # by group: sorts by value, and then by price
    lost: Array  # scratch: at FIRST + n, what the vector loses on the n dearest rows of a value
    by_tag: Array  # scratch
    row: Array  # scratch: a cut
    tries: int = 0  # steps of a surcharge in each choice. With any, choices are relaxed
    step: float = 0.0

    @classmethod
    def of(cls, problem: Problem, cone: Cone, vectors: int) -> "Mixer":
        values = len(cone.overall)
        has_two = values == 2 and cone.tag.max() < 2
        return cls(
            k=problem.k,
            cone=cone,
            shares=valid_shares(cone) if has_two else np.empty(0),
            left=problem.sizes.copy(),
            held=np.zeros((vectors, values + 1), np.int32),
            surcharge=np.zeros((vectors, values + 1)),
            price=np.zeros(problem.groups),
            key=np.zeros(problem.groups),
            lost=np.empty(problem.sizes.sum() + values + 1),
            by_tag=np.zeros((REST + 1, values + 1), np.int64),
            row=np.zeros(values + 1),
        )

    def with_own_scratch(self) -> "Mixer":
        """The same rows and prices, for another thread."""
        return self._replace(lost=self.lost.copy(), by_tag=self.by_tag.copy(), row=self.row.copy())

    def set_prices(self, price: Array) -> None:
        self.price[:] = price
        self.key[:] = price - self.cone.tag * (np.ptp(price) + 1)


@kernel
def search(mixer: Mixer, v: int, slack: float) -> float:
    """Set TAKE to the best choice found, and return its loss, or any number past `slack`."""
    small, best = len(mixer.cone.allowance), np.inf
    large, rows, gain = max(small, mixer.k), 0, 0.0
    for s in range(len(mixer.row)):
        rows += mixer.held[v, s] + mixer.by_tag[ROWS, s]
        gain -= mixer.lost[mixer.by_tag[FIRST, s] + mixer.by_tag[PAYING, s]]
    if rows < mixer.k:
        return best
    if mixer.tries and rows >= large:
        best = _by_cuts(mixer, v, large, slack)
    best = _by_size(mixer, v, best, slack)
    if not mixer.tries and best > -gain:
        is_rough = small == 0 or (mixer.cone.kind == RECURSIVE and mixer.cone.rank > 2)
        if is_rough or (rows >= large and _filled(mixer, v, large, 0.0) < min(best, slack)):
            best = _better(mixer, _greedy(mixer, v), best)
    return best


@inline
def _better(mixer: Mixer, lost: float, best: float) -> float:
    if lost < best and total(mixer.by_tag[TRIED]) > 0:
        for s in range(len(mixer.row)):
            mixer.by_tag[TAKE, s] = mixer.by_tag[TRIED, s]
        return lost
    return best


@inline
def _next_loss(mixer: Mixer, s: int, taken: int) -> float:
    """What one more row of a value would lose."""
    at = mixer.by_tag[FIRST, s] + taken
    return mixer.lost[at + 1] - mixer.lost[at] if taken < mixer.by_tag[ROWS, s] else np.inf


@inline
def _by_size(mixer: Mixer, v: int, best: float, slack: float) -> float:
    cheapest, offered, tried = mixer.by_tag[CHEAPEST], mixer.by_tag[OFFERED], mixer.by_tag[TRIED]
    values, size, kinds, lost = len(mixer.cone.overall), 0, 0, 0.0
    for s in range(values):
        cheapest[s], tried[s], size = 0, 0, size + mixer.held[v, s]
        offered[kinds], kinds = s, kinds + (mixer.by_tag[ROWS, s] > 0)
    while size < len(mixer.cone.allowance):
        fillers = max(mixer.by_tag[PAYING, values], mixer.k - size - mixer.held[v, values])
        if size > 0 and fillers <= mixer.by_tag[ROWS, values]:
            filled = lost + mixer.lost[mixer.by_tag[FIRST, values] + fillers]
            most = min(best, slack)
            if filled <= most:
                tried[values] = fillers
                best = _better(mixer, _swapped(mixer, v, size, kinds, filled, most), best)
        added, loss = -1, np.inf
        for s in offered[:kinds]:
            if _next_loss(mixer, s, cheapest[s]) < loss:
                added, loss = s, _next_loss(mixer, s, cheapest[s])
        least_to_come = lost + loss + _fillers_gain(mixer)
        if added < 0 or (loss >= 0 and size >= mixer.k and least_to_come > min(best, slack)):
            break
        cheapest[added], size, lost = cheapest[added] + 1, size + 1, lost + loss
    return best


@inline
def _fillers_gain(mixer: Mixer) -> float:
    return float(mixer.lost[mixer.by_tag[FIRST, -1] + mixer.by_tag[PAYING, -1]])


@inline
def _swapped(mixer: Mixer, v: int, size: int, kinds: int, lost: float, most: float) -> float:
    """From CHEAPEST, which loses `lost`, swap until the penalties are within the allowance."""
    tried, count, offered = mixer.by_tag[TRIED], mixer.by_tag[COUNT], mixer.by_tag[OFFERED, :kinds]
    steps, over = mixer.cone.steps[size], -mixer.cone.allowance[size]
    for s in range(len(mixer.cone.overall)):
        tried[s] = mixer.by_tag[CHEAPEST, s]
        count[s] = mixer.held[v, s] + tried[s]
        for n in range(count[s]):
            over += steps[s, n]
    while over > 0:
        leaving, joining, dearer, saved = -1, -1, 1.0, 0.0
        for s in offered:
            if tried[s] > 0:
                loss, penalty = _next_loss(mixer, s, tried[s] - 1), steps[s, count[s] - 1]
                for other in offered:
                    saving = penalty - steps[other, count[other]]
                    if saving > 1e-12:
                        extra = _next_loss(mixer, other, tried[other]) - loss
                        if extra * saved < dearer * saving and extra < np.inf:
                            leaving, joining, dearer, saved = s, other, extra, saving
        if leaving < 0:
            return np.inf
        lost += dearer * (min(1.0, over / saved) if mixer.tries else 1.0)
        if lost > most:
            return np.inf
        if not mixer.tries or 2 * over > saved:  # a relaxed choice asks for the nearer of the two
            tried[leaving], count[leaving] = tried[leaving] - 1, count[leaving] - 1
            tried[joining], count[joining] = tried[joining] + 1, count[joining] + 1
        over -= saved
    is_checked = mixer.cone.kind == RECURSIVE and not mixer.tries  # its penalties only relax it
    return np.inf if is_checked and excess(mixer.cone, count) > 0 else lost


@kernel
def _filled(mixer: Mixer, v: int, least: int, charged: float) -> float:
    """Set TRIED to the cheapest choice of `least` rows or more, at this share of the surcharge."""
    tried, count, surcharge = mixer.by_tag[TRIED], mixer.by_tag[COUNT], mixer.surcharge[v]
    for s in range(len(tried)):
        low, high = 0, mixer.by_tag[ROWS, s]
        while low < high:
            middle = (low + high) // 2
            pays = _next_loss(mixer, s, middle) + charged * surcharge[s] < 0
            low, high = (middle + 1, high) if pays else (low, middle)
        tried[s], count[s] = low, mixer.held[v, s] + low
    for _ in range(least - total(count)):
        added, loss = 0, np.inf
        for s in range(len(tried)):
            if _next_loss(mixer, s, tried[s]) + charged * surcharge[s] < loss:
                added, loss = s, _next_loss(mixer, s, tried[s]) + charged * surcharge[s]
        tried[added], count[added] = tried[added] + 1, count[added] + 1
    lost = 0.0
    for s in range(len(tried)):
        lost += mixer.lost[mixer.by_tag[FIRST, s] + tried[s]] + charged * surcharge[s] * count[s]
    return lost


@inline
def _by_cuts(mixer: Mixer, v: int, least: int, slack: float) -> float:
    """A bound on the choices of at least `least` rows: the highest that the surcharges give."""
    surcharge, count, row = mixer.surcharge[v], mixer.by_tag[COUNT], mixer.row
    best, step = -np.inf, mixer.step
    for _ in range(mixer.tries):
        lost = _filled(mixer, v, least, 1.0)
        if lost > best:
            best = _better(mixer, lost, np.inf)
        if best > slack:
            break
        cut(mixer.cone, count, row)
        missed, paid, length, full = 0.0, 0.0, 1e-12, _FULL_STEP * total(count)
        for s in range(len(row)):
            missed, paid = missed + row[s] * count[s], paid + surcharge[s] * count[s]
            length = max(length, abs(surcharge[s]))
        # Add the cut that is missed, and take back some of the old ones if they have room.
        added = step * min(1.0, max(0.0, missed) / full)
        kept = max(0.0, 1 - step / length * min(1.0, max(0.0, -paid) / length / full))
        if added == 0 and kept == 1:
            break
        for s in range(len(row)):
            surcharge[s] = kept * surcharge[s] + added * row[s]
        step *= _SETTLED ** (1 / max(mixer.tries, 30))
    return best


@inline
def _greedy(mixer: Mixer, v: int) -> float:
    """Take what pays, fill up to k, mend the mix at the least loss, then undo what was needless."""
    tried, count = mixer.by_tag[TRIED], mixer.by_tag[COUNT]
    _filled(mixer, v, mixer.k, 1.0)
    while True:
        tag, change = _best_change(mixer)
        if tag < 0:
            break
        tried[tag] += change
        count[tag] += change
    if excess(mixer.cone, count) > 0:
        return np.inf
    lost = 0.0
    for s in range(len(tried)):
        lost += mixer.lost[mixer.by_tag[FIRST, s] + tried[s]]
    return lost


@inline
def _best_change(mixer: Mixer) -> tuple[int, int]:
    """A value, or -1, and how many more of its rows to take. A wide miss gets long strides."""
    tried, count = mixer.by_tag[TRIED], mixer.by_tag[COUNT]
    spare, missed = total(count) - mixer.k, excess(mixer.cone, count)
    valid, stride = missed <= 0, max(1, int(missed / 4))
    best, tag, change = 0.0 if valid else np.inf, -1, 0
    for s in range(len(tried)):
        at = mixer.by_tag[FIRST, s] + tried[s]
        more, fewer = mixer.by_tag[ROWS, s] - tried[s], min(tried[s], spare)
        for step in (min(stride, more), -min(stride, fewer)):
            loss = mixer.lost[at + step] - mixer.lost[at]
            if step == 0 or (valid and loss >= best):
                continue
            count[s] += step
            after = max(excess(mixer.cone, count), 0.0)
            count[s] -= step
            if after > 0 and after > missed - 1e-9:
                continue
            loss = loss if valid else loss / (missed - after)
            if loss < best:
                best, tag, change = loss, s, step
    return tag, change
