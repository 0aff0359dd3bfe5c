"""The commands that work on a finished release or a history, and those that need neither."""

import logging
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

from kanon_pipeline.cli.display import Result, progress, table
from kanon_pipeline.core.errors import InputError, TransientError, counted
from kanon_pipeline.core.registry import FORMATS, LISTENERS, PRIVACY_MODELS, SOLVERS, package_of
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.exports import check_tables, export_to
from kanon_pipeline.exports.rows import Form
from kanon_pipeline.exports.tailoring import tailored
from kanon_pipeline.flow.engines import engine_for
from kanon_pipeline.flow.job_hazards import of_empty_tables
from kanon_pipeline.flow.review import Review, review_table, secret_of, verify_by_itself
from kanon_pipeline.flow.run import words_on
from kanon_pipeline.hazards.kinds import Hazards
from kanon_pipeline.monitoring.monitor import history_at
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.release.folder import is_release, read_tables
from kanon_pipeline.report import Report, Subject, check_report_location, write_report
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.sources.formats import open_table, source_of
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.mirror import Mirror
from kanon_pipeline.storage.places import place_of
from kanon_pipeline.verify import Verdict

_FIGURES = {
    "rows": "{0.rows:,}",
    "loss": "{0.loss:.2%}",
    "cells": "{0.suppressed_cells:,}",
    "rate": "{0.suppression_rate:.2%}",
    "gap": "{0.gap:.2%}",
}
_SERIES_FIGURES = {"withheld": "{0.withheld_rows:,}", "frozen": "{0.frozen_rows:,}"}


def verify(output: str, source: str | None, **options: Any) -> Result:
    location = place_of(output)
    names_terms = any(options.get(name) is not None for name in ("k", "max_risk", "policy"))
    is_a_folder = isinstance(location, Location) and location.kind() != "file"
    if not is_a_folder and not names_terms:
        raise InputError(f"{location} is not a release folder. For a table, give --k and --qi.")
    if isinstance(location, Location) and (is_release(location) or not names_terms):
        review = Review.of(read_tables(Mirror().of(location)), source, options)
        with engine_for(review.policy, progress) as engine:
            verdict = review.verdict(engine)
    elif source is not None:
        raise InputError(
            f"{location} is not a release folder, so it has no --source. Leave that out."
        )
    else:
        policy = Policy.as_recorded(**options)  # a plain table has no record of the defaults
        with engine_for(policy, progress) as engine:
            verdict = review_table(open_table(source_of(output, policy), policy), policy, engine)
    return _shown(verdict)


def report(output: str, source: str, out: str | None, values: bool, **options: Any) -> Result:
    location = Location.of(output)
    page = Location.of(out) if out else location.parent / f"{location.name}-report.html"
    check_report_location(page, location, place_of(source))
    review = Review.of(read_tables(Mirror().of(location)), source, options)
    assert review.stored is not None
    for name, written in review.release.tables.items():
        require_columns(written.metrics.qi, review.sources[name].names, "qi")
    with engine_for(review.policy, progress) as engine:
        verdict = review.verdict(engine)
        about = location.name, review.release, review.stored, review.sources
        subject = Subject(*about, verdict, review.policy, words_on(review.release.metrics))
        write_report(
            page, Report(subject, engine).html(find_secret(review.policy.secret_file), values)
        )
    return {"report": str(page), "holds": verdict.holds}, f"Report written to {page}", verdict


