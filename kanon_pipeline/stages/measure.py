"""Count what a solution costs."""

import math
from fractions import Fraction

import numpy as np

from kanon_pipeline.release.metrics import FORMAT_VERSION, Metrics
from kanon_pipeline.release.recorded import recorded
from kanon_pipeline.solvers.select import Outcome
from kanon_pipeline.stages.context import Context
from kanon_pipeline.stages.encode import Encoding


def measure(
    context: Context, encoding: Encoding, outcome: Outcome, reason: str, cut_short: bool
) -> Metrics:
    policy, secret = context.policy, context.secret
    terms, solution, spans = encoding.terms, outcome.solution, encoding.spans
    groups, sizes, levels = encoding.groups, solution.class_sizes, encoding.levels(solution)
    rows = int(sizes.sum())
    hidden = np.array([levels[name] == len(span) for name, span in spans.items()])
    by_column = dict(zip(spans, (hidden @ sizes).tolist(), strict=True))
    cells = sum(by_column.values())
    blank_nulls = {
        name: int(
            solution.rows
            @ (own[solution.vector] & np.asarray(groups.values[name].is_null())[solution.group])
        )
        for name, own in zip(spans, hidden, strict=True)
    }
    # Where nulls are blanks, every release stars them all, and those stars cost nothing.
    free = sum(
        int(encoding.problem.weights[span].sum()) * blank_nulls[n] for n, span in spans.items()
    )
    free *= terms.nulls == "blank"
    all_stars = max(solution.lower_bound, free) * encoding.unit
    cost, bound = (solution.cost - free) * encoding.unit, all_stars - free * encoding.unit
    return Metrics(
        format_version=FORMAT_VERSION,
        k=terms.k,
        achieved_k=int(sizes.min()) if rows else 0,
        qi=list(spans),
        rows=rows,
        groups=len(encoding.qi_sizes),
        m=len(spans),
        sigma=max(encoding.alphabets.values()),
        solver=outcome.solver,
        solver_reason=reason + outcome.remark + " The time limit cut it short." * cut_short,
        effort=policy.effort,
        seed=policy.seed,
        cut_short=cut_short,
        suppressed_cells=cells,
        suppression_rate=cells / max(1, rows * len(spans)),
        suppressed_by_column=by_column,
        generalized_by_column={
            name: int(sizes[levels[name] > 0].sum()) - by_column[name]
            for name in encoding.hierarchies
        },
        levels={name: len(spans[name]) for name in encoding.hierarchies},
        rows_affected=int(sizes[hidden.any(axis=0)].sum()),
        rows_fully_suppressed=int(sizes[hidden.all(axis=0)].sum()),
        vectors=len(sizes),
        cost=_number(cost),
        lower_bound=_number(bound),
        cells_lower_bound=_fewest_cells(encoding, all_stars, rows),
        gap=float((cost - bound) / (cost or 1)),
        optimal=cost == bound,
        values_lost=cells - sum(blank_nulls.values()),
        values_lost_by_column={name: by_column[name] - blank_nulls[name] for name in spans},
        warnings=[],
        policy=recorded(terms, secret),
        secret_id=secret.id,
        seconds={},
        withheld_rows=groups.rows - rows,
        null_cells=sum(int(groups.sizes[groups.values[name].is_null()].sum()) for name in spans),
    )


def _number(value: Fraction) -> int | float:
    return int(value) if value.denominator == 1 else float(value)


def _fewest_cells(encoding: Encoding, bound: Fraction, rows: int) -> int:
    """The fewest blanks that could add up to a cost, with all else coarsened."""
    weights = encoding.problem.weights.tolist()
    free = sum(weights[j] for span in encoding.spans.values() for j in span[:-1]) * rows
    owed, cells = bound / encoding.unit - free, 0
    for weight in sorted((weights[span[-1]] for span in encoding.spans.values()), reverse=True):
        blanks = min(rows, max(0, math.ceil(owed / weight)))
        owed, cells = owed - blanks * weight, cells + blanks
    return cells
