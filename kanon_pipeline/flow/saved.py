"""What one stage of a run leaves for the next, as bytes. Nothing is pickled."""

import io
from collections.abc import Iterator
from dataclasses import fields

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.planning.costs import Plan
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import of_table
from kanon_pipeline.policy.roles import resolve
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.arrays import plain, restore, whole
from kanon_pipeline.rows.engine import joined, serialised
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Columns, Source
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.verify import Verdict


class State(BaseModel):
    """What the stages so far have found. It holds no cell value."""

    began_with: str  # a digest of the input's stamp, the terms and the secret's id
    source_title: str = ""
    source_version: int | None = None
    source_schema: int | None = None
    done: list[str] = []
    seconds: dict[str, float] = {}
    warnings: list[str] = []
    accepted: list[str] = []
    gate_warning: str = ""
    choice: Choice | None = None
    metrics: Metrics | None = None
    verdict: Verdict | None = None
    asked_about: str | None = None  # the SHA-256 of the files that an approver is shown
    is_rejected: bool = False
    is_past: bool = False  # so that no stage has anything to do


def needed_cells(source: Source, of_all: Policy, name: str) -> Iterator[pa.Table]:
    """The table to keep for later stages, with nulls for the columns that are dropped unread."""
    policy, keys = of_table(of_all, name), of_all.layout[name].keys
    terms = resolve(policy, source.names, source.index)
    used = {
        *keys,
        *terms.tags,
        *policy.private_columns,
        *(name for recoding in terms.recode.values() for name in recoding.reads),
    }
    names = [name for name in source.names if name in used or name not in terms.drop]
    kinds = {name: source.type_of(name) for name in names}
    listed = [n for n in source.names if n in (*names, *policy.drop) or n not in source.index]

    def table(columns: Columns, rows: int) -> pa.Table:
        typed = {n: restore(plain(columns[n]), kind, {}, (n,)) for n, kind in kinds.items()}
        return pa.table({name: typed.get(name, pa.nulls(rows)) for name in listed})

    if not source.rows:
        yield table({name: pa.nulls(0, kind) for name, kind in kinds.items()}, 0)
    yield from (table(batch.columns, batch.rows) for batch in source.all_batches(names))


def groups_to_bytes(groups: Groups) -> bytes:
    columns = [groups.keys, groups.sizes, *groups.values.values()]
    return serialised(pa.table(columns, ["", "", *groups.values]))


def groups_from_bytes(content: bytes) -> Groups:
    table = joined([content])
    keys, sizes, *values = map(whole, table.columns)
    named = dict(zip(table.column_names[2:], values, strict=True))
    return Groups(np.asarray(keys), np.asarray(sizes), named)


def plan_to_bytes(plan: Plan) -> bytes:
    """Without what only its metrics need."""
    arrays = dict(vars(plan.solution))
    if plan.by_row is not None:
        arrays |= {"by_row": plan.by_row.vector, "starts": plan.by_row.starts}
    np.savez(saved := io.BytesIO(), **arrays)
    return saved.getvalue()


def plan_from_bytes(content: bytes, terms: Terms) -> Plan:
    saved = np.load(io.BytesIO(content))
    by_row = ByPosition.of(terms, saved["by_row"], saved["starts"]) if "by_row" in saved else None
    return Plan(Solution(*(saved[field.name][()] for field in fields(Solution))), by_row=by_row)
