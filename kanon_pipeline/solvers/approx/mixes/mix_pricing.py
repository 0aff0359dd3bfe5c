"""Prices under a demand on a class's counts, tuned as in `prices.py`, and their bound."""

import numpy as np

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.threads import each
from kanon_pipeline.solvers.approx.mixes.mix_search import Mixer
from kanon_pipeline.solvers.approx.mixes.mixing import offer, trim
from kanon_pipeline.solvers.approx.pricing import prices
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.approx.pricing.mining import Mined, mine
from kanon_pipeline.solvers.constraints.cone import Cone
from kanon_pipeline.solvers.kernels.packing import pack
from kanon_pipeline.solvers.problem import Budget, Problem

_THREADS, _VECTORS_PER_THREAD = 4, 2_000
# One value may be scarce everywhere. Each group sees little of that, so they also step together.
_TOGETHER = 8
_TRIES, _JUDGING_TRIES, _PROVING_TRIES = 2, 30, 200  # steps of a surcharge, for each choice
_WARM_STEP, _COLD_STEP = 0.2, 1.0  # in blanks: the first of those, if it was tuned before or not
_NEAR_OPENING = 0.3  # in blanks: a pattern that loses no more is listed
_BATCH_PAIRS, _WALK = 2_000_000, 240_000_000  # pairs that are judged at once; work for a walk


class MixPricing:
    """Prices on a list of candidates, and how often each candidate opens under them."""

    def __init__(
        self, problem: Problem, cone: Cone, found: Candidates, price: Array, budget: Budget
    ) -> None:
        self.problem, self.cone, self.budget = problem, cone, budget
        self.unit = float(np.median(problem.weights))
        self._ceiling = np.full(problem.groups, np.inf)
        self.mean = price.copy()
        self._start(found)

    def _start(self, found: Candidates) -> None:
        self.found, self.mixer = found, Mixer.of(self.problem, self.cone, len(found.cost))
        self._mixers = [
            self.mixer.with_own_scratch() for _ in range(min(self.budget.threads, _THREADS))
        ]
        self._ascent = prices.Ascent.of(self.mean.copy(), self.problem.sizes, 1, self._ceiling)
        self._reduced, self.usage = np.zeros((2, len(found.cost)))

    def limit_rise(self, blanks: float) -> None:
        self._ceiling = self.mean + blanks * self.unit

    def run(self, steps: int, first: float, last: float, relaxed: bool = True) -> None:
        """Take steps whose lengths fall from `first` to `last`. The bound needs them `relaxed`."""
        left, memory, tries = self.mixer.left, prices.memory_for(max(steps, 1)), _TRIES * relaxed
        pace = prices.paces(left, self.problem.k)
        ascent = self._ascent._replace(mean=self.mean, pace=pace, ceiling=self._ceiling)
        for step, length in enumerate(np.geomspace(first, last, steps) * self.unit):
            if self.budget.expired():
                return
            if step % prices.SWEEP == 0:  # look at every vector, and go on with those near opening
                active, near = np.flatnonzero(np.diff(self.found.start)), self.problem.k * length
                wanted = self._offer(ascent.latest, active, near, tries, length)
                active = active[self._reduced[active] < near]
            else:
                wanted = self._offer(ascent.latest, active, 0.0, tries, length)
            self.usage *= 1 - memory
            self.usage[active] += memory * (self._reduced[active] < 0)
            taken = np.minimum(wanted / np.maximum(left, 1), 1 + prices.MOST_SURPLUS)
            ascent.latest[:] += length * self._by_value(1 - taken)
            prices.ascend(ascent, taken, length, memory)

    def widen(self) -> float:
        """Add to the list the patterns that the prices favour. Gives the bound at these prices."""
        if (mined := self._mined(_NEAR_OPENING * self.unit, _JUDGING_TRIES)) is None:
            return 0.0
        self._start(Candidates.union([self.found, mined.candidates]))
        return mined.bound

    def bound(self) -> float:
        return 0.0 if (mined := self._mined(0.0, _PROVING_TRIES)) is None else mined.bound

    def bound_on_list(self) -> float:
        """The same, sooner, if the list has every pattern with all of its rows."""
        everything = np.arange(len(self._reduced))
        self._offer(self.mean, everything, 0.0, _PROVING_TRIES, _WARM_STEP * self.unit)
        return float(self.mean @ self.problem.sizes + np.minimum(self._reduced, 0).sum())

    def _by_value(self, shortfall: Array) -> Array:
        """By group: how much more its value falls short than all rows do, as a step."""
        tag, left = self.cone.tag, self.mixer.left
        of_value = np.bincount(tag, left * shortfall) / np.maximum(np.bincount(tag, left), 1)
        beyond = of_value - np.sum(shortfall * left) / max(1, left.sum())
        return beyond[tag] * _TOGETHER / max(1, len(self.cone.overall) - 1)

    def _offer(self, price: Array, vectors: Array, slack: float, tries: int, step: float) -> Array:
        """The rows of each group that these vectors want. The threads share the vectors out."""

        def offered(share: int) -> Array:
            wanted, its_vectors = np.zeros(self.problem.groups), vectors[share::threads].copy()
            mixer = self._mixers[share]._replace(tries=tries, step=float(step))
            offer(mixer, self.found, its_vectors, float(slack), self._reduced, wanted)
            return wanted

        self.mixer.set_prices(price + self.problem.offset)
        threads = min(len(self._mixers), len(vectors) // _VECTORS_PER_THREAD + 1)
        if threads == 1:
            return offered(0)
        return np.add.reduce(list(each(offered, range(threads), threads)))

    def _mined(self, slack: float, tries: int) -> Mined | None:
        problem, budget = self.problem, self.budget

        def judge(found: Candidates) -> tuple[Candidates, Array, float]:
            mixer = Mixer.of(problem, self.cone, len(found.cost))
            mixer = mixer._replace(tries=tries, step=_COLD_STEP * self.unit)
            mixer.set_prices(self.mean + problem.offset)
            reduced, kept = np.empty(len(found.cost)), np.zeros(len(found.member), bool)
            trim(mixer, found, slack, reduced, kept)
            near = np.flatnonzero(reduced <= slack)
            return found.with_pairs(kept).select(near), reduced[near], np.minimum(reduced, 0).sum()

        return mine(
            problem,
            pack(problem),
            self.mean,
            slack=slack,
            margin=slack,
            room=_BATCH_PAIRS,
            judge=judge,
            work=_WALK,
            threads=budget.threads,
            stop=budget.expired,
        )
