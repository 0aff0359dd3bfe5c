"""What each demand does to the problem. `encode.py` turns the result into integers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import quoted
from kanon_pipeline.core.numeric import Array, rank_rows
from kanon_pipeline.grouping.columns import Plain
from kanon_pipeline.hazards.kinds import Hazard, TotalRow
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import (
    ClosenessRule,
    DiversityRule,
    Population,
    PrivacyModel,
    least_values,
)
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.solvers.constraints.closeness import Closeness
from kanon_pipeline.solvers.constraints.diversity import (
    ByPeople,
    ByPlugin,
    Distinct,
    Distribution,
    Entropy,
    Recursive,
)
from kanon_pipeline.values import privacy_models
from kanon_pipeline.values.labels.labelling import Labeller
from kanon_pipeline.values.labels.population import Residents, read_residents
from kanon_pipeline.values.text.ranks import ranks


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
class ProblemSpec:
    """What the classes must hold, by column name. `encode.py` turns it into a `Problem`."""

    terms: Terms
    groups: Groups
    codes: dict[str, Array]  # by column and group
    values: dict[str, pa.Array]  # by column and code
    columns: dict[str, Plain]  # by QI

    counts: list[Count] = field(default_factory=list)
    distributions: dict[str, Distribution] = field(default_factory=dict)  # by their titles
    floors: list[Floor] = field(default_factory=list)
    people: Array | None = None  # by group, where k counts people
    warnings: list[str] = field(default_factory=list)
    hazards: list[Hazard] = field(default_factory=list)

    def tags(self, name: str) -> Array:
        """A column's codes, with -1 where there is no value."""
        codes = self.codes[name]
        return np.where(np.asarray(self.values[name].is_null())[codes], -1, codes)


def diversity_of(asked: int | DiversityRule, tag: Array) -> Distribution:
    if isinstance(asked, int):
        return Distinct(tag, asked)
    return Recursive(tag, *asked.recursive) if asked.recursive else Entropy(tag, asked.entropy or 1)


def _diversity(spec: ProblemSpec, diversity: dict[str, int | DiversityRule]) -> None:
    for name, asked in diversity.items():
        if isinstance(asked, int):
            noun = f"different values of {name!r}"
            spec.counts.append(Count(spec.tags(name), asked, "`diversity`", noun))
        else:
            spec.distributions[f"`diversity` of {name!r}"] = diversity_of(asked, spec.tags(name))
        if spec.terms.entity in spec.codes and spec.terms.known_rows != "all":
            by_people = ByPeople.of(
                spec.tags(spec.terms.entity), spec.tags(name), least_values(asked)
            )
            spec.distributions[f"`diversity` of {name!r}, counted in people,"] = by_people


def _closeness(spec: ProblemSpec, limits: dict[str, float | ClosenessRule]) -> None:
    for name, limit in limits.items():
        asked = limit if isinstance(limit, ClosenessRule) else ClosenessRule(t=limit)
        rank, codes = ranks(spec.values[name], name, asked.ordered), spec.codes[name]
        tag = codes if rank is None else rank[codes]
        closeness = Closeness.of(tag, spec.groups.sizes, asked.t, ordered=rank is not None)
        spec.distributions[f"`closeness` of {name!r}"] = closeness


def _privacy_models(spec: ProblemSpec, models: list[PrivacyModel]) -> None:
    for number, model in enumerate(models, 1):
        tag = spec.tags(model.column)
        totals = np.bincount(tag + 1, spec.groups.sizes)[1:].astype(np.int64)
        holds = partial(privacy_models.by_class, privacy_models.loaded(model), totals=totals)
        spec.distributions[f"Privacy model {number}, {model},"] = ByPlugin(tag, holds)


def _population(spec: ProblemSpec, floors: list[Population]) -> None:
    for floor in floors:
        residents = read_residents(floor, spec.terms)
        labels = [_label_keys(spec, name, residents) for name in floor.qi]
        if residents.with_totals:
            spec.hazards.append(
                TotalRow(
                    "A `population` seems to have rows of totals in "
                    f"{quoted(residents.with_totals)}, so its people would be counted twice. "
                    "Remove those rows."
                )
            )
        for name, by_level in zip(floor.qi, labels, strict=True):
            known = (
                set(ours) & set(theirs)
                for ours, theirs in zip(by_level, residents.keys[name], strict=False)
            )
            if spec.groups.rows and not any(known):
                spec.warnings.append(
                    f"No value of {name!r} is in its `population`, so none can be shown. Check "
                    "that both tables write it in the same way."
                )
        cells = np.column_stack([spec.codes[name] for name in floor.qi])
        cell, first = rank_rows(cells)
        allowed = {}
        for levels in product(*(range(len(by_level) + 1) for by_level in labels)):
            shown = [(j, level) for j, level in enumerate(levels) if level < len(labels[j])]
            theirs = zip(*(residents.keys[floor.qi[j]][level] for j, level in shown), strict=True)
            people: Counter[object] = Counter()
            for key, count in zip(theirs, residents.people.tolist(), strict=False):
                people[key] += count
            ours = (
                tuple(labels[j][i][codes[j]] for j, i in shown) for codes in cells[first].tolist()
            )
            is_common = np.array([not shown or people[key] >= floor.k for key in ours], bool)
            allowed[levels] = is_common[cell]
        spec.floors.append(Floor(floor.qi, allowed, f"`population` on {quoted(floor.qi)}"))


def _label_keys(spec: ProblemSpec, name: str, residents: Residents) -> list[list[object]]:
    """By level and code."""
    values, *coarser = spec.columns[name].labels
    levels = [values if coarser else Labeller(name, values, spec.terms).text, *coarser]
    return [residents.keys_of(name, i, labels.to_pylist()) for i, labels in enumerate(levels)]


def _entity(spec: ProblemSpec, name: str) -> None:
    spec.people = spec.tags(name)
    spec.counts.append(Count(spec.people, spec.terms.k, f"`entity` ({name!r})", "people"))


# The demands that need more than `encode.py` can read off the terms.
CHANGES: dict[str, Callable[[ProblemSpec, Any], None]] = {
    "diversity": _diversity,
    "closeness": _closeness,
    "privacy_models": _privacy_models,
    "entity": _entity,
    "population": _population,
}
