"""What each effort buys. The numbers were tuned on the tables of `docs/benchmarks.md`.

Work is counted in rows or pairs touched for each group of the table, and never in seconds, so a
run is repeatable. Step lengths are in stars.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Round(NamedTuple):
    """Subgradient steps on one list of candidates, with lengths that fall geometrically."""

    steps: int
    first: float
    last: float


@dataclass(frozen=True)
class Plan:
    gap: float  # stop searching once the certified gap is this small
    mining: int  # work for one walk over the patterns
    guide: Sequence[Round]  # before the dive: long steps, since rough prices guide it well
    proof: Sequence[Round]  # beside the dive, for the bound alone: it needs short steps to settle
    dive_rounds: int
    dive_steps: int  # price steps in each of those rounds
    search: int  # work for annealing on which vectors are open
    comparisons: float  # words compared in all, to find nearest neighbours
    swaps: int  # tries for annealing on swaps
    wide_swaps: int  # the same where swaps are all there is, on a table of moderate size
    passes: int  # over such a table's sets of k rows, for the bound


PLANS = {
    "fast": Plan(
        gap=0.01,
        mining=4_000,
        guide=[Round(steps=30, first=0.15, last=0.04)],
        proof=[Round(steps=30, first=0.04, last=0.005)],
        dive_rounds=6,
        dive_steps=6,
        search=0,
        comparisons=1e9,
        swaps=60,
        wide_swaps=60,
        passes=0,
    ),
    "default": Plan(
        gap=0.002,
        mining=30_000,
        guide=[Round(steps=30, first=0.15, last=0.04), Round(steps=40, first=0.06, last=0.01)],
        proof=[Round(steps=80, first=0.03, last=0.003), Round(steps=100, first=0.008, last=0.0005)],
        dive_rounds=16,
        dive_steps=14,
        search=2_500,
        comparisons=8e9,
        swaps=700,
        wide_swaps=5_000,
        passes=3,
    ),
    "high": Plan(
        gap=0.0002,
        mining=150_000,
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
        dive_steps=20,
        search=24_000,
        comparisons=6e10,
        swaps=6_000,
        wide_swaps=12_000,
        passes=6,
    ),
}
