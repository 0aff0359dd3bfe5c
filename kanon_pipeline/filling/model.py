"""How the columns go together: a log-linear model with a term for every pair of states.

That is a logistic regression of each column on all others, with shared coefficients. It is fitted
by stochastic EM: draw the hidden cells, climb the pseudo-likelihood of the completed rows, and
repeat. Each draw is one sweep of a Gibbs sampler. The libraries that impute in this way take a cell
as known or missing, and ours may be known to lie in a stretch, under totals.
"""

from typing import Any, NamedTuple

import numpy as np

from kanon_pipeline.core import stopping
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.filling.draws import balanced, picked

_ROUNDS, _STEPS_IN_A_ROUND, _ROWS_IN_A_STEP = 16, 25, 1_024
_RATE, _RIDGE = 0.06, 2.0
_SWEEPS, _IF_ROUGH = 5, (3, 2)  # the second has the rounds too
_NEVER, _ROWS_TO_MISS = np.float32(4), 25  # in log odds; and by chance alone


class Hidden(NamedTuple):
    """The cells of one column that are to be drawn."""

    rows: Array
    odds: Array  # by those rows, and state; 0 rules it out
    trust: float  # in what the other QIs say of it, from 0 to 1
    target: Array | None  # by state: its share of these cells in the whole table


