"""The stages in order, for files and for a table in memory."""

import math
from contextlib import AbstractContextManager, ExitStack, nullcontext

import pyarrow as pa

from kanon_pipeline import stopping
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
from kanon_pipeline.series import fit
from kanon_pipeline.series.store import Save, Store
from kanon_pipeline.series_run import SeriesRun
from kanon_pipeline.sources.formats import as_declared, open_source
from kanon_pipeline.sources.location import Location
from kanon_pipeline.sources.memory import MemorySource
from kanon_pipeline.sources.mirror import Mirror
from kanon_pipeline.verify import Verdict


def release_files(job: Job, engine: Engine) -> Metrics:
    with job.monitor.recording(), explained():
        job.check()
        with holding(job.ledger) as save:
            return release(job, begin(job, engine, save))


def release(job: Job, run: Run) -> Metrics:
    encoding = run.encode(run.group())
    run.warn(job.check_table(run.source, run.terms, encoding.groups.rows))
    solution, metrics = run.solve(encoding, run.choose(encoding))
    metrics = job.monitor.admit(run.completed(metrics))
    assignment = run.assign(encoding, solution)
    with ExitStack() as export, staged(job.destination) as stage:  # the release appears first
        run.write(encoding, solution, assignment, stage)
        copy = Mirror().of(stage) if job.policy.engine == "local" else stage
        written = read_release(copy, metrics := with_digests(metrics, copy))
        verdict = run.verify(written, encoding, assignment)
        export.enter_context(job.exporting(written))
        metrics = seal(job, run, metrics, stage)
    return announce(job, run, metrics, verdict)


def release_table(table: object, policy: Policy) -> tuple[list[list[pa.Table]], pa.Table, Metrics]:
    """The row groups of each part, the resolution vectors, and the metrics."""
    fit.check_options(policy)
    monitor, secret = RunMonitor(policy, "in memory"), find_secret(policy.secret_file)
    store = None if policy.ledger is None else Store(Location.of(policy.ledger))
    with explained(), holding(store) as save:
        source, engine = (
            as_declared(MemorySource(table), policy, secret),
            LocalEngine(spill_after=math.inf),
        )
        run = Run(source, policy, secret, engine)
        if store is not None:
            fit.check_secret(secret)
            run = SeriesRun(
                **vars(run), store=store, record=monitor.record, before=store.load(), save=save
            )
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = monitor.admit(metrics)
        assignment = run.assign(encoding, solution)
        vectors, parts = run.emit(encoding, solution, assignment, lambda _, groups: list(groups))
        data = pa.concat_tables(group for part in parts for group in part)
        run.verify(
            Written(MemorySource(data), MemorySource(vectors), metrics), encoding, assignment
        )
        run.commit(metrics)
    return parts, vectors, run.completed(metrics)


def holding(store: Store | None) -> AbstractContextManager[Save | None]:
    """Runs on one ledger take turns."""
    return nullcontext() if store is None else store.held()


def begin(job: Job, engine: Engine, save: Save | None = None, load: bool = True) -> Run:
    run = Run(
        open_source(job.source, job.policy, job.secret, engine), job.policy, job.secret, engine
    )
    if job.ledger is None:
        return run
    before = job.load_ledger() if load else None
    return SeriesRun(
        **vars(run), store=job.ledger, record=job.monitor.record, before=before, save=save
    )


def seal(job: Job, run: Run, metrics: Metrics, stage: Location) -> Metrics:
    """Finish a verified release in its stage. Nothing after this can take it back."""
    run.warn(job.on_replacing(metrics))
    write_metrics(stage, metrics := run.completed(metrics))
    stopping.check()
    run.commit(metrics)
    return metrics


def announce(job: Job, run: Run, metrics: Metrics, verdict: Verdict) -> Metrics:
    job.monitor.published(metrics)
    if job.report is not None:
        written, name = read_release(Mirror().of(job.destination)), job.monitor.record.dataset
        write_report(job.report, name, written, run.source, verdict, run.engine)
    return metrics
