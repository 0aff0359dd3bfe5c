"""The metrics of all linked tables together, which gates and histories take."""

from collections.abc import Mapping
from typing import Any

from kanon_pipeline.linked.apart import Looks
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.planning.costs import as_number, held_to, stakes
from kanon_pipeline.planning.planner import Table
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import ABOUT_COLUMNS, FOR_ANY_TABLE
from kanon_pipeline.release.metrics import Linked, Metrics, qualified

_ADDED = (
    *("rows", "groups", "m", "vectors", "withheld_rows", "suppressed_cells", "rows_affected"),
    *("rows_fully_suppressed", "null_cells", "values_lost"),
)
_BY_COLUMN = (
    *("suppressed_by_column", "generalized_by_column", "levels", "values_lost_by_column"),
    "cost_by_column",
)
_HOW_TO_READ = {"sheet", "source_table", "encoding", "delimiter", "skip_rows", "columns"}


def of_all(
    planned: list[Table], each: Mapping[str, Metrics], links: Mapping[str, Linkage], policy: Policy
) -> Metrics:
    """The cost of several tables has their withheld rows in it, and so does its bound."""
    tables = {}
    for table in planned:
        withheld, full = map(as_number, stakes(table.encoding, table.plan))
        share = Linked(known_rows=policy.known_rows or "", withheld_cost=withheld, full_cost=full)
        tables[table.name] = each[table.name].model_copy(update={"linked": share})
    vectors = {table.name: table.plan.by_row.vector for table in planned if table.plan.by_row}
    looks = Looks(vectors, links, [name for name in tables if tables[name].m], policy.k)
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
    bound = as_number(held_to(cost, sum(table.plan.bound or 0 for table in planned)))
    figures |= {
        "cost": cost,
        "lower_bound": bound,
        "gap": (cost - bound) / (cost or 1),
        "optimal": cost == bound,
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
