"""Join the written tables by their keys, as a reader would, and count the people who look alike.

Each table has passed by itself, so two rows show the same exactly if they have one vector id.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import Array, count_distinct, joined_ranges, rank_rows
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import from_the_top, of_table, only
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.rows.arrays import as_counted
from kanon_pipeline.rows.fingerprint import distinct
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.values.declared.keyed import released_keys, rows_referred_to
from kanon_pipeline.verify.checks import Check, Verdict
from kanon_pipeline.verify.demand_checks import ON_SENSITIVE_VALUES
from kanon_pipeline.verify.distributions import everybodys
from kanon_pipeline.verify.evidence import Holders, Tally
from kanon_pipeline.verify.people import persons, records_of


@dataclass
class _Released:
    """The arrays are by row."""

    written: Written
    look: Array  # its class, with the looks of the rows that it refers to
    person: Array
    above: list[tuple[str, Array]] = field(default_factory=list)  # a row there, or -1, by each way


def check_together(release: WrittenTables, asked: Policy) -> Verdict:
    """What must hold across tables. One table under `known_rows: all` needs it if keys tie it."""
    if asked.tables:
        tables, faults = _joined(release)
        keys = Check("keys", not faults, faults[0] if faults else "each leads to one person")
        if faults:
            return Verdict([keys])
        checks = [keys, _check_totals(release), *_check_promise(tables, asked)]
    elif asked.known_rows == "all" and asked.entity in (written := only(release.tables)).data.names:
        person = ranked(written.data.whole_column(asked.entity or ""), "")[0].astype(np.int64)
        look = np.asarray(written.data.whole_column(VECTOR_ID))
        tables, checks = {UNNAMED: _Released(written, look, person)}, []
    else:
        return Verdict([])
    terms: dict[str, Terms] = {name: of_table(asked, name) for name in tables}
    return Verdict([*checks, *_check_sensitive_values(tables, terms, asked.known_rows == "all")])


def _joined(release: WrittenTables) -> tuple[dict[str, _Released], list[str]]:
    terms, tables, cells = release.terms, dict[str, _Released](), dict[str, Columns]()
    for name in from_the_top(terms):
        written, stated = release.tables[name], terms.tables[name]
        cells[name] = {
            k: written.data.whole_column(k) for k in stated.keys if k in written.data.names
        }
        odd = [key for key, column in cells[name].items() if column.type != pa.int64()]
        for columns, other in stated.links:
            is_there = set(terms.tables[other].key_columns) <= cells[other].keys()
            odd += [column for column in columns if column not in cells[name] or not is_there]
        if odd:
            return {}, [f"{quoted(odd)} of {name!r} is not released as a key"]
        if stated.key_columns and set(stated.key_columns) <= cells[name].keys():
            key = released_keys(cells[name], stated.key_columns)
            if not key.all() or len(distinct(key)[1]) != len(key):
                return {}, [f"the key of {name!r} is null or repeats"]
        looks = [np.asarray(written.data.whole_column(VECTOR_ID))]
        owners, above = [] if stated.links else [np.arange(len(looks[0]))], []
        for columns, other in stated.links:
            row = rows_referred_to(
                cells[name], columns, cells[other], terms.tables[other].key_columns
            )
            if released_keys(cells[name], columns)[row < 0].any():
                return {}, [f"{quoted(columns)} of {name!r} refers to a row that is not there"]
            looks.append(np.r_[tables[other].look, -1][row])
            owners.append(np.r_[tables[other].person, -1][row])
            above += [(other, row), *((n, np.r_[at, -1][row]) for n, at in tables[other].above)]
        person = np.max(owners, axis=0)
        if (person < 0).any() or any(((owner >= 0) & (owner != person)).any() for owner in owners):
            return {}, [f"a row of {name!r} is nobody's, or two people's"]
        tables[name] = _Released(written, rank_rows(np.column_stack(looks))[0], person, above)
    return tables, []


def _check_promise(tables: dict[str, _Released], asked: Terms) -> Iterator[Check]:
    k = asked.k
    for name, table in tables.items():
        if table.written.terms.qi:
            people = count_distinct(table.look, table.person, int(table.look.max(initial=-1)) + 1)
            yield _crowds(f"one known row of {name!r}", people, k)
    if asked.known_rows == "all":
        yield _crowds("a whole known record", np.bincount(_records(tables)), k)


def _crowds(name: str, people: Array, k: int) -> Check:
    if apart := int(people[people < k].sum()):
        return Check(name, False, f"it tells {counted(apart, 'person', 'people')} apart")
    return Check(
        name, True, f"it leaves {people.min():,} people or more" if len(people) else "no rows"
    )


def _records(tables: dict[str, _Released]) -> Array:
    """By person: a number that they share with those who have the same rows of QIs."""
    with_qi = [table for table in tables.values() if table.written.terms.qi]
    person = np.concatenate([table.person for table in with_qi])
    look = np.concatenate([table.look * len(with_qi) + i for i, table in enumerate(with_qi)])
    people = int(next(iter(tables.values())).person.max(initial=-1)) + 1
    return records_of(person, look, np.ones(len(look), np.int64), people)


@dataclass(frozen=True)
class _Join:
    """One table's rows, by the crowds that a reader cannot tell apart, with another's values."""

    crowd: Array  # by row
    person: Array
    other: _Released
    way: tuple[Array, Array] | None  # pairs of a row and the other's; None to join by person
    qi: tuple[str, ...] = ()

    def tally(self, names: object, counted: str | None = None) -> Tally:
        code, values = ranked(
            as_counted(self.other.written.data.whole_column(counted or "")), counted or ""
        )
        cell, row, rows = self._pairs(code)
        return Tally(cell, rows, code[row], values, np.bincount(code, minlength=len(values)))

    def holders(self, name: str) -> Holders:
        person, code = self.other.person, persons(self.other.written.data.whole_column(name), name)
        cell, row, _ = self._pairs(code)
        return Holders(cell, person[row], code[row], everybodys(person, code))

    def _pairs(self, code: Array) -> tuple[Array, Array, Array]:
        """A crowd, a row of the other table that it joins, and how many rows that stands for."""
        if self.way is None:
            pair, first = rank_rows(np.column_stack([self.other.person, code]))
            owner = self.other.person[first]
            low, high = (np.searchsorted(owner, self.person, side) for side in ("left", "right"))
            at = joined_ranges(low, high - low)
            crowd, row, rows = np.repeat(self.crowd, high - low), first[at], np.bincount(pair)[at]
        else:
            ours, row = (rows[(self.way[0] >= 0) & (self.way[1] >= 0)] for rows in self.way)
            crowd, rows = self.crowd[ours], np.ones_like(ours)
        return np.unique(crowd, return_inverse=True)[1], row, rows


def _check_sensitive_values(
    tables: dict[str, _Released], terms: dict[str, Terms], knows_all: bool
) -> Iterator[Check]:
    """Each demand holds of what each crowd joins: the rows above it, below it, or of its people."""
    sensitive = [name for name in tables if terms[name].sensitive]
    record = _records(tables) if knows_all and sensitive else None
    for name, table in tables.items() if sensitive else ():
        crowds = {repr(name) if name else "rows": table.look} if table.written.terms.qi else {}
        if record is not None:
            crowds = {
                title: look * len(record) + record[table.person] for title, look in crowds.items()
            }
            if table is next(iter(tables.values())) and (not crowds or not name):
                crowds["people"] = record[table.person]
        for title, crowd in crowds.items():
            for other in sensitive:
                if absent := set(terms[other].sensitive) - set(tables[other].written.data.names):
                    yield Check("columns", False, f"{quoted(absent)} is not released")
                    continue
                joins = [
                    _Join(crowd, table.person, tables[other], w) for w in _ways(tables, name, other)
                ]
                for option in terms[other].demanded("keep"):
                    check = ON_SENSITIVE_VALUES[option]
                    found = (
                        c for join in joins for c in check(join, getattr(terms[other], option))
                    )
                    for one in {(c.name, c.holds): c for c in found}.values():
                        yield replace(one, name=f"{one.name}, among alike {title}")


def _ways(tables: dict[str, _Released], name: str, other: str) -> list[tuple[Array, Array] | None]:
    ours, theirs = (np.arange(len(tables[n].person)) for n in (name, other))
    if name == other:
        return [(ours, ours)]
    upward = [(ours, row) for above, row in tables[name].above if above == other]
    downward = [(row, theirs) for above, row in tables[other].above if above == name]
    is_by_person = not tables[name].above or not tables[other].above
    return [None] if is_by_person or not (upward or downward) else [*upward, *downward]


def _check_totals(release: WrittenTables) -> Check:
    metrics, tables = release.metrics, release.metrics.tables.values()
    shares = [table.linked for table in tables if table.linked]
    cost = sum(table.cost for table in tables) + sum(share.withheld_cost for share in shares)
    counted_again = {
        name: sum(getattr(table, name) for table in tables)
        for name in ("rows", "withheld_rows", "suppressed_cells", "m", "vectors")
    } | {
        "k": release.terms.k,
        "cost": cost,
        "loss": cost / (sum(share.full_cost for share in shares) or 1),
        "lower_bound": min(metrics.lower_bound, cost),
        "suppression_rate": metrics.suppressed_cells / max(1, metrics.cells),
    }
    wrong = [
        n for n, value in counted_again.items() if not math.isclose(getattr(metrics, n), value)
    ]
    files = {
        f"tables/{name}/{file}": digest
        for name, table in metrics.tables.items()
        for file, digest in table.files.items()
    }
    wrong += ["files"] * (files != metrics.files)
    return Check("totals", not wrong, f"wrong {quoted(wrong)}" if wrong else "counted again")
