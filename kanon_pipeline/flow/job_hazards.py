"""Hazards that lie in the job and not in its table: how it is run, and what it would replace."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.secret import VARIABLE
from kanon_pipeline.exports import Export, Tables
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.hazards.kinds import Empty, Hazard, Replace, Schedule, Secret
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Terms
from kanon_pipeline.release import folder
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.storage.location import Location

_COMBINED = "A reader who holds two releases of the same people can combine them, and undo k."


def before_reading(
    context: Context, monitor: RunMonitor, destination: Location | None
) -> Iterator[Hazard]:
    if context.policy.has_memory:
        return
    if not context.secret.kept:
        yield Secret(
            "No secret could be kept, so a retry would give another release, which could be laid "
            f"over this one. Set `secret_file` or {VARIABLE}."
        )
    row_key = " and `row_key`" * (not context.policy.has_keys)
    cure = f"{_COMBINED} Set `ledger`{row_key}, unless each run has other people."
    if monitor.is_scheduled:
        yield Schedule(f"This task's DAG has a schedule, and the job has no ledger. {cure}")
    elif monitor.history and destination:
        places = monitor.history.destinations(monitor.record.dataset)
        # An older history does not say where. A release that stands here is taken to be that one.
        places -= {monitor.record.destination, *[None] * folder.is_release(destination)}
        if places:
            elsewhere = counted(len(places), "other place")
            yield Schedule(f"The history has a release of this dataset in {elsewhere}. {cure}")


def at_the_destination(job: Job, tables: Tables) -> Iterator[Hazard]:
    standing = folder.standing(job.destination)
    terms = {name: its_terms for name, (_, its_terms, _) in tables.items()}
    rows = {name: its_rows for name, (*_, its_rows) in tables.items()}
    if job.export is not None:
        earlier = standing.by_table if standing else {}
        earlier_terms = {name: Terms.model_validate(earlier[name].policy) for name in earlier}
        job.export.require_ours(terms, earlier_terms, may_be_source=False)
    empty = {name: terms[name] for name in tables if not rows[name]}
    yield from of_empty_tables(empty, standing, job.export)
    releases_every_row = not (empty or job.policy.may_withhold)
    if releases_every_row and standing and standing.rows not in (0, sum(rows.values())):
        yield _replacing(standing)


def of_empty_tables(
    empty: Mapping[str, Terms], standing: Metrics | None, export: Export | None
) -> Iterator[Hazard]:
    for name, terms in empty.items():
        before = standing and standing.by_table.get(name)
        if before and before.rows:
            what = f"a release of {counted(before.rows, 'row')}"
        elif export is not None and export.has_rows(name, terms):
            what = "an export that has some"
        else:
            continue
        hazard = Empty(f"There are 0 rows, and they would replace {what}. Check the source.")
        yield hazard.in_table(name)


def of_other_files(destination: Location, draft: Metrics) -> Iterator[Hazard]:
    """Some of the draft's own files are no other release: a killed run leaves those."""
    standing = folder.standing(destination)
    if draft.has_memory or not draft.rows or (standing and not standing.rows):
        return
    with suppress(FileNotFoundError):  # another run is at work, and publishing compares again
        files = standing and standing.files
        files = files or folder.with_digests(draft, destination).files
        if not files.items() <= draft.files.items():
            yield _replacing(standing)


def _replacing(standing: Metrics | None) -> Replace:
    rows = f", of {counted(standing.rows, 'row')}" if standing else ""
    return Replace(
        f"The destination holds another release{rows}. {_COMBINED} If it was sent, start a ledger "
        "from it with `kanon ledger adopt`. If it never was, remove it."
    )
