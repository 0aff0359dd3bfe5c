"""Whether each demand of the policy holds, counted from the rows as they were written."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from kanon_pipeline.errors import counted, quoted
from kanon_pipeline.numeric import Array, count_distinct, rank_rows
from kanon_pipeline.policy.options import Demand, Terms
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.policy.values import Rule
from kanon_pipeline.rows.arrays import is_ordered
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.sources.hierarchy_file import read_hierarchy
from kanon_pipeline.sources.missing import is_marker
from kanon_pipeline.verify.checks import Check
from kanon_pipeline.verify.classes import Classes
from kanon_pipeline.verify.evidence import Evidence

Checker = Callable[[Evidence, Any], Iterator[Check]]


def check(evidence: Evidence) -> list[Check]:
    """Check k and every stated demand. One that has no check fails."""
    terms = evidence.terms
    checks = [check_k(evidence, evidence.qi, terms.k)]
    for name, value in terms.demands.items():
        role = Terms.marked(Demand)[name].role
        named = terms.demanded(role)[name] if role in ("qi", "keep") else []
        if absent := [column for column in named if column not in evidence.data.names]:
            checks.append(Check(name, False, f"{quoted(absent)} is not released"))
            continue
        found = list(CHECKS[name](evidence, value)) if name in CHECKS else []
        checks += found or [Check(name, False, "the verifier has no check for this demand")]
    return checks


def check_k(evidence: Evidence, qi: list[str], k: int) -> Check:
    sizes = evidence.tally(qi).sizes
    if evidence.release is not None and set(qi) == set(evidence.release.cells):
        return _at_least(f"k={k}", sizes, k, "rows")
    if short := int(sizes[sizes < k].sum()):
        where = "a group" if (sizes < k).sum() == 1 else f"{(sizes < k).sum():,} groups"
        detail = f"{counted(short, 'row')} in {where} under k, out of {sizes.sum():,}"
    else:
        detail = f"{counted(int(sizes.sum()), 'row')}, each in a group of {k} or more"
    return Check(f"k={k} on {quoted(qi)}", not short, detail)


def _needs_vectors(
    demand: str, checker: Callable[[Evidence, Classes, Any], Iterator[Check]]
) -> Checker:
    def checked(evidence: Evidence, value: Any) -> Iterator[Check]:
        if evidence.release is None:
            yield Check(demand, None, "only a release folder says which cells were suppressed")
        else:
            yield from checker(evidence, evidence.release, value)

    return checked


def _missing(evidence: Evidence, missing: Any) -> Iterator[Check]:
    """Every other check reads the markers as nulls. A release must also not show one."""
    terms, release, shown = evidence.terms, evidence.release, []
    for name in evidence.data.names:
        if release is None or name == VECTOR_ID:
            continue
        if markers := sorted(set(terms.markers(name)) - set(release.terms.markers(name))):
            values = count_groups(evidence.data, [name], evidence.engine).values[name]
            shown += [name] * bool(is_marker(values, markers).true_count)
    detail = (
        f"{quoted(shown)} shows a marker as a value" if shown else "no marker counts as a value"
    )
    yield Check("missing", not shown, detail)


def _weights(evidence: Evidence, release: Classes, weights: dict[str, float]) -> Iterator[Check]:
    """The check of the metrics counts the cost again under the release's own weights."""
    other = [n for n in evidence.qi if evidence.terms.weight(n) != release.terms.weight(n)]
    detail = (
        f"{quoted(other)} was given another weight" if other else "the cost is counted with them"
    )
    yield Check("weights", not other, detail)


def _hidden(release: Classes, name: str) -> Array:
    """By class. A column that the release keeps is hidden nowhere."""
    return release.hidden.get(name, np.zeros(len(release.sizes), bool))


def _never_suppress(evidence: Evidence, release: Classes, names: list[str]) -> Iterator[Check]:
    for name in names:
        blanks = int(release.sizes[_hidden(release, name)].sum())
        yield Check(f"never_suppress {name!r}", not blanks, f"{blanks:,} cells suppressed")


def _links(evidence: Evidence, release: Classes, links: dict[str, list[str]]) -> Iterator[Check]:
    for child, parents in links.items():
        bare = np.zeros(len(release.sizes), bool)
        for parent in parents:
            lost = _hidden(release, parent) | (release.level.get(parent, 0) > 0)
            bare |= lost & ~_hidden(release, child)
        rows, theirs = int(release.sizes[bare].sum()), quoted(parents)
        detail = f"{counted(rows, 'row')} with {child!r} shown and {theirs} not"
        yield Check(f"link {child!r} to {theirs}", not rows, detail)


