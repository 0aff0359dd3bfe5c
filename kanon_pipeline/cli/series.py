"""The commands for a series of releases."""

import logging
from dataclasses import asdict
from typing import Any

from kanon_pipeline.cli.display import Result, progress, table
from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.core.numeric import sorted_set
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.flow.review import verify_by_itself
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.policy_file import as_written
from kanon_pipeline.release.folder import (
    TABLES,
    Written,
    WrittenTables,
    is_release,
    read_release,
    read_tables,
)
from kanon_pipeline.release.metrics import Amendment
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.series import audit as auditing
from kanon_pipeline.series.adopt import adopt
from kanon_pipeline.series.amending import recording as amending
from kanon_pipeline.series.ledger.contents import format_of
from kanon_pipeline.series.ledger.store import FILE, Store
from kanon_pipeline.series.linked import traces
from kanon_pipeline.series.linked.adopting import adopt_linked
from kanon_pipeline.sources.formats import open_table
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.declared.missing import with_missing
from kanon_pipeline.verify import Check, Verdict, verify_release
from kanon_pipeline.verify.verifier import self_contained

_UNLINKED = "Rows that cannot be linked were checked by how their classes grew and shrank."
_TRUSTED = "In {} those counts did not settle it, and the run's own check against its ledger did."

_AFTERWARDS = {
    "k": "Each release will have that k, and so will the traces of new rows. Old rows will lose "
    "cells together. What they have shown stays known, so across releases they keep the old k.",
    "qi": "Old rows will show a new QI only where enough of their cohort share it, and never under "
    "`timing: secret`. It is blank in frozen rows.",
    "secret": "Give every run the new secret. The old one no longer opens this ledger, but it "
    "opens its backups, so replace those. Pseudonyms and date shifts stay as they were, so a "
    "leaked old secret still undoes them, in later releases too.",
}


def audit(releases: list[str], link: list[str] | None, k: str | None, **options: Any) -> Result:
    if len(releases) < 2:
        raise InputError("An audit links two releases or more. Give them all, oldest first.")
    policy = Policy.as_recorded(k=k or (None if options.get("policy") else 2), **options)
    engine = LocalEngine(progress)
    if any((Location.of(release) / TABLES).kind() for release in releases):
        return _audit_linked(
            [read_tables(Location.of(one)) for one in releases], engine, policy.timing
        )
    opened = [_audited(Location.of(release), policy, engine) for release in releases]
    given: dict[str, Any] = {"k": policy.k} if k or options.get("policy") else {}
    given |= {"qi": policy.qi} if policy.qi else {}
    asked = [one.terms.model_copy(update=given) for one in opened if isinstance(one, Written)]
    if len(given) < 2 and not asked:
        raise InputError("To audit plain tables, give --k and --qi, or --policy.")
    asked += [policy] * (len(given) == 2)
    found = auditing.audit(opened, asked, link, policy.timing, engine)
    figures = {
        "rows linked": f"{found.rows_linked:,} of {found.rows:,}",
        "rows that cannot be linked": f"{found.rows_unlinkable:,}",
        "hidden cells revealed": f"{found.cells_revealed:,} of {found.cells_blank:,}",
        f"rows told apart among fewer than {found.k}": f"{found.rows_under_k:,}",
        "rows that show more than at first": f"{found.rows_showing_more:,}",
        "rows whose crowd misses a demand": f"{found.rows_missing_a_demand:,}",
    }
    if found.frozen_rows_changed:
        figures["frozen rows that changed"] = f"{found.frozen_rows_changed:,}"
    if found.ends_moved_alone:
        figures["ends that moved alone as a row vanished"] = f"{found.ends_moved_alone:,}"
    if found.people_under_k:
        logging.getLogger(__name__).warning(
            "A pseudonym ties each person's rows together, and that tells %s apart among fewer "
            "than %d. Drop that column, or release one row for each person.",
            counted(found.people_under_k, "person", "people"),
            found.k,
        )
    if found.broken:
        answer = "The promise is broken. See `ledger`."
        check = Check(
            "series",
            False,
            f"linking tells {counted(found.rows_under_k, 'row')} apart among fewer than {found.k}, "
            f"{found.rows_showing_more:,} show more than they first did, "
            f"{found.frozen_rows_changed:,} changed while frozen, "
            f"{found.ends_moved_alone:,} vanished as one end of their range moved alone, and "
            f"{found.rows_missing_a_demand:,} are in a crowd that misses `diversity` or `entity`",
        )
    else:
        answer = "The promise holds." if found.holds else "The audit cannot tell whether it holds."
        doubts = " ".join(["the audit cannot tell.", *found.doubts]).rstrip(".")
        check = Check("series", found.holds or None, doubts)
    lines = [
        f"{found.releases} releases, linked by {quoted(found.link)}, with timing {found.timing}",
        table(list(figures.items()), "<>"),
        *[_UNLINKED] * (found.rows_unlinkable > 0 and found.holds),
        *[_TRUSTED.format(counted(found.classes_trusted, "case"))]
        * (found.classes_trusted > 0 and found.holds),
        answer,
    ]
    return asdict(found) | {"holds": found.holds}, "\n".join(lines), Verdict([check])


