"""The kinds of value that options take, each with its validation."""

import codecs
import math
import os
import re
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal
from urllib.parse import parse_qsl, urlencode

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    JsonValue,
    Tag,
    ValidationError,
    field_serializer,
    model_validator,
)

MAX_LEVELS = 10
CALENDAR = {"day": 0, "month": 1, "quarter": 3, "year": 12, "decade": 120}  # in months


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _levels(levels: list[Any]) -> list[Any]:
    """Plain widths stay as text, and words become recodings."""
    if not any(isinstance(level, dict | Recoding) for level in levels):
        return _widths(levels)
    try:
        recodings = [Recoding.of(level) for level in levels]
    except ValidationError as error:
        fault = error.errors()[0]
        where = "".join(f"`{part}`: " for part in fault["loc"][:1])
        raise ValueError(where + fault["msg"].removeprefix("Value error, ")) from None
    if any(one.pseudonym or one.shift or one.gives_numbers for one in recodings):
        raise ValueError(
            "`pseudonym`, `shift`, `since` and `round` are not coarser levels; put them in `recode`"
        )
    return recodings


def _widths(widths: list[Any]) -> list[str]:
    """Each bin must lie inside one bin of the next width."""
    texts = [str(width).strip() for width in widths]
    try:
        named = all(text in CALENDAR for text in texts)
        steps = [Decimal(CALENDAR[text] or "0.5") if named else Decimal(text) for text in texts]
        if not all(step.is_finite() and Decimal("1e-9") <= step <= 10**18 for step in steps):
            raise ArithmeticError
    except ArithmeticError:
        raise ValueError(f"give positive numbers, or names from {', '.join(CALENDAR)}") from None
    if any(wide <= fine or wide % fine for fine, wide in pairwise(steps)):
        raise ValueError("put the finest width first, and make each a multiple of the one before")
    return texts