def _bins(evidence: Evidence, release: Classes, bins: dict[str, list[str]]) -> Iterator[Check]:
    """The comparison with the source checks each label against the release's own widths."""

    def exact(widths: list[str]) -> list[object]:
        return [width if width.isalpha() else Decimal(width) for width in widths]

    for name, widths in bins.items():
        same = exact(release.terms.bins.get(name, [])) == exact(widths)
        detail = f"it was released {'in' if same else 'without'} bins of {', '.join(widths)}"
        yield Check(f"bins of {name!r}", same, detail)


def _hierarchies(evidence: Evidence, release: Classes, files: dict[str, str]) -> Iterator[Check]:
    """The comparison with the source checks that each row has the label of its own value."""
    for name, file in files.items():
        title = f"hierarchy of {name!r}"
        if name not in release.terms.hierarchies:
            yield Check(title, False, "it was released without one")
        elif evidence.has_source or not evidence.has_policy:
            yield Check(title, True, "each label is marked with one of its levels")
        else:
            tree = read_hierarchy(Path(file), literal=release.format_version == 1)
            known = {pair for value in tree for pair in enumerate([value, *tree[value]])}
            shown = zip(release.level[name].tolist(), release.values[name].to_pylist(), strict=True)
            strange = {(i, label.strip()) for i, label in shown if label is not None} - known
            yield Check(title, not strange, f"{counted(len(strange), 'label')} not from its file")


def _diversity(evidence: Evidence, diversity: dict[str, int]) -> Iterator[Check]:
    for name, least in diversity.items():
        tally = evidence.tally(evidence.qi, name)
        counts = count_distinct(tally.cell, tally.tags, len(tally.sizes))
        yield _at_least(f"diversity {least} of {name!r}", counts, least, "values")


def _closeness(evidence: Evidence, limits: dict[str, float]) -> Iterator[Check]:
    for name, limit in limits.items():
        tally = evidence.tally(evidence.qi, name)
        pair, first = rank_rows(np.column_stack([tally.cell, tally.code]))
        cell, code, rows = tally.cell[first], tally.code[first], np.bincount(pair, tally.rows)
        far = _distances(cell, code, rows, is_ordered(tally.values)).max(initial=0)
        detail = f"the farthest class is at {far:.4f}"
        yield Check(f"closeness {limit} of {name!r}", bool(far <= limit + 1e-9), detail)


def _entity(evidence: Evidence, name: str) -> Iterator[Check]:
    yield _count_people(evidence, f"entity {name!r}", evidence.qi, evidence.terms.k)


def _rules(evidence: Evidence, rules: list[Rule]) -> Iterator[Check]:
    for rule in rules:
        name = f"rule k={rule.k} on {quoted(rule.qi)}"
        yield _at_least(name, evidence.tally(rule.qi).sizes, rule.k, "rows")
        if evidence.terms.entity is not None:
            yield _count_people(evidence, f"{name}, by entity", rule.qi, rule.k)


CHECKS: dict[str, Checker] = {
    "missing": _missing,
    "weights": _needs_vectors("weights", _weights),
    "never_suppress": _needs_vectors("never_suppress", _never_suppress),
    "links": _needs_vectors("links", _links),
    "bins": _needs_vectors("bins", _bins),
    "hierarchies": _needs_vectors("hierarchies", _hierarchies),
    "diversity": _diversity,
    "closeness": _closeness,
    "entity": _entity,
    "rules": _rules,
}


def _count_people(evidence: Evidence, name: str, qi: list[str], k: int) -> Check:
    entity, cell = evidence.terms.entity, evidence.cells_of_classes(qi)
    if entity in evidence.data.names:
        tally = evidence.tally(qi, entity)
        return _at_least(
            name, count_distinct(tally.cell, tally.tags, len(tally.sizes)), k, "people"
        )
    if cell is None:
        return Check(name, None, "people can be counted only in the classes of a release")
    if not evidence.has_source:
        return Check(name, None, "people can be counted only with the source. Give --source")
    if evidence.people is None:
        return Check(name, None, "the source does not settle who is in each class")
    return _at_least(name, evidence.people.in_each(cell), k, "people")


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
