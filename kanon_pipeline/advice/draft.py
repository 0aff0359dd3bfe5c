"""Draft a policy from a table's first rows. It errs towards releasing less."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from statistics import median

import jinja2
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.rows.dependence import determines
from kanon_pipeline.rows.fingerprint import Hasher, distinct
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.stages.warnings import USUAL_MARKERS, looks_like_identifier
from kanon_pipeline.values import dates, numbers
from kanon_pipeline.values.missing import is_marker as is_marker_of
from kanon_pipeline.values.suitability import is_named_as_a_measurement, suits_ranges, words_of

TEMPLATES = {"safe-harbor": 5, "public-cases": 11}  # each with its k
_SAMPLE_ROWS, _SAMPLE_VALUES = 100_000, 20_000

_MOST_COMPARED = 100  # columns of each role
_NAMES = {  # a kind of column, and the words of a name that give it away
    "identifier": """name firstname lastname surname fullname username email mail phone telephone
        mobile fax address street ssn passport iban ip url mrn nhs license licence plate vin serial
        account beneficiary photo fingerprint latitude longitude lat lon lng""",
    "key": "id uuid guid key number nbr num no",
    "age": "age",
    "postcode": "zip zipcode zip5 postcode postal plz",
    "birth": "birth born dob birthdate birthday",
    "county": "county fips",
    "town": "city town village precinct tract district municipality neighborhood neighbourhood",
    "state": "state",
    "sex": "sex gender",
    "race": "race",
    "trait": "ethnicity language nationality country marital religion occupation education",
}
_CONTENTS = {
    "e-mail addresses": r"[^@\s]+@[^@\s]+\.\w+",
    "phone or social security numbers": r"\+\d[\d ()-]{7,}|\(?\d{3}\)?[ .-]\d{2,3}[ .-]\d{4}",
    "web or IP addresses": r"(https?://|www\.)\S+|\d{1,3}(\.\d{1,3}){3}",
    "UUIDs": r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}",
    "free text": r"(?s)(\S+\s+){5,}.*",
}


@dataclass
class _Column:
    name: str
    distinct: int
    kind: str = ""
    why: str = ""  # it is a likely identifier
    role: str = ""
    markers: list[str] = field(default_factory=list)
    date_format: str = ""  # a guess, where the values settle none
    length: int = 0
    remark: str = ""
    is_measure: bool = False  # a measurement or a date, and no code

    @property
    def quoted(self) -> str:
        return json.dumps(self.name, ensure_ascii=not self.name.isprintable())

    @property
    def note(self) -> str:
        suspicion = f"; likely identifier: {self.why}" * bool(self.why)
        return f"{self.distinct:,} values{suspicion}{self.remark}"


def draft_policy(source: Source, policy: Policy, template: str | None = None) -> str:
    """The roles that `policy` gives are kept, and the others are guessed."""
    for option in ("qi", "keep", "drop"):
        require_columns(getattr(policy, option) or [], source.names, option)
    samples, codes, rows = _sample(source)
    columns = [_examined(name, samples[name], rows, source) for name in source.names]
    for column in columns:
        column.role = _role(column, policy, template)
    links = _links(columns, codes, policy)
    ranges = [c for c in columns if c.is_measure and c.role == "qi" and template is None]
    links = [(child, [p for p in parents if p not in ranges]) for child, parents in links]
    links = [(child, parents) for child, parents in links if parents and child not in ranges]
    if template == "public-cases":  # which links the county itself
        links = [(child, parents) for child, parents in links if child.kind != "county"]
    released = [column for column in columns if column.role != "drop"]

    def of_kind(*kinds: str) -> list[_Column]:
        return [column for column in released if column.kind in kinds]

    def one_qi(kind: str) -> _Column | None:
        return next((column for column in of_kind(kind) if column.role == "qi"), None)

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kanon_pipeline.policy"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    text = environment.get_template(f"{template or 'default'}.yaml").render(
        rows=f"{rows:,}",
        k=policy.k,
        year=date.today().year,
        columns=columns,
        links=links,
        ranges=ranges,
        marked=[column for column in released if column.markers],
        undated=[column for column in released if column.date_format],
        ages=of_kind("age"),
        dates=of_kind("date", "birth"),
        postcodes=of_kind("postcode"),
        county=one_qi("county"),
        state=one_qi("state"),
        demographics=list(filter(None, map(one_qi, ("sex", "race")))),
    )
    return re.sub(r"(?<=\w) }", "}", text)


def _sample(source: Source) -> tuple[dict[str, Groups], dict[str, Array], int]:
    """Each column's different values, a number for each of its cells, and the rows read."""
    cells = {name: [np.empty(0, np.uint64)] for name in source.names}
    parts = {name: [Groups.empty(source, [name])] for name in source.names}
    rows, hasher = 0, Hasher.fresh()
    for batch in source.all_batches(source.names):
        for name, own in parts.items():
            own.append(Groups.of_batch(batch, [name], hasher))
            cells[name].append(hasher.cells(batch.columns[name], name))
        if (rows := rows + batch.rows) >= _SAMPLE_ROWS:
            break
    codes = {name: distinct(np.concatenate(own)[:_SAMPLE_VALUES])[0] for name, own in cells.items()}
    return {name: Groups.merged(own) for name, own in parts.items()}, codes, rows


