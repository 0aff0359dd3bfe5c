"""Look at a table before releasing it: its shape, and what each k would cost."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import DemandError, KanonError
from kanon_pipeline.drafting.trial import solved
from kanon_pipeline.flow import steps
from kanon_pipeline.grouping.columns import Measure
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding, encode
from kanon_pipeline.grouping.group import group
from kanon_pipeline.planning import risk, warnings
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.solvers.problem import LARGE

_RARE = 0.05  # of the rows
_COSTS = {
    "loss",
    "suppressed_cells",
    "suppression_rate",
    "suppressed_by_column",
    "cost",
    "lower_bound",
}


def profile(context: Context, ks: list[int], solve: bool) -> dict[str, Any]:
    """The table's shape and the solver for the first k, with a case for each k."""
    groups = group(context)
    shape = encode(groups, context.terms, context.secret)
    sizes = shape.qi_sizes
    cases = [
        {"k": k, "rows_under_k": int(sizes[sizes < k].sum()), **_case(context, groups, k, solve)}
        for k in ks
    ]
    before = risk.in_source(context, shape)
    cases = [_risks(before, case.pop("risk", None)) | case for case in cases]
    return {
        "rows": groups.rows,
        "groups": len(sizes),
        "m": len(shape.alphabets),
        "sigma": max(shape.alphabets.values()),
        "values_by_column": shape.alphabets,
        "warnings": list(dict.fromkeys([*context.warnings, *warnings.on_groups(shape)])),
        "hazards": {hazard.word: hazard.finding for hazard in context.hazards.open},
        **cases[0],
        "cases": cases,
        "choices": _choices(context, shape) if solve and "impossible" not in cases[0] else [],
    }


def _risks(before: risk.Risk, after: risk.Risk | None) -> dict[str, Any]:
    """The risk figures of the metrics. Without a solution there is none for after."""
    pairs = zip(risk.NAMES, before, after or (None, None), strict=True)
    return {
        name: None if old is None else {"before": old, "after": new} for name, old, new in pairs
    }


def _choices(context: Context, shape: Encoding) -> list[dict[str, Any]]:
    """What the first k costs with blanks alone, with ranges, by information, and with both."""
    policy = context.policy
    plain = {"ranges": [], "means": [], "objective": "cells", "solver": "auto"}
    if len(shape.qi_sizes) >= LARGE and policy.effort == "default":
        plain["effort"] = "fast"
    measures = [column.name for column in shape.of_kind(Measure)]
    ranges = [*measures, *warnings.could_be_ranges(shape, shape.spans)]
    narrowed = {
        "ranges": ranges,
        "bins": {name: widths for name, widths in policy.bins.items() if name not in ranges},
        "hierarchies": {
            name: tree for name, tree in policy.hierarchies.items() if name not in ranges
        },
        "blocks": None,
    }
    choices: dict[str, dict[str, Any]] = {
        "blanks": {},
        "ranges": narrowed,
        "information": {"objective": "information"},
        "ranges and information": narrowed | {"objective": "information"},
    }

    def cost_of(choice: str) -> dict[str, Any] | None:
        trial = replace(
            context, policy=policy.model_copy(update=plain | choices[choice]), warnings=[]
        )
        trial.stored = context.stored
        with suppress(KanonError):  # as when a value that the sample missed is no number
            return {"choice": choice, "ranges": trial.policy.ranges} | _kept(trial)
        return None

    possible = [choice for choice, changes in choices.items() if ranges or "ranges" not in changes]
    return list(filter(None, map(cost_of, possible)))


def _kept(context: Context) -> dict[str, Any]:
    run = solved(context)
    encoding, solution, metrics = run.tables[0].encoding, run.tables[0].plan.solution, run.metrics
    rare = shown = 0
    for name, inexact in encoding.inexact(solution).items():
        code = encoding.spec.codes[name]
        is_rare = np.bincount(code, encoding.groups.sizes) < _RARE * encoding.groups.rows
        rows = (
            solution.rows
            * is_rare[code[solution.group]]
            * (not context.terms.kind(name).is_measure)
        )
        rare, shown = rare + int(rows.sum()), shown + int(rows @ ~inexact[solution.vector])
    figures = metrics.model_dump(
        include={"loss", "suppressed_cells", "suppression_rate", "fidelity", "outcome"}
    )
    return figures | {"rare_values_shown": shown / rare if rare else None}


def _case(context: Context, groups: Groups, k: int, solve: bool) -> dict[str, Any]:
    context = context.under(context.policy.model_copy(update={"k": k}))
    run = steps.in_memory(context)
    try:
        (table,) = run.tables
        table.groups = groups
        steps.choose_solver(run)
        if solve:
            steps.solve(run)
    except DemandError as error:
        return {"impossible": str(error)}
    case: dict[str, Any] = {"solver": run.choice.solver, "solver_reason": run.choice.reason}
    if solve:
        case["risk"], metrics = risk.in_release(context, table.placement), run.metrics
        costliest, cells = max(metrics.suppressed_by_column.items(), key=lambda item: item[1])
        case |= metrics.model_dump(include=_COSTS) | {"costliest_qi": costliest if cells else None}
    return case
