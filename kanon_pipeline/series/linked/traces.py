"""Play the reader who holds several releases of linked tables, and follows every row through them.

It goes by what the releases show, and shares no logic with the run that made them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array, count_distinct, occurrence, sorted_set
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import from_the_top
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.policy.values import Table
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.rows.arrays import plain, whole
from kanon_pipeline.rows.fingerprint import Hasher, distinct, is_among, mix
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.linked.held import Held
from kanon_pipeline.values.declared.as_numbers import is_number
from kanon_pipeline.values.declared.keyed import rows_referred_to
from kanon_pipeline.verify.checks import Check

_HASHER = Hasher.fresh()


class Seen(NamedTuple):
    """One table in one release. The arrays are by row."""

    kept: Columns  # with its keys
    look: Array  # a fingerprint of its QIs as shown
    since: Array  # this release, unless an earlier one is known to have had it

    @classmethod
    def in_release(cls, written: Written, number: int) -> "Seen":
        terms, annex = written.terms, written.annex
        qi = terms.qi or []
        cells = {name: plain(whole(annex.vectors[name])) for name in terms.shown_as(*qi)}
        looks = _looks(cells, {name: annex.levels(name) for name in qi}, len(annex.vectors))
        look = looks[np.asarray(written.data.whole_column(VECTOR_ID))]
        kept = {name: written.data.whole_column(name) for name in terms.keep}
        return cls(kept, look, np.full(len(look), number))

    @classmethod
    def in_ledger(cls, held: Held, ledger: Ledger, terms: Terms) -> "Seen":
        levels = {
            name: np.where(level == ledger.header.levels[name], -1, level)
            for name, level in held.views.levels.items()
        }
        look = _looks(held.views.cells, levels, len(held.since))[held.cohort]
        return cls({name: held.cells[name] for name in terms.keep}, look, held.since[held.cohort])


def _looks(cells: Columns, levels: Mapping[str, Array], classes: int) -> Array:
    marks = {f"level of {name}": pa.array(level, pa.int64()) for name, level in levels.items()}
    return _fingerprints(cells | marks, [*cells, *marks], classes)


def _fingerprints(cells: Columns, names: Sequence[str], rows: int) -> Array:
    """A number is the same whether its column is whole or not, as it may be from day to day."""
    numbers = (n for n in names if is_number(cells[n].type))
    alike = {name: cells[name].cast(pa.float64(), safe=False) for name in numbers}
    return _HASHER.rows(cells | alike, names, rows)


class Findings(NamedTuple):
    rows: int  # that were ever shown
    rows_changed: int  # or that went and came back
    people_under_k: int

    @property
    def fault(self) -> str:
        if self.rows_changed:
            return f"{counted(self.rows_changed, 'row')} did not stay as first shown"
        apart = counted(self.people_under_k, "person", "people")
        return f"linking the releases tells {apart} apart" * bool(self.people_under_k)


@dataclass(frozen=True)
class _Followed:
    """Every row of one table that any of the releases has."""

    is_in: Array  # by release and row
    look: Array
    since: Array
    keys: Columns
    references: list[tuple[str, Array]]
    person: Array
    has_qi: bool


def follow(
    releases: Sequence[Mapping[str, Seen]], terms: Terms, knows_who_was_erased: bool
) -> Findings:
    """The releases come oldest first."""
    tables, changed = dict[str, _Followed](), 0
    for name in from_the_top(terms):
        seen, stated = [release[name] for release in releases], terms.tables[name]
        shared = [column for column in seen[0].kept if all(column in one.kept for one in seen)]
        prints = [mix(one.look) + _fingerprints(one.kept, shared, len(one.look)) for one in seen]
        key = [column for column in stated.key_columns if column in shared]
        names = [
            _fingerprints(one.kept, key, len(words))
            if key
            else mix(words) + occurrence(distinct(words)[0]).astype(np.uint64)
            for one, words in zip(seen, prints, strict=True)
        ]
        number, example = distinct(np.concatenate(names))
        is_in = np.zeros((len(seen), len(example)), bool)
        is_in[np.repeat(np.arange(len(seen)), list(map(len, names))), number] = True
        since, cells = np.full(len(example), np.iinfo(np.int64).max), np.concatenate(prints)
        np.minimum.at(since, number, np.concatenate([one.since for one in seen]))
        changed += len(sorted_set(number[cells != cells[example][number]]))
        changed += int(np.sum((is_in[1:] & ~is_in[:-1]).sum(axis=0) + is_in[0] > 1))

        keys = {
            c: pa.concat_arrays([one.kept[c] for one in seen]).take(example)
            for c in stated.keys
            if c in shared
        }
        references = [
            (
                other,
                rows_referred_to(
                    keys, columns, tables[other].keys, terms.tables[other].key_columns
                ),
            )
            for columns, other in stated.links
        ]
        owners = [np.append(tables[other].person, -1)[row] for other, row in references]
        person = np.max(owners, axis=0) if owners else np.arange(len(example))
        look = np.concatenate([one.look for one in seen])[example]
        has_qi = bool(stated.options.get("qi"))
        tables[name] = _Followed(is_in, look, since, keys, references, person, has_qi)

    # Who does not know of an erasure can only count the rows that each release has.
    moments = [None] if knows_who_was_erased else range(len(releases))
    apart = [people for moment in moments for people in _told_apart(tables, terms, moment)]
    return Findings(
        sum(len(t.look) for t in tables.values()),
        int(changed),
        len(sorted_set(np.concatenate(apart))),
    )


def _told_apart(
    tables: Mapping[str, _Followed], terms: Terms, moment: int | None
) -> Iterator[Array]:
    """The people who share a trace, or under `all` a record, with fewer than k - 1 others."""
    traces: dict[str, Array] = {}
    people = next(iter(tables.values()))
    record = np.zeros(len(people.person) + 1, np.uint64)
    for number, (name, table) in enumerate(tables.items()):
        history = mix(table.since) + mix(table.is_in.sum(axis=0) * (moment is None), 1)
        trace, came_with_another = mix(table.look + history, number), np.zeros(len(history), bool)
        for j, (other, row) in enumerate(table.references):
            trace = mix(trace + np.append(traces[other], np.uint64(0))[row], j)
            came_with_another |= np.append(tables[other].since, -1)[row] == table.since
        traces[name] = trace
        counts = (table.has_qi | ~came_with_another) & (moment is None or table.is_in[moment])
        crowd, person = distinct(trace[counts])[0], table.person[counts]
        yield person[count_distinct(crowd, person, len(crowd))[crowd] < terms.k]
        np.add.at(record, person, trace[counts])
    if terms.known_rows == "all":
        person = people.person if moment is None else people.person[people.is_in[moment]]
        crowd = distinct(record[person])[0]
        yield person[np.bincount(crowd)[crowd] < terms.k]


def check(
    before: Ledger | None,
    held: Mapping[str, Held],
    after: Ledger,
    draft: WrittenTables,
    contexts: Mapping[str, Context],
    policy: Policy,
) -> Check:
    """If each step from one release to the next passes, the whole series holds.

    `held` has the rows of the ledger `before`.
    """
    written = {
        name: Seen.in_release(table, after.header.release) for name, table in draft.tables.items()
    }
    releases = [written]
    if before is not None:
        earlier = {n: Seen.in_ledger(held[n], before.tables[n], contexts[n].terms) for n in held}
        releases.insert(0, earlier)
    found = follow(releases, draft.terms, policy.erasures != "secret")
    faults: dict[str, object] = {found.fault: found.fault}
    for name, ledger in after.tables.items():
        rows = Held.of(ledger, contexts[name], {name: Table()}, {})
        stored = Seen.in_ledger(rows, ledger, contexts[name].terms)
        faults[f"the ledger does not hold {name!r} as it was released"] = _checksum(
            stored
        ) != _checksum(written[name])
        faults[f"the ledger has forgotten rows of {name!r}"] = _forgets(
            (before or after).tables[name], ledger
        )
        faults[f"a row of {name!r} is to be erased"] = is_among(
            ledger.keys[ledger.shown], ledger.erased
        ).any()
    fault = next((text for text, is_there in faults.items() if is_there), None)
    holds = f"linking all releases so far leaves each person among {policy.k} or more"
    return Check("series", fault is None, fault or holds)


def _checksum(seen: Seen) -> int:
    return int(
        mix(mix(seen.look) + _fingerprints(seen.kept, list(seen.kept), len(seen.look))).sum()
    )


def _forgets(before: Ledger, after: Ledger) -> bool:
    """Or shows a row again that had gone."""
    at = after.find(before.keys)
    is_lost = (at < 0).any() or not is_among(before.erased, after.erased).all()
    return bool(is_lost or after.shown[at[~before.shown]].any())
