"""Vectors that may not be released, as when too few people match them, or they show a null.

Adding blanks never makes an allowed vector forbidden. So a class still follows from what its rows
agree on: it is *lifted* to the cheapest allowed vector above that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows


@dataclass(frozen=True)
class Limit:
    """In `columns`, a vector must be one of `allowed`, where -1 is a blank."""

    columns: Array
    allowed: Array

    @cached_property
    def _known(self) -> frozenset[bytes]:
        return frozenset(map(bytes, np.ascontiguousarray(self.allowed, np.int32)))

    def allows(self, vectors: Array) -> Array:
        limited = np.ascontiguousarray(vectors[:, self.columns], np.int32)
        rank, first = rank_rows(limited)
        return np.array([bytes(row) in self._known for row in limited[first]], bool)[rank]


@dataclass(frozen=True)
class Limits:
    limits: list[Limit]
    ways: Array  # by way and column: the blanks that it adds. The last adds the most.
    weights: Array
    first_unshown: Array  # by column: no vector may show this code, or a higher one

    def allows(self, vectors: Array) -> Array:
        shown = (vectors < self.first_unshown).all(axis=1)
        return np.logical_and.reduce([shown, *(limit.allows(vectors) for limit in self.limits)])

    def lift(self, vectors: Array) -> Array:
        """Add the cheapest blanks that make each vector allowed. One that none can help stays."""
        vectors = np.where(vectors < self.first_unshown, vectors, -1)
        forbidden = np.flatnonzero(~self.allows(vectors))
        lifted, unlifted = vectors.copy(), vectors[forbidden]
        least = np.full(len(unlifted), np.inf)
        for blanks in self.ways if len(unlifted) else ():
            cost = (blanks & (unlifted >= 0)) @ self.weights
            cheaper = np.flatnonzero(cost < least)
            tried = np.where(blanks, -1, unlifted[cheaper])
            allowed = self.allows(tried)
            lifted[forbidden[cheaper[allowed]]] = tried[allowed]
            least[cheaper[allowed]] = cost[cheaper[allowed]]
        return lifted
