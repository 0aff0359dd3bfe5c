"""What each demand does to the problem. `encode.py` turns the result into integers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.errors import quoted
from kanon_pipeline.numeric import Array, rank_rows
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import Nearness, Population, Rule, Spread
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.ranks import ranks
from kanon_pipeline.series.parts import spread_of
from kanon_pipeline.solvers.closeness import Closeness
from kanon_pipeline.solvers.spread import Distribution
from kanon_pipeline.sources.hierarchy import Hierarchy, hierarchy_of
from kanon_pipeline.sources.labels import Labeller
from kanon_pipeline.sources.population import label_key, read_residents


class Count(NamedTuple):
    """Each class needs `least` different tags. `demand` and `noun` are for a refusal."""

    tags: Array  # by group; -1 is no value
    least: int
    demand: str
    noun: str


class Floor(NamedTuple):
    """By the level of each of some QIs, the groups that may be shown so. The last is a blank."""

    qi: list[str]
    allowed: dict[tuple[int, ...], Array]
    demand: str


@dataclass
class Draft:
    """A problem in the making, still by column name."""

    terms: Terms
    groups: Groups
    codes: dict[str, Array]  # by column and group
    values: dict[str, pa.Array]  # by column and code

    nulls_are_blanks: bool = False
    weights: dict[str, float] = field(default_factory=dict)
    pinned: list[str] = field(default_factory=list)  # the QIs that are never blank
    parents: dict[str, list[str]] = field(default_factory=dict)
    hierarchies: dict[str, Hierarchy] = field(default_factory=dict)
    counts: list[Count] = field(default_factory=list)
    distributions: dict[str, Distribution] = field(default_factory=dict)  # by their titles
    floors: list[Floor] = field(default_factory=list)
    people: Array | None = None  # by group, where k counts people
    rules: list[Rule] = field(default_factory=list)

    def tags(self, name: str) -> Array:
        """A column's codes, with -1 where there is no value."""
        codes = self.codes[name]
        return np.where(np.asarray(self.values[name].is_null())[codes], -1, codes)


def _when_read(draft: Draft, value: Any) -> None:
    """The source has applied this one already."""


def _nulls(draft: Draft, rule: str) -> None:
    draft.nulls_are_blanks = rule == "blank"


def _weights(draft: Draft, weights: dict[str, float]) -> None:
    draft.weights = {name: draft.terms.weight(name) for name in weights}


def _never_suppress(draft: Draft, names: list[str]) -> None:
    draft.pinned += names


def _links(draft: Draft, links: dict[str, list[str]]) -> None:
    draft.parents |= links


def _levels(draft: Draft, by_column: dict[str, Any]) -> None:
    for name in by_column:
        draft.hierarchies[name] = hierarchy_of(name, draft.terms, draft.groups)


def _diversity(draft: Draft, diversity: dict[str, int | Spread]) -> None:
    for name, asked in diversity.items():
        if isinstance(asked, int):
            noun = f"different values of {name!r}"
            draft.counts.append(Count(draft.tags(name), asked, "`diversity`", noun))
        else:
            draft.distributions[f"`diversity` of {name!r}"] = spread_of(asked, draft.tags(name))


def _closeness(draft: Draft, limits: dict[str, float | Nearness]) -> None:
    for name, limit in limits.items():
        asked = limit if isinstance(limit, Nearness) else Nearness(t=limit)
        rank, codes = ranks(draft.values[name], name, asked.ordered), draft.codes[name]
        tag = codes if rank is None else rank[codes]
        closeness = Closeness.of(tag, draft.groups.sizes, asked.t, ordered=rank is not None)
        draft.distributions[f"`closeness` of {name!r}"] = closeness


def _population(draft: Draft, floors: list[Population]) -> None:
    for floor in floors:
        residents = read_residents(floor, draft.terms)
        labels = [_label_keys(draft, name) for name in floor.qi]
        cells = np.column_stack([draft.codes[name] for name in floor.qi])
        cell, first = rank_rows(cells)
        allowed = {}
        for levels in product(*(range(len(own) + 1) for own in labels)):
            shown = [(j, level) for j, level in enumerate(levels) if level < len(labels[j])]
            theirs = zip(*(residents.keys[floor.qi[j]][level] for j, level in shown), strict=True)
            people: Counter[object] = Counter()
            for key, count in zip(theirs, residents.people.tolist(), strict=False):
                people[key] += count
            ours = (tuple(labels[j][i][own[j]] for j, i in shown) for own in cells[first].tolist())
            allowed[levels] = np.array([not shown or people[key] >= floor.k for key in ours], bool)[
                cell
            ]
        draft.floors.append(Floor(floor.qi, allowed, f"`population` on {quoted(floor.qi)}"))


def _label_keys(draft: Draft, name: str) -> list[list[object]]:
    """By level and code."""
    hierarchy = draft.hierarchies.get(name)
    levels = (
        hierarchy.levels if hierarchy else [Labeller(name, draft.values[name], draft.terms).text]
    )
    return [[label_key(label) for label in labels.to_pylist()] for labels in levels]


def _entity(draft: Draft, name: str) -> None:
    draft.people = draft.tags(name)
    draft.counts.append(Count(draft.people, draft.terms.k, f"`entity` ({name!r})", "people"))


def _rules(draft: Draft, rules: list[Rule]) -> None:
    draft.rules += rules


CHANGES: dict[str, Callable[[Draft, Any], None]] = {
    "missing": _when_read,
    "recode": _when_read,
    "nulls": _nulls,
    "weights": _weights,
    "never_suppress": _never_suppress,
    "links": _links,
    "bins": _levels,
    "hierarchies": _levels,
    "diversity": _diversity,
    "closeness": _closeness,
    "entity": _entity,
    "rules": _rules,
    "population": _population,
}
