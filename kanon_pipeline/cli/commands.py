"""What each command does. Each gives its result twice: for `--json`, and for a person."""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from kanon_pipeline.advice import profile as profiling
from kanon_pipeline.advice.draft import TEMPLATES, draft_policy
from kanon_pipeline.api import run_files
from kanon_pipeline.cli.display import Result, progress, table
from kanon_pipeline.cli.series import audit, ledger_adopt, ledger_show
from kanon_pipeline.core.errors import InputError, TransientError, counted
from kanon_pipeline.core.failures import explained
from kanon_pipeline.core.secret import Secret, find_secret
from kanon_pipeline.flow.engines import engine_for
from kanon_pipeline.flow.review import Review, review_table
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.monitoring.report import check_report_location, write_report
from kanon_pipeline.monitoring.summary import announcement, risk_lines
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.release.exports import export_to
from kanon_pipeline.release.folder import is_release, read_release
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.sources.formats import open_table, source_of
from kanon_pipeline.stages.context import Context
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.mirror import Mirror
from kanon_pipeline.storage.places import place_of
from kanon_pipeline.verify import Verdict, verify_release
from kanon_pipeline.verify.verifier import self_contained

_SHAPE = (
    "{rows:,} rows, of which {groups:,} are different in the {m} quasi-identifiers. "
    "The most varied has {sigma:,} values (m={m}, |Σ|={sigma:,})."
)
_FIGURES = {
    "rows": "{0.rows:,}",
    "loss": "{0.loss:.2%}",
    "cells": "{0.suppressed_cells:,}",
    "rate": "{0.suppression_rate:.2%}",
    "gap": "{0.gap:.2%}",
}
_SERIES_FIGURES = {"withheld": "{0.withheld_rows:,}", "frozen": "{0.frozen_rows:,}"}
_ANY_SECRET = Secret(b"a profile releases nothing")


def run(command: str, as_json: bool, **arguments: Any) -> None:
    with explained():
        data, text, verdict = _COMMANDS[command](**arguments)
    print(json.dumps(data, indent=2) if as_json else text)
    if verdict is not None:
        verdict.require()


def anonymize(input: str, output: str, verbose: bool, **options: Any) -> Result:
    metrics = run_files(input, output, policy := Policy.of(**options), progress)
    export = (
        "the exported table" if policy.export_table else policy.export and place_of(policy.export)
    )
    return metrics.model_dump(), announcement(metrics, Location.of(output), export, verbose), None


def verify(output: str, source: str | None, **options: Any) -> Result:
    location, names_terms = (
        place_of(output),
        options["k"] is not None or options["policy"] is not None,
    )
    is_a_folder = isinstance(location, Location) and location.kind() != "file"
    if not is_a_folder and not names_terms:
        raise InputError(f"{location} is not a release folder. For a table, give --k and --qi.")
    if isinstance(location, Location) and (is_release(location) or not names_terms):
        review = Review.of(read_release(Mirror().of(location)), source, options)
        with engine_for(review.policy, progress) as engine:
            verdict = review.verdict(engine)
    elif source is not None:
        raise InputError(
            f"{location} is not a release folder, so it has no --source. Leave that out."
        )
    else:
        policy = Policy.of(**options)
        with engine_for(policy, progress) as engine:
            verdict = review_table(open_table(source_of(output, policy), policy), policy, engine)
    return _shown(verdict)


def report(output: str, source: str, out: str | None, values: bool, **options: Any) -> Result:
    location = Location.of(output)
    page = Location.of(out) if out else location.parent / f"{location.name}-report.html"
    check_report_location(page, location, place_of(source))
    review = Review.of(read_release(Mirror().of(location)), source, options)
    written = review.written
    assert review.source is not None
    require_columns(written.metrics.qi, review.source.names, "qi")
    with engine_for(review.policy, progress) as engine:
        verdict = review.verdict(engine)
        secret = find_secret(review.policy.secret_file)
        write_report(page, location.name, written, review.source, verdict, engine, secret, values)
    return {"report": str(page), "holds": verdict.holds}, f"Report written to {page}", verdict


def export(
    output: str,
    file: str,
    blank: str | None,
    export_table: str | None,
    source: str | None,
    labels: bool | None = None,
    **reading: Any,
) -> Result:
    release = Location.of(output)
    wanted = export_to(
        place_of(file, export_table is not None), export_table, blank or "", bool(labels)
    )
    wanted.check_place(release, *([] if source is None else [place_of(source)]))
    review = Review.of(read_release(Mirror().of(release)), source, reading)
    written = review.written
    wanted.refuse_if_source(written)
    for warning in wanted.check_table(written.data, written.terms, written.metrics.rows):
        logging.getLogger(__name__).warning("%s", warning)
    engine = LocalEngine(progress)
    if source is None and written.metrics.files:
        verify_release(written, engine, asked=self_contained(written.terms)).require()
    else:
        review.verdict(engine).require()
    with wanted.drafted(written):
        pass
    text = f"Exported {counted(written.metrics.rows, 'row')} to {wanted}, and read them back"
    return {"export": str(wanted.place), "rows": written.metrics.rows}, text, None


