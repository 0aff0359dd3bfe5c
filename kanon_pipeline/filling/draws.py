"""Random draws that balance each other, and so add less noise than independent ones.

By chance, independent draws give some state too often to the rows with some trait, and a
regression takes that for an effect. So the rows are drawn in portions, and each portion makes up
for what the earlier ones drew too often or too seldom. That is the idea of herding (Welling 2009).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kanon_pipeline.core.numeric import Array

_PORTION, _LEAST_PORTION = 0.2, 8  # as a share of the rows that are left; and in rows
_MOST_TILT = 3  # in log odds
_GOLDEN = (5**0.5 - 1) / 2


def balanced(chances: Array, traits: Any, random: np.random.Generator) -> Array:
    """A state for each row. `chances` is by row and state, and `traits` is sparse, of 0 and 1."""
    order = random.permutation(len(chances))
    chances, traits = chances[order], traits[order]
    chances /= chances.sum(axis=1, keepdims=True)
    variance = chances * (1 - chances)
    # By state, in all rows and in those of each trait: how often it should still be drawn beyond
    # its chances, and how far the rows that are left can give way.
    owed, leeway = np.zeros_like(chances[0]), variance.sum(axis=0)
    leeway_by_trait = traits.T @ variance
    owed_by_trait = np.zeros_like(leeway_by_trait)
    states = np.empty(len(chances), np.int64)
    for portion in _portions(len(chances)):
        theirs = traits[portion]
        tilt = owed / (leeway + 1)
        # A trait adds only what the common tilt leaves open, or all traits would pay the same debt.
        tilt_by_trait = (owed_by_trait - tilt * leeway_by_trait) / (leeway_by_trait + 1)
        factors = np.exp((tilt + theirs @ tilt_by_trait).clip(-_MOST_TILT, _MOST_TILT))
        drawn = picked(chances[portion] * factors, random.random(len(factors)))
        states[order[portion]] = drawn

        shortfall = chances[portion].copy()
        shortfall[np.arange(len(drawn)), drawn] -= 1
        owed += shortfall.sum(axis=0)
        owed_by_trait += theirs.T @ shortfall
        leeway -= variance[portion].sum(axis=0)
        leeway_by_trait -= theirs.T @ variance[portion]
    return states


def _portions(rows: int) -> Iterator[slice]:
    """They shrink, since nothing makes up for the errors of the last one."""
    start = 0
    while start < rows:
        stop = start + max(int((rows - start) * _PORTION), _LEAST_PORTION)
        yield slice(start, stop)
        start = stop


def picked(chances: Array, uniform: Array) -> Array:
    """For each row, the state that its number from 0 to 1 falls on."""
    passed = np.cumsum(chances, axis=1, dtype=np.float64)
    return (passed <= uniform[:, None] * passed[:, -1:]).sum(axis=1)


def evenly(count: int, random: np.random.Generator) -> Array:
    """Numbers from 0 to 1, each uniform, of which any run is evenly spread."""
    return (random.random() + _GOLDEN * np.arange(count)) % 1
