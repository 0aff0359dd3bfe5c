"""Whether one column gives another away, as a postcode does its town."""

import math

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.rows.fingerprint import distinct

_NEARLY_ALWAYS = 0.9
_OFTEN, _RARELY = 0.4, 0.1  # a year of birth leaves two ages, out of seventy
_UNLIKELY = math.log(1_000)
_ENOUGH_REPEATS = 30


def determines(known: Array, sought: Array) -> bool:
    """Whether rows that agree in `known` agree in `sought`, far more often than by chance.

    Both have a number from 0 for each row's value. The measure is Cohen's kappa over pairs of rows.
    """
    rows, beside = len(known), np.bincount(known)[known] - 1
    if not (repeated := beside > 0).any():
        return False
    counts = np.bincount(sought)
    by_chance = float((counts * (counts - 1.0)).sum() / (rows * (rows - 1.0)))
    if by_chance in (0, 1):
        return False
    pair = distinct(known.astype(np.int64) * len(counts) + sought)[0]
    agreeing = float(((np.bincount(pair)[pair] - 1)[repeated] / beside[repeated]).mean())
    kappa = (agreeing - by_chance) / (1 - by_chance)
    repeats = rows - np.count_nonzero(np.bincount(known))
    if agreeing == 1 and repeated.mean() >= 0.5:
        return True
    if kappa >= _NEARLY_ALWAYS:
        return bool(-repeats * math.log(by_chance) >= _UNLIKELY)
    return bool(kappa >= _OFTEN and by_chance <= _RARELY and repeats >= _ENOUGH_REPEATS)
