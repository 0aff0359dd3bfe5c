"""Plain Python versions of the kernels. An assignment is a Counter of rows by (group, vector)."""

from collections import Counter

import networkx as nx
import numpy as np

TWINNED = set()


def twin_of(*kernels):
    """Marks the test that checks these kernels."""
    TWINNED.update(kernels)
    return lambda test: test


def reduced_cost(problem, groups, cost, price):
    """Take every row that pays, and fill up to k with the next cheapest."""
    rows = np.sort(np.repeat(cost - price[groups], problem.sizes[groups]))
    return rows[: max(problem.k, (rows < 0).sum())].sum()


def price_step(problem, members, costs, price, length):
    """The first subgradient step from rest, where no two prices are equal."""
    taken = np.zeros(problem.groups)
    for groups, cost in zip(members, costs, strict=True):
        if reduced_cost(problem, groups, cost, price) < 0:
            short = problem.k
            for g in sorted(groups, key=lambda g: -price[g]):
                rows = problem.sizes[g] if price[g] > cost else min(problem.sizes[g], max(short, 0))
                taken[g] += rows / problem.sizes[g]
                short -= rows
    pace = (1 + (problem.sizes - 1) / problem.k) ** -0.5
    return price + length * pace * 0.9 * np.maximum(1 - taken, -2)


def first_fit(members, order, sizes, k):
    chosen = {}
    for v in order:
        free = [g for g in members[v] if g not in chosen]
        if sum(sizes[g] for g in free) >= k:
            chosen |= dict.fromkeys(free, v)
    return [chosen.get(g, -1) for g in range(len(sizes))]


def row_cost(problem, groups):
    return int((problem.codes[groups] != problem.codes[groups[0]]).any(axis=0) @ problem.weights)


def grow(problem):
    """Start a class from the first group waiting, and add whichever keeps it cheapest."""
    waiting, classes = list(range(problem.groups)), []
    while problem.sizes[waiting].sum() >= problem.k:
        members, pick = [], 0
        while problem.sizes[members].sum() < problem.k:
            if members:
                pick = int(np.argmin([row_cost(problem, [*members, g]) for g in waiting]))
            waiting[0], waiting[pick] = waiting[pick], waiting[0]
            members.append(waiting.pop(0))
        classes.append(sorted(members))
    return sorted(classes)


class Flow:
    """A copy of a compiled flow's assignment. The last vector is all blanks, and needs no size."""

    def __init__(self, flow):
        self.k, self.cost, self.last = flow.k, flow.cost.tolist(), len(flow.cost) - 1
        self.members = [part.tolist() for part in np.split(flow.member, flow.start[1:-1])]
        pairs = zip(flow.member.tolist(), flow.vector.tolist(), strict=True)
        self.rows = +Counter(dict(zip(pairs, flow.x.tolist(), strict=True)))

    def load(self, v):
        return sum(rows for (_, w), rows in self.rows.items() if w == v)

    def spare(self, v):
        return self.load(v) - self.k * (v != self.last)

    def total(self):
        return sum(self.cost[v] * rows for (_, v), rows in self.rows.items())

    def open(self):
        return [v for v in range(self.last) if self.load(v)]

    def move(self, g, source, target, rows):
        self.rows[g, source] -= rows
        self.rows[g, target] += rows
        self.rows = +self.rows

    def handovers(self):
        """An edge from each class to every vector that could take one of its rows."""
        graph = nx.DiGraph()
        graph.add_nodes_from(range(self.last + 1))
        for v, members in enumerate(self.members):
            graph.add_edges_from((w, v) for g, w in self.rows if g in members)
        return graph

    def dearest_donor(self, v):
        donors = [w for w in nx.ancestors(self.handovers(), v) if self.spare(w) > 0]
        return max((self.cost[w] for w in donors), default=None)

    def cheapest_receiver(self, v):
        graph = self.handovers().subgraph(self.open())
        return min(self.cost[w] for w in {v, *nx.descendants(graph, v)})

    def absorbable(self, v):
        """The rows that v matches and that dearer classes can spare."""
        dearer = (w for w in range(self.last + 1) if self.cost[w] > self.cost[v])
        held = {w: sum(self.rows[g, w] for g in self.members[v]) for w in dearer}
        return sum(min(rows, max(0, self.spare(w))) for w, rows in held.items())

    def close(self, v):
        others = [w for w in [*self.open(), self.last] if w != v]
        for (g, w), rows in list(self.rows.items()):
            if w == v and (open_classes := [z for z in others if g in self.members[z]]):
                self.move(g, v, open_classes[0], rows)

    def least_cost(self, vectors, strays=True):
        """By minimum-cost flow, with k rows or more in each of `vectors`. None if impossible."""
        sizes, graph = Counter(), nx.DiGraph()
        for (g, _), rows in self.rows.items():
            sizes[g] += rows
        graph.add_nodes_from((("group", g), {"demand": -rows}) for g, rows in sizes.items())
        graph.add_node("spare", demand=sizes.total() - self.k * len(vectors))
        for v in {*vectors, *[self.last] * strays}:
            graph.add_node(v, demand=self.k * (v in vectors))
            graph.add_edge(v, "spare")
            graph.add_edges_from(
                (("group", g), v, {"weight": self.cost[v]}) for g in self.members[v]
            )
        try:
            return nx.min_cost_flow_cost(graph)
        except nx.NetworkXUnfeasible:
            return None
