"""Look at a table before releasing it: its shape, and what each k would cost."""

from typing import Any

from kanon_pipeline.core.errors import DemandError
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.stages import warnings
from kanon_pipeline.stages.context import Context
from kanon_pipeline.stages.encode import encode
from kanon_pipeline.stages.group import group
from kanon_pipeline.stages.planner import SinglePlanner

_COSTS = {"suppressed_cells", "suppression_rate", "suppressed_by_column", "cost", "lower_bound"}


def profile(context: Context, ks: list[int], solve: bool) -> dict[str, Any]:
    """The table's shape and the solver for the first k, with a case for each k."""
    groups = group(context)
    shape = encode(groups, context.terms, context.secret)
    sizes = shape.qi_sizes
    cases = [
        {"k": k, "rows_under_k": int(sizes[sizes < k].sum()), **_case(context, groups, k, solve)}
        for k in ks
    ]
    return {
        "rows": groups.rows,
        "groups": len(sizes),
        "m": len(shape.alphabets),
        "sigma": max(shape.alphabets.values()),
        "values_by_column": shape.alphabets,
        "warnings": [*context.warnings, *warnings.on_groups(shape)],
        **cases[0],
        "cases": cases,
    }


def _case(context: Context, groups: Groups, k: int, solve: bool) -> dict[str, Any]:
    planner = SinglePlanner(context.under(context.policy.model_copy(update={"k": k})))
    try:
        encoding = planner.encode(groups)
    except DemandError as error:
        return {"impossible": str(error)}
    choice = planner.choose(encoding)
    case: dict[str, Any] = {"solver": choice.solver, "solver_reason": choice.reason}
    if solve:
        metrics = planner.solve(encoding, choice)[1]
        costliest, cells = max(metrics.suppressed_by_column.items(), key=lambda item: item[1])
        case |= metrics.model_dump(include=_COSTS) | {"costliest_qi": costliest if cells else None}
    return case
