"""`rules` in a series. Each holds in every release by itself, of old and new rows together."""

from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.series.advance import Advance
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.solvers.constraints.demands import Demands
from kanon_pipeline.solvers.constraints.rule_cells import RuleCells, load_of
from kanon_pipeline.solvers.constraints.rules import enforce
from kanon_pipeline.solvers.problem import Problem, Solution

_NOTHING_PROVEN = 2.0**62


def for_new_rows(advance: Advance) -> tuple[Problem, Demands]:
    """They may show any cell of a rule that old rows do, or that enough of themselves match."""
    cohorts, encoding, problem = advance.cohorts, advance.translation.encoding, advance.problem
    demands, rows = encoding.demands, np.flatnonzero(cohorts.shown)
    if not (demands.rules and problem.groups):
        return problem, demands
    is_short = _too_few(encoding, advance.groups, problem.sizes)
    if not len(rows) and not is_short.any():  # as in a single release
        return problem, demands
    theirs, without = demands.subset(advance.groups), replace(demands, rules=[])
    if (cells := RuleCells.possible(problem, theirs.rules, demands.fixed, demands.brings)) is None:
        return problem, without
    cohort, first = np.unique(cohorts.cohort[rows], return_index=True)
    group = advance.ledger.groups_of(advance.rows.keys, advance.rows.group)[rows[first]]
    shown = advance.translation.vectors(cohorts.blanks[cohort], group)
    shown = np.r_[shown, np.where(demands.fixed, problem.codes, -1)]
    allowed = [
        np.unique(np.r_[its, shown[:, rule.columns]], axis=0)
        for rule, its in zip(demands.rules, cells.open, strict=True)
    ]
    return replace(cells, open=allowed).limited(), without


def within_the_rules(ledger: Ledger, advance: Advance) -> Ledger:
    """Whole cohorts lose a value where a cell falls short. Rows wait if even that would not do."""
    translation, encoding = advance.translation, advance.translation.encoding
    if not (demands := encoding.demands).rules:
        return ledger
    group, shown = ledger.groups_of(advance.rows.keys, advance.rows.group), ledger.shown.copy()
    while (is_short := _too_few(encoding, group[shown], np.ones(shown.sum()))).any():
        shown[np.flatnonzero(shown)[is_short]] = False
    cohorts, first, label = np.unique(ledger.cohort[shown], return_index=True, return_inverse=True)
    vectors = translation.vectors(ledger.blanks[cohorts], group[shown][first])
    each_row = Solution(group[shown], label, np.ones(len(label), np.int64), vectors, 0)
    blanks = ledger.blanks.copy()
    if len(label):
        mended = enforce(encoding.problem, each_row, demands.rules, demands.fixed, demands.brings)
        blanks[cohorts] = mended[:, translation.columns] < 0
    is_changed, solved = (blanks != ledger.blanks).any(axis=1), ledger.header.solved
    if is_changed.any() or len(advance.ledger.keys):  # the solver's bound did not know the rules
        solved = solved.model_copy(update={"unproven": _NOTHING_PROVEN})
    ledger = replace(
        ledger,
        header=ledger.header.model_copy(update={"solved": solved}),
        shown=shown,
        blanks=blanks,
        views=np.where(blanks, np.uint64(0), ledger.views),
        pristine=ledger.pristine & ~is_changed,
    )
    return ledger.reordered(shown | (advance.ledger.find(ledger.keys) >= 0))


def _too_few(encoding: Encoding, group: Array, rows: Array) -> Array:
    """For some rows of each of these groups: whether all the blanks would leave a rule unmet."""
    demands, is_short = encoding.demands, np.zeros(len(group), bool)
    for rule in demands.rules:
        pinned = rule.columns[demands.fixed[rule.columns]]
        cell = rank_rows(encoding.problem.codes[:, pinned][group])[0]
        is_short |= load_of(rule, cell, group, rows, len(cell))[cell] < rule.k
    return is_short
