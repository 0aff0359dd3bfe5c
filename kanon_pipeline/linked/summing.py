"""The metrics of all linked tables together, which gates and histories take."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, sorted_set
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.linked.solving.tables import combined, followed
from kanon_pipeline.planning.by_person import told_apart
from kanon_pipeline.planning.costs import as_number, held_to, stakes
from kanon_pipeline.planning.planner import Table
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import ABOUT_COLUMNS, FOR_ANY_TABLE, qualified
from kanon_pipeline.release.metrics import Fidelity, Linked, Metrics

_ADDED = (
    *("rows", "groups", "m", "vectors", "withheld_rows", "suppressed_cells", "rows_affected"),
    *("rows_fully_suppressed", "null_cells", "values_lost"),
)
_BY_COLUMN = (
    *("suppressed_by_column", "generalized_by_column", "levels", "values_lost_by_column"),
    *("cost_by_column", "loss_by_column"),
)
_HOW_TO_READ = {"sheet", "source_table", "encoding", "delimiter", "skip_rows", "columns"}
_PAIRS_AT_ONCE = 20_000_000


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
    if not policy.tables:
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


def answers(tables: Mapping[str, Metrics]) -> dict[str, object]:
    """Of the fidelity, each table counts by its number of QIs, and its joins as much as one QI."""
    found = [(table.fidelity, table.m) for table in tables.values() if table.fidelity]
    if not any(m for _, m in found):
        return {}

    def mean(scores: list[tuple[float | None, int]]) -> float | None:
        known = [(score, weight) for score, weight in scores if score is not None and weight]
        return round(fmean(*zip(*known, strict=True)), 6) if known else None

    joins = [(one.joined, 1) for one, _ in found]
    fidelity = Fidelity(
        dropped=mean([(one.dropped, m) for one, m in found]) or 0,
        filled=mean([*((one.filled, m) for one, m in found), *joins]) or 0,
        is_sampled=any(one.is_sampled for one, _ in found),
        triples=mean([(one.triples, m) for one, m in found]),
        joined=mean(joins),
    )
    outcomes = (
        table.outcome.model_copy(update={"column": qualified(name, table.outcome.column)})
        for name, table in tables.items()
        if table.outcome
    )
    return {"fidelity": fidelity, "outcome": next(outcomes, None)}


def _recorded(policy: Policy, tables: Mapping[str, Metrics]) -> dict[str, Any]:
    """Each table's terms as it records them, and where it is. A query or a URL may be secret."""
    recorded = {}
    for name, metrics in tables.items():
        table = policy.tables[name]
        stated = table.model_dump(exclude_defaults=True, mode="json")
        where = {
            "key",
            "references",
            "row_key",
            *_HOW_TO_READ,
            *(option for option in ("source", "lookups") if "://" not in str(stated.get(option))),
        }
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


class Looks:
    """A row's *look* is its class, with the looks of the rows that it refers to."""

    def __init__(
        self, vectors: Mapping[str, Array], links: Mapping[str, Linkage], with_qi: list[str], k: int
    ) -> None:
        looks: dict[str, Array] = {}
        for name, vector in vectors.items():
            above = (followed(looks[other], row) for other, row in links[name].references)
            looks[name] = combined(vector, *above)
        shown = [(links[n].person[vectors[n] >= 0], looks[n][vectors[n] >= 0]) for n in with_qi]
        self._person, self._k = np.concatenate([person for person, _ in shown]), k
        table = np.repeat(np.arange(len(shown)), [len(person) for person, _ in shown])
        self._look = combined(table, np.concatenate([look for _, look in shown]))

        person, vector = next(iter(links.values())).person, next(iter(vectors.values()))
        self.people = len(sorted_set(person[vector >= 0]))
        self.withheld_people = int(person.max(initial=-1)) + 1 - self.people

    def apart_by_whole_record(self) -> int:
        return told_apart(self._person, self._look, self._k)

    def apart_by_two_rows(self) -> int:
        """Those with two rows whose looks fewer than k people have together."""
        from scipy.sparse import csc_array

        if not len(self._person):
            return 0
        pair, first = rank_rows(np.column_stack([self._person, self._look]))
        person, look, has_two = self._person[first], self._look[first], np.bincount(pair) > 1
        is_apart = np.zeros(person.max() + 1, bool)
        is_apart[person[has_two & (np.bincount(look, has_two)[look] < self._k)]] = True

        has = csc_array((np.ones(len(look), np.int32), (person, look)))
        by_person, work = has.tocsr(), np.bincount(look, np.bincount(person)[person])
        edges = np.flatnonzero(np.diff(np.cumsum(work) // _PAIRS_AT_ONCE)) + 1
        for some in np.split(np.arange(len(work)), edges):
            together = (has[:, some].T @ by_person).tocoo()  # by look among some, and any look
            is_rare = together.data < self._k
            ones, others = some[together.row[is_rare]], together.col[is_rare]
            for start in range(0, len(ones), 2**16):
                both = has[:, ones[start : start + 2**16]] * has[:, others[start : start + 2**16]]
                is_apart[both.nonzero()[0]] = True
        return int(is_apart.sum())
