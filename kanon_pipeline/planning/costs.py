"""A plan says what each row of a table shows. This counts what that costs."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from kanon_pipeline.core.errors import VerificationError
from kanon_pipeline.core.numeric import Array, rank_rows, side_by_side
from kanon_pipeline.core.registry import SOLVERS
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.emitting.emit import Views
from kanon_pipeline.grouping.columns import Cost
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.planning.narrow import no_rows
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.recorded import recorded
from kanon_pipeline.rows.source import FORMAT_VERSION
from kanon_pipeline.solvers.problem import Solution

_ROUNDING = 1e-9  # a bound that is this near a cost in floats has reached it
_TOLERANCE = 1e-6  # and one that is further above it than this is false


@dataclass(frozen=True)
class Plan:
    solution: Solution  # of the source's rows that are released
    solver: str = ""
    reason: str = ""
    cut_short: bool = False
    by_row: ByPosition | None = None  # None where all are released, and a group's rows are alike
    carried: Views | None = None  # beside the solution's: classes that the memory shows as before
    departed: int = 0  # rows of those that are in no group
    bound: float | None = None  # in place of the solution's: on the cost with the withheld rows


def measure(context: Context, encoding: Encoding, plan: Plan) -> Metrics:
    policy, secret = context.policy, context.secret
    terms, solution, spans = encoding.terms, plan.solution, encoding.spans
    groups, sizes, levels = encoding.groups, solution.class_sizes, encoding.levels(solution)
    blank_nulls = {name: _blank_nulls(encoding, solution, name) for name in spans}
    costs, if_blank = encoding.costs(solution), cost_of_blanking(encoding, solution)
    of_withheld, everything = stakes(encoding, plan, if_blank)
    bound, fewest_cells = bounds(encoding, solution, blank_nulls)
    if plan.bound is not None:
        bound, fewest_cells = max(0.0, plan.bound - of_withheld), 0
    if (carried := plan.carried) is not None:  # the bound takes them as given
        sizes = np.r_[sizes, carried.sizes]
        for name, column in encoding.columns.items():
            paid = column.cost_as_shown(carried.cells, carried.levels[name], carried.sizes)
            levels[name] = np.r_[levels[name], carried.levels[name]]
            costs[name], bound = costs[name] + paid, bound + paid
            if_blank[name] += terms.weight(name) * int(carried.sizes.sum())
            fewest_cells += int(carried.sizes[carried.levels[name] == len(spans[name])].sum())

    rows, cost = int(sizes.sum()), sum(costs.values())
    blank = side_by_side([levels[n] == len(span) for n, span in spans.items()], len(sizes), bool).T
    by_column = dict(zip(spans, (blank @ sizes).tolist(), strict=True))
    cells, withheld = sum(by_column.values()), groups.rows - (rows - plan.departed)
    bound = held_to(cost, bound)
    return Metrics(
        format_version=FORMAT_VERSION,
        k=terms.k,
        achieved_k=int(sizes.min()) if rows else 0,
        qi=list(spans),
        rows=rows,
        groups=len(encoding.qi_sizes),
        m=len(spans),
        sigma=max(encoding.alphabets.values(), default=0),
        solver=plan.solver,
        solver_reason=plan.reason + " The time limit cut it short." * plan.cut_short,
        effort=policy.effort,
        seed=policy.seed,
        cut_short=plan.cut_short,
        suppressed_cells=cells,
        suppression_rate=cells / max(1, rows * len(spans)),
        suppressed_by_column=by_column,
        generalized_by_column={
            name: int(sizes[levels[name] > 0].sum()) - by_column[name]
            for name in encoding.hierarchies
        },
        levels={name: len(spans[name]) for name in encoding.hierarchies},
        rows_affected=int(sizes[blank.any(axis=0)].sum()),
        rows_fully_suppressed=int(sizes[blank.all(axis=0)].sum()) * bool(spans),
        vectors=len(sizes),
        cost=as_number(cost),
        lower_bound=as_number(bound),
        bound_is_claimed=bound > 0 and _is_foreign(plan.solver),
        cost_by_column={name: as_number(spent) for name, spent in costs.items()},
        loss_by_column={n: round(min(1.0, float(costs[n] / (if_blank[n] or 1))), 6) for n in costs},
        loss=float((cost + of_withheld) / (everything or 1)),
        cells_lower_bound=fewest_cells,
        gap=float((cost - bound) / (cost or 1)),
        optimal=cost == bound,
        values_lost=cells - sum(blank_nulls.values()),
        values_lost_by_column={name: by_column[name] - blank_nulls[name] for name in spans},
        warnings=[],
        policy=recorded(terms, secret),
        secret_id=secret.id,
        seconds={},
        withheld_rows=withheld,
        source_version=context.source.version,
        source_schema=context.source.schema_id,
        null_cells=sum(int(groups.sizes[groups.values[name].is_null()].sum()) for name in spans),
    )


def stakes(
    encoding: Encoding, plan: Plan, if_blank: dict[str, Cost] | None = None
) -> tuple[float, float]:
    """What the withheld rows cost, counted as all blank; and the cost if every row were blank."""
    solution, groups = plan.solution, encoding.groups
    of_released = float(sum((if_blank or cost_of_blanking(encoding, solution)).values()))
    carried = 0 if plan.carried is None else int(plan.carried.sizes.sum())
    withheld = groups.rows - int(solution.rows.sum()) - (carried - plan.departed)
    whole_row = sum(map(encoding.terms.weight, encoding.spans))
    of_withheld = withheld * whole_row
    if withheld and encoding.terms.objective == "information":
        everyone, one = np.arange(len(groups.sizes)), no_rows(encoding, classes=1)
        shares, blank = (everyone, everyone * 0, groups.sizes), np.full((1, encoding.problem.m), -1)
        together = Solution(*shares, blank, 0, 0, one.ends * 0, one.means)
        of_withheld = max(0, sum(encoding.costs(together).values()) - of_released)
    return of_withheld, of_released + carried * whole_row + of_withheld


def held_to(cost: Cost, bound: Cost) -> Cost:
    """A bound without its rounding error. The release itself disproves one above its cost."""
    if bound > cost + _TOLERANCE * max(1, cost):
        raise VerificationError(
            f"The solver's lower bound, {float(bound):g}, is above the cost of its own release, "
            f"{float(cost):g}. Its proof is false, so use another solver and report this."
        )
    return cost if bound >= cost * (1 - _ROUNDING * isinstance(cost, float)) else bound


def cost_of_blanking(encoding: Encoding, solution: Solution) -> dict[str, Cost]:
    """By QI: what it would cost to blank it in all of the solution's rows."""
    return encoding.costs(replace(solution, vectors=np.full_like(solution.vectors, -1)))


