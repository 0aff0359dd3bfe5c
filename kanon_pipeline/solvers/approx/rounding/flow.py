"""An assignment of rows to candidates, and the augmenting paths that change it.

All rows of a class cost the same, so along a path on which each class hands a row to the next,
only the two ends matter: it costs del(receiver) - del(donor). A breadth-first search therefore
finds the cheapest path, and minimum-cost flow needs no distances.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.kernels.compiling import inline, kernel
from kanon_pipeline.solvers.problem import Problem, Solution

COST, LOGGED, STAMP, MARK, WORK = range(5)
NEXT, PREVIOUS = range(2)
_LOG = 1 << 20


class Flow(NamedTuple):
    """x[p] rows of group member[p] are in class vector[p]. The last vector is all blanks."""

    k: int
    start: Array  # by vector: its first pair
    cost: Array  # by vector, ascending
    load: Array  # by vector: its rows, and k more if it is given
    given: Array  # by vector: whether it was open already, and so is valid whatever it holds
    member: Array  # by pair; within a vector, dearest first
    vector: Array  # by pair
    x: Array  # by pair
    choice_start: Array  # by group: where its pairs begin in `choice`
    choice: Array  # pairs by group, cheapest vector first
    held: Array  # by vector: the first of its pairs in use, or -1
    held_link: Array  # by pair: NEXT and PREVIOUS in that list
    placed: Array  # by group: the first of its pairs in use, or -1
    placed_link: Array  # by pair: NEXT and PREVIOUS in that list
    tags: Array
    distinct: Array
    seen: Array  # scratch by tag
    visited: Array  # scratch by vector
    queue: Array  # scratch: vectors
    via: Array  # scratch by vector: the (from, to) pairs by which the search reached it
    log: Array  # (from, to, rows) of each move since the last commit
    counters: Array


def new_flow(
    problem: Problem, found: Candidates, price: Array, open_classes: Sequence[int] | Array = ()
) -> Flow:
    """Every row under the all-blank vector, which `found` must end with.

    `open_classes` has the names of the vectors that are open already.
    """
    vector, vectors = found.vector_of_pair(), len(found.cost)
    order = np.argsort(-price - problem.offset, kind="stable")
    rank = np.empty(problem.groups, np.int64)
    rank[order] = np.arange(problem.groups)
    member = order[np.sort(vector.astype(np.int64) << 32 | rank[found.member]).astype(np.int32)]
    by_group = np.sort(member << 32 | np.arange(len(member)))
    given = np.isin(found.name, open_classes)
    flow = Flow(
        k=problem.k,
        start=found.start,
        cost=found.cost,
        load=given * np.int64(problem.k),
        given=given,
        member=member.astype(np.uint32),
        vector=vector,
        x=np.zeros(len(member), np.int64),
        choice_start=np.r_[run_starts(by_group >> 32), len(member)],
        choice=by_group.astype(np.uint32),
        held=np.full(vectors, -1, np.int32),
        held_link=np.empty((len(member), 2), np.int32),
        placed=np.full(problem.groups, -1, np.int32),
        placed_link=np.empty((len(member), 2), np.int32),
        tags=problem.tags,
        distinct=problem.distinct,
        seen=np.zeros(problem.tags.max(initial=0) + 1, np.int64),
        visited=np.zeros(vectors, np.int64),
        queue=np.empty(vectors, np.int64),
        via=np.empty((vectors, 2), np.int64),
        log=np.empty((_LOG + problem.groups, 3), np.int64),
        counters=np.zeros(5, np.int64),
    )
    flow.counters[COST] = -problem.offset @ problem.sizes
    pairs = np.arange(found.start[-2], found.start[-1])
    _place(flow, pairs, problem.sizes[flow.member[pairs]])
    return flow


def restore(flow: Flow, used: Candidates, rows: Array, names: Array) -> None:
    """Replace the assignment by a solution's, whose classes `used` are among those in `names`."""
    pairs = np.flatnonzero(flow.x)
    _place(flow, pairs, -flow.x[pairs])
    listed = names + flow.cost  # lifting can list one pattern at two costs
    order = np.argsort(listed)
    vector = order[np.searchsorted(listed[order], used.name + used.cost)][used.vector_of_pair()]
    keys = flow.member[flow.choice].astype(np.int64) << 32 | flow.vector[flow.choice]
    pairs = flow.choice[np.searchsorted(keys, used.member.astype(np.int64) << 32 | vector)]
    _place(flow, pairs.astype(np.int64), rows)


