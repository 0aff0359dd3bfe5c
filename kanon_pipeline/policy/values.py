"""The kinds of value that options take, each with its validation."""

import codecs
import os
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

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


def _place(value: Any) -> Any:
    """A path as text. One that brings its own file system stays as it is."""
    if hasattr(type(value), "fs") or hasattr(value, "fs"):
        return value
    if not isinstance(text := _path(value), str) or not text:
        raise ValueError("give a path or a URL")
    return text


Place = Annotated[Any, AfterValidator(_place)]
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
Weight = Annotated[float, Field(ge=0.001, le=10_000)]
Label = Annotated[str, Field(min_length=1, max_length=500)]
TextEncoding = Annotated[str, AfterValidator(_encoding)]
Delimiter = Annotated[str, AfterValidator(_delimiter)]


class Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )


class Rule(Model):
    qi: Annotated[Names, Field(min_length=1)]
    k: AtLeastTwo
