"""The stages in order, for files and for a table in memory."""

import pyarrow as pa

from kanon_pipeline.failures import explained
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.report import check_report_location, write_report
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import Written, read_release, write_metrics
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.publish import check_destination, staged
from kanon_pipeline.rows.engine import Engine, LocalEngine
from kanon_pipeline.run import Run
from kanon_pipeline.sources.formats import open_source
from kanon_pipeline.sources.location import Location
from kanon_pipeline.sources.memory import MemorySource


def release_files(
    source: Location,
    destination: Location,
    monitor: RunMonitor,
    engine: Engine,
    report: Location | None = None,
) -> Metrics:
    with monitor.recording(), explained():
        check_destination(destination, source)
        check_report_location(report, destination, source)
        run = Run(open_source(source, monitor.policy), monitor.policy, engine)
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = monitor.admit(run.timed(metrics))
        assigned = run.assign(encoding, solution)
        with staged(destination) as stage:
            run.write(encoding, solution, assigned, stage)
            verdict = run.verify(read_release(stage, metrics), encoding, assigned)
            write_metrics(stage, metrics := run.timed(metrics))
        monitor.published(metrics)
        if report is not None:
            written = read_release(destination)
            write_report(report, monitor.record.dataset, written, run.source, verdict, engine)
    return metrics


def release_table(table: object, policy: Policy) -> tuple[list[list[pa.Table]], pa.Table, Metrics]:
    """The row groups of each part, the resolution vectors, and the metrics."""
    with explained():
        run = Run(MemorySource(table), policy, LocalEngine(spill_after=float("inf")))
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = RunMonitor(policy, "").admit(metrics)
        assigned = run.assign(encoding, solution)
        vectors, parts = run.emit(encoding, solution, assigned, lambda _, groups: list(groups))
        data = pa.concat_tables(group for part in parts for group in part)
        run.verify(Written(MemorySource(data), MemorySource(vectors), metrics), encoding, assigned)
    return parts, vectors, run.timed(metrics)
