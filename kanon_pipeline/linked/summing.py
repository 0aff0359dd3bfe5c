"""The metrics of linked tables: each table's own, and the totals that gates and histories take."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kanon_pipeline.linked.apart import Looks
from kanon_pipeline.linked.jointly import Decided
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import ABOUT_COLUMNS, FOR_ANY_TABLE
from kanon_pipeline.release.metrics import Linked, Metrics, qualified
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.stages.context import Context
from kanon_pipeline.stages.costs import as_number, held_to, measure
from kanon_pipeline.stages.encoding.encode import Encoding
from kanon_pipeline.stages.solving.narrow import no_rows

_ADDED = (
    *("rows", "groups", "m", "vectors", "withheld_rows", "suppressed_cells", "rows_affected"),
    *("rows_fully_suppressed", "null_cells", "values_lost"),
)
_BY_COLUMN = (
    *("suppressed_by_column", "generalized_by_column", "levels", "values_lost_by_column"),
    "cost_by_column",
)
_HOW_TO_READ = {"sheet", "source_table", "encoding", "delimiter", "skip_rows", "columns"}


def of_table(
    name: str, context: Context, encoding: Encoding, decided: Decided, choice: Choice, promise: str
) -> Metrics:
    """As in a series, its cost and its bound are those of the rows that are released."""
    solution, terms = decided.solutions[name], encoding.terms
    outcome = Outcome(solution, choice.solver)
    metrics = measure(context, encoding, outcome, choice.reason, decided.cut_short)
    of_released = _all_blank(encoding, solution.group, solution.rows)
    withheld = metrics.withheld_rows * sum(map(terms.weight, encoding.columns))
    if terms.objective == "information":
        groups = encoding.groups.sizes
        withheld = max(0, _all_blank(encoding, np.arange(len(groups)), groups) - of_released)
        withheld *= metrics.withheld_rows > 0
    bound = max(0, decided.bounds[name] - withheld)
    linked = Linked(
        known_rows=promise,
        withheld_cost=as_number(withheld),
        full_cost=as_number(of_released + withheld),
    )
    figures = _proof(metrics.cost, bound) | {"linked": linked, "cells_lower_bound": 0}
    return metrics.model_copy(
        update=figures | {"loss": (metrics.cost + withheld) / (linked.full_cost or 1)}
    )


def _all_blank(encoding: Encoding, group: np.ndarray, rows: np.ndarray) -> float:
    if not len(group):
        return 0
    one_class = no_rows(encoding, classes=1)
    stars = np.full((1, encoding.problem.m), -1)
    blank = Solution(group, group * 0, rows, stars, 0, 0, one_class.ends * 0, one_class.means)
    return float(sum(encoding.costs(blank).values()))


def _proof(cost: float, bound: float) -> dict[str, Any]:
    bound = as_number(held_to(cost, bound))
    gap = (cost - bound) / (cost or 1)
    return {"cost": cost, "lower_bound": bound, "gap": gap, "optimal": cost == bound}


def of_all(
    tables: Mapping[str, Metrics], decided: Decided, links: Mapping[str, Linkage], policy: Policy
) -> Metrics:
    """The cost of several tables has their withheld rows in it, and so does its bound."""
    looks = Looks(decided.vectors, links, [name for name in tables if tables[name].m], policy.k)
    people = {
        "people": looks.people,
        "withheld_people": looks.withheld_people,
        "apart_by_two_rows": 0 if policy.known_rows == "all" else looks.apart_by_two_rows(),
        "apart_by_whole_record": looks.apart_by_whole_record(),
    }
    first, shares = next(iter(tables.values())), [t.linked for t in tables.values() if t.linked]
    if "" in tables:
        return first.model_copy(update={"linked": shares[0].model_copy(update=people)})

    withheld, full = (sum(getattr(s, n) for s in shares) for n in ("withheld_cost", "full_cost"))
    cost = as_number(sum(table.cost for table in tables.values()) + withheld)
    figures: dict[str, Any] = {n: sum(getattr(t, n) for t in tables.values()) for n in _ADDED}
    for name in _BY_COLUMN:
        pairs = ((title, getattr(table, name).items()) for title, table in tables.items())
        figures[name] = {qualified(title, c): n for title, columns in pairs for c, n in columns}
    cells = sum(table.rows * table.m for table in tables.values())
    figures |= _proof(cost, sum(decided.bounds.values())) | {
        "qi": list(figures["suppressed_by_column"]),
        "achieved_k": min((t.achieved_k for t in tables.values() if t.m and t.rows), default=0),
        "sigma": max(table.sigma for table in tables.values()),
        "suppression_rate": figures["suppressed_cells"] / max(1, cells),
        "loss": cost / (full or 1),
        "policy": _recorded(policy, tables),
        "linked": Linked(
            known_rows=shares[0].known_rows, withheld_cost=withheld, full_cost=full, **people
        ),
        "tables": dict(tables),
        "source_version": None,
        "source_schema": None,
    }
    return first.model_copy(update=figures)


def _recorded(policy: Policy, tables: Mapping[str, Metrics]) -> dict[str, Any]:
    """Each table's terms as it records them, and where it is. A query or a URL may be secret."""
    recorded = {}
    for name, metrics in tables.items():
        table = policy.tables[name]
        stated = table.model_dump(exclude_defaults=True, mode="json")
        where = {"key", "references", *_HOW_TO_READ, *["source"] * ("://" not in str(table.source))}
        recorded[name] = {option: stated[option] for option in stated if option in where} | {
            option: value
            for option, value in metrics.policy.items()
            if option in ABOUT_COLUMNS | FOR_ANY_TABLE
        }
    at_the_top = {
        "k",
        "known_rows",
        "objective",
        "resist_minimality",
        "totals",
        "max_risk",
        "about",
    }
    return policy.model_dump(include=at_the_top, exclude_defaults=True, mode="json") | {
        "tables": recorded
    }
