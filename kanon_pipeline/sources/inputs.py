"""How a run's input is opened."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import only
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.formats import open_table
from kanon_pipeline.sources.memory import MemorySource
from kanon_pipeline.storage.places import Place


@dataclass(frozen=True)
class Input:
    """This one is a single table."""

    policy: Policy

    def at(self, place: Place) -> Source:
        return open_table(place, self.policy)

    def in_memory(self, given: Any) -> Source:
        if isinstance(given, Mapping):
            raise InputError("A mapping of tables needs `tables`, to say how they are linked.")
        return MemorySource(given)

    def places(self, place: Place) -> list[Place]:
        """Where each table is stored."""
        return [place]

    def taken_apart(self, source: Source) -> Mapping[str, Source]:
        return {UNNAMED: source}

    def put_together(self, tables: Mapping[str, Source]) -> Source:
        return only(tables)
