"""Whether one column gives another away, as a postcode does its town."""

import math
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.rows.fingerprint import distinct

_NEARLY_ALWAYS, _ALWAYS = 0.9, 0.99
_OFTEN, _RARELY = 0.4, 0.1  # a year of birth leaves two ages, out of seventy
_UNLIKELY = math.log(1_000)
_ENOUGH_REPEATS = 30


class _Agreement(NamedTuple):
    """Of pairs of rows that agree in one column: how far they agree in another."""

    kappa: float = 0  # Cohen's
    by_chance: float = 1
    repeats: int = 0

    @property
    def is_no_accident(self) -> bool:
        return -self.repeats * math.log(self.by_chance) >= _UNLIKELY


def determines(known: Array, sought: Array) -> bool:
    """Whether rows that agree in `known` agree in `sought`, far more often than by chance.

    Both have a number from 0 for each row's value.
    """
    kappa, by_chance, repeats = found = _agreement(known, sought)
    if kappa >= _NEARLY_ALWAYS:
        return found.is_no_accident
    return kappa >= _OFTEN and by_chance <= _RARELY and repeats >= _ENOUGH_REPEATS


def is_a_function(known: Array, sought: Array) -> bool:
    """The same with hardly an exception, as when the one is computed from the other."""
    found = _agreement(known, sought)
    return found.kappa >= _ALWAYS and found.is_no_accident and found.repeats >= _ENOUGH_REPEATS


def _agreement(known: Array, sought: Array) -> _Agreement:
    rows, beside = len(known), np.bincount(known)[known] - 1
    if not (repeated := beside > 0).any():
        return _Agreement()
    counts = np.bincount(sought)
    by_chance = float((counts * (counts - 1.0)).sum() / (rows * (rows - 1.0)))
    if by_chance in (0, 1):
        return _Agreement()
    pair = known.astype(np.int64) * len(counts) + sought
    pair = distinct(pair)[0] if pair.max() > 4 * rows else pair
    agreeing = float(((np.bincount(pair)[pair] - 1)[repeated] / beside[repeated]).mean())
    repeats = rows - int(np.count_nonzero(np.bincount(known)))
    return _Agreement((agreeing - by_chance) / (1 - by_chance), by_chance, repeats)
