"""What a reader can do with some releases, and no source, ledger or secret.

The answer is that the promise holds, that it is broken, or that the releases do not settle it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.core.numeric import Array, occurrence, sorted_set
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import FROZEN_SINCE, VECTOR_ID, require_columns
from kanon_pipeline.policy.values import DiversityRule
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.fingerprint import crowd_sizes, distinct, mix
from kanon_pipeline.rows.source import Source
from kanon_pipeline.series.audit.lone_ends import ends_moved_alone
from kanon_pipeline.series.audit.reading import Reader, Seen
from kanon_pipeline.series.audit.traces import Traces, link_of
from kanon_pipeline.values.text.equality import covers, is_at_most
from kanon_pipeline.verify.declared_classes import notes_in
from kanon_pipeline.verify.distributions import is_diverse

Need = tuple[str, int | DiversityRule]  # a kept column, and how varied it must be in a crowd
_FEW = 3  # classes, or one in a hundred
_GIVE_LINK = "Give --link a kept column that names a row."


@dataclass(frozen=True)
class Audit:
    releases: int
    k: int
    timing: str
    link: list[str]
    rows: int  # told apart by their link columns
    rows_linked: int  # of those, found in more than one release
    rows_unlinkable: int  # the most in one release that share their link columns
    cells_blank: int  # of linked rows, in some release
    cells_revealed: int  # of those, shown in another
    cells_withdrawn: int  # shown at first, and then hidden in k rows or more together
    rows_under_k: int
    rows_showing_more: int  # than they first did
    rows_missing_a_demand: int
    frozen_rows_changed: int  # against the release before
    ends_moved_alone: int  # classes in which one end of a range moved out as a row vanished
    people_under_k: int  # where a pseudonym ties their rows; this only warns
    classes_trusted: int  # whose counts left a doubt that the runs' own checks had settled
    broken: bool
    doubts: list[str]  # what the releases do not settle

    @property
    def holds(self) -> bool:
        return not self.broken and not self.doubts


def audit(
    releases: Sequence[Written | Source],
    asked: Sequence[Terms],
    link: list[str] | None,
    timing: str | None,
    engine: Engine,
) -> Audit:
    """The releases come oldest first. They are held to all the terms `asked`.

    Where one ledger made them all, each is held to its own k, and a QI may have been added.
    """
    tables = [release.data if isinstance(release, Written) else release for release in releases]
    k = max(terms.k for terms in asked)
    qi = list(dict.fromkeys(name for terms in asked for name in terms.shown_as(*terms.qi or [])))
    kept = _kept(tables, qi, link)
    series = [r.metrics.series if isinstance(r, Written) else None for r in releases]
    timing = timing or ("secret" if {s.timing for s in series if s} == {"secret"} else "known")
    is_one_series = _are_from_one_ledger(releases)
    ks = (
        [terms.k for terms in asked]
        if is_one_series and len(asked) == len(tables)
        else [k] * len(tables)
    )
    last = series[-1] if is_one_series else None
    added = [str(one.new) for one in last.amended("qi")] if last and timing == "known" else []
    raised = [one.after_release for one in last.amended("k")] if last else []
    needs = _needs(asked, tables, min(ks))
    people = [n for t in asked for n in ([t.entity] if t.entity else t.pseudonyms) if n in kept]

    compared = kept if any(FROZEN_SINCE in table.names for table in tables) else []
    wanted = [*(link or kept), *compared, *people, *dict(needs)]
    reader = Reader(tables, qi, list(dict.fromkeys(wanted)), engine)
    seen = [reader.read(release, asked[-1].shown_as(*added)) for release in releases]
    chosen = link or _best_link(seen, kept)
    traces = Traces(seen, chosen, ks, known=timing == "known")
    more, unsure = traces.showing_more(
        lambda j, now, was: _covers(qi[j], qi, reader.texts.get(now), reader.texts.get(was))
    )
    if all(isinstance(release, Written) for release in releases):  # which mark their labels
        more, unsure = more | unsure, unsure[:0]
    missing = _missing_a_demand(traces, needs)
    faulty = traces.under_k | missing | (more & (not traces.known))
    numbers = [place.release if place else None for place in series]
    changed = _changed_frozen_rows(seen, numbers, compared) + int((more & traces.ever_frozen).sum())
    is_vouched = is_one_series and all(one.timing == timing for one in series if one)
    unsettled, trusted = _counted_classes(traces, needs, is_vouched)
    doubts = list(_unfound(traces, chosen)) or unsettled
    lone_ends, seeming = _lone_ends(traces, numbers, raised, qi, reader.texts)
    if seeming:
        doubts.append(
            f"In {counted(seeming, 'class', 'classes')}, one end of a range seems to have moved "
            f"alone as a row vanished, which would tell whose row that was. {_GIVE_LINK}"
        )
    if unsure.any() and not traces.known:
        doubts.append(
            f"In {counted(unsure.sum(), 'row')}, a value gave way to another, and a plain table "
            "does not say whether that is a coarser label. Audit the release folders."
        )
    if not is_one_series:  # whose runs have checked this with the source
        doubts += _beyond_the_releases(traces, asked, tables)
    may_be_two = link is None and faulty.any() and traces.may_be_two_people(faulty)
    if may_be_two:
        doubts.append(f"A row that left and one that came may have equal kept cells. {_GIVE_LINK}")
    blank, revealed, withdrawn = traces.cells()
    return Audit(
        releases=len(seen),
        k=k,
        timing=timing,
        link=chosen,
        rows=int(traces.linkable.sum()),
        rows_linked=int((traces.appearances > 1).sum()),
        rows_unlinkable=max(
            int((~traces.linkable[of_release]).sum()) for of_release in traces.numbers
        ),
        cells_blank=blank,
        cells_revealed=revealed,
        cells_withdrawn=withdrawn,
        rows_under_k=int(traces.under_k.sum()),
        rows_showing_more=int(more.sum()),
        rows_missing_a_demand=int(missing.sum()),
        frozen_rows_changed=changed,
        ends_moved_alone=lone_ends,
        people_under_k=max(map(traces.people_told_apart, set(people)), default=0),
        classes_trusted=trusted,
        broken=bool(changed or lone_ends or (faulty.any() and not may_be_two)),
        doubts=doubts,
    )


def _covers(name: str, qi: list[str], now: str | None, was: str | None) -> bool | None:
    """Whether a later cell shows no more than an earlier one. A range may widen."""
    stem, _, end = name.rpartition("_")
    if {name, f"{stem}_min", f"{stem}_max"} <= set(qi) and end in ("min", "max"):
        return is_at_most(now, was) if end == "min" else is_at_most(was, now)
    return covers(now, was)


def _kept(tables: list[Source], qi: list[str], link: list[str] | None) -> list[str]:
    """The columns that every release has, and that rows could be linked by."""
    shared = [name for name in tables[0].names if all(name in table.names for table in tables)]
    require_columns(qi, list({name: 0 for table in tables for name in table.names}), "qi")
    require_columns(link or [], shared, "link")
    if both := [name for name in link or [] if name in qi]:
        raise InputError(f"{quoted(both)} is a quasi-identifier. Give --link only kept columns.")
    numbering = {
        VECTOR_ID,
        *(name for table in tables for name in (*table.index, *notes_in(table))),
    }
    kept = [name for name in shared if name not in (*qi, *numbering)]
    if not kept and not link:
        raise InputError(
            "The releases share no kept column to link their rows by. Nothing was checked."
        )
    return kept


def _needs(asked: Sequence[Terms], tables: list[Source], k: int) -> list[Need]:
    stated = [need for terms in asked for need in terms.diversity.items()]
    stated += [(terms.entity, k) for terms in asked if terms.entity]
    return [need for need in dict.fromkeys(stated) if any(need[0] in t.names for t in tables)]


def _best_link(seen: list[Seen], kept: list[str]) -> list[str]:
    """All kept columns, unless a unique one links more rows, as an id does beside a date."""

    def rows_linked(link: list[str]) -> int:
        numbers = [sorted_set(link_of(release, link)) for release in seen]
        return sum(map(len, numbers)) - len(sorted_set(np.concatenate(numbers)))

    unique = [
        [n] for n in kept if all((crowd_sizes(release.kept[n]) == 1).all() for release in seen)
    ]
    return max([kept, *unique], key=rows_linked)


def _changed_frozen_rows(seen: list[Seen], numbers: list[int | None], kept: list[str]) -> int:
    """Frozen rows whose kept cells are new. Steps that skip a release are not compared."""
    changed = 0
    for (earlier, number), (later, _) in pairwise(zip(seen, numbers, strict=True)):
        since = later.frozen_since[later.vector]
        comparable = (since > 0) & (since <= (np.inf if number is None else number + 1))
        if kept and comparable.any():
            had, have = link_of(earlier, kept), link_of(later, kept)[comparable]
            value = distinct(np.r_[had, have])[0]
            surplus = np.bincount(value, np.r_[-np.ones(len(had)), np.ones(len(have))])
            changed += int(surplus.clip(min=0).sum())
    return changed


def _lone_ends(
    traces: Traces,
    numbers: list[int | None],
    raised: list[int],
    qi: list[str],
    texts: dict[int, str],
) -> list[int]:
    """How many ranges moved one end alone as a row left: for certain, and perhaps.

    After a release that k was `raised` from, ends move as classes are joined, whoever left.
    """
    found = [
        ends_moved_alone(traces, i, qi, texts)
        for i, (number, following) in enumerate(pairwise(numbers))
        if not traces.known and (number is None or following is None or following <= number + 1)
        if number not in raised
    ]
    return np.sum([(0, 0), *found], axis=0).tolist()


def _lacking(crowd: Array, release: Seen, rows: Array, needs: list[Need]) -> Array:
    """For some rows of a release, each with its crowd: whether that crowd is too little varied."""
    crowd, lacking = distinct(crowd)[0], np.zeros(len(crowd), bool)
    for name, need in needs:
        if name in release.kept and len(crowd):
            tags = release.kept[name][rows]
            code = np.where(tags == 0, -1, distinct(tags)[0])
            lacking |= ~is_diverse(crowd, code, np.ones(len(crowd)), crowd.max() + 1, need)[crowd]
    return lacking


def _missing_a_demand(traces: Traces, needs: list[Need]) -> Array:
    missing = np.zeros(traces.count, bool)
    for release, numbers, crowd, beside in zip(
        traces.seen, traces.numbers, traces.crowds, traces.beside, strict=True
    ):
        crowd = np.where(beside > 0, release.look[release.vector], crowd)
        missing[numbers[_lacking(crowd, release, np.arange(len(crowd)), needs)]] = True
    return missing


def _unfound(traces: Traces, link: list[str]) -> Iterator[str]:
    for i, j in _steps(traces):
        if not np.isin(traces.numbers[i], traces.numbers[j]).any():
            yield f"{quoted(link)} finds no row of release {i + 1} in the next. {_GIVE_LINK}"
            return


def _steps(traces: Traces) -> list[tuple[int, int]]:
    """Each release that has rows, with the next such one."""
    return list(pairwise(i for i, release in enumerate(traces.seen) if len(release.vector)))


def _counted_classes(traces: Traces, needs: list[Need], is_vouched: bool) -> tuple[list[str], int]:
    """A doubt if the counts of some class stand out; and how many were left to the runs' checks.

    Where k rows leave a class and k + 1 arrive, it seems to gain one. Only a ledger can tell. So if
    one `is_vouched` to have made every release, a few such classes raise no doubt.
    """
    trusted = 0
    for i, j in _steps(traces) if traces.known else []:
        classes = len(sorted_set(_stand_out(traces, i, j, needs), _stand_out(traces, j, i, needs)))
        if classes > is_vouched * max(_FEW, len(traces.seen[j].look) // 100):
            doubt = (
                f"Between releases {i + 1} and {j + 1}, too few or too alike rows of a class came "
                f"or went, unless others with equal kept cells took their place. {_GIVE_LINK}"
            )
            return [doubt], trusted
        trusted += classes
    return [], trusted


def _stand_out(traces: Traces, ours: int, theirs: int, needs: list[Need]) -> Array:
    """Where rows cannot be followed: the looks of which one release has a few rows more."""

    def keys(i: int) -> tuple[Array, Array]:
        release = traces.seen[i]
        look = release.look[release.vector]
        shared = [n for n, _ in needs if all(n in traces.seen[j].kept for j in (ours, theirs))]
        return look, mix(look) + mix(traces.numbers[i]) + sum(release.kept[n] for n in shared)

    (look, key), (other_look, other_key) = keys(ours), keys(theirs)
    number = distinct(np.r_[key, other_key])[0]
    matched = np.bincount(number[len(key) :], minlength=len(number))[number[: len(key)]]
    unlinked = np.r_[look[traces.beside[ours] > 0], other_look[traces.beside[theirs] > 0]]
    spare = np.flatnonzero((occurrence(number[: len(key)]) >= matched) & np.isin(look, unlinked))
    too_few = crowd_sizes(look[spare]) < traces.k
    return look[spare][too_few | _lacking(look[spare], traces.seen[ours], spare, needs)]


def _are_from_one_ledger(releases: Sequence[Written | Source]) -> bool:
    """Whether one ledger made them all, or adopted the first and made the rest."""
    if not all(isinstance(release, Written) for release in releases):
        return False
    first, *rest = [release.metrics.series for release in releases if isinstance(release, Written)]
    ledgers = {series and series.ledger_id for series in rest}
    if first is None:
        return None not in ledgers and len(ledgers) == 1 and all(s and s.adopted for s in rest)
    return ledgers == {first.ledger_id}


def _beyond_the_releases(
    traces: Traces, asked: Sequence[Terms], tables: list[Source]
) -> Iterator[str]:
    """What held in each release, but cannot be counted in the smaller crowds of a series."""
    shown = [
        np.sort(mix(r.look[r.vector]) + mix(n))
        for r, n in zip(traces.seen, traces.numbers, strict=True)
    ]
    if all(np.array_equal(shown[0], other) for other in shown):
        return
    demands = [name for name in ("closeness", "rules") if any(name in t.demands for t in asked)]
    if any(terms.entity and terms.entity not in table.names for terms in asked for table in tables):
        demands.append("entity")
    for name in demands:
        yield f"`{name}` cannot be counted from the releases, and no one ledger made them all."
    if not traces.known and not traces.linkable.all():
        yield f"Rows that share their link columns may show more than they first did. {_GIVE_LINK}"
