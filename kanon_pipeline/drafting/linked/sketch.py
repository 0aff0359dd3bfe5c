"""The roles of a table's columns also depend on where it stands among the others."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from kanon_pipeline.drafting.sketch import Changes, Drafted, Sketch
from kanon_pipeline.policy import Policy
from kanon_pipeline.recognition import words
from kanon_pipeline.recognition.recognise import Examined
from kanon_pipeline.rows.source import Source

_MANY_VALUES = 100


class Position(NamedTuple):
    """Where a table stands among several."""

    name: str
    is_of_people: bool
    is_deep: bool  # whether it refers to another table than the people
    hidden: list[str]  # its keys, and all else that takes no role here
    unfit: Mapping[str, str]  # by column: why it must be dropped
    things: list[str]  # ids of things that many people have, such as products, and their columns


class LinkedSketch(Sketch):
    def __init__(
        self, source: Source, policy: Policy, template: str | None, folder: Path, position: Position
    ) -> None:
        self.name, self._position = position.name, position
        super().__init__(source, policy, template, folder)

    def columns(self, changes: Changes, known_rows: str) -> list[Drafted]:
        columns = [replace(column) for column in self._columns]
        for column in columns:
            _give_role_by_position(column, self._position, known_rows)
        return self._changed(columns, changes)

    def facts(self, changes: Changes, known_rows: str) -> dict[str, Any]:
        weight = changes.weight if self._position.is_of_people else 1
        return super().facts(changes, known_rows) | {"stands_alone": False, "weight": weight}

    def _with_a_role(self, names: list[str]) -> list[str]:
        return [name for name in names if name not in self._position.hidden]

    def _mark_ids(self, source: Source) -> str | None:
        """The keys say whose each row is."""
        self._suspect_repeating_ids()
        for column in (column for column in self._columns if column.name in self._position.things):
            _take_for_a_thing(column)
        return self._policy.entity


def _take_for_a_thing(column: Drafted) -> None:
    """The id, the name and the date of a product identify nobody."""
    found = column.found
    if found.suspicion != "it holds free text":
        found.suspicion = ""
    found.kind, found.is_measure = "", found.is_measure and "." in column.name


def _give_role_by_position(column: Drafted, position: Position, known_rows: str) -> None:
    """Far from the people are the details that an analyst is after, such as diagnoses."""
    if column.name in position.unfit:
        column.role, column.remark = "drop", position.unfit[column.name]
    elif position.is_deep and column.role == "qi":
        if column.name in position.things or _is_a_detail(column.found):
            column.role = "keep"
        elif known_rows == "all":
            column.role, column.remark = "drop", "it would be a QI, which needs `known_rows: one`"


def _is_a_detail(found: Examined) -> bool:
    """Many values under an unknown name may well be places."""
    sample = found.sample
    is_known = found.is_measure or not (words.CATEGORIES | words.DETAILS).isdisjoint(sample.words)
    return not found.kind and (is_known or sample.different <= _MANY_VALUES)