def cost_of_rows(encoding: Encoding, solution: Solution, group: Array, vector: Array) -> Array:
    """What some of its rows cost, each given by its group and class; and what blanks would."""
    if not len(group):
        return np.zeros(2)
    number, first = rank_rows(np.column_stack([vector, group]).astype(np.int64))
    some = replace(solution, group=group[first], vector=vector[first], rows=np.bincount(number))
    costs = encoding.costs(some), cost_of_blanking(encoding, some)
    return np.array([float(sum(by_column.values())) for by_column in costs])


def _is_foreign(solver: str) -> bool:
    """Whether a plug-in solved it. A ledger may name a solver that is no longer installed."""
    return bool(solver) and solver not in (entry.name for entry in SOLVERS.ours())


def _blank_nulls(encoding: Encoding, solution: Solution, name: str) -> int:
    if encoding.groups.values[name].null_count == 0:
        return 0
    is_blank = encoding.columns[name].blank(solution)
    is_null = np.asarray(encoding.groups.values[name].is_null())
    return int(solution.rows @ (is_blank[solution.vector] & is_null[solution.group]))


def bounds(encoding: Encoding, solution: Solution, blank_nulls: dict[str, int]) -> tuple[Cost, int]:
    """Lower bounds on the cost, in the policy's units, and on the number of blanks."""
    problem, rows, bound = encoding.problem, int(solution.rows.sum()), solution.lower_bound
    if (
        encoding.terms.objective == "information"
    ):  # the solver counted up to one unit too many for each blank
        return max(0.0, float((bound - rows * problem.m) * encoding.unit)), 0
    # Where nulls are blanks, every release blanks them all, and those blanks cost nothing.
    free = sum(
        int(problem.weights[span].sum()) * blank_nulls[n] for n, span in encoding.spans.items()
    )
    free *= encoding.terms.nulls == "blank"
    if encoding.has_measures:
        return max(0.0, float((bound - free) * encoding.unit)), 0
    all_blanks = max(int(bound), free) * encoding.unit
    return all_blanks - free * encoding.unit, _fewest_cells(encoding, all_blanks, rows)


def as_number(value: Cost) -> int | float:
    return int(value) if value % 1 == 0 else float(value)


def _fewest_cells(encoding: Encoding, bound: Fraction, rows: int) -> int:
    """The fewest blanks that could add up to a cost, with all else coarsened."""
    weights = encoding.problem.weights.tolist()
    free = sum(weights[j] for span in encoding.spans.values() for j in span[:-1]) * rows
    owed, cells = bound / encoding.unit - free, 0
    for weight in sorted((weights[span[-1]] for span in encoding.spans.values()), reverse=True):
        blanks = min(rows, max(0, math.ceil(owed / weight)))
        owed, cells = owed - blanks * weight, cells + blanks
    return cells
