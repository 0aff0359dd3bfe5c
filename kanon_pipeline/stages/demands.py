"""What each demand does to the problem. `encode.py` turns the result into integers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import Rule
from kanon_pipeline.rows.arrays import is_ordered
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.solvers.closeness import Closeness
from kanon_pipeline.sources.hierarchy import Hierarchy, hierarchy_of


class Count(NamedTuple):
    """Each class needs `least` different tags. `demand` and `noun` are for a refusal."""

    tags: Array  # by group; -1 is no value
    least: int
    demand: str
    noun: str


@dataclass
class Draft:
    """A problem in the making, still by column name."""

    terms: Terms
    groups: Groups
    codes: dict[str, Array]  # by column and group
    values: dict[str, pa.Array]  # by column and code

    weights: dict[str, float] = field(default_factory=dict)
    pinned: list[str] = field(default_factory=list)  # the QIs that are never blank
    parents: dict[str, list[str]] = field(default_factory=dict)
    hierarchies: dict[str, Hierarchy] = field(default_factory=dict)
    counts: list[Count] = field(default_factory=list)
    closeness: dict[str, Closeness] = field(default_factory=dict)
    people: Array | None = None  # by group, where k counts people
    rules: list[Rule] = field(default_factory=list)

    def tags(self, name: str) -> Array:
        """A column's codes, with -1 where there is no value."""
        codes = self.codes[name]
        return np.where(np.asarray(self.values[name].is_null())[codes], -1, codes)


def _when_read(draft: Draft, value: Any) -> None:
    """The source has applied this one already."""


def _weights(draft: Draft, weights: dict[str, float]) -> None:
    draft.weights = {name: draft.terms.weight(name) for name in weights}


def _never_suppress(draft: Draft, names: list[str]) -> None:
    draft.pinned += names


def _links(draft: Draft, links: dict[str, list[str]]) -> None:
    draft.parents |= links


def _levels(draft: Draft, by_column: dict[str, Any]) -> None:
    for name in by_column:
        draft.hierarchies[name] = hierarchy_of(name, draft.terms, draft.groups)


def _diversity(draft: Draft, diversity: dict[str, int]) -> None:
    for name, least in diversity.items():
        noun = f"different values of {name!r}"
        draft.counts.append(Count(draft.tags(name), least, "`diversity`", noun))


def _closeness(draft: Draft, limits: dict[str, float]) -> None:
    for name, limit in limits.items():
        ordered = is_ordered(draft.values[name])
        draft.closeness[name] = Closeness.of(draft.codes[name], draft.groups.sizes, limit, ordered)


def _entity(draft: Draft, name: str) -> None:
    draft.people = draft.tags(name)
    draft.counts.append(Count(draft.people, draft.terms.k, f"`entity` ({name!r})", "people"))


def _rules(draft: Draft, rules: list[Rule]) -> None:
    draft.rules += rules


CHANGES: dict[str, Callable[[Draft, Any], None]] = {
    "missing": _when_read,
    "weights": _weights,
    "never_suppress": _never_suppress,
    "links": _links,
    "bins": _levels,
    "hierarchies": _levels,
    "diversity": _diversity,
    "closeness": _closeness,
    "entity": _entity,
    "rules": _rules,
}
