"""The release that a ledger records as its latest, given the rows that it was made from."""

from dataclasses import dataclass, replace

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.planning.narrow import no_rows, showing
from kanon_pipeline.rows.fingerprint import distinct
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.ends import ranks_of_ends
from kanon_pipeline.series.translation import Translation
from kanon_pipeline.solvers.problem import Solution


@dataclass(frozen=True)
class Shown:
    solution: Solution  # of the live rows: those that are released as they are today
    vector: Array  # by source row: its live class, or -1
    class_of_cohort: Array  # the same by cohort
    in_source: Array  # by row of the ledger
    too_few: int  # new rows that wait for more
    waiting: int  # rows that were released before, and now wait with their cohort


def shown_by(ledger: Ledger, rows: Rows, translation: Translation) -> Shown:
    encoding, at = translation.encoding, ledger.find(rows.keys)
    live = np.r_[ledger.shown & ~ledger.frozen, False][at]
    cohort, group = ledger.cohort[at[live]], rows.group[live]
    solution, classes = no_rows(encoding), np.empty(0, np.int32)
    if len(cohort):
        solve = _with_ranges if encoding.has_measures else _with_blanks
        solution, classes = solve(ledger, cohort, group, translation)
    vector, class_of_cohort = np.full(len(at), -1, np.int32), np.full(len(ledger.blanks), -1)
    vector[rows.number[live]] = class_of_cohort[cohort] = classes
    in_source = np.zeros(len(ledger.keys) + 1, bool)
    in_source[at] = True
    return Shown(
        replace(solution, lower_bound=max(0, solution.cost - ledger.header.solved.unproven)),
        vector,
        class_of_cohort,
        in_source[:-1],
        too_few=int((~ledger.is_erased(rows.keys[at < 0])).sum()),
        waiting=int((in_source[:-1] & ~ledger.shown).sum()),
    )


def _with_blanks(
    ledger: Ledger, cohort: Array, group: Array, translation: Translation
) -> tuple[Solution, Array]:
    """The solution for some rows, each given by its cohort and its group; and each row's class."""
    pair, example = distinct(cohort.astype(np.int64) << 32 | group)
    vectors = translation.vectors(ledger.blanks[cohort[example]], group[example])
    shares = group[example].astype(np.int64), np.arange(len(example)), np.bincount(pair)
    solution = Solution.under(translation.encoding.problem, *shares, vectors)
    return solution, rank_rows(vectors)[0].astype(np.int32)[pair]


def _with_ranges(
    ledger: Ledger, cohort: Array, group: Array, translation: Translation
) -> tuple[Solution, Array]:
    encoding = translation.encoding
    cohorts, first, of_cohort = np.unique(cohort, return_index=True, return_inverse=True)
    vectors = translation.vectors(ledger.blanks[cohorts], group[first])
    ends = ranks_of_ends(ledger, encoding, translation.secret)[cohorts]
    label, example = rank_rows(np.c_[vectors, ends.reshape(len(ends), -1)])  # as `showing` sorts
    order = np.argsort(label[of_cohort], kind="stable")
    shares = (
        group[order].astype(np.int64),
        label[of_cohort][order],
        np.ones(len(of_cohort), np.int64),
    )
    return showing(encoding, Solution(*shares, vectors[example], 0, ends=ends[example])), label[
        of_cohort
    ]
