"""What each effort buys. The numbers were tuned on the tables of the benchmarks.

Work is counted in rows or pairs touched for each group of the table, and never in seconds, so a
run is repeatable. Step lengths are in blanks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from kanon_pipeline.solvers.problem import LARGE, Effort, Problem


class Round(NamedTuple):
    """Subgradient steps on one list of candidates, with lengths that fall geometrically."""

    steps: int
    first: float
    last: float


@dataclass(frozen=True)
class Settings:
    gap: float  # stop searching once the certified gap is this small
    mining: int  # work for one walk over the patterns
    shortcut: int  # work in each round of the shortcut's annealing, for a vector that it may try
    guide: Sequence[Round]  # before the dive: long steps, since rough prices guide it well
    proof: Sequence[Round]  # beside the dive, for the bound alone: it needs short steps to settle
    dive_rounds: int
    dive: Round  # each of those rounds: long steps, since every opening moves the best prices
    dive_width: tuple[float, float]  # the slack and the margin of the dive's list, in blanks
    search: int  # work for annealing on which vectors are open
    loose: float  # a gap at which the prices were a poor guide, and swaps are worth a try
    comparisons: float  # words compared in all, to find nearest neighbours
    swaps: int  # tries for annealing on swaps
    wide_swaps: int  # the same where swaps are all there is, on a table of moderate size
    passes: int  # over such a table's sets of k rows, for the bound
    quotas: Round | None = None  # after the proof, for fees that strengthen it
    blank: float = 1  # what the lengths above take for a blank, in units of the usual one
    warmth: float = 1  # of the annealing on which vectors are open


PLANS = {
    "fast": Settings(
        gap=0.01,
        mining=4_000,
        shortcut=500,
        guide=[Round(steps=30, first=0.15, last=0.04)],
        proof=[Round(steps=30, first=0.04, last=0.005)],
        dive_rounds=6,
        dive=Round(steps=5, first=0.25, last=0.08),
        dive_width=(0.15, 1.0),
        search=60,
        loose=0.12,
        comparisons=1e9,
        swaps=60,
        wide_swaps=60,
        passes=0,
    ),
    "default": Settings(
        gap=0.002,
        mining=30_000,
        shortcut=2_000,
        guide=[Round(steps=30, first=0.15, last=0.04), Round(steps=40, first=0.06, last=0.01)],
        proof=[Round(steps=140, first=0.03, last=0.0007)],
        dive_rounds=20,
        dive=Round(steps=9, first=0.25, last=0.08),
        dive_width=(0.15, 1.5),
        search=1_200,
        loose=0.03,
        comparisons=8e9,
        swaps=700,
        wide_swaps=3_000,
        passes=3,
    ),
    "high": Settings(
        gap=0.0002,
        mining=150_000,
        shortcut=2_000,
        guide=[
            Round(steps=40, first=0.15, last=0.04),
            Round(steps=60, first=0.06, last=0.01),
            Round(steps=100, first=0.03, last=0.003),
        ],
        proof=[
            Round(steps=400, first=0.02, last=0.001),
            Round(steps=800, first=0.005, last=0.0001),
        ],
        dive_rounds=40,
        dive=Round(steps=20, first=0.25, last=0.06),
        dive_width=(0.3, 2.0),
        search=24_000,
        loose=0.03,
        comparisons=6e10,
        swaps=6_000,
        wide_swaps=9_000,
        passes=6,
    ),
}


# Uneven weights and demands for distinct values put the best prices far above the floors, and make
# each wrong opening dearer. So the prices climb further, and the dive takes smaller bites.
_CLIMB = Round(steps=30, first=0.5, last=0.2)
_STRIDES = Round(steps=8, first=0.4, last=0.12)
_THOROUGH = {
    "fast": replace(
        PLANS["fast"],
        mining=10_000,
        guide=[_CLIMB, Round(steps=30, first=0.2, last=0.05)],
        dive_rounds=12,
        dive=_STRIDES,
        dive_width=(0.3, 2.0),
    ),
    "default": replace(
        PLANS["default"],
        guide=[_CLIMB, Round(steps=50, first=0.35, last=0.04)],
        proof=[Round(steps=120, first=0.04, last=0.002)],
        dive_rounds=32,
        dive=_STRIDES,
        dive_width=(0.2, 2.0),
        search=2_000,
        loose=0.08,
    ),
    "high": replace(
        PLANS["high"], guide=[_CLIMB, _CLIMB, *PLANS["high"].guide], dive_rounds=120, dive=_STRIDES
    ),
}


# Under information a rare row's blanks cost several times the usual, and few choices tie.
# So the steps are longer and settle before the dive, and the annealing has hills to cross.
# Rare values are worth showing, so it matters to the bound how many classes their rows can make.
_INFORMATION = {
    "fast": replace(_THOROUGH["fast"], blank=2),
    "default": replace(
        _THOROUGH["default"],
        guide=[*_THOROUGH["default"].guide, Round(steps=50, first=0.1, last=0.02)],
        dive_rounds=40,
        dive=Round(steps=16, first=0.08, last=0.015),
        dive_width=(0.3, 3.0),
        search=6_000,
        quotas=Round(steps=300, first=0.06, last=0.0015),
        blank=2,
        warmth=2.2,
    ),
    "high": replace(
        _THOROUGH["high"],
        dive=Round(steps=25, first=0.08, last=0.01),
        search=80_000,
        quotas=Round(steps=800, first=0.05, last=0.0005),
        blank=2,
        warmth=2.5,
    ),
}
# In a large table most rows have one clear choice, so this loses about three thousandths more.
_HURRIED = replace(
    _THOROUGH["fast"],
    guide=[_CLIMB._replace(steps=20), Round(steps=20, first=0.2, last=0.05)],
    dive_rounds=6,
    dive_width=(0.1, 1.0),
    search=0,
)
# There a fast run may stand in for a default one. Under information, that takes finer prices.
_SETTLED = replace(
    _INFORMATION["fast"],
    guide=[*_INFORMATION["fast"].guide, Round(steps=20, first=0.1, last=0.02)],
    dive=Round(steps=8, first=0.1, last=0.02),
    warmth=2.2,
)


def plan_for(problem: Problem, effort: Effort) -> Settings:
    is_plain = len(set(problem.weights.tolist())) == 1 and len(problem.distinct) == 0
    is_quick = effort == "fast" and problem.groups >= LARGE
    if problem.worth is not None:
        return _SETTLED if is_quick else _INFORMATION[effort]
    if is_plain:
        return PLANS[effort]
    return _HURRIED if is_quick else _THOROUGH[effort]