def export(
    output: str,
    file: str,
    export_table: str | None,
    source: str | None,
    **reading: Any,
) -> Result:
    folder = Location.of(output)
    form = Form.of(
        Policy.of(k=2, **{one.name: reading.pop(one.name, None) for one in fields(Form)})
    )
    hazards = Hazards(reading.pop("accept", None) or [])
    release, place = read_tables(Mirror().of(folder)), place_of(file, export_table is not None)
    wanted = export_to(place, export_table, form, release.terms)
    wanted.check_place(folder, *([] if source is None else [place_of(source)]))
    review = Review.of(release, source, reading)
    release, engine = review.release, LocalEngine(progress)
    terms = {name: written.terms for name, written in release.tables.items()}
    tables = {n: (its.data, its.terms, its.metrics.rows) for n, its in release.tables.items()}
    for warning in check_tables(wanted, release.terms, tables):
        logging.getLogger(__name__).warning("%s", warning)
    if source is None and release.metrics.files:
        verify_by_itself(release, engine).require()
    else:
        review.verdict(engine).require()
    wanted.require_ours(terms, may_be_source=source is None)
    empty = {name: terms[name] for name, table in release.tables.items() if not table.metrics.rows}
    hazards.add(of_empty_tables(empty, None, wanted))
    hazards.stop_if_any()
    secret = secret_of(review.policy) if form.recipient else None
    with (
        progress("Exporting", None),
        tailored(release, wanted, secret, folder) as theirs,
        wanted.drafted(theirs),
    ):
        rows = sum(written.metrics.rows for written in theirs.tables.values())
    text = f"Exported {counted(rows, 'row')} to {wanted}, and read them back"
    return {"export": str(wanted.place), "rows": rows}, text, None


def _shown(verdict: Verdict) -> Result:
    words = {True: "ok", False: "FAILED", None: "unchecked"}
    lines = [table([(words[c.holds], c.name, c.detail) for c in verdict.checks], "<<<")]
    lines += [f"Not compared: {note}." for note in verdict.not_compared]
    return {"holds": verdict.holds, **asdict(verdict)}, "\n".join(lines), verdict


def compile() -> Result:
    """In a process of its own, since numba takes its target from the environment, once."""
    from kanon_pipeline.solvers.kernels.cache import portable_cpus

    cpu = portable_cpus()[0]
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "kanon_pipeline.cli.warm_up"]
    with progress("Compiling", None):
        if subprocess.run(command, env=os.environ | target, check=False).returncode:
            raise TransientError("The solvers could not be compiled. See the messages above.")
    return {"cpu": cpu}, f"The solvers are compiled, for any CPU of the family {cpu}.", None


def plugins() -> Result:
    found: list[dict[str, Any]] = []
    for registry in (SOLVERS, PRIVACY_MODELS, FORMATS, LISTENERS):
        for entry in registry.entries():
            offers, fault = [], ""
            try:
                plugin = registry.loaded(entry)
                offers = sorted(getattr(plugin, "suffixes", None) or getattr(plugin, "handles", ()))
                registry.asked_for(entry.name)
            except InputError as error:
                fault = str(error)
            named: dict[str, Any] = {
                "group": registry.group,
                "name": entry.name,
                "package": package_of(entry),
            }
            found.append(named | {"handles": offers, "fault": fault})
    rows = [[str(one[key]) for key in ("group", "name", "package", "fault")] for one in found]
    return found, table([["group", "name", "package", ""], *rows], "<<<<"), None


def history(url: str, dataset: str | None) -> Result:
    if (store := history_at(url)).file_is_missing:
        raise InputError(f"There is no history at {store}. Check the URL, or record a run there.")
    runs = store.tries(dataset)
    figures = dict(_FIGURES)
    if any(run.metrics and run.metrics.series for run in runs):
        figures |= _SERIES_FIGURES
    if any(run.metrics and run.metrics.fidelity for run in runs):
        figures["fidelity"] = "{0.fidelity.filled:.3f}"
    rows = [["time (UTC)", "dataset", "run", "status", "published", *figures]]
    for run in runs:
        when, published = f"{run.time:%Y-%m-%d %H:%M}", "yes" if run.published else "no"
        cells = [_figure(form, run.metrics) for form in figures.values()]
        rows.append([when, run.dataset, run.run_id, run.status, published, *cells])
    return [run.flat() for run in runs], table(rows, "<<<<<" + ">" * len(figures)), None


def _figure(form: str, metrics: object) -> str:
    """Empty where the run has none."""
    with suppress(AttributeError):
        return form.format(metrics)
    return ""
