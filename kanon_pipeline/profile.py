"""Look at a table before releasing it: its shape, and what each k would cost."""

from dataclasses import replace
from typing import Any

from kanon_pipeline.errors import DemandError
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.run import Run
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.problem import Budget
from kanon_pipeline.stages import advice
from kanon_pipeline.stages.encode import encode

_COSTS = {"suppressed_cells", "suppression_rate", "suppressed_by_column", "cost", "lower_bound"}


def profile(run: Run, ks: list[int], solve: bool) -> dict[str, Any]:
    """The table's shape and the solver for the first k, with a case for each k."""
    groups = run.group()
    shape = encode(groups, run.terms, run.secret)
    sizes = shape.qi_sizes
    cases = [
        {"k": k, "rows_under_k": int(sizes[sizes < k].sum()), **_case(run, groups, k, solve)}
        for k in ks
    ]
    return {
        "rows": groups.rows,
        "groups": len(sizes),
        "m": len(shape.alphabets),
        "sigma": max(shape.alphabets.values()),
        "values_by_column": shape.alphabets,
        "warnings": [*run.warnings, *advice.on_groups(shape)],
        **cases[0],
        "cases": cases,
    }


def _case(run: Run, groups: Groups, k: int, solve: bool) -> dict[str, Any]:
    run = replace(run, policy=run.policy.model_copy(update={"k": k}))
    try:
        encoding = run.encode(groups)
    except DemandError as error:
        return {"impossible": str(error)}
    choice = select.choose(encoding.problem, run.policy.solver, Budget(run.policy.effort))
    case: dict[str, Any] = {"solver": choice.solver, "solver_reason": choice.reason}
    if solve:
        metrics = run.solve(encoding, choice)[1]
        costliest, cells = max(metrics.suppressed_by_column.items(), key=lambda item: item[1])
        case |= metrics.model_dump(include=_COSTS) | {"costliest_qi": costliest if cells else None}
    return case
