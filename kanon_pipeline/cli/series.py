"""The commands for a series of releases."""

from dataclasses import asdict
from typing import Any

from kanon_pipeline.cli.display import Result, progress, table
from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import Written, is_release, read_release
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.series import audit as auditing
from kanon_pipeline.series.adopt import adopt
from kanon_pipeline.series.ledger import FORMAT_VERSION
from kanon_pipeline.series.store import Store
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.declared import open_source
from kanon_pipeline.verify import Check, Verdict


def audit(releases: list[str], link: list[str] | None, k: str | None, **options: Any) -> Result:
    if len(releases) < 2:
        raise InputError("An audit links two releases or more. Give them all, oldest first.")
    policy = Policy.of(k=k or 2, **options)
    opened: list[Written | Source] = [
        read_release(location) if is_release(location) else open_source(location, policy)
        for location in map(Location.of, releases)
    ]
    given_k = None if k is None else policy.k
    found = auditing.audit(opened, given_k, policy.qi, link, policy.timing, LocalEngine(progress))
    figures = {
        "rows linked": f"{found.rows_linked:,} of {found.rows:,}",
        "rows that cannot be linked": f"{found.rows_unlinkable:,}",
        "hidden cells revealed": f"{found.cells_revealed:,} of {found.cells_hidden:,}",
        f"rows told apart among fewer than {found.k}": f"{found.rows_under_k:,}",
        "rows that show more than at first": f"{found.rows_showing_more:,}",
    }
    lines = [
        f"{found.releases} releases, linked by {quoted(found.link)}, with timing {found.timing}",
        table(list(figures.items()), "<>"),
        "The promise holds." if found.holds else "The promise is broken. See `ledger`.",
    ]
    fault = (
        f"linking tells {counted(found.rows_under_k, 'row')} apart among fewer than {found.k}, "
        f"and {found.rows_showing_more:,} show more than they first did"
    )
    verdict = Verdict([Check("series", found.holds, fault)])
    return asdict(found) | {"holds": found.holds}, "\n".join(lines), verdict


def ledger_adopt(release: str, source: str, **options: Any) -> Result:
    adopt(Location.of(release), Location.of(source), options, LocalEngine(progress))
    return ledger_show(options["ledger"])


def ledger_show(ledger: str) -> Result:
    if (found := Store(folder := Location.of(ledger)).load()) is None:
        raise InputError(f"There is no ledger at {folder}. Check the path.")
    header, last = found.header, found.header.last_run
    counts = {
        "releases": header.release,
        "rows": len(found.keys),
        "rows_shown": int(found.shown.sum()),
        "parts": len(found.stars),
    }
    about = {"id": header.id, "format_version": FORMAT_VERSION, "secret_id": header.secret_id}
    lines = [(name.replace("_", " "), f"{count:,}") for name, count in counts.items()]
    lines += [(name, str(value)) for name, value in (header.terms | about).items()]
    if last is not None:
        released = f"{counted(last.rows, 'row')} released and {last.withheld_rows:,} withheld"
        lines.append(("last run", f"{last.run_id} at {last.time:%Y-%m-%d %H:%M} UTC: {released}"))
    data = counts | header.terms | about | {"last_run": last and last.model_dump(mode="json")}
    return data, table(lines, "<<"), None