def _encoding(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError("no such encoding is known; try utf-8, cp1252 or utf-16") from None


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", r"\t") else text
    if len(text) != 1 or text in '"\r\n':
        raise ValueError("give one character, or `tab`")
    return text


_IN_A_DATABASE = ("source_table", "source_query")


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _tree(value: Any) -> Any:
    """A file's path, or a mapping from each value to its labels, all as text."""

    def text(item: Any) -> str:
        return "" if item is None else str(item).strip()

    if not isinstance(value, Mapping):
        if not isinstance(path := _path(value), str):
            raise ValueError("give the path of a file, or a mapping from each value to its labels")
        return path
    lines = {
        text(key): given if isinstance(given, list | tuple) else [given]
        for key, given in value.items()
    }
    labels = (label for line in lines.values() for label in line)
    if not lines or any(isinstance(label, Mapping | list) for label in labels):
        raise ValueError("write `value: label`, or `value: [label, coarser label]`")
    return {key: [text(label) for label in line] for key, line in lines.items()}


def _place(value: Any) -> Any:
    """A path as text. One that brings its own file system stays as it is."""
    if hasattr(type(value), "fs") or hasattr(value, "fs"):
        return value
    if not isinstance(text := _path(value), str) or not text:
        raise ValueError("give a path or a URL")
    return text


DecimalMark = Literal[".", ","]
Tree = Annotated[Any, AfterValidator(_tree)]
Place = Annotated[Any, AfterValidator(_place)]
Names = Annotated[list[str], BeforeValidator(_listed)]
PathText = Annotated[str, BeforeValidator(_path)]
Share = Annotated[float, Field(ge=0, le=1)]
AtLeastTwo = Annotated[int, Field(ge=2, lt=2**62)]
Widths = Annotated[
    list[Any],
    BeforeValidator(_listed),
    Field(min_length=1, max_length=MAX_LEVELS),
    AfterValidator(_levels),
]
Weight = Annotated[float, Field(ge=0.001, le=10_000)]
Label = Annotated[str, Field(min_length=1, max_length=500)]
TextEncoding = Annotated[str, AfterValidator(_encoding)]
Delimiter = Annotated[str, AfterValidator(_delimiter)]


class Model(BaseModel):
    model_config = ConfigDict(
        defer_build=True,
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
    )


class Rule(Model):
    qi: Annotated[Names, Field(min_length=1)]
    k: AtLeastTwo


class Purpose(Model):
    """What a release is for, as its report records it."""

    recipient: Label | None = None
    purpose: Annotated[str, Field(max_length=5_000)] | None = None
    review_by: date | None = None

    @property
    def lines(self) -> list[tuple[str, object]]:
        stated = {"Recipient": self.recipient, "Purpose": self.purpose, "Review by": self.review_by}
        return [(title, text) for title, text in stated.items() if text]


class Recoding(Model):
    """One way to make a value coarser. `top` and `bottom` may also cap a `width` or a `period`."""

    top: Decimal | None = None
    bottom: Decimal | None = None
    edges: Annotated[list[Decimal], BeforeValidator(_listed), Field(min_length=1)] | None = None
    width: Annotated[Decimal, Field(ge=Decimal("1e-9"), le=10**18)] | None = None
    prefix: Annotated[int, Field(ge=1, le=1_000)] | None = None
    digits: Annotated[int, Field(ge=1, le=1_000)] | None = None  # with `prefix`: restore lost zeros
    before: Annotated[str, Field(min_length=1, max_length=10)] | None = None
    period: Literal["day", "month", "quarter", "year", "decade"] | None = None
    map: Tree | None = None
    level: Annotated[int, Field(ge=1, le=MAX_LEVELS)] | None = None
    pseudonym: bool = False
    shift: Annotated[int, Field(ge=1, le=36_500)] | None = None
    per: str | None = None
    since: str | None = None  # another date of the same row
    round: Annotated[int, Field(ge=-18, le=15)] | None = None  # decimals

    @classmethod
    def of(cls, level: Any) -> "Recoding":
        """From a level of `bins`."""
        if isinstance(level, dict | Recoding):
            return cls.model_validate(level)
        return cls.model_validate({"period" if level in CALENDAR else "width": level})

    @property
    def gives_numbers(self) -> bool:
        return self.since is not None or self.round is not None

    @property
    def reads(self) -> list[str]:
        """The other columns that it needs."""
        return list(filter(None, [self.per, self.since]))

    @property
    def only_caps(self) -> bool:
        has_caps = self.top is not None or self.bottom is not None
        return has_caps and self.width is None and self.period is None

    @model_validator(mode="after")
    def _is_one_way(self) -> "Recoding":
        given = {name for name, value in self if value is not None and value is not False}
        if not any(given & main and given <= main | rest for main, rest in _RECODINGS):
            raise ValueError(
                "give one of `top` and `bottom`, `edges`, `width`, `prefix`, `before`, `period`, "
                "`map`, `pseudonym: true`, `shift`, `since` and `round`"
            )
        bounds = self.edges or [bound for bound in (self.bottom, self.top) if bound is not None]
        if any(high <= low for low, high in pairwise(bounds)):
            raise ValueError("the `edges`, or `bottom` and `top`, must rise")
        return self

    @field_serializer("top", "bottom", "width", "edges")
    def _as_text(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._as_text(item) for item in value]
        return None if value is None else f"{value.normalize():f}"


_RECODINGS: list[tuple[set[str], set[str]]] = [  # the words that make one, and those that it allows
    ({"top", "bottom"}, set()),
    ({"edges"}, set()),
    ({"width"}, {"top", "bottom"}),
    ({"period"}, {"top", "bottom"}),
    ({"prefix"}, {"digits"}),
    ({"before"}, set()),
    ({"map"}, {"level"}),
    ({"pseudonym"}, set()),
    ({"shift"}, {"per"}),
    ({"since"}, set()),
    ({"round"}, set()),
]


def is_in_a_database(table: str) -> bool:
    return re.search(f"#({'|'.join(_IN_A_DATABASE)})=[^#]*$", table) is not None


class Population(Model):
    table: PathText
    qi: Annotated[Names, Field(min_length=1)]
    count: str | None = None  # without it, each row of the table is one person
    decimal_mark: DecimalMark | None = None  # of the counts
    k: Annotated[int, Field(ge=1, lt=2**62)]

    @model_validator(mode="before")
    @classmethod
    def _as_one_address(cls, given: Any) -> Any:
        """A database's table or query joins its URL, so that a release can seal them as one."""
        if not isinstance(given, dict) or "table" not in given:
            return given
        chosen = {name: given[name] for name in _IN_A_DATABASE if given.get(name)}
        rest = {name: value for name, value in given.items() if name not in _IN_A_DATABASE}
        return rest | {"table": f"{given['table']}#{urlencode(chosen)}"} if chosen else rest

    @property
    def title(self) -> str:
        """For a message, so without a database's password or query."""
        return "in the database" if is_in_a_database(self.table) else self.table

    @property
    def address(self) -> tuple[str, dict[str, Any]]:
        """Where the table is, and the options that pick it there."""
        if not is_in_a_database(self.table):
            return self.table, {}
        place, _, chosen = self.table.rpartition("#")
        return place, dict(parse_qsl(chosen))


class DiversityRule(Model):
    """How evenly a class's sensitive values must be spread (Machanavajjhala et al., 2007)."""

    entropy: Annotated[float, Field(ge=1, lt=2**31)] | None = None
    recursive: (
        tuple[Annotated[float, Field(gt=0)], Annotated[int, Field(ge=1, lt=2**31)]] | None
    ) = None

    @model_validator(mode="after")
    def _is_one_way(self) -> "DiversityRule":
        if (self.entropy is None) == (self.recursive is None):
            raise ValueError("give either `entropy: l` or `recursive: [c, l]`")
        return self

    def __str__(self) -> str:
        return (
            f"entropy {self.entropy:g}"
            if self.recursive is None
            else "recursive ({:g}, {})".format(*self.recursive)
        )


def least_values(asked: int | DiversityRule) -> int:
    """The l of any kind of `diversity`, rounded up."""
    if isinstance(asked, int):
        return asked
    return asked.recursive[1] if asked.recursive else math.ceil((asked.entropy or 1) - 1e-10)


class ClosenessRule(Model):
    t: Share
    ordered: bool | None = None


class PrivacyModel(Model):
    """Any other key is a setting, which the plug-in takes as a keyword."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, JsonValue]

    name: str
    column: str

    def __str__(self) -> str:
        return f"`{self.name}` of {self.column!r}"


def _table_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w .+-]{0,98}\w)?", name):
        raise ValueError(
            "a table's name is also that of a folder, so use letters, digits, `_` and `-`. Give "
            "what it is called in the extract as its `source`"
        )
    return name


UNNAMED = ""  # the only table of a policy without `tables`. No linked table can be called that.
TableName = Annotated[str, AfterValidator(_table_name)]


class Reference(Model):
    """These columns hold the key of another table, in the order of that key's columns."""

    columns: Annotated[Names, Field(min_length=1)]
    table: str


class LookupTable(Model):
    """A table that belongs to nobody, such as products. It is read, and not released."""

    table: PathText
    key: str


class Table(Model):
    """One of several linked tables. Any other key is an option about its columns."""

    model_config = ConfigDict(extra="allow")

    key: str | list[str] | None = None
    references: dict[str, str] | list[Reference] = {}  # by column: the table whose key it holds
    lookups: dict[str, LookupTable] = {}  # by the column that holds its key
    source: PathText | None = None

    @property
    def options(self) -> dict[str, Any]:
        return self.model_extra or {}

    @property
    def key_columns(self) -> list[str]:
        return _listed(self.key) or []

    @property
    def links(self) -> list[tuple[list[str], str]]:
        """For each reference, its columns and the table that it leads to."""
        if isinstance(self.references, dict):
            return [([column], other) for column, other in self.references.items()]
        return [(one.columns, one.table) for one in self.references]

    @property
    def parents(self) -> list[str]:
        return [other for _, other in self.links]

    @property
    def referring(self) -> list[str]:
        return list(dict.fromkeys(column for columns, _ in self.links for column in columns))

    @property
    def keys(self) -> list[str]:
        """Its key and its references: the columns that are released as whole numbers."""
        return list(dict.fromkeys([*self.key_columns, *self.referring]))


def _plain_or(model: Any, plain: Any) -> Any:
    """A number, or a mapping with more to say. A fault is reported for the one that was meant."""

    def kind(value: Any) -> str:
        return "[model]" if isinstance(value, Mapping | model) else "[plain]"

    either: Any = Annotated[plain, Tag("[plain]")] | Annotated[model, Tag("[model]")]
    return Annotated[either, Discriminator(kind)]


if TYPE_CHECKING:
    Diversity = int | DiversityRule
    Closeness = float | ClosenessRule
else:
    Diversity = _plain_or(DiversityRule, Annotated[int, Field(ge=1, lt=2**31)])
    Closeness = _plain_or(ClosenessRule, Share)
