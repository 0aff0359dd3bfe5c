"""Policy files in YAML or JSON, read with the place of every key.

Scalars stay text until the policy gives them a type, so a column named `no` or `010` keeps its
name. Aliases are refused: a few lines of them can expand into gigabytes.
"""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from kanon_pipeline.core.errors import InputError, quoted, suggestion
from kanon_pipeline.core.text import read_text
from kanon_pipeline.policy.values import (
    ClosenessRule,
    DiversityRule,
    Model,
    Population,
    Purpose,
    Recoding,
    Rule,
)

KeyPath = tuple[str | int, ...]
MAX_BYTES = 256 * 1024
MAX_DEPTH = 10


def read_policy(path: Path) -> tuple[dict[str, Any], dict[KeyPath, str]]:
    """The options in a file, and where each stands. Other files are found relative to it."""
    text = read_text(path, "the policy file", MAX_BYTES)
    with suppress(ValueError, RecursionError):
        json.loads(text)
        text = text.replace("\t", " ")  # JSON may be indented by tabs, and YAML may not
    reader = _Reader(path, yaml.parse(text, Loader=yaml.BaseLoader))
    try:
        options = reader.document()
    except yaml.MarkedYAMLError as error:
        place = reader.place(error.problem_mark)
        cure = "Indent with spaces, not tabs" if r"\t" in str(error.problem) else "Check that line"
        raise InputError(f"{place}: this is not valid YAML ({error.problem}). {cure}.") from None
    except yaml.YAMLError:
        raise InputError(f"{path} holds control characters. Save it as plain text.") from None
    for holder, key, _ in lookups_in(options):
        if isinstance(holder[key], str) and "://" not in holder[key]:
            holder[key] = str(path.parent / holder[key])
    for name in ("secret_file", "ledger", "erase", "history", "report", "export"):
        if isinstance(file := options.get(name), str) and "://" not in file:
            options[name] = str(path.parent / Path(file).expanduser())
    return options, reader.places


def lookups_in(options: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str, str]]:
    """Where options name a file or a mapping of values: what holds it, its key, and a title."""

    def items(option: Any) -> list[tuple[Any, Any]]:
        if isinstance(option, dict):
            return list(option.items())
        return list(enumerate(option)) if isinstance(option, list) else []

    if isinstance(files := options.get("hierarchies"), dict):
        yield from ((files, name, f"hierarchies.{name}") for name in list(files))
    entries = [
        (f"recode.{name}", "map", recoding) for name, recoding in items(options.get("recode"))
    ]
    for name, levels in items(options.get("bins")):
        entries += [(f"bins.{name}.{i}", "map", recoding) for i, recoding in items(levels)]
    entries += [(f"population.{i}", "table", one) for i, one in items(options.get("population"))]
    for title, key, holder in entries:
        if isinstance(holder, dict) and key in holder:
            yield holder, key, title
    for name, table in items(options.get("tables")):
        for holder, key, title in lookups_in(table) if isinstance(table, dict) else ():
            yield holder, key, f"{title} of {name}"


def in_its_table(at: KeyPath) -> KeyPath:
    """The place of a linked table's option, as if that table stood alone."""
    return at[2:] if at[:1] == ("tables",) and len(at) > 2 else at