def solution_of(problem: Problem, flow: Flow) -> Solution:
    pairs = np.flatnonzero(flow.x)
    return Solution.of(problem, flow.member[pairs], flow.vector[pairs], flow.x[pairs])


@kernel
def _place(flow: Flow, pairs: Array, rows: Array) -> None:
    """Add rows[i] rows to pairs[i], or take them away if that is negative."""
    for i in range(len(pairs)):
        _add(flow, pairs[i], rows[i])


@inline
def _add(flow: Flow, p: int, rows: int) -> None:
    v, g = flow.vector[p], flow.member[p]
    if flow.x[p] == 0:
        _link(flow.held, flow.held_link, v, p)
        _link(flow.placed, flow.placed_link, g, p)
    flow.x[p] += rows
    flow.load[v] += rows
    flow.counters[COST] += rows * flow.cost[v]
    if flow.x[p] == 0:
        _unlink(flow.held, flow.held_link, v, p)
        _unlink(flow.placed, flow.placed_link, g, p)


@inline
def _link(first: Array, link: Array, owner: int, p: int) -> None:
    link[p, NEXT], link[p, PREVIOUS] = first[owner], -1
    if first[owner] >= 0:
        link[first[owner], PREVIOUS] = p
    first[owner] = p


@inline
def _unlink(first: Array, link: Array, owner: int, p: int) -> None:
    after, before = link[p, NEXT], link[p, PREVIOUS]
    if after >= 0:
        link[after, PREVIOUS] = before
    if before >= 0:
        link[before, NEXT] = after
    else:
        first[owner] = after


@inline
def move(flow: Flow, source: int, target: int, rows: int) -> bool:
    """Move rows between two pairs of one group. False, with no change, if the log is full."""
    at = flow.counters[LOGGED]
    if at == len(flow.log):
        return False
    flow.log[at, 0], flow.log[at, 1], flow.log[at, 2] = source, target, rows
    flow.counters[LOGGED] += 1
    flow.counters[WORK] += 8
    _add(flow, source, -rows)
    _add(flow, target, rows)
    return True


@inline
def undo(flow: Flow, until: int) -> None:
    """Take back every move after the first `until`."""
    for at in range(flow.counters[LOGGED] - 1, until - 1, -1):
        _add(flow, flow.log[at, 1], -flow.log[at, 2])
        _add(flow, flow.log[at, 0], flow.log[at, 2])
    flow.counters[LOGGED] = until


@inline
def spare(flow: Flow, v: int) -> int:
    """The rows that v can give up. The all-blank class gives all, and is mended afterwards."""
    return flow.load[v] if v == len(flow.cost) - 1 else flow.load[v] - flow.k


@inline
def lacking(flow: Flow, v: int, without: int) -> int:
    """A demand that v would miss with a row less of pair `without`, or -1.

    The tags that v has for that demand are left marked in `seen`.
    """
    for d in range(len(flow.distinct)):
        if flow.given[v]:
            break
        flow.counters[MARK] += 1
        missing, p = flow.distinct[d], flow.held[v]
        while p >= 0 and missing > 0:
            tag = flow.tags[d, flow.member[p]]
            if tag >= 0 and flow.seen[tag] != flow.counters[MARK] and flow.x[p] > (p == without):
                flow.seen[tag] = flow.counters[MARK]
                missing -= 1
            flow.counters[WORK] += 1
            p = flow.held_link[p, NEXT]
        if missing > 0:
            return d
    return -1


@inline
def valid(flow: Flow, v: int) -> bool:
    return flow.load[v] == 0 or (flow.load[v] >= flow.k and lacking(flow, v, -1) < 0)


@inline
def can_spare(flow: Flow, p: int) -> bool:
    v = flow.vector[p]
    return v == len(flow.cost) - 1 or (flow.load[v] > flow.k and lacking(flow, v, p) < 0)


