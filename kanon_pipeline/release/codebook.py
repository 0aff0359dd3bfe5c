"""`codebook.json`: the source's labels, for the columns and the values that a release shows."""

from pydantic import BaseModel, RootModel


class Value(BaseModel):
    cell: str  # as the release has it, in text
    code: int | float | str
    label: str | None


class Variable(BaseModel):
    title: str | None = None
    values: list[Value] = []


class Codebook(RootModel[dict[str, Variable]]):
    """By released column."""
