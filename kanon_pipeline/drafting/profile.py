"""Look at a table before releasing it: its shape, and what each k would cost."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import DemandError, KanonError
from kanon_pipeline.flow import steps
from kanon_pipeline.flow.run import Run
from kanon_pipeline.grouping.columns import Measure
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import encode
from kanon_pipeline.grouping.group import group
from kanon_pipeline.planning import risk, warnings
from kanon_pipeline.rows.groups import Groups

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
    before, cases, choices = risk.in_source(context, shape), list[dict[str, Any]](), []
    for k in ks:
        run = steps.in_memory(context.under(context.policy.model_copy(update={"k": k})))
        case = _case(run, groups, before, solve)
        if solve and not cases and "impossible" not in case:
            choices = _choices(context, run)
        cases.append({"k": k, "rows_under_k": int(sizes[sizes < k].sum()), **case})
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
        "choices": choices,
    }


def _risks(before: risk.Risk, after: risk.Risk | None) -> dict[str, Any]:
    """The risk figures of the metrics. Without a solution there is none for after."""
    pairs = zip(risk.NAMES, before, after or (None, None), strict=True)
    return {
        name: None if old is None else {"before": old, "after": new} for name, old, new in pairs
    }


def _choices(context: Context, as_asked: Run) -> list[dict[str, Any]]:
    """What the first k costs with blanks alone, with ranges, by information, and with both."""
    policy, shape = as_asked.context.policy, as_asked.tables[0].encoding
    plain = {"ranges": [], "means": [], "objective": "cells", "solver": "auto"}
    effort = "fast" if shape.problem.repays_haste and policy.effort == "default" else policy.effort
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
        changed = policy.model_copy(update=plain | choices[choice])
        trial = replace(context, policy=changed.model_copy(update={"effort": effort}), warnings=[])
        trial.stored = context.stored
        with suppress(KanonError):  # as when a value that the sample missed is no number
            run = (
                as_asked
                if changed.model_dump() == policy.model_dump()
                else steps.solved_in_memory(trial)
            )
            return {"choice": choice, "ranges": changed.ranges} | _kept(run)
        return None

    possible = [choice for choice, changes in choices.items() if ranges or "ranges" not in changes]
    return list(filter(None, map(cost_of, possible)))


def _kept(run: Run) -> dict[str, Any]:
    steps.measure_fidelity(run, is_rough=True)
    encoding, solution, metrics = run.tables[0].encoding, run.tables[0].plan.solution, run.metrics
    rare = shown = 0
    for name, inexact in encoding.inexact(solution).items():
        code = encoding.spec.codes[name]
        is_rare = np.bincount(code, encoding.groups.sizes) < _RARE * encoding.groups.rows
        rows = (
            solution.rows
            * is_rare[code[solution.group]]
            * (not encoding.terms.kind(name).is_measure)
        )
        rare, shown = rare + int(rows.sum()), shown + int(rows @ ~inexact[solution.vector])
    figures = metrics.model_dump(
        include={"loss", "suppressed_cells", "suppression_rate", "fidelity", "outcome"}
    )
    return figures | {"rare_values_shown": shown / rare if rare else None}


def _case(run: Run, groups: Groups, before: risk.Risk, solve: bool) -> dict[str, Any]:
    try:
        (table,) = run.tables
        table.groups = groups
        steps.choose_solver(run)
        if solve:
            steps.solve(run)
    except DemandError as error:
        return _risks(before, None) | {"impossible": str(error)}
    case: dict[str, Any] = {"solver": run.choice.solver, "solver_reason": run.choice.reason}
    if solve:
        costliest, cells = max(run.metrics.suppressed_by_column.items(), key=lambda item: item[1])
        case |= run.metrics.model_dump(include=_COSTS)
        case["costliest_qi"] = costliest if cells else None
    return _risks(before, risk.in_release(run.context, table.placement) if solve else None) | case
