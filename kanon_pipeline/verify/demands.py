"""Whether each demand of the policy holds."""

import numpy as np

from kanon_pipeline.errors import counted, quoted
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.solvers.problem import Array
from kanon_pipeline.tables.arrays import is_ordered
from kanon_pipeline.tables.engine import Engine
from kanon_pipeline.tables.group import count_groups, ranked
from kanon_pipeline.tables.source import Source
from kanon_pipeline.tables.verify.classes import Check, Classes

People = tuple[Array, Array]  # pairs of a class and the fingerprint of a person in it


def check(classes: Classes, people: People | None) -> list[Check]:
    terms, sizes = classes.terms, classes.sizes
    checks = [_at_least(f"k={terms.k}", sizes, terms.k, "rows")]

    def count_people(name: str, cell: Array, k: int) -> Check:
        if people is None:
            return Check(name, None, "people can be counted only with the source")
        order = np.lexsort((people[1], cell[people[0]]))
        where, who = cell[people[0]][order], people[1][order]
        fresh = np.r_[True, (where[1:] != where[:-1]) | (who[1:] != who[:-1])][: len(who)]
        counts = np.bincount(where[fresh], minlength=cell.max(initial=-1) + 1)
        return _at_least(name, counts, k, "people")

    if terms.entity is not None:
        checks.append(count_people(f"entity {terms.entity!r}", np.arange(len(sizes)), terms.k))
    for rule in terms.rules:
        name = f"rule k={rule.k} on {quoted(rule.qi)}"
        cell = np.unique(classes.looks(rule.qi), return_inverse=True)[1]
        checks.append(_at_least(name, np.bincount(cell, sizes), rule.k, "rows"))
        if terms.entity is not None:
            checks.append(count_people(f"{name}, by entity", cell, rule.k))
    for name in terms.never_suppress:
        blanks = int(sizes[classes.hidden[name]].sum())
        checks.append(Check(f"never_suppress {name!r}", not blanks, f"{blanks:,} cells suppressed"))
    for child, parents in terms.links.items():
        for parent in parents:
            lost = classes.hidden[parent] | (classes.level[parent] > 0)
            bare = int(sizes[lost & ~classes.hidden[child]].sum())
            detail = f"{counted(bare, 'row')} with {child!r} shown and {parent!r} not"
            checks.append(Check(f"link {child!r} to {parent!r}", not bare, detail))
    return checks


def check_sensitive(data: Source, classes: Classes, engine: Engine) -> list[Check]:
    terms, checks = classes.terms, []
    for name in terms.sensitive:
        pairs = count_groups(data, [VECTOR_ID, name], engine)
        vector = np.asarray(pairs.values[VECTOR_ID])
        if name in terms.diversity:
            known = np.asarray(pairs.values[name].is_valid())
            counts = np.bincount(vector[known], minlength=len(classes.sizes))
            least = terms.diversity[name]
            checks.append(_at_least(f"diversity {least} of {name!r}", counts, least, "values"))
        if name in terms.closeness:
            code, values = ranked(pairs.values[name], name)
            far = _distances(vector, code, pairs.sizes, is_ordered(values)).max(initial=0)
            limit, detail = terms.closeness[name], f"the farthest class is at {far:.4f}"
            checks.append(
                Check(f"closeness {limit} of {name!r}", bool(far <= limit + 1e-9), detail)
            )
    return checks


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