def _links(
    columns: list[_Column], codes: dict[str, Array], policy: Policy
) -> list[tuple[_Column, list[_Column]]]:
    """Each column that determines some QIs, with those. It becomes a QI, unless in `keep`."""
    links: list[tuple[_Column, list[_Column]]] = []
    qi = [column for column in columns if column.role == "qi"][:_MOST_COMPARED]
    kept = [column for column in columns if column.role == "keep"][:_MOST_COMPARED]
    for child in kept + qi[::-1]:
        below = [other for other, parents in links if child in parents]
        others = [own for own in qi if own is not child and own not in below]
        if parents := [own for own in others if determines(codes[child.name], codes[own.name])]:
            if child.name in policy.keep:
                child.remark = f"; it gives away {parents[0].quoted}: drop it, or link it as a QI"
            else:
                child.role = "qi"
                links.append((child, parents))
    return links


def _examined(name: str, sample: Groups, rows: int, source: Source) -> _Column:
    values, column = sample.values[name], _Column(name, len(sample.keys))
    try:
        texts = [
            t.strip()
            for t in values[:_SAMPLE_VALUES].cast(pa.large_string()).drop_null().to_pylist()
        ]
    except pa.ArrowException:
        texts = []
    # Among numbers that go below zero, -1 is just a number.
    signed = any(text.startswith("-") and text not in USUAL_MARKERS for text in texts)
    is_marker = {
        text: text.lower() in (*USUAL_MARKERS, "nan") and not (signed and text[1:].isdecimal())
        for text in texts
    }
    column.markers = sorted(
        text for text in is_marker if is_marker[text] and text.lower() != "none"
    )
    texts = [text for text in texts if not is_marker[text]]

    words = set(words_of(name))
    named = [kind for kind, known in _NAMES.items() if words.intersection(known.split())]
    column.kind = _kind(column, named, texts, values.type)
    real = (
        values.filter(pc.invert(is_marker_of(values, column.markers))) if column.markers else values
    )
    if column.kind in ("", "age", "date", "birth"):
        is_age = column.kind == "age" and len(real) > 1 and all(map(_is_a_number, texts))
        is_sure = bool(column.date_format) or is_age
        column.is_measure = is_sure or suits_ranges(name, real)
    if name in source.index:
        column.why = "it numbers the rows"
    elif not column.kind or column.kind in ("identifier", "key"):
        present = rows - int(sample.sizes[values.is_null()].sum())
        column.why = _suspicion(column, texts, present)
    return column


def _kind(column: _Column, named: list[str], texts: list[str], kind: pa.DataType) -> str:
    dated = not pa.types.is_integer(kind) or "birth" in named or "date" in column.name.lower()
    if dated and _mostly(dates.looks_like_a_date, texts):
        try:
            dates.days(texts, column.name)
        except InputError:
            column.date_format = "%m-%d-%Y" if "-" in texts[0] else "%m/%d/%Y"
        return "birth" if "birth" in named else "date"
    if "birth" in named and texts and all(re.fullmatch(r"(18|19|20)\d\d", text) for text in texts):
        return "birth"
    if "birth" in named or "date" in words_of(column.name):
        return "unread"  # a date in a form that was not recognised, or a place of birth
    if "age" in named:
        return "age" if _mostly(numbers.span, texts) else "trait"
    if "postcode" in named and texts:
        column.length = max(3, round(median(map(len, texts))))
        return "postcode"
    known = [one for one in named if one not in ("birth", "postcode", "identifier", "key")]
    return next(iter(known + [one for one in named if one in ("identifier", "key")]), "")


def _is_a_number(text: str) -> bool:
    return (span := numbers.span(text)) is not None and span.low == span.high


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    """A few odd values must not cost a column its recoding: the run will ask about those."""
    return sum(bool(test(text)) for text in texts) > len(texts) / 2


def _has_fractions(texts: list[str]) -> bool:
    return any(re.search(r"[.,]\d*[1-9]", text) for text in texts)


def _suspicion(column: _Column, texts: list[str], rows: int) -> str:
    for what, form in _CONTENTS.items():
        if _mostly(re.compile(form).fullmatch, texts):
            return f"it holds {what}"
    codes = all(re.fullmatch(r"[\w-]*\d{4}[\w-]*", text) for text in texts)
    if column.is_measure and (_has_fractions(texts) or is_named_as_a_measurement(column.name)):
        return ""
    if looks_like_identifier(column.distinct, rows) or (codes and column.distinct >= rows > 4):
        return "different in nearly every row"
    is_key = column.kind == "key" and column.distinct > rows / 20
    return "by its name" if column.kind == "identifier" or is_key else ""


def _role(column: _Column, policy: Policy, template: str | None) -> str:
    for role in ("qi", "keep", "drop"):
        if column.name in (getattr(policy, role) or []):
            return role
    if column.why:
        return "drop"
    too_local = ("town", "postcode") if template == "public-cases" else ("town", "county")
    if template and column.kind in too_local:
        column.why = "a small area"
        return "drop"
    if template and column.kind == "unread":
        column.why = "it may be a date or a place, in a form that cannot be recoded"
        return "drop"
    if policy.qi is not None:
        return policy.others or "drop"
    return "keep" if template and column.kind in ("", "key") else "qi"
