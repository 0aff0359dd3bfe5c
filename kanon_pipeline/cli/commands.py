"""What each command does. Each gives its result twice: for `--json`, and for a person."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kanon_pipeline import profile as profiling
from kanon_pipeline.api import run_files
from kanon_pipeline.cli.display import progress, table
from kanon_pipeline.engines import engine_for
from kanon_pipeline.errors import InputError
from kanon_pipeline.failures import explained
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.monitoring.metrics import summary
from kanon_pipeline.monitoring.report import check_report_location, write_report
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.options import Demand
from kanon_pipeline.policy.roles import require_columns, resolve
from kanon_pipeline.release.folder import METRICS, VECTORS, Written, read_release
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.run import Run
from kanon_pipeline.sources.formats import open_source
from kanon_pipeline.sources.location import Location
from kanon_pipeline.verify import Verdict, verify_release, verify_table

Result = tuple[Any, str, Verdict | None]


def run(command: str, as_json: bool, **arguments: Any) -> None:
    with explained():
        data, text, verdict = _COMMANDS[command](**arguments)
    print(json.dumps(data, indent=2) if as_json else text)
    if verdict is not None:
        verdict.require()


def anonymize(input: str, output: str, **options: Any) -> Result:
    metrics = run_files(input, output, Policy.of(**options), progress)
    text = f"{summary(metrics)}\nVerified and published at {Location.of(output)}"
    return metrics.model_dump(), text, None


def verify(output: str, source: str | None, **options: Any) -> Result:
    location = Location.of(output)
    is_release = any((location / name).kind() for name in (METRICS, VECTORS))
    if is_release or (options["k"] is None and options["policy"] is None):
        if location.kind() == "file":
            raise InputError(f"{location} is not a release folder. For a table, give --k and --qi.")
        written = read_release(location)
        policy, origin = _for_release(written, source, options)
        with engine_for(policy, progress) as engine:
            verdict = _verdict(written, policy, origin, engine)
    elif source is not None:
        raise InputError(
            f"{location} is not a release folder, so it has no --source. Leave that out."
        )
    else:
        policy = Policy.of(**options)
        data = open_source(location, policy)
        terms = resolve(policy.model_copy(update={"others": "drop"}), data.names)
        with engine_for(policy, progress) as engine:
            verdict = verify_table(data, terms, engine)
    return _shown(verdict)


def report(output: str, source: str, out: str | None, **options: Any) -> Result:
    location = Location.of(output)
    page = Location.of(out) if out else location.parent / f"{location.name}-report.html"
    check_report_location(page, location, Location.of(source))
    written = read_release(location)
    policy, origin = _for_release(written, source, options)
    assert origin is not None
    require_columns(written.metrics.qi, origin.names, "qi")
    with engine_for(policy, progress) as engine:
        verdict = _verdict(written, policy, origin, engine)
        write_report(page, location.name, written, origin, verdict, engine)
    return {"report": str(page), "holds": verdict.holds}, f"Report written to {page}", verdict


def _for_release(
    written: Written, source: str | None, options: dict[str, Any]
) -> tuple[Policy, Source | None]:
    policy = Policy.of(**options | {"policy": options["policy"] or written.metrics.policy})
    return policy, None if source is None else open_source(Location.of(source), policy)


def _verdict(written: Written, policy: Policy, source: Source | None, engine: Engine) -> Verdict:
    """Hold a release to a policy that may differ from its own. Its columns stay as they are."""
    own = written.terms
    require_columns(policy.qi or [], written.data.names, "qi")
    demands = {"k", *Terms.marked(Demand)} - {"weights", "bins", "hierarchies"}
    stated = {name: getattr(policy, name) for name in demands}
    moved = {name: policy.hierarchies.get(name, file) for name, file in own.hierarchies.items()}
    terms = Terms.model_validate(dict(own) | stated | {"hierarchies": moved})
    resolve(Policy(**dict(terms)), [*(own.qi or []), *own.keep, *own.drop])
    checks = verify_release(written, engine, source, terms=terms).checks
    if policy.qi and not set(policy.qi) <= set(own.qi or []):
        checks += verify_table(written.data, Terms(k=policy.k, qi=policy.qi), engine).checks
    return Verdict(checks)


def _shown(verdict: Verdict) -> Result:
    words = {True: "ok", False: "FAILED", None: "unchecked"}
    text = table([(words[c.holds], c.name, c.detail) for c in verdict.checks], "<<<")
    return {"holds": verdict.holds, "checks": [vars(c) for c in verdict.checks]}, text, verdict


def profile(
    input: str, k: list[str] | None, cost: bool, draft: str | None, **options: Any
) -> Result:
    options["others"] = options["others"] or "drop"
    policies = [Policy.of(k=one, **options) for one in k or []]
    policies = policies or [Policy.of(k=None if options["policy"] else 5, **options)]
    policy, source = policies[0], open_source(Location.of(input), policies[0])
    if draft is not None:
        require_columns(policy.qi or [], source.names, "qi")
        text = profiling.draft_policy(source, policy.k, policy.qi)
        if draft == "-":
            return {"draft": text}, text.rstrip(), None
        if Path(draft).exists():
            raise InputError(f"{draft} exists already. Name a new file for the draft.")
        Path(draft).write_text(text, "utf-8")
        return {"draft": text}, f"Draft policy written to {draft}. Review it before use.", None
    with engine_for(policy, progress) as engine:
        ks = [policy.k for policy in policies]
        found = profiling.profile(Run(source, policy, engine), ks, solve=cost or len(ks) > 1)
    columns = [(name, f"{count:,}") for name, count in found["values_by_column"].items()]
    heads = ("k", "rows under k", "solver", "cells", "rate", "cost ≥", "costliest QI")
    cases = [_case_row(case) for case in found["cases"]]
    width = max(map(len, cases))
    blocks = [
        "{rows:,} rows, {groups:,} groups, m={m}, |Σ|={sigma:,}".format(**found),
        table([("quasi-identifier", "values"), *columns], "<>"),
        table([(*row, *[""] * width)[:width] for row in [heads, *cases]], ">><>>><"[:width]),
        found.get("solver_reason", ""),
        *(case.get("impossible", "") for case in found["cases"]),
        *found["warnings"],
    ]
    return found, "\n\n".join(filter(None, blocks)), None


def _case_row(case: dict[str, Any]) -> list[str]:
    row = [str(case["k"]), f"{case['rows_under_k']:,}", case.get("solver", "impossible")]
    if "cost" in case:
        row += [f"{case['suppressed_cells']:,}", f"{case['suppression_rate']:.2%}"]
        row += [f"{round(case['lower_bound'], 3):,}", case["costliest_qi"] or ""]
    return row


def history(url: str, dataset: str | None) -> Result:
    if (store := History(url)).file_is_missing:
        raise InputError(f"There is no history at {store}. Check the URL, or record a run there.")
    runs = store.runs(dataset)
    rows = [("time (UTC)", "dataset", "run", "status", "published", "rows", "cells", "rate", "gap")]
    for record in runs:
        figures = ("", "", "", "")
        if m := record.metrics:
            figures = (
                f"{m.rows:,}",
                f"{m.suppressed_cells:,}",
                f"{m.suppression_rate:.2%}",
                f"{m.gap:.2%}",
            )
        when, published = f"{record.time:%Y-%m-%d %H:%M}", "yes" if record.published else "no"
        rows.append((when, record.dataset, record.run_id, record.status, published, *figures))
    return [record.flat() for record in runs], table(rows, "<<<<<>>>>"), None


_COMMANDS: dict[str, Callable[..., Result]] = {
    command.__name__: command for command in (anonymize, verify, report, profile, history)
}