@inline
def _movable(flow: Flow, p: int) -> int:
    """The rows of a pair that may move at once. If tags count, its last row moves by itself."""
    return max(1, flow.x[p] - (len(flow.distinct) > 0))


@kernel
def pull(flow: Flow, v: int, rows: int, enough: float, reach: int) -> bool:
    """Bring up to `rows` rows into v, from the dearest donor found among `reach` pairs.

    The search ends at the first donor that costs `enough`.
    """
    flow.counters[STAMP] += 1
    flow.visited[v], flow.queue[0], flow.via[v, 0] = flow.counters[STAMP], v, -1
    head, tail, looked = 0, 1, 0
    best, source, target = -1, -1, -1
    while head < tail and best < enough and looked < reach:
        w = flow.queue[head]
        head += 1
        demand = lacking(flow, w, flow.via[w, 0])
        if demand >= 0:
            rows = 1
        for p in range(flow.start[w], flow.start[w + 1]):
            g = flow.member[p]
            looked += 1
            if demand >= 0:
                tag = flow.tags[demand, g]
                if tag < 0 or flow.seen[tag] == flow.counters[MARK]:
                    continue
            q = flow.placed[g]
            while q >= 0:
                z = flow.vector[q]
                if flow.visited[z] != flow.counters[STAMP]:
                    flow.visited[z], flow.queue[tail] = flow.counters[STAMP], z
                    flow.via[z, 0], flow.via[z, 1] = q, p
                    tail += 1
                    if demand < 0 and flow.cost[z] > best and can_spare(flow, q):
                        best, source, target = flow.cost[z], q, p
                q = flow.placed_link[q, NEXT]
            if best >= enough or looked >= reach + flow.start[v + 1] - flow.start[v]:
                break
        if demand >= 0:  # judged apart, because judging a donor overwrites the marks
            for i in range(head, tail):
                z = flow.queue[i]
                if flow.cost[z] > best and can_spare(flow, flow.via[z, 0]):
                    best, source, target = flow.cost[z], flow.via[z, 0], flow.via[z, 1]
    flow.counters[WORK] += looked
    if source < 0:
        return False

    rows, q, p = min(rows, spare(flow, flow.vector[source])), source, target
    while q >= 0:
        rows = min(rows, _movable(flow, q))
        q, p = flow.via[flow.vector[p], 0], flow.via[flow.vector[p], 1]
    while source >= 0:
        if not move(flow, source, target, rows):
            return False
        source, target = flow.via[flow.vector[target], 0], flow.via[flow.vector[target], 1]
    return True


@kernel
def push(flow: Flow, v: int, enough: float, reach: int) -> bool:
    """Send spare rows of v to the cheapest open class found among `reach` pairs, if cheaper."""
    flow.counters[STAMP] += 1
    flow.visited[v], flow.queue[0], flow.via[v, 0] = flow.counters[STAMP], v, -1
    head, tail, looked, best = 0, 1, 0, v
    while head < tail and flow.cost[best] > enough and looked < reach:
        q = flow.held[flow.queue[head]]
        head += 1
        while q >= 0 and flow.cost[best] > enough and looked < reach:
            g = flow.member[q]
            if len(flow.distinct) == 0 or lacking(flow, flow.vector[q], q) < 0:
                for p in flow.choice[flow.choice_start[g] : flow.choice_start[g + 1] - 1]:
                    z = flow.vector[p]
                    if flow.load[z] > 0 and flow.visited[z] != flow.counters[STAMP]:
                        flow.visited[z], flow.queue[tail] = flow.counters[STAMP], z
                        flow.via[z, 0], flow.via[z, 1] = q, p
                        tail += 1
                        if flow.cost[z] < flow.cost[best]:
                            best = z
            looked += flow.choice_start[g + 1] - flow.choice_start[g]
            q = flow.held_link[q, NEXT]
    flow.counters[WORK] += looked
    if best == v:
        return False

    rows, z = spare(flow, v), best
    while z != v:
        q = flow.via[z, 0]
        rows, z = min(rows, _movable(flow, q)), flow.vector[q]
    while best != v:
        q = flow.via[best, 0]
        if not move(flow, q, flow.via[best, 1], rows):
            return False
        best = flow.vector[q]
    return True
