"""The stages in order, for files and for a table in memory."""

import pyarrow as pa

from kanon_pipeline.failures import explained
from kanon_pipeline.job import Job
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.report import write_report
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import Written, read_release, with_digests, write_metrics
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.publish import staged
from kanon_pipeline.rows.engine import Engine, LocalEngine
from kanon_pipeline.run import Run
from kanon_pipeline.secret import find_secret
from kanon_pipeline.sources.formats import as_declared, open_source
from kanon_pipeline.sources.memory import MemorySource


def release_files(job: Job, engine: Engine) -> Metrics:
    monitor, destination = job.monitor, job.destination
    with monitor.recording(), explained():
        job.check_locations()
        run = Run(open_source(job.source, job.policy), job.policy, job.secret, engine)
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = monitor.admit(run.completed(metrics))
        assignment = run.assign(encoding, solution)
        with staged(destination) as stage:
            run.write(encoding, solution, assignment, stage)
            metrics = with_digests(metrics, stage)
            verdict = run.verify(read_release(stage, metrics), encoding, assignment)
            write_metrics(stage, metrics := run.completed(metrics))
        monitor.published(metrics)
        if job.report is not None:
            written = read_release(destination)
            write_report(job.report, monitor.record.dataset, written, run.source, verdict, engine)
    return metrics


def release_table(table: object, policy: Policy) -> tuple[list[list[pa.Table]], pa.Table, Metrics]:
    """The row groups of each part, the resolution vectors, and the metrics."""
    with explained():
        source, secret = as_declared(MemorySource(table), policy), find_secret(policy.secret_file)
        run = Run(source, policy, secret, LocalEngine(spill_after=float("inf")))
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = RunMonitor(policy, "").admit(metrics)
        assignment = run.assign(encoding, solution)
        vectors, parts = run.emit(encoding, solution, assignment, lambda _, groups: list(groups))
        data = pa.concat_tables(group for part in parts for group in part)
        run.verify(
            Written(MemorySource(data), MemorySource(vectors), metrics), encoding, assignment
        )
    return parts, vectors, run.completed(metrics)