class _Reader:
    def __init__(self, path: Path, events: Iterator[yaml.Event]) -> None:
        self.path, self.events = path, events
        self.places: dict[KeyPath, str] = {}

    def place(self, mark: Any) -> str:
        return f"{self.path}, line {mark.line + 1}"

    def refuse(self, event: yaml.Event, why: str) -> InputError:
        return InputError(f"{self.place(event.start_mark)}: {why}")

    def document(self) -> dict[str, Any]:
        documents = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                documents.append(self.value(next(self.events), ()))
        match [document for document in documents if document is not None]:
            case [dict() as options]:
                return options
        raise InputError(f"{self.path} must hold one set of `key: value` lines, such as `k: 5`.")

    def value(self, event: yaml.Event, at: KeyPath) -> Any:
        if len(at) > MAX_DEPTH:
            raise self.refuse(event, f"this is nested over {MAX_DEPTH} deep, as no option is.")
        if isinstance(event, yaml.AliasEvent):
            raise self.refuse(event, "aliases (`*name`) are not supported. Write the value out.")
        if isinstance(event, yaml.ScalarEvent):
            blank = event.style is None and event.value in ("", "~", "null")
            at = in_its_table(at)
            if at[:1] == ("missing",) and len(at) > 1 and event.value:
                return _text(event)  # `null` is a usual marker
            if blank and not event.value and at and at[0] not in ("qi", "keep", "drop"):
                raise self.refuse(event, f"{_key(at)} has no value. Give it one, or remove it.")
            is_setting = at[:1] == ("privacy_models",) and at[-1] not in ("name", "column")
            if is_setting and event.style is None and not blank:
                return _untyped(event.value)
            return None if blank else _text(event)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self.value(item, (*at, i)) for i, item in enumerate(self.until_end())]
        mapping: dict[str, Any] = {}
        for key in self.until_end():
            if not isinstance(key, yaml.ScalarEvent):
                raise self.refuse(key, "a key must be a plain name.")
            if (name := _text(key)) in mapping:
                first = self.places[*at, name].rpartition(", ")[2]
                raise self.refuse(
                    key, f"{_key((*at, name))} is repeated from {first}. Merge the two."
                )
            self.places[*at, name] = self.place(key.start_mark)
            mapping[name] = self.value(next(self.events), (*at, name))
        return mapping

    def until_end(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event


def _key(at: KeyPath) -> str:
    """For a message. In a mapping of labels, a key is a cell value."""
    at = in_its_table(at)
    is_value = "map" in at[2:-1] or (at[0] == "hierarchies" and len(at) > 2)
    return "this value" if is_value else repr(at[-1])


def _text(event: yaml.ScalarEvent) -> str:
    """JSON escapes a character beyond U+FFFF as two halves, which YAML leaves apart."""
    return event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _untyped(text: str) -> Any:
    """A plug-in's setting has no declared type, so it is a number or a boolean if it can be."""
    for parse in (json.loads, float):
        with suppress(ValueError):
            return parse(text)
    return text


def as_written(value: object) -> str:
    """An option's value on one line, much as a policy file would have it."""
    if isinstance(value, dict):
        pairs = (f"{name}: {as_written(item)}" for name, item in value.items() if item is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_written, value))}]"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def explain(error: ValidationError, places: dict[KeyPath, str], options: Collection[str]) -> str:
    # A misspelt key also shows as a missing one: name the misspelling.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    at = tuple(part for part in fault["loc"] if "[" not in str(part))
    prefixes = (at[:length] for length in range(len(at), 0, -1))
    place = next((f"{places[prefix]}: " for prefix in prefixes if prefix in places), "")
    name = ".".join(map(str, at))
    if fault["type"] == "extra_forbidden":
        within = in_its_table(at)
        known = _NESTED[within[0]].model_fields if len(within) > 1 else options
        return f"{place}There is no option {at[-1]!r}. {suggestion(str(at[-1]), known)}"
    if fault["type"] == "missing" and at[-1] in _EXAMPLES:
        return f"{place}`{name}` is missing. Give it, as in {at[-1]}={_EXAMPLES[at[-1]]}."
    if at[-1] == "k" and fault["type"] == "greater_than_equal":
        return f"{place}`{name}` must be at least 2: a class of one row protects nobody."
    cure = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if fault["type"] == "model_type":  # its message names a class of ours
        cure = "it should be a mapping"
        if (within := in_its_table(at)) and within[0] in _NESTED:
            cure += f", with keys from {quoted(_NESTED[within[0]].model_fields, most=30)}"
    return f"{place}`{name}` is not valid: {cure}."


_EXAMPLES: dict[str | int, str] = {"k": "5", "qi": "[age, sex]", "table": "zip3.csv", "t": "0.2"}
_NESTED: dict[str | int, type[Model]] = {
    "about": Purpose,
    "rules": Rule,
    "recode": Recoding,
    "population": Population,
    "diversity": DiversityRule,
    "closeness": ClosenessRule,
}
