"""Start a ledger from a release of linked tables, and read a source as such a series does."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.emitting.by_position import ByPosition
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import group, groups_of
from kanon_pipeline.linked.extract import open_extract
from kanon_pipeline.linked.references import Replaced
from kanon_pipeline.linked.shape import LinkedTables
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.planning.costs import Plan
from kanon_pipeline.planning.narrow import renumbered
from kanon_pipeline.planning.planner import Planner, Table
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.capabilities import require_handled
from kanon_pipeline.policy.linked import by_table, in_table
from kanon_pipeline.release.folder import Written, joint_digest, read_tables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.recorded import require_its_secret, unsealed
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import BATCH_ROWS, Source
from kanon_pipeline.series.adopt import opened_for_adopting
from kanon_pipeline.series.ledger import compatibility
from kanon_pipeline.series.ledger.ends import as_solution, levels_in
from kanon_pipeline.series.ledger.published import Published
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.series.linked.memory import LinkedMemory
from kanon_pipeline.sources.formats import source_of
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.pairing import pair
from kanon_pipeline.verify.verifier import verify_release

_ROW = "kanon_row"


def adopt_linked(place: Location, where: str, options: Mapping[str, Any], engine: Engine) -> None:
    """Its rows keep their keys."""
    release, (store, secret) = read_tables(place), opened_for_adopting(place, where, options)
    require_its_secret(release.metrics, secret, "Its keys were")
    policy = unsealed(_with_row_keys(release.metrics.policy, options), secret)
    for its in (policy, *by_table(policy).values()):
        require_handled(its, compatibility.LINKED_SERIES)
    extract = partial(open_extract, source_of(where, policy), policy)
    context, record = Context(extract, policy, secret, engine), Record("", "adopted")
    memory = LinkedMemory(context, store, record, Published(), adopted=joint_digest(place))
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


def _with_row_keys(recorded: dict[str, Any], options: Mapping[str, Any]) -> Policy:
    """The release's own policy, with each table's `row_key` from the one that is given."""
    if options.get("row_key"):
        raise InputError("Linked tables each have their own `row_key`. Give those in --policy.")
    given = Policy.of(options["policy"]).tables if options.get("policy") else {}
    tables = {
        name: table | {"row_key": given[name].options.get("row_key")} if name in given else table
        for name, table in recorded["tables"].items()
    }
    return Policy.as_recorded(**{**options, "policy": recorded | {"tables": tables}})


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
