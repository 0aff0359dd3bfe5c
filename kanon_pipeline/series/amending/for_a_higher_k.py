"""Join the cohorts that are under a new k. They lose the cells in which they differ.

A reader still tells them apart by the earlier releases. So each stays on record as a *strand* with
its old k, and a cohort with strands is never split. No sensitive value is looked at.
"""

from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct, rank_rows
from kanon_pipeline.grouping.columns import Range
from kanon_pipeline.rows.fingerprint import distinct
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import CHANGED
from kanon_pipeline.series.translation import Translation
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.blind.merging import Values, merged
from kanon_pipeline.solvers.clustering.forming import Formed
from kanon_pipeline.solvers.constraints.diversity import Distinct
from kanon_pipeline.solvers.problem import Problem


def joined_for_k(ledger: Ledger, ends: Array, translation: Translation) -> tuple[Ledger, Array]:
    """Only cohorts of the latest release are joined, and frozen ones if they froze together."""
    k, count = ledger.header.terms["k"], len(ledger.blanks)
    cohort, person = ledger.cohort[ledger.shown], _people(ledger)[ledger.shown]
    pinned = [distinct(column)[0] for column in ledger.views[:, translation.today.fixed].T]
    stratum = rank_rows(np.column_stack([ledger.frozen_since, *pinned]))[0]
    chosen = _to_join(stratum, cohort, person, k)
    if not len(chosen):
        return ledger, ends

    place = np.full(count, -1)
    place[chosen] = np.arange(len(chosen))
    label, person = place[cohort][place[cohort] >= 0], person[place[cohort] >= 0]
    formed = _as_classes(ledger, chosen, ends[chosen], np.bincount(label), translation)
    people = Values(Distinct(person, k), person, label, np.ones(len(label)), len(chosen))
    union = merged(formed, stratum[chosen], [people], lambda purpose, tosses: np.ones(tosses))
    into = np.arange(count)
    into[chosen] = chosen[union]
    return _joined(ledger, ends, into, translation)


def _people(ledger: Ledger) -> Array:
    """By row, what k counts. It is -1 for a row whose person is unknown or has changed."""
    if "entity" not in ledger.header.terms:
        return np.arange(len(ledger.keys))
    return np.where(ledger.steady[-1] > CHANGED, distinct(ledger.steady[-1])[0], -1)


def _to_join(stratum: Array, cohort: Array, person: Array, k: int) -> Array:
    """The short cohorts. Where a stratum has too few of those, its smallest other one too."""

    def are_enough(chosen: Array) -> Array:
        rows = chosen[cohort]
        return count_distinct(stratum[cohort[rows]], person[rows], len(stratum))[stratum] >= k

    people = count_distinct(cohort, person, len(stratum))
    chosen = (np.bincount(cohort, minlength=len(stratum)) > 0) & (people < k)
    helpers = np.flatnonzero(
        (people >= k) & ~are_enough(chosen) & np.isin(stratum, stratum[chosen])
    )
    helpers = helpers[np.argsort(people[helpers], kind="stable")]
    chosen[helpers[np.unique(stratum[helpers], return_index=True)[1]]] = True
    return np.flatnonzero(chosen & are_enough(chosen))


def _as_classes(
    ledger: Ledger, chosen: Array, ends: Array, sizes: Array, translation: Translation
) -> Formed:
    encoding, nothing = translation.encoding, Measures.none(len(chosen))
    codes = np.column_stack([distinct(column)[0] for column in ledger.views[chosen].T])
    weights = encoding.problem.weights[translation.columns]
    places = np.zeros(ends.shape)
    for column in encoding.of_kind(Range):
        worth = column.weight / float(encoding.unit)
        places[:, column.number] = np.r_[column.scale.place, 0][ends[:, column.number]] * worth
    measures = replace(
        nothing, low=places[..., 0], high=places[..., 1], flags=translation.today.flags
    )
    each, problem = np.arange(len(chosen)), Problem.of(codes, sizes, encoding.problem.k, weights)
    return Formed(problem, measures, each, each, ledger.blanks[chosen], 0)


def _joined(
    ledger: Ledger, ends: Array, into: Array, translation: Translation
) -> tuple[Ledger, Array]:
    """`into` has, by cohort, the one that takes its rows. One that gives them up is closed."""
    blanks, ends, is_emptied = ledger.blanks.copy(), ends.copy(), into != np.arange(len(into))
    np.logical_or.at(blanks, into, ledger.blanks | (ledger.views != ledger.views[into]))
    is_joined = np.bincount(into, minlength=len(into))[into] > 1
    blanks[is_joined] = blanks[is_joined] @ translation.today.brings
    blanks[is_emptied] = True
    np.minimum.at(ends[..., 0], into, ends[..., 0].copy())
    np.maximum.at(ends[..., 1], into, ends[..., 1].copy())
    ends[blanks[:, translation.today.flags]] = -1

    strands = (
        ledger.strands.copy() if len(ledger.strands) else np.zeros((2, len(ledger.keys)), np.int32)
    )
    rows = is_joined[ledger.cohort] & (strands[0] == 0)
    strands[0, rows] = strands[0].max() + 1 + np.unique(ledger.cohort[rows], return_inverse=True)[1]
    strands[1, rows] = int(ledger.header.pending("k")[0].old or 0)
    joined = replace(
        ledger,
        cohort=into[ledger.cohort].astype(np.int32),
        strands=strands,
        blanks=blanks,
        views=np.where(blanks, np.uint64(0), ledger.views),
        pristine=ledger.pristine & ~is_joined,
        closed=ledger.closed | is_emptied,
        frozen_since=ledger.frozen_since * ~is_emptied,
    )
    return joined, ends
