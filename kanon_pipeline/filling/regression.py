"""Fit the outcome on the QIs, in the source and in the release, and see how far that moves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.filling.fidelity import Comparison
from kanon_pipeline.release.metrics import WAYS, Moves, Outcome, Z
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.values.categories import BANDS, Categories, as_floats
from kanon_pipeline.values.declared.as_numbers import is_number

_MOST_TERMS, _ENOUGH_ROWS, _FEWEST_ROWS = 150, 150, 10
_RIDGE, _MOST_STEPS = 0.01, 25  # the first keeps a coefficient finite where its rows all agree


class _Term(NamedTuple):
    column: str
    true: Array
    filled: Array


def outcome_of(comparison: Comparison, outcome: str) -> Outcome | None:
    """None where there is nothing to fit, as when the outcome has one value."""
    terms = [term for name in comparison.is_blank for term in _terms(comparison, name)]
    model, true, ours = _response(comparison, outcome)
    if not terms or not _varies(true) or np.count_nonzero(~np.isnan(true)) <= len(terms) + 1:
        return None
    fit = _logistic if model == "logistic" else _linear
    before, error = fit(*_known([term.true for term in terms], true, np.ones(len(true))))

    filled, blanks = [term.filled for term in terms], comparison.is_blank
    shown = [np.where(blanks[term.column], 0, term.filled) for term in terms]
    treated = {
        "dropped": (filled, comparison.weight * comparison.has_no_blank),
        "category": (
            [*shown, *(blank for blank in blanks.values() if blank.any())],
            comparison.weight,
        ),
        "filled": (filled, comparison.weight),
    }
    moves = {}
    for way in WAYS:
        columns, weight = treated[way]
        if weight[~np.isnan(ours)].any():
            after = fit(*_known(columns, ours, weight))[0][: len(before)]
            moves[way] = _moves(((after - before) / error)[1:])
    # The mean counts the few that move far. Of ways that are level, the simplest is taken.
    best = min(
        moves, key=lambda way: round(float(np.abs(moves[way].each).mean()), 2), default="filled"
    )
    return Outcome(
        column=outcome, model=model, terms=[term.column for term in terms], moves=moves, best=best
    )


def _moves(each: Array) -> Moves:
    far = np.abs(each)
    median = round(float(np.median(far)), 2)
    return Moves(outside=int((far > Z).sum()), median=median, each=each.round(2).tolist())


def _terms(comparison: Comparison, name: str) -> Iterator[_Term]:
    """A number is one term. A category has one for each common value but the commonest."""
    true, filled = comparison.true[name], comparison.filled[name]
    ours, theirs = _on_one_scale(true, filled)
    is_numeric = is_number(true.type) or len(ranked(true, name)[1]) > BANDS
    if ours is not None and theirs is not None and is_numeric and not np.isnan(ours).all():
        if spread := np.nanstd(ours):
            standard = ((floats - np.nanmean(ours)) / spread for floats in (ours, theirs))
            yield _Term(name, *map(np.nan_to_num, standard))
        if np.isnan(ours).any():
            yield _Term(name, np.isnan(ours), np.isnan(theirs))
        return
    categories = Categories.of(true, max(2, _MOST_TERMS // len(comparison.is_blank)), bands=False)
    ours, theirs = categories(true), categories(filled)
    rows = np.bincount(ours, minlength=categories.count)[:-1]
    for code in np.flatnonzero(rows >= np.clip(len(true) // 200, _FEWEST_ROWS, _ENOUGH_ROWS))[1:]:
        yield _Term(name, ours == code, theirs == code)


def _response(comparison: Comparison, name: str) -> tuple[str, Array, Array]:
    """A number is explained as it is, and a category by whether it is not the commonest."""
    columns = comparison.true[name], comparison.filled[name]
    known, floats = columns[0].drop_null(), _on_one_scale(*columns)
    if len(ranked(known, name)[1]) > (2 if is_number(known.type) else BANDS):
        true, ours = floats
        if true is not None and ours is not None and _varies(true):
            return "linear", true, ours
    categories = Categories.of(known, 1, bands=False)
    true, ours = (np.where(np.asarray(c.is_null()), np.nan, categories(c)) for c in columns)
    return "logistic", true, ours


def _on_one_scale(*columns: pa.Array) -> list[Array | None]:
    """As floats of at most 1, whose squares neither overflow nor vanish. No move depends on it."""
    floats = list(map(as_floats, columns))
    sizes = (np.nanmax(np.abs(some), initial=0) for some in floats if some is not None)
    largest = max(sizes, default=0) or 1
    return [None if some is None else some / largest for some in floats]


def _varies(floats: Array) -> bool:
    return len(sorted_set(floats[~np.isnan(floats)])) > 1


def _known(columns: list[Array], response: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The rows that count and have an outcome, with a constant as their first term."""
    rows = np.flatnonzero((weight > 0) & ~np.isnan(response))
    terms = np.ones((len(rows), 1 + len(columns)), order="F")
    for j, column in enumerate(columns, 1):
        terms[:, j] = column[rows]
    return terms, response[rows], weight[rows]


def _logistic(terms: Array, happened: Array, weight: Array) -> tuple[Array, Array]:
    """The coefficients and their standard errors, by Newton's method."""
    beta, ridge = np.zeros(terms.shape[1]), _RIDGE * np.eye(terms.shape[1])
    for _ in range(_MOST_STEPS):
        chance = 1 / (1 + np.exp(-(terms @ beta).clip(-30, 30)))
        curvature = (terms.T * (weight * chance * (1 - chance))) @ terms + ridge
        step = np.linalg.solve(curvature, terms.T @ (weight * (happened - chance)) - ridge @ beta)
        beta += step / max(1, np.abs(step).max() / 5)
        if np.abs(step).max() < 1e-3:
            break
    return beta, np.sqrt(np.diag(np.linalg.inv(curvature)))


def _linear(terms: Array, response: Array, weight: Array) -> tuple[Array, Array]:
    mean = np.average(response, weights=weight)
    inverse = np.linalg.inv((terms.T * weight) @ terms + _RIDGE * np.eye(terms.shape[1]))
    beta = inverse @ (terms.T @ (weight * (response - mean)))
    variance = weight @ (response - mean - terms @ beta) ** 2 / max(1, len(terms) - len(beta))
    return beta, np.sqrt(np.diag(inverse) * max(variance, 1e-12 * response.var(), 1e-300))
