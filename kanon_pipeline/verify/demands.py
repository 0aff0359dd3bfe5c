"""Whether each demand of the policy holds."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kanon_pipeline.errors import counted, quoted
from kanon_pipeline.numeric import Array
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.policy.values import Rule
from kanon_pipeline.rows.arrays import is_ordered
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.groups import count_groups, ranked
from kanon_pipeline.rows.source import Source
from kanon_pipeline.verify.classes import Check, Classes

People = tuple[Array, Array]  # pairs of a class and the fingerprint of a person in it


class Evidence(NamedTuple):
    """What a check may look at."""

    data: Source
    classes: Classes
    people: People | None  # None without the source
    engine: Engine


def check(evidence: Evidence) -> list[Check]:
    """Check k and every stated demand. One that has no check fails."""
    terms = evidence.classes.terms
    checks = [_at_least(f"k={terms.k}", evidence.classes.sizes, terms.k, "rows")]
    for name, value in terms.demands.items():
        if name in CHECKS:
            checks += CHECKS[name](evidence, value)
        else:
            checks.append(Check(name, False, "the verifier has no check for this demand"))
    return checks


def _in_other_checks(evidence: Evidence, value: Any) -> Iterator[Check]:
    """The check of the metrics counts weights, and the comparison with the source reads labels."""
    yield from ()


def _never_suppress(evidence: Evidence, names: list[str]) -> Iterator[Check]:
    classes = evidence.classes
    for name in names:
        blanks = int(classes.sizes[classes.hidden[name]].sum())
        yield Check(f"never_suppress {name!r}", not blanks, f"{blanks:,} cells suppressed")


def _links(evidence: Evidence, links: dict[str, list[str]]) -> Iterator[Check]:
    classes = evidence.classes
    for child, parents in links.items():
        for parent in parents:
            lost = classes.hidden[parent] | (classes.level[parent] > 0)
            bare = int(classes.sizes[lost & ~classes.hidden[child]].sum())
            detail = f"{counted(bare, 'row')} with {child!r} shown and {parent!r} not"
            yield Check(f"link {child!r} to {parent!r}", not bare, detail)


def _diversity(evidence: Evidence, diversity: dict[str, int]) -> Iterator[Check]:
    for name, least in diversity.items():
        pairs = count_groups(evidence.data, [VECTOR_ID, name], evidence.engine)
        vector = np.asarray(pairs.values[VECTOR_ID])[np.asarray(pairs.values[name].is_valid())]
        counts = np.bincount(vector, minlength=len(evidence.classes.sizes))
        yield _at_least(f"diversity {least} of {name!r}", counts, least, "values")


def _closeness(evidence: Evidence, limits: dict[str, float]) -> Iterator[Check]:
    for name, limit in limits.items():
        pairs = count_groups(evidence.data, [VECTOR_ID, name], evidence.engine)
        vector = np.asarray(pairs.values[VECTOR_ID])
        code, values = ranked(pairs.values[name], name)
        far = _distances(vector, code, pairs.sizes, is_ordered(values)).max(initial=0)
        detail = f"the farthest class is at {far:.4f}"
        yield Check(f"closeness {limit} of {name!r}", bool(far <= limit + 1e-9), detail)


def _entity(evidence: Evidence, name: str) -> Iterator[Check]:
    every = np.arange(len(evidence.classes.sizes))
    yield _count_people(f"entity {name!r}", evidence.people, every, evidence.classes.terms.k)


def _rules(evidence: Evidence, rules: list[Rule]) -> Iterator[Check]:
    classes = evidence.classes
    for rule in rules:
        name = f"rule k={rule.k} on {quoted(rule.qi)}"
        cell = np.unique(classes.looks(rule.qi), return_inverse=True)[1]
        yield _at_least(name, np.bincount(cell, classes.sizes), rule.k, "rows")
        if classes.terms.entity is not None:
            yield _count_people(f"{name}, by entity", evidence.people, cell, rule.k)


CHECKS: dict[str, Callable[[Evidence, Any], Iterator[Check]]] = {
    "weights": _in_other_checks,
    "never_suppress": _never_suppress,
    "links": _links,
    "bins": _in_other_checks,
    "hierarchies": _in_other_checks,
    "diversity": _diversity,
    "closeness": _closeness,
    "entity": _entity,
    "rules": _rules,
}


def _count_people(name: str, people: People | None, cell: Array, k: int) -> Check:
    if people is None:
        return Check(name, None, "people can be counted only with the source")
    where = np.unique(np.column_stack([cell[people[0]], people[1].view(np.int64)]), axis=0)[:, 0]
    return _at_least(name, np.bincount(where, minlength=cell.max(initial=-1) + 1), k, "people")


def _at_least(name: str, counts: Array, least: int, noun: str) -> Check:
    if short := np.count_nonzero(counts < least):
        return Check(name, False, f"{counted(short, 'class', 'classes')} with under {least} {noun}")
    detail = f"the smallest class has {int(counts.min()):,} {noun}" if len(counts) else "no rows"
    return Check(name, True, detail)


def _distances(vector: Array, code: Array, rows: Array, ordered: bool) -> Array:
    """Each class's earth mover's distance from the whole table, by the textbook formulas."""
    overall, sizes = np.bincount(code, rows) / max(1, rows.sum()), np.bincount(vector, rows)
    share = rows / sizes[vector]
    if not ordered:
        absent = 1 - np.bincount(vector, overall[code])
        return (np.bincount(vector, np.abs(share - overall[code])) + absent) / 2
    order, distances = np.argsort(vector), []
    for own in np.split(order, np.cumsum(np.bincount(vector))[:-1]):
        surplus = np.bincount(code[own], share[own], len(overall)) - overall
        distances.append(np.abs(np.cumsum(surplus)).sum() / (len(overall) - 1))
    return np.array(distances)