def _audit_linked(releases: list[WrittenTables], engine: LocalEngine, timing: str | None) -> Result:
    """Their keys link them."""
    if len({tuple(sorted(release.tables)) for release in releases}) > 1:
        raise InputError(
            "These releases do not all have the same tables. Give those of one series."
        )
    for release in releases:
        verify_by_itself(release, engine).require()
    series = [release.metrics.series for release in releases]
    erasures = timing or (
        "secret" if any(s and s.erasures == "secret" for s in series) else "known"
    )
    seen = [
        {name: traces.Seen.in_release(written, number) for name, written in release.tables.items()}
        for number, release in enumerate(releases)
    ]
    terms = releases[-1].terms
    found = traces.follow(seen, terms, knows_who_was_erased=erasures == "known")
    figures = {
        "rows followed": f"{found.rows:,}",
        "rows that changed": f"{found.rows_changed:,}",
        f"people told apart among fewer than {terms.k}": f"{found.people_under_k:,}",
    }
    lines = [
        f"{len(releases)} releases, with known_rows {terms.known_rows} and erasures {erasures}",
        table(list(figures.items()), "<>"),
        "The promise is broken. See `ledger`." if found.fault else "The promise holds.",
    ]
    data = found._asdict() | {"releases": len(releases), "k": terms.k, "holds": not found.fault}
    return data, "\n".join(lines), Verdict([Check("series", not found.fault, found.fault)])


def _audited(location: Location, policy: Policy, engine: LocalEngine) -> Written | Source:
    """A release is verified first, since the audit goes by its vectors."""
    if not is_release(location):
        table = open_table(location, policy)
        return with_missing(table, {name: policy.markers(name) for name in table.names})
    written = read_release(location)
    verify_release(written, engine, asked=self_contained(written.terms)).require()
    return written


def ledger_adopt(release: str, source: str, **options: Any) -> Result:
    place = Location.of(release)
    adopting = adopt_linked if read_tables(place).metrics.tables else adopt
    adopting(place, source, options, LocalEngine(progress))
    return ledger_show(options["ledger"])


def ledger_amend(
    ledger: str, k: str | None, add_qi: list[str] | None, vouch: bool, undo: bool
) -> Result:
    store = Store(Location.of(ledger))
    if undo == (k is not None or bool(add_qi)):
        raise InputError("Give --k or --add-qi, or else --undo by itself.")
    if undo:
        undone = amending.undo(store)
        lines = [f"Taken back: {_what(one)}." for one in undone]
        return {"undone": [one.model_dump() for one in undone]}, "\n".join(lines), None
    if (found := store.load()) and found.tables:
        raise InputError(
            "A series of linked tables cannot be amended, since its rows stay as they were "
            "shown. It can have a new secret, by `kanon ledger rekey`."
        )
    return _said(
        amending.amend(store, None if k is None else Policy.of(k=k).k, add_qi or [], vouch)
    )


def ledger_rekey(ledger: str, secret_file: str | None, new_secret_file: str) -> Result:
    old, new = find_secret(secret_file), find_secret(new_secret_file)
    return _said(amending.rekey(Store(Location.of(ledger)), old, new))


def _said(made: list[Amendment]) -> Result:
    lines = [f"Done: {_what(one)}." for one in made] or ["The ledger has that already."]
    lines += [_AFTERWARDS[option] for option in dict.fromkeys(one.option for one in made)]
    if any(one.option != "secret" for one in made):
        lines.append(
            "Change the policy to match. Once it has made a release, this cannot be undone."
        )
    return {"amendments": [one.model_dump() for one in made]}, "\n".join(lines), None


def _what(amendment: Amendment) -> str:
    if amendment.option == "qi":
        return f"{amendment.new!r} is a QI"
    what = "k" if amendment.option == "k" else "the secret"
    return f"{what} is {amendment.new}, in place of {amendment.old}"


def ledger_show(ledger: str) -> Result:
    if (found := (store := Store(Location.of(ledger))).load()) is None:
        raise store.missing()
    header, last = found.header, found.header.last_run
    tables = list(found.tables.values()) or [found]
    counts = {
        "releases": header.release,
        "rows": sum(len(one.keys) for one in tables),
        "rows_shown": sum(int(one.shown.sum()) for one in tables),
        "rows_frozen": int(found.frozen.sum()),
        "keys_erased": sum(len(one.erased) for one in tables),
        "cohorts": len(found.blanks)
        + sum(len(sorted_set(t.cohort[t.shown])) for t in found.tables.values()),
    }
    about: dict[str, Any] = {
        "departures": header.departures,
        "id": header.id,
        "format_version": format_of((store.folder / FILE).head(200)),
        "secret_id": header.secret_id,
    }
    if found.tables:
        about["tables"] = {
            name: f"{its.shown.sum():,} rows shown" for name, its in found.tables.items()
        }
    lines = [(name.replace("_", " "), f"{count:,}") for name, count in counts.items()]
    lines += [(name, as_written(value)) for name, value in (header.terms | about).items()]
    if last is not None:
        released = f"{counted(last.rows, 'row')} released and {last.withheld_rows:,} withheld"
        lines.append(("last run", f"{last.run_id} at {last.time:%Y-%m-%d %H:%M} UTC: {released}"))
    for one in header.amendments:
        lines.append(
            ("amended", f"on {one.at[:10]}, after release {one.after_release}: {_what(one)}")
        )
    data = counts | header.terms | about | {"last_run": last and last.model_dump(mode="json")}
    data["amendments"] = [one.model_dump() for one in header.amendments]
    return data, table(lines, "<<"), None
