"""What the user asked for, validated once. Every way in builds one `Policy`."""

from __future__ import annotations

import codecs
import os
from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from kanon_pipeline.errors import InputError, suggestion
from kanon_pipeline.policy.file import Location, read_policy

MAX_LEVELS = 10
CALENDAR = {"day": 0, "month": 1, "quarter": 3, "year": 12, "decade": 120}  # in months


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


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


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Names = Annotated[list[str], BeforeValidator(_listed)]
PathText = Annotated[str, BeforeValidator(_path)]
Share = Annotated[float, Field(ge=0, le=1)]
AtLeastTwo = Annotated[int, Field(ge=2, lt=2**62)]
Widths = Annotated[
    list[Any],
    BeforeValidator(_listed),
    Field(min_length=1, max_length=MAX_LEVELS),
    AfterValidator(_widths),
]


class _Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )


class Rule(_Model):
    qi: Annotated[Names, Field(min_length=1)]
    k: AtLeastTwo


class Terms(_Model):
    """What a release must hold. It records these, and the verifier checks them."""

    k: AtLeastTwo
    qi: Names | None = None
    keep: Names = []
    drop: Names = []
    weights: dict[str, Annotated[float, Field(ge=0.001, le=10_000)]] = {}
    never_suppress: Names = []
    links: dict[str, Names] = {}
    bins: dict[str, Widths] = {}
    hierarchies: dict[str, PathText] = {}
    diversity: dict[str, Annotated[int, Field(ge=1, lt=2**31)]] = {}
    closeness: dict[str, Share] = {}
    entity: str | None = None
    rules: list[Rule] = []

    @property
    def sensitive(self) -> list[str]:
        return list(dict.fromkeys([*self.diversity, *self.closeness]))

    @property
    def tags(self) -> list[str]:
        """Columns that are not QIs, but decide which rows may form a class."""
        return self.sensitive + ([self.entity] if self.entity is not None else [])

    def weight(self, name: str) -> float:
        return round(self.weights.get(name, 1), 3)


class Policy(Terms):
    """The terms, and how to reach, watch and deliver them."""

    others: Literal["keep", "drop"] | None = None

    solver: Literal["auto", "fpt", "milp", "approx", "forest"] = "auto"
    effort: Literal["fast", "default", "high"] = "default"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    time_limit: Annotated[float, Field(ge=0)] | None = None
    blocks: Annotated[int, Field(ge=1, le=10_000)] | None = None
    max_cells: Annotated[int, Field(ge=0)] | None = None

    max_rate: Share | None = None
    max_column_rate: dict[str, Share] | Share = {}
    max_rise: Share | None = None
    on_gate: Literal["fail", "warn"] = "fail"
    history: Annotated[PathText | None, Field(repr=False)] = None  # may hold a password
    dataset: Annotated[str, Field(min_length=1, max_length=500)] | None = None
    run_id: Annotated[str, Field(min_length=1, max_length=500)] | None = None
    report: PathText | None = None

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    skip_rows: Annotated[int, Field(ge=0)] = 0

    engine: Literal["local", "spark"] = "local"
    spark_master: str | None = None

    @classmethod
    def of(cls, policy: Any = None, **options: Any) -> Policy:
        """From a policy file or mapping, overridden by the options that are not None."""
        options = {name: value for name, value in options.items() if value is not None}
        places: dict[Location, str] = {}
        if isinstance(policy, str | os.PathLike):
            policy, places = read_policy(Path(policy))
            places = {at: place for at, place in places.items() if at[0] not in options}
        elif not isinstance(policy, Mapping | None):
            raise InputError("`policy` must be the path of a policy file, or a mapping.")
        stated = {name: value for name, value in (policy or {}).items() if value is not None}
        try:
            return cls.model_validate(stated | options)
        except ValidationError as error:
            raise InputError(_explain(error, places)) from None


def _explain(error: ValidationError, places: dict[Location, str]) -> str:
    # A misspelt key also shows as a missing one: name the misspelling.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    at = tuple(part for part in fault["loc"] if "[" not in str(part))
    prefixes = (at[:length] for length in range(len(at), 0, -1))
    place = next((f"{places[prefix]}: " for prefix in prefixes if prefix in places), "")
    name = ".".join(map(str, at))
    if fault["type"] == "extra_forbidden":
        known = (Rule if len(at) > 1 else Policy).model_fields
        return f"{place}There is no option {at[-1]!r}. {suggestion(str(at[-1]), known)}"
    if fault["type"] == "missing":
        return f"{place}`{name}` is missing. Give it, as in {at[-1]}={_EXAMPLES[at[-1]]}."
    if at[-1] == "k" and fault["type"] == "greater_than_equal":
        return f"{place}`{name}` must be at least 2: a class of one row protects nobody."
    cure = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{place}`{name}` is not valid: {cure}."


_EXAMPLES: dict[str | int, str] = {"k": "5", "qi": "[age, sex]"}