class Model:
    """Rows are a matrix of states, with the QIs first. Hidden cells are by column."""

    def __init__(self, shares: list[Array], qis: int, is_rough: bool = False) -> None:
        """`shares` has, for each column, about how common each of its states is."""
        self._is_rough = is_rough
        self._rounds, self._sweeps = _IF_ROUGH if is_rough else (_ROUNDS, _SWEEPS)
        sizes = list(map(len, shares))
        self._starts = np.r_[0, np.cumsum(sizes)]
        self._column = np.repeat(np.arange(len(sizes)), sizes)  # by state of any column
        self._is_of_a_qi = self._column < qis
        self._are_apart = self._column[:, None] != self._column  # by pair of states
        count = len(self._column)
        self._pairs = np.zeros((count, count), np.float32)
        self._is_never = np.zeros((count, count), bool)
        self._usual = np.concatenate(shares).astype(np.float32)
        self._alone, self._tilt = np.log(self._usual), np.zeros(count, np.float32)

    def fit(self, states: Array, blank: dict[int, Hidden], random: np.random.Generator) -> None:
        self._start(states, blank, random)
        self._is_never = self._never_seen(states, blank)
        steps = (
            _Adam(self._pairs, self._rounds * _STEPS_IN_A_ROUND),
            _Adam(self._alone, self._rounds * _STEPS_IN_A_ROUND),
        )
        for _ in range(self._rounds):
            stopping.check()
            for _ in range(_STEPS_IN_A_ROUND):
                some = states
                if len(states) > _ROWS_IN_A_STEP:
                    some = states[random.integers(len(states), size=_ROWS_IN_A_STEP)]
                for step, slope in zip(steps, self._slopes(some, len(states)), strict=True):
                    step(slope)
            self._sweep(states, blank, random, calibrates=True, balances=not self._is_rough)

    def draw(
        self, states: Array, blank: dict[int, Hidden], random: np.random.Generator, is_whole: bool
    ) -> None:
        """Fill in the hidden states. Only the whole table can be held to its totals."""
        self._start(states, blank, random)
        for left in reversed(range(self._sweeps if len(blank) > 1 else 1)):
            self._sweep(states, blank, random, is_whole, balances=not (self._is_rough and left))

    def _never_seen(self, states: Array, blank: dict[int, Hidden]) -> Array:
        """The pairs of states that seem impossible, as a married child is.

        Without this, a few such rows would be drawn, and each round would learn from them.
        """
        is_seen = np.ones(states.shape, np.float32)
        for j, cells in blank.items():
            is_seen[cells.rows, j] = ~cells.odds.all(axis=1)  # a range is, and a blank is not
        seen = self._one_hot(states)
        seen.data = is_seen.ravel()
        together = (seen.T @ seen).toarray()
        by_column = np.add.reduceat(together, self._starts[:-1], axis=1)
        of_both = np.add.reduceat(by_column, self._starts[:-1])[np.ix_(self._column, self._column)]
        due = by_column[:, self._column] * by_column[:, self._column].T / of_both.clip(1)
        return (together == 0) & (due >= _ROWS_TO_MISS) & self._are_apart

    def _start(self, states: Array, blank: dict[int, Hidden], random: np.random.Generator) -> None:
        for j, cells in blank.items():
            usual = self._usual[self._starts[j] : self._starts[j + 1]]
            states[cells.rows, j] = picked(cells.odds * usual, random.random(len(cells.rows)))

    def _sweep(
        self,
        states: Array,
        blank: dict[int, Hidden],
        random: np.random.Generator,
        calibrates: bool,
        balances: bool,
    ) -> None:
        for j, cells in blank.items():
            rows, ours = states[cells.rows], slice(self._starts[j], self._starts[j + 1])
            chances = self._chances(rows, cells, ours)
            if calibrates and cells.target is not None:
                self._tilt[ours] += _calibrate(chances, cells.target)
            rows[:, j] = 0  # the state that is replaced is no trait of the row
            if balances:
                states[cells.rows, j] = balanced(chances, self._one_hot(rows), random)
            else:
                states[cells.rows, j] = picked(chances, random.random(len(rows)))

    def _chances(self, rows: Array, cells: Hidden, ours: slice) -> Array:
        trust = np.where(self._is_of_a_qi, cells.trust, 1).astype(np.float32)
        pairs = self._pairs[:, ours] * trust[:, None]
        logits = self._one_hot(rows) @ (pairs - _NEVER * self._is_never[:, ours])
        logits += cells.trust * self._alone[ours] - self._usual @ pairs + self._tilt[ours]
        logits -= logits.max(axis=1, keepdims=True)
        return np.exp(logits.clip(-50)) * cells.odds

    def _slopes(self, rows: Array, of_all: int) -> tuple[Array, Array]:
        """Of the loss. States are centred on their usual shares, so the two kinds of term part."""
        is_in = self._one_hot(rows)
        logits = is_in @ self._pairs + (self._alone - self._usual @ self._pairs)
        error = np.exp(logits.clip(-40, 40))
        error /= np.add.reduceat(error, self._starts[:-1], axis=1)[:, self._column]
        error[np.arange(len(rows))[:, None], rows + self._starts[:-1]] -= 1
        of_alone = error.mean(axis=0)
        of_pairs = is_in.T @ error / len(rows) - np.outer(self._usual, of_alone)
        of_pairs = (of_pairs + of_pairs.T) * self._are_apart
        return of_pairs + _RIDGE / of_all * self._pairs, of_alone

    def _one_hot(self, rows: Array) -> Any:
        from scipy.sparse import csr_array

        places = (rows + self._starts[:-1]).astype(np.int32).ravel()
        firsts = np.arange(0, rows.size + 1, rows.shape[1], dtype=np.int32)
        ones = np.ones(rows.size, np.float32)
        return csr_array((ones, places, firsts), shape=(len(rows), len(self._column)))


def _calibrate(chances: Array, target: Array) -> Array:
    """Rescale them until each state has its share. Gives the logarithms of the factors."""
    tilt = np.zeros(len(target), np.float32)
    for _ in range(5):
        chances /= chances.sum(axis=1, keepdims=True)
        factor = ((target + 1e-9) / (chances.mean(axis=0) + 1e-9)).clip(0.2, 5).astype(np.float32)
        chances *= factor
        tilt += np.log(factor)
    return tilt


class _Adam:
    """Kingma and Ba's descent, in place. It slows down over the second half of its steps."""

    def __init__(self, values: Array, steps: int) -> None:
        self._values, self._steps, self._taken = values, steps, 0
        self._mean, self._square = np.zeros_like(values), np.zeros_like(values)

    def __call__(self, slope: Array) -> None:
        self._taken += 1
        self._mean += 0.1 * (slope - self._mean)
        self._square += 0.01 * (slope * slope - self._square)
        rate = _RATE * min(1, 2 * (1 - self._taken / self._steps) + 0.01)
        rate *= (1 - 0.99**self._taken) ** 0.5 / (1 - 0.9**self._taken)
        self._values -= rate * self._mean / (np.sqrt(self._square) + 1e-7)