def _shown(verdict: Verdict) -> Result:
    words = {True: "ok", False: "FAILED", None: "unchecked"}
    lines = [table([(words[c.holds], c.name, c.detail) for c in verdict.checks], "<<<")]
    lines += [f"Not compared: {note}." for note in verdict.not_compared]
    return {"holds": verdict.holds, **asdict(verdict)}, "\n".join(lines), verdict


def profile(
    input: str,
    k: list[str] | None,
    cost: bool,
    draft: str | None,
    template: str | None,
    **options: Any,
) -> Result:
    options["others"] = options["others"] or "drop"
    policies = [Policy.of(k=one, **options) for one in k or []]
    usual_k = None if options["policy"] else TEMPLATES.get(template or "", 5)
    policies = policies or [Policy.of(k=usual_k, **options)]
    policy = policies[0]
    if template is not None and draft is None:
        draft = "-"
    if draft is not None:
        text = draft_policy(open_table(source_of(input, policy), policy), policy, template)
        if draft == "-":
            return {"draft": text}, text.rstrip(), None
        if Path(draft).exists():
            raise InputError(f"{draft} exists already. Name a new file for the draft.")
        Path(draft).write_text(text, "utf-8")
        return {"draft": text}, f"Draft policy written to {draft}. Review it before use.", None
    with engine_for(policy, progress) as engine:
        context = Context(
            partial(open_table, source_of(input, policy), policy), policy, _ANY_SECRET, engine
        )
        ks = [policy.k for policy in policies]
        found = profiling.profile(context, ks, solve=cost or len(ks) > 1)
    columns = [(name, f"{count:,}") for name, count in found["values_by_column"].items()]
    heads = (
        "k",
        "rows under k",
        "solver",
        "loss",
        "cells",
        "rate",
        "least possible",
        "costliest QI",
    )
    cases = [_case_row(case) for case in found["cases"]]
    width = max(map(len, cases))
    blocks = [
        _SHAPE.format(**found),
        table([("quasi-identifier", "values"), *columns], "<>"),
        table([(*row, *[""] * width)[:width] for row in [heads, *cases]], ">><>>>><"[:width]),
        "\n".join(risk_lines(found)),
        _choices(found),
        found.get("solver_reason", ""),
        *(case.get("impossible", "") for case in found["cases"]),
        *found["warnings"],
    ]
    return found, "\n\n".join(filter(None, blocks)), None


def _choices(found: dict[str, Any]) -> str:
    if not found["choices"]:
        return "Add --cost to compare blanks with `ranges` and with `objective: information`."
    flags = {"blanks": "", "ranges": "--ranges {}", "information": "--objective information"}
    rows = [(f"at k={found['k']}, with", "loss", "blanks", "rare values shown", "")]
    for own in found["choices"]:
        rare = "" if own["rare_values_shown"] is None else f"{own['rare_values_shown']:.0%}"
        flag = flags[own["choice"]].format(",".join(own["ranges"]))
        rows.append(
            (own["choice"], f"{own['loss']:.2%}", f"{own['suppressed_cells']:,}", rare, flag)
        )
    note = (
        "The loss of information is in bits, so it cannot be compared with the others.\n"
        "Rare values are those under 5% of the rows, outside ranges."
    )
    return f"{table(rows, '<>>><')}\n{note}"


def _case_row(case: dict[str, Any]) -> list[str]:
    row = [str(case["k"]), f"{case['rows_under_k']:,}", case.get("solver", "impossible")]
    if "cost" in case:
        row += [
            f"{case['loss']:.2%}",
            f"{case['suppressed_cells']:,}",
            f"{case['suppression_rate']:.2%}",
        ]
        row += [f"{round(case['lower_bound'], 3):,}", case["costliest_qi"] or ""]
    return row


def compile() -> Result:
    """In a process of its own, since numba takes its target from the environment, once."""
    from kanon_pipeline.solvers.kernels.cache import portable_cpus

    cpu = portable_cpus()[0]
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "kanon_pipeline.solvers.warm_up"]
    with progress("Compiling", None):
        if subprocess.run(command, env=os.environ | target, check=False).returncode:
            raise TransientError("The solvers could not be compiled. See the messages above.")
    return {"cpu": cpu}, f"The solvers are compiled, for any CPU of the family {cpu}.", None


def history(url: str, dataset: str | None) -> Result:
    if (store := History(url)).file_is_missing:
        raise InputError(f"There is no history at {store}. Check the URL, or record a run there.")
    runs = store.runs(dataset)
    figures = dict(_FIGURES)
    if any(run.metrics and run.metrics.series for run in runs):
        figures |= _SERIES_FIGURES
    rows = [["time (UTC)", "dataset", "run", "status", "published", *figures]]
    for run in runs:
        when, published = f"{run.time:%Y-%m-%d %H:%M}", "yes" if run.published else "no"
        own = [form.format(run.metrics) if run.metrics else "" for form in figures.values()]
        rows.append([when, run.dataset, run.run_id, run.status, published, *own])
    return [run.flat() for run in runs], table(rows, "<<<<<" + ">" * len(figures)), None


_COMMANDS: dict[str, Callable[..., Result]] = {
    command.__name__: command
    for command in (
        anonymize,
        verify,
        report,
        profile,
        history,
        export,
        compile,
        audit,
        ledger_adopt,
        ledger_show,
    )
}
