"""Draft a policy from a table's first rows. It errs towards releasing less."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.drafting.trial import SAMPLE_ROWS, Trial, answers, to_leave_out, tried
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.recognition import entity
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.recognise import Examined
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.dependence import determines
from kanon_pipeline.rows.fingerprint import Hasher, distinct
from kanon_pipeline.rows.first_rows import FirstRows
from kanon_pipeline.rows.source import Source

TEMPLATES = {"safe-harbor": 5, "public-cases": 11}  # each with its k
# By template: the one kind of place under a state that it shows, given a file of its population.
_PLACES = {"safe-harbor": ("postcode", "zip3.csv"), "public-cases": ("county", "counties.csv")}
_COMPARED_ROWS, _MOST_COMPARED = 20_000, 100  # the second counts the columns of each role
_ROWS_TO_COMPARE = 1_000
_NOISE = 0.2  # over the root of the rows: how far another draw may move fidelity
_NAME_IT = "to release it, move it to `qi` or `keep`"


@dataclass(eq=False)
class _Drafted:
    found: Examined
    role: str = ""
    remark: str = ""
    is_named: bool = False  # whether the user gave its role

    @property
    def name(self) -> str:
        return self.found.sample.name

    @property
    def kind(self) -> str:
        return self.found.kind

    @property
    def quoted(self) -> str:
        return json.dumps(self.name, ensure_ascii=not self.name.isprintable())

    @property
    def note(self) -> str:
        suspicion = self.found.suspicion and f"likely identifier: {self.found.suspicion}"
        values = f"{len(self.found.sample.values):,} values"
        return "; ".join(filter(None, [values, suspicion, self.remark]))


class Linked(NamedTuple):
    """Where a table stands among several."""

    keys: list[str]
    other_keys: list[str]  # references that cannot be followed
    is_deep: bool  # whether it refers to another table than the people
    known_rows: str


def draft_policy(
    source: Source, policy: Policy, template: str | None = None, folder: Path = Path()
) -> str:
    """The roles that `policy` gives are kept, and the others are guessed.

    `folder` is where the draft will lie, beside any file that a template needs.
    """
    facts = facts_of(source, policy, template, folder)

    def tried_with(facts: dict[str, Any]) -> tuple[dict[str, Any], str, Trial]:
        body = rendered(f"{template or 'default'}.yaml", facts)
        return facts, body, tried(body, source, facts["sampled"], folder)

    facts, body, trial = tried_with(facts)
    if left_out := to_leave_out(trial.hazards, policy):
        facts, body, trial = tried_with(facts_of(source, policy, template, folder, None, left_out))
    # Each of these protects as well as the first draft does. A series cannot count information.
    is_open = policy.ledger is None and "objective" not in policy.model_fields_set
    others: list[dict[str, Any]] = [{"counts_information": True}] * is_open
    others += [{"ranges": []}] * bool(facts["ranges"])
    first = trial.fidelity
    for change in others if trial.rows >= _ROWS_TO_COMPARE else ():
        other = tried_with(facts | change)
        if (other[2].fidelity or 0) >= (trial.fidelity or 0) + _NOISE / trial.rows**0.5:
            facts, body, trial = other
    setting, questions = answers(trial.hazards, trial.withheld)
    opening = {"trial": trial, "first_fidelity": first, "questions": questions}
    return rendered("opening.yaml", facts | opening) + body + setting


def facts_of(
    source: Source,
    policy: Policy,
    template: str | None,
    folder: Path,
    linked: Linked | None = None,
    left_out: Mapping[str, str] = {},
) -> dict[str, Any]:
    """What the templates are filled in with. `left_out` has more columns to drop, and why."""
    for option in ("qi", "keep", "drop"):
        require_columns(getattr(policy, option) or [], source.names, option)
    samples = _samples(source, [n for n in source.names if not linked or n not in linked.keys])
    columns = [_Drafted(Examined.of(sample)) for sample in samples]
    person = _mark_ids(columns, source, policy)
    place, census = _PLACES.get(template or "", ("", ""))
    has_census = bool(census) and (folder / census).exists()
    for column in columns:
        _give_role(column, policy, template, has_census)
        if column.name in left_out:
            column.role, column.remark = "drop", left_out[column.name]
    if linked is None:
        _require_a_qi(columns)
    else:
        person = None  # the keys say whose each row is
        _give_roles_by_depth(columns, linked)
    links = _links(columns)
    ranges = [c for c in columns if c.found.is_measure and c.role == "qi" and template is None]
    links = [(child, [p for p in parents if p not in ranges]) for child, parents in links]
    links = [(child, parents) for child, parents in links if parents and child not in ranges]
    if template == "public-cases":  # which links the county itself
        links = [(child, parents) for child, parents in links if child.kind != "county"]
    released = [column for column in columns if column.role != "drop"]

    def of_kind(*kinds: str) -> list[_Drafted]:
        return [column for column in released if column.kind in kinds]

    def one_qi(kind: str) -> _Drafted | None:
        return next((column for column in of_kind(kind) if column.role == "qi"), None)

    rows = len(samples[0].cells) if samples else 0
    return {
        "sampled": rows,
        "is_linked": linked is not None,
        "rows": f"{rows:,}",
        "k": policy.k,
        "max_risk": policy.max_risk,
        "totals": policy.totals,
        "known_rows": policy.known_rows or "all",
        "outcome": next((column for column in columns if column.name == policy.outcome), None),
        "counts_information": policy.objective == "information",
        "year": date.today().year,
        "columns": columns,
        "links": links,
        "ranges": ranges,
        "entity": person if person is not None and person.role == "drop" else None,
        "marked": [column for column in released if column.found.markers],
        "undated": [column for column in released if column.found.date_format],
        "ages": of_kind("age"),
        "dates": of_kind("date", "birth"),
        "postcodes": of_kind("postcode"),
        "places": [column for column in columns if column.kind == place != ""],
        "county": one_qi("county"),
        "state": one_qi("state"),
        "demographics": list(filter(None, map(one_qi, ("sex", "race")))),
        "unsure": [c for c in released if c.role == "qi" and not c.kind and not c.is_named],
        "left_out": [c for c in columns if c.remark.endswith(_NAME_IT) and not c.found.suspicion],
        "template": template,
    }


def rendered(name: str, facts: dict[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kanon_pipeline.policy"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return re.sub(r"(?<=\w) }", "}", environment.get_template(name).render(facts))


def _samples(source: Source, names: list[str]) -> list[Sample]:
    cells = {name: [pa.nulls(0, plain_type(source.type_of(name)))] for name in names}
    for batch in FirstRows(source, SAMPLE_ROWS).all_batches(names) if names else ():
        for name, column in batch.columns.items():
            cells[name].append(plain(column))
    return [Sample(name, pa.concat_arrays(cells[name]), source.codebook(name)) for name in cells]


def _mark_ids(columns: list[_Drafted], source: Source, policy: Policy) -> _Drafted | None:
    """Suspect those that repeat like an id, and give the one that names a person."""
    table = [column.found.sample for column in columns][:_MOST_COMPARED]
    for column in columns:
        found = column.found
        if column.name in source.index:
            found.suspicion = "it numbers the rows"
        elif (
            not found.suspicion and not found.kind and entity.is_a_repeating_id(found.sample, table)
        ):
            found.suspicion = "it repeats as an id does"
    suspects = {column.name: column for column in columns if column.found.suspicion}
    person = entity.person_column([column.found.sample for column in suspects.values()], table)
    named = (n for n, c in suspects.items() if entity.is_named_for_people(c.found.sample))
    later = next((name for name in named if person is None and _repeats(source, name)), None)
    name = policy.entity or (person.name if person else later)
    return next((column for column in columns if column.name == name), None)


def _repeats(source: Source, name: str) -> bool:
    """Anywhere in the table. The rows of one person may be far apart."""
    hasher, keys = Hasher.fresh(), [np.empty(0, np.uint64)]
    for batch in source.all_batches([name]):
        keys.append(hasher.cells(plain(batch.columns[name]).drop_null(), name))
    return len(distinct(every := np.concatenate(keys))[1]) < len(every)


def _give_role(column: _Drafted, policy: Policy, template: str | None, has_census: bool) -> None:
    for role in ("qi", "keep", "drop"):
        if column.name in (getattr(policy, role) or []) or (role, column.name) == (
            "keep",
            policy.outcome,
        ):
            column.role, column.is_named = role, True
            return
    if column.found.suspicion or column.name == policy.entity:
        column.role, column.remark = "drop", _NAME_IT if template else ""
    elif template and (doubt := _doubt(column, template, has_census)):
        column.role, column.remark = "drop", doubt
    elif policy.qi is not None:
        column.role = policy.others or "drop"
    else:
        column.role = "keep" if template and not column.kind else "qi"


def _give_roles_by_depth(columns: list[_Drafted], linked: Linked) -> None:
    """Far from the people are the details that an analyst is after, such as diagnoses."""
    for column in columns:
        if column.name in linked.other_keys:
            column.role, column.remark = "drop", "it is the key of a table that is left out"
        elif linked.is_deep and column.role == "qi" and not column.kind:
            column.role = "keep"
        elif linked.is_deep and column.role == "qi" and linked.known_rows == "all":
            column.role, column.remark = "drop", "it would be a QI, which needs `known_rows: one`"


def _doubt(column: _Drafted, template: str, has_census: bool) -> str:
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


def _require_a_qi(columns: list[_Drafted]) -> None:
    """Make some column a QI if none is. It does no harm to protect one that could be kept."""
    if any(column.role == "qi" for column in columns):
        return
    kept = [column for column in columns if column.role == "keep" and not column.is_named]
    if not kept:
        raise InputError(
            "No column was recognised as a quasi-identifier that may be released. Name those "
            "that an outsider could know with --qi."
        )
    min(kept, key=lambda column: column.found.sample.different).role = "qi"


def _links(columns: list[_Drafted]) -> list[tuple[_Drafted, list[_Drafted]]]:
    """Each column that determines some QIs, with those. It becomes a QI, unless named as kept."""

    def codes(column: _Drafted) -> Array:
        return column.found.sample.code[:_COMPARED_ROWS]

    links: list[tuple[_Drafted, list[_Drafted]]] = []
    qi = [column for column in columns if column.role == "qi"][:_MOST_COMPARED]
    kept = [column for column in columns if column.role == "keep"][:_MOST_COMPARED]
    for child in kept + qi[::-1]:
        below = [other for other, parents in links if child in parents]
        others = [other for other in qi if other is not child and other not in below]
        if parents := [other for other in others if determines(codes(child), codes(other))]:
            if child.is_named and child.role == "keep":
                child.remark = f"it gives away {parents[0].quoted}: drop it, or link it as a QI"
            else:
                child.role = "qi"
                links.append((child, parents))
    return links
