"""The report's opening page, for someone who has never heard of a quasi-identifier."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kanon_pipeline.core.errors import counted
from kanon_pipeline.hazards.kinds import as_accepted
from kanon_pipeline.linked.joined import Joined
from kanon_pipeline.monitoring.figures import mostly_lost
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.policy.linked import qualified
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.release.metrics import WAYS, Metrics, Z
from kanon_pipeline.report.caveats import limits
from kanon_pipeline.report.findings import Findings, Subject

_BLURRED_BY = {
    "plain": "is left blank",
    "levels": "shows a wider category, or a blank,",
    "range": "shows a range, in place of the exact value,",
    "mean": "shows its group's average, in place of the person's own value,",
}
TO_WEIGH = "Weigh this before you sign"
_RISK = "The risk"
_NOTABLE = 0.01  # of the people, whose value can be learnt


class Section(NamedTuple):
    heading: str
    sentences: list[str]
    joined: Joined | None = None  # to show as a table


def summary(subject: Subject, tables: list[Findings]) -> list[Section]:
    metrics, rooms = subject.release.metrics, subject.rooms
    can_be_joined = metrics.tables and subject.verdict.holds
    joined = Joined.of(subject.release, subject.sources) if can_be_joined else None
    learnt = list(_what_can_be_learnt(tables, joined))
    sections = {
        "Hazards that were accepted": map(as_accepted, metrics.accepted),
        TO_WEIGH: (sentence for sentence, share in learnt if share >= _NOTABLE),
        "What goes out": _what_goes_out(metrics, tables, rooms),
        "Whom it guards against": _the_reader(metrics, tables, rooms),
        _RISK: _the_risk(subject, tables, joined),
        "What can be learnt all the same": (one for one, share in learnt if share < _NOTABLE),
        "What the analyst loses": _what_is_lost(metrics, tables),
        "What is not protected": limits(metrics, tables, rooms),
    }
    found = (
        Section(heading, list(sentences), joined if heading == _RISK else None)
        for heading, sentences in sections.items()
    )
    return [section for section in found if section.sentences]


def _what_goes_out(
    metrics: Metrics, tables: list[Findings], rooms: Sequence[Words]
) -> Iterator[str]:
    rows = counted(metrics.rows, "row") + f" in {len(tables)} tables" * (len(tables) > 1)
    if metrics.people is not None:
        rows += f", of {counted(metrics.people, 'person', 'people')}"
    why = "since showing them could give someone away"
    yield (
        rows
        + f", and {counted(metrics.withheld_rows, 'row')} withheld, {why}"
        * bool(metrics.withheld_rows)
        + "."
    )
    for words in rooms:
        yield from words.what_goes_out()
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
    if recoding.period:
        return f"shows no more than its {recoding.period}"
    if recoding.prefix:
        return f"shows no more than its first {counted(recoding.prefix, 'character')}"
    if recoding.before or recoding.map:
        return "is cut short" if recoding.before else "is replaced by the labels that you gave"
    return "has its extreme values capped" if recoding.only_caps else "is put in bands"


def _the_reader(metrics: Metrics, tables: list[Findings], rooms: Sequence[Words]) -> Iterator[str]:
    known = _listed((table, table.terms.qi or []) for table in tables)
    holds = (
        "every release of this series"
        if metrics.has_memory
        else "this release, but no other of these people"
    )
    yield (
        f"Someone who knows everybody's {known}, has this program, and holds {holds}. "
        "They do not have your secret key, or this report."
    )
    for words in rooms:
        yield from words.the_reader()


def _the_risk(subject: Subject, tables: list[Findings], joined: Joined | None) -> Iterator[str]:
    metrics = subject.release.metrics
    limit = subject.policy.max_risk or subject.release.terms.max_risk
    if joined:
        alone = _share(joined.before.alone, joined.before.people, "person", "people")
        under_k = counted(joined.before.under_k, "was", "were")
    else:
        alone = _share(tables[0].before.unique, sum(tables[0].before.by_size.values()))
        under_k = counted(tables[0].before.under_k, "was", "were")
    yield (
        f"Before: {alone} could be singled out by those details. With them, {under_k} in a group "
        f"of fewer than {metrics.k}."
    )
    if not subject.verdict.holds:
        yield "After: the release has not passed its checks, so nothing is promised of it."
        return
    if not metrics.rows:
        yield "After: no row is released."
        return
    counts_people = metrics.known_rows is not None
    crowd = metrics.k if counts_people else metrics.achieved_k
    noun = "people" if counts_people else "rows"
    yield (
        f"After: everyone is in a group of {crowd:,} or more {noun} that look the same. The chance "
        f"of picking the right one is at most 1 in {crowd:,}, or {1 / crowd:.1%}."
    )
    if joined:
        yield (
            "That still holds once the tables are joined by their keys. The chance is then "
            f"{joined.after.average:.1%} on average."
        )
    if limit is None:
        yield "No limit on that chance was set."
    else:
        yield f"That {'meets' if 1 / crowd <= limit else 'does NOT meet'} the limit of {limit:.1%}."


def _what_can_be_learnt(
    tables: list[Findings], joined: Joined | None
) -> Iterator[tuple[str, float]]:
    """Each sentence, with the share of the rows or the people that it is about."""
    found = [(t, name, rows) for t in tables for name, rows in t.one_value.items()]
    for table, name, rows in sorted(found, key=lambda one: -one[2]):
        if rows:
            yield (
                (
                    f"{_named(table, name)} can be learnt for {_share(rows, table.metrics.rows)}, "
                    "because everyone in their group has the same value."
                ),
                rows / table.metrics.rows,
            )
    safe = [_named(table, name) for table, name, rows in found if not rows]
    if joined:
        everyone = joined.after.people
        for (title, name), people in joined.shared.items():
            if not people:
                safe.append(f"“{qualified(title, name)}”")
                continue
            yield (
                (
                    f"A value of “{qualified(title, name)}” can be learnt for "
                    f"{_share(people, everyone, 'person', 'people')}, because everyone in "
                    "their group has it in some row."
                ),
                people / everyone,
            )
        if joined.told_apart:
            whole = _joined_by_and([f"“{table.name}”" for table in tables if not table.metrics.m])
            yield (
                (
                    f"Someone who also knows a person's rows in {whole} can narrow "
                    f"{_share(joined.told_apart, everyone, 'person', 'people')} down to fewer than "
                    f"{tables[0].metrics.k}."
                ),
                0,
            )
    if safe:
        yield f"In no group does everyone share one value of {_joined_by_and(safe)}.", 0
    if not any(table.kept for table in tables):
        yield "No column goes out that says more than the reader knows already.", 0


def _what_is_lost(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    yield f"{metrics.loss:.1%} of the detail in the blurred columns."
    if lost := [f"“{name}” ({share:.0%})" for name, share in mostly_lost(metrics).items()]:
        yield f"Mostly lost: {_joined_by_and(lost)}."
    losses = [loss for table in tables for loss in table.losses.values()]
    rare, common = sum((loss.shown_by_rarity for loss in losses), np.zeros((2, 2)))
    if rare[1] and common[1] and rare[0] / rare[1] < common[0] / common[1]:
        yield (
            f"Rare values, which under 1% of rows have, are shown in {rare[0] / rare[1]:.0%} of "
            f"their cells, and the others in {common[0] / common[1]:.0%}."
        )
    if fidelity := metrics.fidelity:
        yield (
            f"Tables of two columns are {fidelity.filled:.1%} right once the blanks are filled in, "
            f"and {fidelity.dropped:.1%} right if the rows with a blank are dropped."
        )
    if metrics.fidelity or metrics.outcome:
        yield (
            "In the filled table, each blank or range is replaced by a likely value, drawn from "
            "the release alone. `kanon export` writes it with `--fill`."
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


def _share(rows: int, of: int, *noun: str) -> str:
    return f"{rows:,} of {counted(of, *noun or ['row'])} ({rows / (of or 1):.1%})"


def _named(table: Findings, column: str) -> str:
    return f"“{qualified(table.name, column)}”"


def _listed(columns: Iterable[tuple[Findings, list[str]]]) -> str:
    return _joined_by_and([_named(table, name) for table, names in columns for name in names])


def _joined_by_and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
