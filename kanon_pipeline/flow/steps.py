"""The steps of a run, in order. To add one, write its function and put it in `STAGES`.

Runs on files, in memory and in separate tasks all take these steps. They differ in `run.output`,
which keeps the draft. Linked tables differ in `run.shape`, and a series in `run.memory`. From those
two, `run.planner` decides what each row shows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import input_changed
from kanon_pipeline.emitting.emit import emit_rows
from kanon_pipeline.flow import job_hazards
from kanon_pipeline.flow.outputs import Output
from kanon_pipeline.flow.run import Run, words_on
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import group
from kanon_pipeline.hazards.giveaways import in_kept_columns, through_ties
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.planning import risk, warnings
from kanon_pipeline.planning.dispatch import solver_handler
from kanon_pipeline.planning.planner import AlreadyMade, Table
from kanon_pipeline.policy import linked
from kanon_pipeline.policy.capabilities import require_handled
from kanon_pipeline.policy.linked import in_table
from kanon_pipeline.values import privacy_models
from kanon_pipeline.verify import Verdict, verify_release

Step = Callable[[Run], None]


def for_each_table(step: Callable[[Run, Table], None]) -> Step:
    @wraps(step)
    def on_all(run: Run) -> None:
        for table in run.tables:
            with in_table(table.name):
                step(run, table)

    return on_all


def check_job(run: Run) -> None:
    policy = run.context.policy
    planner = run.memory.handler(run.shape)
    require_handled(policy, run.output.handler, planner, solver_handler(policy.solver))
    linked.require_a_sound_schema(policy)
    for name, of_table in linked.by_table(policy).items():
        with in_table(name):
            require_handled(of_table, run.output.handler, planner)
            for model in of_table.privacy_models:
                privacy_models.loaded(model)
    run.output.check()
    run.memory.check_place(run.output.source)
    run.context.flag(job_hazards.before_reading(run.context, run.monitor, run.output.destination))


def stop_at_hazards(run: Run) -> None:
    run.context.hazards.stop_if_any()


def take_turn(run: Run) -> None:
    run.memory.take_turn(until=run.ending)


@for_each_table
def group_rows(run: Run, table: Table) -> None:
    table.groups = group(table.context)


def look_at_destination(run: Run) -> None:
    tables = {t.name: (t.context.source, t.context.terms, t.groups.rows) for t in run.tables}
    run.context.warn(run.output.check_tables(tables))
    run.context.flag(run.output.hazards(tables))


@for_each_table
def choose_solver(run: Run, table: Table) -> None:
    table.context.warn(warnings.on_kept(table.context.kept, table.context.keys))
    table.context.warn(warnings.on_groups(table.encoding))
    table.context.flag(table.encoding.spec.hazards)
    run.choice = run.planner.choose(table)


def solve(run: Run) -> None:
    run.metrics = run.planner.solve(run.choice)


def look_for_giveaways(run: Run) -> None:
    inexact = {
        table.name: table.encoding.inexact_cells(table.plan.solution) for table in run.tables
    }
    for table in run.tables:
        context, (rows, classes, _, vectors, _) = table.context, table.placement
        with context.timed("verify"):
            run.context.flag(in_kept_columns(context.inspected, table.groups.rows, inexact))
            context.flag(through_ties(context.inspected, rows, classes, classes.names, vectors))


@for_each_table
def say_what_would_help(run: Run, table: Table) -> None:
    metrics = run.metrics.by_table[table.name]
    table.context.warn(warnings.on_blanked_measures(table.encoding, metrics))


def measure_answers(run: Run) -> None:
    if run.context.policy.measures_fidelity:
        measure_fidelity(run)


def measure_fidelity(run: Run, is_rough: bool = False) -> None:
    from kanon_pipeline.filling.answers import with_answers

    tables = {table.name: table for table in run.tables}
    with run.context.timed("fill"), run.context.engine.progress("Measuring fidelity", None):
        measured = with_answers(run.metrics.by_table, tables, run.context.policy, is_rough)
    run.metrics = run.shape.with_answers(run.metrics, measured)


def hold_to_gates(run: Run) -> None:
    run.metrics = run.monitor.admit(run.context.completed(run.metrics), words_on(run.metrics))


def write_draft(run: Run) -> None:
    placements = [table.placement for table in run.tables]
    with run.context.timed("emit"):
        run.output.begin(until=run.ending)
        for table, placement in zip(run.tables, placements, strict=True):
            context, sink = table.context, run.output.add(table.name, table.annex)
            emit_rows(placement, context.terms, context.engine, sink)


def verify_draft(run: Run) -> None:
    draft, verdict = run.output.read(run.metrics), Verdict([])
    for table in run.tables:
        context, rows = table.context, table.placement.rows
        written = draft.tables[table.name] = replace(draft.tables[table.name], opened=context.terms)
        with context.timed("verify"):
            found = verify_release(written, context.engine, rows, table.claim)
            verdict += found.of_table(table.name)
            verdict.require()
    with run.context.timed("verify"):
        (verdict := verdict + run.shape.check(draft)).require()
        (verdict := verdict + run.memory.check(run.tables, draft)).require()
    if run.context.stored.changed():
        raise input_changed()
    run.metrics, run.verdict = draft.metrics, verdict


def compare_with_standing(run: Run) -> None:
    run.context.flag(run.output.on_replacing(run.metrics))


@for_each_table
def measure_risk(run: Run, table: Table) -> None:
    context, placement, by_table = table.context, table.placement, run.metrics.by_table
    if context.terms.qi:
        with context.timed("verify"):
            found = risk.in_source(context, table.encoding), risk.in_release(context, placement)
        measured = by_table[table.name].model_copy(update=risk.as_metrics(*found))
        run.metrics = run.metrics.with_tables(by_table | {table.name: measured})


def publish(run: Run) -> None:
    run.metrics = run.context.completed(run.metrics)
    # The release appears when this block ends.
    with run.output.publishing(run.metrics, run.context):
        compare_with_standing(run)  # again, now that no other run can get in between
        stop_at_hazards(run)
        stopping.check()
        run.memory.record(run.metrics)
    run.monitor.published(run.metrics)


def report(run: Run) -> None:
    run.output.report(run)


# Under Airflow each stage can be a task of its own, so the last one takes its turn again.
STAGES: dict[str, list[Step]] = {
    "group": [
        check_job,
        stop_at_hazards,
        take_turn,
        group_rows,
        look_at_destination,
        stop_at_hazards,
    ],
    "choose": [choose_solver, stop_at_hazards],
    "solve": [solve, look_for_giveaways, stop_at_hazards, say_what_would_help],
    "emit": [measure_answers, hold_to_gates, write_draft],
    "verify": [verify_draft, compare_with_standing, stop_at_hazards, measure_risk],
    "publish": [take_turn, compare_with_standing, stop_at_hazards, publish, report],
}


def walk(run: Run, stages: list[str] | None = None) -> Run:
    """Take the steps of these stages, or of all."""
    try:
        with run.ending:
            for stage in stages or STAGES:
                for step in STAGES[stage]:
                    step(run)
    except AlreadyMade as made:
        run.context.warn(["A later date has been released, so this one's release stays as it is."])
        run.metrics, run.is_past = made.metrics, True
    return run


def in_memory(context: Context) -> Run:
    """A run that only shows what would happen. It has no ledger and no history."""
    monitor = RunMonitor(context.policy.model_copy(update={"history": None}), "trial")
    return Run(context, Output(), monitor, places={})


def solved_in_memory(context: Context) -> Run:
    run = in_memory(context)
    for step in (group_rows, choose_solver, solve):
        step(run)
    return run
