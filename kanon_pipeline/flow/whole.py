"""A whole run in one process, on files or in memory. `workspace.py` runs it stage by stage."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from kanon_pipeline.core.failures import explained
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.flow.engines import engine_for
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.outputs import FolderOutput, Output
from kanon_pipeline.flow.run import Run, input_of
from kanon_pipeline.flow.steps import walk
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.engine import Engine, LocalEngine, Progress, silent
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.formats import source_of
from kanon_pipeline.storage.location import Location


def run_of(output: FolderOutput, engine: Engine, opener: Callable[[], Source] | None = None) -> Run:
    job = output.job
    opener = opener or partial(input_of(job.policy).at, job.source)
    context = Context(opener, job.policy, job.secret, engine)
    return Run(context, output, job.monitor, job.places)


def release_files(job: Job, engine: Engine) -> Metrics:
    with job.monitor.recording(), explained():
        return walk(run_of(FolderOutput(job), engine)).metrics


def release_table(table: object, policy: Policy) -> tuple[Output, Metrics]:
    Output.handler.require(policy)  # before a history is opened
    secret, engine = find_secret(policy.secret_file), LocalEngine(spill_after=math.inf)
    context = Context(partial(input_of(policy).in_memory, table), policy, secret, engine)
    places = {option: Location.of(where) for option, where in policy.places.items()}
    run = Run(context, output := Output(), RunMonitor(policy, "in memory"), places)
    with run.monitor.recording(), explained():
        return output, walk(run).metrics


def run_files(
    source: Any, destination: Any, policy: Policy, progress: Progress = silent
) -> Metrics:
    destination = Location.of(destination)
    monitor = RunMonitor(policy, destination.name)
    job = Job.of(source_of(source, policy), destination, monitor, find_secret(policy.secret_file))
    with engine_for(policy, progress) as engine:
        return release_files(job, engine)
