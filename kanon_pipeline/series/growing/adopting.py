"""Start a ledger from a release of linked tables, and read a source as such a series does."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import group, groups_of
from kanon_pipeline.linked.extract import in_table
from kanon_pipeline.linked.references import Replaced
from kanon_pipeline.linked.shape import LinkedTables
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.planning.costs import Plan
from kanon_pipeline.planning.narrow import renumbered
from kanon_pipeline.planning.planner import Planner, Table
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.source import BATCH_ROWS, Source
from kanon_pipeline.series.growing.memory import LinkedMemory
from kanon_pipeline.series.ledger.ends import as_solution, levels_in
from kanon_pipeline.series.ledger.published import Published
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.pairing import pair
from kanon_pipeline.verify.verifier import verify_release

_ROW = "kanon_row"


def adopt_linked(release: WrittenTables, digest: str, context: Context, store: Store) -> None:
    """Its rows keep their keys."""
    memory = LinkedMemory(context, store, Record("", "adopted"), Published(), adopted=digest)
    planner = Planner(LinkedTables(context, memory.recall), memory)
    with ExitStack() as turn:
        memory.take_turn(turn)
        store.require_none()
        plans = {}
        for table in planner.tables:
            with in_table(table.name):
                written = replace(release.tables[table.name], opened=table.context.terms)
                plans[table.name] = _plan_of(table, written)
        memory.joined(planner.tables, plans)
        memory.record(release.metrics)


def _plan_of(table: Table, written: Written) -> Plan:
    """Rows that no reader can tell apart may trade places."""
    context, source = table.context, table.context.source
    verify_release(written, context.engine, source).require()
    table.groups = group(context)
    rows = source.rows or 0
    starts = np.arange(source.chunks) * BATCH_ROWS
    numbered = Replaced(source, starts, {_ROW: (np.arange(rows), None)})
    classes, vector = Classes.read(written, written.terms), np.full(rows, -1, np.int32)
    _, groups, pairing, *_ = pair(
        written, classes, numbered, [_ROW, *context.terms.keep[:1]], context.engine
    )
    assert groups is not None and pairing is not None
    sent = pairing.sent > 0
    shown = np.asarray(groups.values[_ROW])[pairing.group[sent]] - 1
    cells = groups.reordered(pairing.group[sent]).values
    of_row = groups_of(cells, len(shown), table.encoding, context.secret)
    solution = as_solution(
        table.encoding,
        levels_in(classes, table.encoding),
        classes.values,
        of_row,
        pairing.vector[sent],
    )
    solution, number = renumbered(table.encoding, solution)
    vector[shown] = number[pairing.vector[sent]]
    return Plan(solution, by_row=ByPosition.of(context.terms, vector, starts))


def as_it_was_read(release: Metrics, context: Context) -> Mapping[str, Source]:
    """By table: the rows that the series holds, and then the source's others."""
    if context.policy.ledger is None:
        raise InputError(
            "The rows of a linked series stay as they were first shown, so only its ledger can "
            "compare them with a source. Give --ledger."
        )
    store = Store(Location.of(context.policy.ledger))
    if (ledger := store.load()) is None:
        raise store.missing()
    if release.series is None or ledger.header.mark != release.series.mark:
        raise InputError(
            f"The ledger at {store.folder} holds only its latest release, and this is another. "
            "Leave out --source, or check the series with `kanon audit`."
        )
    memory = LinkedMemory(context, store, Record("", ""), Published())
    memory.look_at({"before": ledger})
    return {name: its.source for name, its in LinkedTables(context, memory.recall).contexts.items()}
