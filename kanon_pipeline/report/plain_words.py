"""The report's opening page, for someone who has never heard of a quasi-identifier."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kanon_pipeline.core.errors import counted
from kanon_pipeline.hazards.kinds import as_accepted
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.release.metrics import WAYS, Metrics, Z, qualified
from kanon_pipeline.report.caveats import limits
from kanon_pipeline.report.findings import Findings, Subject

_BLURRED_BY = {
    "plain": "is left blank",
    "levels": "shows a wider category, or a blank,",
    "range": "shows a range, in place of the exact value,",
    "mean": "shows its group's average, in place of the person's own value,",
}


class Section(NamedTuple):
    heading: str
    sentences: list[str]


def summary(subject: Subject, tables: list[Findings]) -> list[Section]:
    metrics = subject.release.metrics
    sections = {
        "Hazards that were accepted": map(as_accepted, metrics.accepted),
        "What goes out": _what_goes_out(metrics, tables),
        "Whom it guards against": _the_reader(metrics, tables),
        "The risk": _the_risk(subject, tables),
        "What can be learnt all the same": _what_can_be_learnt(tables),
        "What the analyst loses": _what_is_lost(metrics),
        "What is not protected": limits(metrics, tables),
    }
    found = (Section(heading, list(sentences)) for heading, sentences in sections.items())
    return [section for section in found if section.sentences]


def _what_goes_out(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    rows = counted(metrics.rows, "row") + f" in {len(tables)} tables" * (len(tables) > 1)
    why = "since showing them could give someone away"
    yield (
        rows
        + f", and {metrics.withheld_rows:,} withheld, {why}" * bool(metrics.withheld_rows)
        + "."
    )
    if metrics.frozen_rows:
        yield f"Frozen, or shown as they last were: {counted(metrics.frozen_rows, 'row')}."
    unchanged = [(t, [name for name in t.kept if name not in t.terms.recode]) for t in tables]
    yield f"Unchanged: {_listed(unchanged) or 'no column'}."
    for table in tables:
        for name in [*(table.terms.qi or []), *table.kept]:
            if changes := list(_changes(name, table)):
                yield f"Blurred: {_named(table, name)} {', and '.join(changes)}."
    if keys := _listed(
        (table, [n for n in table.keys if n in table.terms.keep]) for table in tables
    ):
        yield f"Replaced by made-up numbers that still join the tables: {keys}."
    yield f"Left out: {_listed((table, table.terms.drop) for table in tables) or 'no column'}."
    if any(table.terms.totals for table in tables):
        yield "Also sent: how many rows have each value that is not rare."


def _changes(name: str, table: Findings) -> Iterator[str]:
    if recoding := table.terms.recode.get(name):
        yield _recoded(recoding)
    if (rows := table.inexact.get(name)) is not None:
        how = _BLURRED_BY[table.terms.kind(name).name]
        yield f"{how} in {_share(rows, table.metrics.rows)}" if rows else "needed no blank"


def _recoded(recoding: Recoding) -> str:
    if recoding.pseudonym:
        return "is replaced by a made-up code"
    if recoding.shift:
        return f"is moved by up to {counted(recoding.shift, 'day')}"
    if recoding.since:
        return f"is given as days since “{recoding.since}”"
    if recoding.round is not None:
        return f"is rounded to multiples of {10.0**-recoding.round:g}"
    return "has its extreme values capped" if recoding.only_caps else "is made coarser in every row"


def _the_reader(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    known = _listed((table, table.terms.qi or []) for table in tables)
    yield (
        f"Someone who knows everybody's {known}, has this program, and holds every release. "
        "They do not have your secret key, or this report."
    )
    if metrics.linked:
        rows = (
            "all of a person's rows"
            if metrics.linked.known_rows == "all"
            else "only one row of a person"
        )
        yield f"They know those details of {rows}."
    if metrics.series and metrics.series.timing == "secret":
        yield "They do not know when people came, changed or left."


def _the_risk(subject: Subject, tables: list[Findings]) -> Iterator[str]:
    metrics, limit = (
        subject.release.metrics,
        subject.policy.max_risk or subject.release.terms.max_risk,
    )
    for table in (table for table in tables if table.metrics.m):
        before, rows = table.before, sum(table.before.by_size.values())
        yield (
            f"Before{f', in {table.name}' * bool(table.name)}: {_share(before.unique, rows)} could "
            f"be singled out by those details, and {before.under_k:,} looked like fewer than "
            f"{metrics.k}, themselves included."
        )
    if not subject.verdict.holds:
        yield "After: the release has not passed its checks, so nothing is promised of it."
        return
    if not metrics.rows:
        yield "After: no row is released."
        return
    counts_people = metrics.linked or tables[0].terms.entity
    crowd = metrics.k if counts_people else metrics.achieved_k
    noun = "people" if counts_people else "rows"
    yield (
        f"After: everyone is in a group of {crowd:,} or more {noun} that look the same. The chance "
        f"of picking the right one is at most 1 in {crowd:,}, or {1 / crowd:.1%}."
    )
    if limit is None:
        yield "No limit on that chance was set."
    else:
        yield f"That {'meets' if 1 / crowd <= limit else 'does NOT meet'} the limit of {limit:.1%}."


def _what_can_be_learnt(tables: list[Findings]) -> Iterator[str]:
    found = [(t, name, rows) for t in tables for name, rows in t.one_value.items()]
    for table, name, rows in sorted(found, key=lambda one: -one[2]):
        if rows:
            yield (
                f"{_named(table, name)} can be learnt for {_share(rows, table.metrics.rows)}, "
                "because everyone in their group has the same value."
            )
    if safe := _listed((table, [name]) for table, name, rows in found if not rows):
        yield f"In no group does everyone share one value of {safe}."
    if unmeasured := _listed((table, table.kept) for table in tables if not table.metrics.m):
        yield f"How often a group shares one value was not counted for {unmeasured}."
    elif not found:
        yield "No column goes out that says more than the reader knows already."


def _what_is_lost(metrics: Metrics) -> Iterator[str]:
    yield f"{metrics.loss:.1%} of the detail in the blurred columns. Rare values are hit hardest."
    if fidelity := metrics.fidelity:
        yield (
            f"Tables of two columns are {fidelity.filled:.1%} right once the blanks are filled in, "
            f"and {fidelity.dropped:.1%} right if the rows with a blank are dropped."
        )
    for name, table in metrics.by_table.items():
        if (outcome := table.outcome) and (moves := outcome.moves.get(outcome.best)):
            column = f"“{qualified(name, outcome.column)}”"
            far = (term for term, z in zip(outcome.terms, moves.each, strict=True) if abs(z) > Z)
            which = ", ".join(f"“{term}”" for term in dict.fromkeys(far))
            moved = (
                f"{moves.outside} of its {len(outcome.terms)} estimates move by more than their "
                f"margin of error{f': those for {which}' * bool(which)}."
            )
            if outcome.is_trusted:
                yield f"To explain {column}, the analyst should {WAYS[outcome.best]}. Then {moved}"
            else:
                yield f"A model of {column} cannot be trusted. However blanks are treated, {moved}"


def _share(rows: int, of: int) -> str:
    return f"{rows:,} of {counted(of, 'row')} ({rows / (of or 1):.1%})"


def _named(table: Findings, column: str) -> str:
    return f"“{qualified(table.name, column)}”"


def _listed(columns: Iterable[tuple[Findings, list[str]]]) -> str:
    names = [_named(table, name) for table, names in columns for name in names]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
