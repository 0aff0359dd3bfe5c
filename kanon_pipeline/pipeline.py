"""The stages in order, for files and for a table in memory."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from kanon_pipeline.errors import InputError, KanonError, TransientError
from kanon_pipeline.metrics import Metrics
from kanon_pipeline.monitoring.report import check_report_place, write_report
from kanon_pipeline.monitoring.watch import Watch
from kanon_pipeline.policy import Policy
from kanon_pipeline.run import Run
from kanon_pipeline.tables.engine import Engine, LocalEngine
from kanon_pipeline.tables.folder import Written, read_release, write_metrics
from kanon_pipeline.tables.place import Place
from kanon_pipeline.tables.publish import check_destination, staged
from kanon_pipeline.tables.read import open_source
from kanon_pipeline.tables.source import MemorySource


def release_files(
    source: Place,
    destination: Place,
    watch: Watch,
    engine: Engine,
    report: Place | None = None,
) -> Metrics:
    with watch.recording(), explained():
        check_destination(destination, source)
        check_report_place(report, destination, source)
        run = Run(open_source(source, watch.policy), watch.policy, engine)
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = watch.admit(run.timed(metrics))
        survey = run.assign(encoding, solution)
        with staged(destination) as stage:
            run.write(encoding, solution, survey, stage)
            verdict = run.verify(read_release(stage, metrics), encoding, survey)
            write_metrics(stage, metrics := run.timed(metrics))
        watch.published(metrics)
        if report is not None:
            written = read_release(destination)
            write_report(report, watch.record.dataset, written, run.source, verdict, engine)
    return metrics


def release_table(table: object, policy: Policy) -> tuple[list[list[pa.Table]], pa.Table, Metrics]:
    """The row groups of each part, the resolution vectors, and the metrics."""
    with explained():
        run = Run(MemorySource(table), policy, LocalEngine(spill_after=float("inf")))
        encoding = run.encode(run.group())
        solution, metrics = run.solve(encoding, run.choose(encoding))
        metrics = Watch(policy, "").admit(metrics)
        survey = run.assign(encoding, solution)
        vectors, parts = run.emit(encoding, solution, survey, lambda _, groups: list(groups))
        data = pa.concat_tables(group for part in parts for group in part)
        run.verify(Written(MemorySource(data), MemorySource(vectors), metrics), encoding, survey)
    return parts, vectors, run.timed(metrics)


@contextmanager
def explained() -> Iterator[None]:
    """Restate the failures whose own messages may quote a cell."""
    try:
        yield
    except KanonError:
        raise
    except MemoryError:
        raise TransientError("Out of memory. See docs/scale.md for what a table needs.") from None
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else type(error).__name__
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free space beside the output and in TMPDIR" if full else "Check paths and access"
        raise TransientError(
            f"Reading or writing failed: {cause}. {cure}, and run again."
        ) from None
    except pa.ArrowException as error:
        raise InputError(
            f"Arrow cannot process this table ({type(error).__name__}). Look for a column of an "
            "unusual type, and convert or drop it."
        ) from None
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        bug = RuntimeError(f"Unexpected {type(error).__name__}; its message might quote a cell.")
        raise bug.with_traceback(error.__traceback__) from None
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in ("botocore", "aiohttp"):
            raise
        raise TransientError(
            f"The object store cannot be used ({type(error).__name__}). Check its address and "
            "credentials, and run again."
        ) from None
