"""Give each column of one table a role, from its first rows. It errs towards releasing less."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import compress
from pathlib import Path
from typing import Any

import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.drafting.numeric_recodings import in_quotes, is_a_coordinate, numeric_recodings
from kanon_pipeline.drafting.trial import SAMPLE_ROWS
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import qualified
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.recognition import entity
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.recognise import Examined
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.dependence import determines
from kanon_pipeline.rows.excerpts import FirstRows
from kanon_pipeline.rows.fingerprint import Hasher, distinct
from kanon_pipeline.rows.source import Source

# By template: the one kind of place under a state that it shows, given a file of its population.
_PLACES = {"safe-harbor": ("postcode", "zip3.csv"), "public-cases": ("county", "counties.csv")}
_COMPARED_ROWS, _MOST_COMPARED = 20_000, 100  # the second counts the columns of each role
_NAME_IT = "to release it, move it to `qi` or `keep`"


@dataclass(eq=False)
class Drafted:
    found: Examined
    role: str = ""
    remark: str = ""
    is_named: bool = False  # whether the user gave its role
    recoding: str = ""  # as the policy has it, in place of what its kind would get
    gives_numbers: bool = False  # whether that recoding leaves something for `ranges`

    @property
    def name(self) -> str:
        return self.found.sample.name

    @property
    def kind(self) -> str:
        return self.found.kind

    @property
    def quoted(self) -> str:
        return in_quotes(self.name)

    @property
    def note(self) -> str:
        suspicion = self.found.suspicion and f"likely identifier: {self.found.suspicion}"
        values = f"{len(self.found.sample.values):,} values"
        return "; ".join(filter(None, [values, suspicion, self.remark]))

    @property
    def coarser(self) -> str:
        """A recoding that leaves it few values, if its kind has one."""
        if self.gives_numbers:
            return ""
        if self.kind in ("date", "birth"):
            return "{period: decade}" if self.kind == "birth" else "{period: year}"
        if self.kind == "postcode":
            return f"{{prefix: {self.found.length // 2}}}"
        return "{width: 20, top: 80}" if self.kind == "age" else ""


@dataclass(frozen=True)
class Changes:
    """What trials have shown that the first draft needs. Columns are named as `qualified` does."""

    dropped: Mapping[str, str] = field(default_factory=dict)  # each with the reason
    coarsened: frozenset[str] = frozenset()
    weight: int = 1  # of the people's own QIs
    shown: frozenset[str] = frozenset()  # of those, the ones that are never blanked
    counts_information: bool = False
    has_ranges: bool = True


class Sketch:
    """The roles that `policy` gives are kept. `folder` has any file that the template needs."""

    name = UNNAMED

    def __init__(self, source: Source, policy: Policy, template: str | None, folder: Path) -> None:
        for option in ("qi", "keep", "drop"):
            require_columns(getattr(policy, option) or [], source.names, option)
        self._policy, self._template = policy, template
        samples = samples_of(source, self._with_a_role(source.names))
        self._columns = [Drafted(Examined.of(sample)) for sample in samples]
        self.rows = len(self._columns[0].found.sample.cells) if self._columns else 0
        self._person = self._mark_ids(source)
        census = _PLACES.get(template or "", ("", ""))[1]
        for column in self._columns:
            if template is None and is_a_coordinate(column.found):
                column.found.suspicion, column.found.kind = "", "coordinate"
            _give_role(column, policy, template, bool(census) and (folder / census).exists())
        if template is None:
            qi = [column for column in self._columns if column.role == "qi"][:_MOST_COMPARED]
            recodings = numeric_recodings([column.found for column in qi])
            for column in (column for column in qi if column.name in recodings):
                column.recoding, column.gives_numbers = recodings[column.name], True
        self._determines: dict[tuple[str, str], bool] = {}

    def columns(self, changes: Changes, known_rows: str) -> list[Drafted]:
        return _with_a_qi(self._changed(map(replace, self._columns), changes))

    def _with_a_role(self, names: list[str]) -> list[str]:
        return names

    def _mark_ids(self, source: Source) -> str | None:
        """Gives the column that names a person."""
        for found in (c.found for c in self._columns if c.name in source.index):
            found.suspicion = "it numbers the rows"
        table = self._suspect_repeating_ids()
        if self._policy.entity:
            return self._policy.entity
        suspects = [column.found.sample for column in self._columns if column.found.suspicion]
        if person := entity.person_column(suspects, table):
            return person.name
        named = (sample.name for sample in suspects if entity.is_named_for_people(sample))
        return next((name for name in named if _repeats(source, name)), None)

    def _suspect_repeating_ids(self) -> list[Sample]:
        """Gives the columns that they were compared with."""
        table = [column.found.sample for column in self._columns][:_MOST_COMPARED]
        for found in (column.found for column in self._columns):
            if not (found.suspicion or found.kind) and entity.is_a_repeating_id(
                found.sample, table
            ):
                found.suspicion = "it repeats as an id does"
        return table

    def _changed(self, copies: Iterable[Drafted], changes: Changes) -> list[Drafted]:
        for column in (columns := list(copies)):
            name = qualified(self.name, column.name)
            if column.role == "keep":  # a kept amount needs no rounding
                column.recoding = ""
            if name in changes.dropped:
                column.role, column.remark = "drop", changes.dropped[name]
            elif name in changes.coarsened:
                column.recoding = column.coarser
        return columns

    def facts(self, changes: Changes, known_rows: str) -> dict[str, Any]:
        """What the templates are filled in with."""
        columns, policy, template = self.columns(changes, known_rows), self._policy, self._template
        links = self._links(columns)
        released = [column for column in columns if column.role != "drop"]
        qi = [column for column in released if column.role == "qi"]
        is_measure = (c.gives_numbers if c.recoding else c.found.is_measure for c in qi)
        ranges = [] if template else list(compress(qi, is_measure))
        links = [(child, [p for p in parents if p not in ranges]) for child, parents in links]
        links = [(child, parents) for child, parents in links if parents and child not in ranges]
        if template == "public-cases":  # which links the county itself
            links = [(child, parents) for child, parents in links if child.kind != "county"]

        def of_kind(*kinds: str) -> list[Drafted]:
            return [column for column in released if column.kind in kinds and not column.recoding]

        def is_read(column: Drafted) -> bool:
            return any(other.recoding == f"{{since: {column.quoted}}}" for other in released)

        def one_qi(kind: str) -> Drafted | None:
            return next((column for column in of_kind(kind) if column.role == "qi"), None)

        def named(name: str | None) -> Drafted | None:
            return next((column for column in columns if column.name == name), None)

        person, place = named(self._person), _PLACES.get(template or "", ("", ""))[0]
        return {
            "stands_alone": True,
            "rows": f"{self.rows:,}",
            "k": policy.k,
            "max_risk": policy.max_risk,
            "totals": policy.totals,
            "known_rows": known_rows,
            "outcome": named(policy.outcome),
            "counts_information": changes.counts_information,
            "year": date.today().year,
            "columns": columns,
            "links": links,
            "ranges": ranges * changes.has_ranges,
            "recoded": [column for column in released if column.recoding],
            "weight": 1,
            "shown": [c for c in qi if qualified(self.name, c.name) in changes.shown],
            "entity": person if person is not None and person.role == "drop" else None,
            "marked": [c for c in columns if c.found.markers and (c in released or is_read(c))],
            "undated": [
                c for c in columns if c.found.date_format and (c in released or is_read(c))
            ],
            "ages": of_kind("age"),
            "dates": of_kind("date", "birth"),
            "postcodes": of_kind("postcode"),
            "places": [column for column in columns if column.kind == place != ""],
            "county": one_qi("county"),
            "state": one_qi("state"),
            "demographics": list(filter(None, map(one_qi, ("sex", "race")))),
            "unsure": [column for column in qi if not column.kind and not column.is_named],
            "left_out": [
                c for c in columns if c.remark.endswith(_NAME_IT) and not c.found.suspicion
            ],
            "template": template,
        }

    def _links(self, columns: list[Drafted]) -> list[tuple[Drafted, list[Drafted]]]:
        """Each column that gives some QIs away, with those. It becomes a QI, unless named as kept.

        A city gives its country away. It is never the other way, though most cities may be alone
        in theirs.
        """
        qi = [column for column in columns if column.role == "qi"][:_MOST_COMPARED]
        kept = [column for column in columns if column.role == "keep"][:_MOST_COMPARED]
        finest_first = sorted(qi, key=lambda column: column.found.sample.different)[::-1]
        links = []
        for child in kept + finest_first:
            coarser = qi if child in kept else finest_first[finest_first.index(child) + 1 :]
            if parents := [other for other in qi if other in coarser and self._gives(child, other)]:
                if child.is_named and child.role == "keep":
                    child.remark = f"it gives away {parents[0].quoted}: drop it, or link it as a QI"
                else:
                    child.role = "qi"
                    links.append((child, parents))
        return links

    def _gives(self, known: Drafted, sought: Drafted) -> bool:
        def codes(column: Drafted) -> Array:
            return column.found.sample.code[:_COMPARED_ROWS]

        if (pair := (known.name, sought.name)) not in self._determines:
            self._determines[pair] = determines(codes(known), codes(sought))
        return self._determines[pair]


def samples_of(source: Source, names: list[str]) -> list[Sample]:
    cells = {name: [pa.nulls(0, plain_type(source.type_of(name)))] for name in names}
    for batch in FirstRows(source, SAMPLE_ROWS).all_batches(names) if names else ():
        for name, column in batch.columns.items():
            cells[name].append(plain(column))
    return [Sample(name, pa.concat_arrays(cells[name]), source.codebook(name)) for name in cells]


def _repeats(source: Source, name: str) -> bool:
    """Anywhere in the table. The rows of one person may be far apart."""
    keys = Hasher.fresh().cells(source.whole_column(name).drop_null(), name)
    return len(distinct(keys)[1]) < len(keys)


def _give_role(column: Drafted, policy: Policy, template: str | None, has_census: bool) -> None:
    kept = [*policy.keep, *filter(None, [policy.outcome])]
    named = {"qi": policy.qi or [], "keep": kept, "drop": policy.drop}
    if roles := [role for role, names in named.items() if column.name in names]:
        column.role, column.is_named = roles[0], True
    elif column.found.suspicion or column.name == policy.entity:
        column.role, column.remark = "drop", _NAME_IT if template else ""
    elif template and (doubt := _doubt(column, template, has_census)):
        column.role, column.remark = "drop", doubt
    elif policy.qi is not None:
        column.role = policy.others or "drop"
    else:
        column.role = "keep" if template and not column.kind else "qi"


def _doubt(column: Drafted, template: str, has_census: bool) -> str:
    """Why a template leaves it out, and how to bring it back."""
    place, census = _PLACES[template]
    if column.kind == "unread":
        return f"it may be a date or an age, in a form that cannot be recoded; {_NAME_IT}"
    if column.kind in ("town", "county", "postcode") and column.kind != place:
        return f"a small area; {_NAME_IT}"
    if doubt := column.found.doubt():
        return f"{doubt}; {_NAME_IT}"
    if column.kind == place and not has_census:
        return f"a small area; to release it, put {census} beside this file and draft again"
    return ""


def _with_a_qi(columns: list[Drafted]) -> list[Drafted]:
    """Make some column a QI if none is. It does no harm to protect one that could be kept."""
    if any(column.role == "qi" for column in columns):
        return columns
    kept = [column for column in columns if column.role == "keep" and not column.is_named]
    if not kept:
        raise InputError(
            "No column was recognised as a quasi-identifier that may be released. Name those "
            "that an outsider could know with --qi."
        )
    min(kept, key=lambda column: column.found.sample.different).role = "qi"
    return columns
