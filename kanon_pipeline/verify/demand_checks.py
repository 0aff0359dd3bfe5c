"""Whether each demand of the policy holds, counted from the rows as they were written."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.core.numeric import Array, count_distinct
from kanon_pipeline.policy.options import Demand, Terms
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.policy.values import (
    ClosenessRule,
    DiversityRule,
    Population,
    PrivacyModel,
    Recoding,
    Rule,
)
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.values import privacy_models
from kanon_pipeline.values.declared.missing import is_marker
from kanon_pipeline.values.labels.hierarchy_file import read_hierarchy
from kanon_pipeline.values.labels.labelling import Labeller
from kanon_pipeline.values.labels.population import read_residents
from kanon_pipeline.values.text import codes
from kanon_pipeline.values.text.ranks import ranks
from kanon_pipeline.verify import ranges_and_means
from kanon_pipeline.verify.checks import Check
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.distributions import by_pair, distances, is_diverse, lacking_others
from kanon_pipeline.verify.evidence import Evidence, Tallies
from kanon_pipeline.verify.people import records_of

Checker = Callable[[Evidence, Any], Iterator[Check]]
# Frozen rows have the labels of an earlier day. Their people are counted by the series' own check.
_OF_THEIR_TIME = ("recode", "hierarchies", "entity")
_UNSETTLED = (
    "the source does not settle who is in each class. Give the secret that the release was made "
    "with, by --secret-file"
)


def check(evidence: Evidence) -> list[Check]:
    """Check k and every stated demand. One that has no check fails."""
    terms = evidence.terms
    checks = [check_k(evidence, evidence.qi, terms.k)] if evidence.qi else []
    for name, value in terms.demands.items():
        role = Terms.marked(Demand)[name].role
        named = terms.demanded(role)[name] if role in ("qi", "keep") else []
        if absent := [column for column in named if not evidence.shows(column)]:
            checks.append(Check(name, False, f"{quoted(absent)} is not released"))
            continue
        looked_at = evidence.live if name in _OF_THEIR_TIME else evidence
        found = list(CHECKS[name](looked_at, value)) if name in CHECKS else []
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
    """No marker counts as a sensitive value or a person. A release must also not show one."""
    terms, release, shown = evidence.terms, evidence.release, []
    for name in evidence.data.names:
        if release is None or name == VECTOR_ID or _is_computed(name, release.terms):
            continue
        if markers := sorted(set(terms.markers(name)) - set(release.terms.markers(name))):
            values = count_groups(evidence.data, [name], evidence.engine).values[name]
            shown += [name] * bool(is_marker(values, markers).true_count)
    detail = (
        f"{quoted(shown)} shows a marker as a value" if shown else "no marker counts as a value"
    )
    yield Check("missing", not shown, detail)


def _is_computed(column: str, terms: Terms) -> bool:
    return terms.kind(terms.added_columns().get(column, column)).is_measure


def _nulls(evidence: Evidence, rule: str) -> Iterator[Check]:
    """Under `nulls: blank` no class may show a null. A plain table cannot tell, so it passes."""
    release, told_apart = evidence.release, []
    if release is not None:
        first = {name: release.terms.shown_as(name)[0] for name in release.cells}
        nulls = {name: np.asarray(release.values[shown].is_null()) for name, shown in first.items()}
        told_apart = [name for name in nulls if (nulls[name] & ~release.blank[name]).any()]
    detail = (
        f"{quoted(told_apart)} has a null that is not marked" if told_apart else "each is a blank"
    )
    yield Check("nulls", not told_apart, detail)


def _weights(evidence: Evidence, release: Classes, weights: dict[str, float]) -> Iterator[Check]:
    """It was made with these weights. `records.py` counts its cost again under them."""
    other = [n for n in evidence.qi if evidence.terms.weight(n) != release.terms.weight(n)]
    detail = (
        f"{quoted(other)} was given another weight" if other else "the cost is counted with them"
    )
    yield Check("weights", not other, detail)


def _objective(evidence: Evidence, release: Classes, objective: str) -> Iterator[Check]:
    recorded = release.terms.objective
    yield Check(f"objective {objective}", recorded == objective, f"its cost counts {recorded}")


def _resist_minimality(evidence: Evidence, is_on: bool) -> Iterator[Check]:
    """The files cannot show how their classes were found, so this goes by the release's record."""
    title, release = "resist_minimality", evidence.release
    if not evidence.terms.sensitive:
        yield Check(title, True, "no demand is made of a sensitive column")
    elif release is None:
        yield Check(title, None, "only a release folder says how its classes were formed")
    elif release.metrics.is_solved_blind:
        yield Check(title, True, "the run formed its classes without the sensitive values")
    else:
        yield Check(title, False, "the release was made without it")


def _blank(release: Classes, name: str) -> Array:
    """By class. A column that the release keeps is hidden nowhere."""
    return release.blank.get(name, np.zeros(len(release.sizes), bool))


def _never_suppress(evidence: Evidence, release: Classes, names: list[str]) -> Iterator[Check]:
    for name in names:
        blanks = int(release.sizes[_blank(release, name)].sum())
        yield Check(f"never_suppress {name!r}", not blanks, f"{blanks:,} cells suppressed")


def _links(evidence: Evidence, release: Classes, links: dict[str, list[str]]) -> Iterator[Check]:
    for child, parents in links.items():
        bare = np.zeros(len(release.sizes), bool)
        for parent in parents:
            lost = _blank(release, parent) | (release.level.get(parent, 0) > 0)
            bare |= lost & ~_blank(release, child)
        rows, theirs = int(release.sizes[bare].sum()), quoted(parents)
        detail = f"{counted(rows, 'row')} with {child!r} shown and {theirs} not"
        yield Check(f"link {child!r} to {theirs}", not rows, detail)


def _bins(evidence: Evidence, release: Classes, bins: dict[str, list[Any]]) -> Iterator[Check]:
    """The comparison with the source checks each label against the release's own widths."""

    for name, levels in bins.items():
        same = _same_recodings(levels, release.terms.bins.get(name, []))
        detail = (
            f"it was released {'in' if same else 'without'} these {counted(len(levels), 'level')}"
        )
        yield Check(f"bins of {name!r}", same, detail)


def _hierarchies(evidence: Evidence, release: Classes, files: dict[str, Any]) -> Iterator[Check]:
    """The comparison with the source checks that each row has the label of its own value."""
    for name, file in files.items():
        title = f"hierarchy of {name!r}"
        if name not in release.terms.hierarchies:
            yield Check(title, False, "it was released without one")
        elif evidence.has_source or not evidence.has_policy:
            yield Check(title, True, "each label is marked with one of its levels")
        else:
            lines = read_hierarchy(
                file, literal=release.metrics.format_version == 1
            ).labels.values()
            known = {label for labels in lines for label in labels}
            shown = zip(release.level[name].tolist(), release.values[name].to_pylist(), strict=True)
            strange = {label for level, label in shown if level} - known
            yield Check(title, not strange, f"{counted(len(strange), 'label')} not from its file")


def _diversity(evidence: Tallies, diversity: dict[str, int | DiversityRule]) -> Iterator[Check]:
    for name, asked in diversity.items():
        tally, title = evidence.tally(evidence.qi, name), f"diversity {asked} of {name!r}"
        cells = len(tally.sizes)
        if isinstance(asked, int):
            yield _at_least(title, count_distinct(tally.cell, tally.tags, cells), asked, "values")
        else:
            short = np.count_nonzero(~is_diverse(tally.cell, tally.tags, tally.rows, cells, asked))
            yield Check(title, not short, f"{counted(short, 'class', 'classes')} not spread enough")
        if (holders := evidence.holders(name)) is not None:
            cell, person, code, exempt, is_sure = holders
            lacking = len(lacking_others(cell, person, code, asked, exempt))
            title, classes = f"{title}, in people", counted(lacking, "class", "classes")
            found = Check(title, not lacking, f"{classes} where too few people lack some value")
            yield found if found.holds or is_sure else Check(title, None, _UNSETTLED)


def _closeness(evidence: Tallies, limits: dict[str, float | ClosenessRule]) -> Iterator[Check]:
    for name, limit in limits.items():
        asked = limit if isinstance(limit, ClosenessRule) else ClosenessRule(t=limit)
        tally = evidence.tally(evidence.qi, name)
        rank = ranks(tally.values, name, asked.ordered)
        pairs = by_pair(tally.cell, tally.code if rank is None else rank[tally.code], tally.rows)
        totals = tally.totals if rank is None else np.bincount(rank, tally.totals)
        far = distances(*pairs, totals, ordered=rank is not None).max(initial=0)
        detail = f"the farthest class is at {far:.4f}"
        yield Check(f"closeness {asked.t} of {name!r}", bool(far <= asked.t + 1e-9), detail)


def _privacy_models(evidence: Tallies, models: list[PrivacyModel]) -> Iterator[Check]:
    for model in models:
        tally = evidence.tally(evidence.qi, model.column)
        title = f"{model.name} of {model.column!r}"
        totals = tally.totals[np.asarray(tally.values.is_valid())].astype(np.int64)
        try:
            holds = privacy_models.loaded(model)
            short = np.sum(
                ~privacy_models.by_class(holds, tally.cell, tally.tags, tally.rows, totals)
            )
        except InputError as error:
            yield Check(title, False, str(error).rstrip("."))
        else:
            yield Check(title, not short, f"{counted(short, 'class', 'classes')} that it fails")


def _recode(evidence: Evidence, recode: dict[str, Recoding]) -> Iterator[Check]:
    """A value that has been coarsened does not change when it is coarsened again."""
    release = evidence.release
    for name, recoding in recode.items():
        title = f"recode of {name!r}"
        if not evidence.shows(name):
            yield Check(title, True, "it is not released")
        elif release is not None and not _same_recodings(
            [recoding], [release.terms.recode.get(name)]
        ):
            yield Check(title, False, "the release was made without it")
        elif recoding.only_caps and (release or evidence).terms.kind(name).is_measure:
            yield ranges_and_means.check_caps(evidence, name, recoding)
        elif recoding.round is not None:
            yield ranges_and_means.check_rounding(evidence, name, recoding.round)
        elif recoding.map or recoding.pseudonym or recoding.shift or recoding.since:
            why = "only a release folder says how its values were replaced"
            yield (
                Check(title, None, why)
                if release is None
                else Check(title, True, "the run applied it")
            )
        else:
            if release is not None and name in release.cells:
                values = release.values[name].filter(release.level[name] == 0).unique()
            else:
                values = count_groups(evidence.data, [name], evidence.engine).values[name]
            labeller = Labeller(
                name,
                values.drop_null(),
                evidence.terms.model_copy(update={"date_format": {}}),
                is_recoded=bool(recoding.width or recoding.edges),
            )
            again = labeller.from_recoding(recoding, "recode")
            finer = sum(
                codes.key(a) != codes.key(b) for a, b in zip(again, labeller.texts, strict=True)
            )
            yield Check(title, not finer, f"{counted(finer, 'value')} shown in more detail")


def _same_recodings(ours: Sequence[Any], theirs: Sequence[Any]) -> bool:
    """Apart from where a `map` is kept. The comparison with the source reads the one asked for."""

    def stated(levels: Sequence[Any]) -> list[object]:
        recodings = [Recoding.of(level) for level in levels if level is not None]
        return [recoding.model_copy(update={"map": recoding.map is None}) for recoding in recodings]

    return stated(ours) == stated(theirs)


def _population(evidence: Evidence, floors: list[Population]) -> Iterator[Check]:
    for floor in floors:
        residents, short, fewest = read_residents(floor, evidence.terms), 0, math.inf
        totals: dict[tuple[tuple[str, int], ...], Counter[object]] = {}
        looks, labels = evidence.looks(floor.qi), defaultdict(list)
        for name, level, label in set().union(*looks):
            labels[name, level].append(label)
        keys = {
            at: dict(zip(by_level, residents.keys_of(*at, by_level), strict=True))
            for at, by_level in labels.items()
        }
        for look in looks:
            if not (shown := tuple((name, level) for name, level, _ in look)):
                continue
            if shown not in totals:
                totals[shown] = Counter()
                for i, people in enumerate(residents.people.tolist()):
                    known = [(residents.keys[name], level) for name, level in shown]
                    if all(level < len(by_level) for by_level, level in known):
                        totals[shown][tuple(by_level[level][i] for by_level, level in known)] += (
                            people
                        )
            people = totals[shown][tuple(keys[name, level][label] for name, level, label in look)]
            short, fewest = short + (people < floor.k), min(fewest, people)
        detail = (
            "nothing is shown" if fewest == math.inf else f"the fewest that match are {fewest:,.0f}"
        )
        yield Check(f"population {floor.k:,} on {quoted(floor.qi)}", not short, detail)


def _entity(evidence: Evidence, name: str) -> Iterator[Check]:
    yield _count_people(evidence, f"entity {name!r}", evidence.qi, evidence.terms.k)


def _rules(evidence: Evidence, rules: list[Rule]) -> Iterator[Check]:
    for rule in rules:
        name = f"rule k={rule.k} on {quoted(rule.qi)}"
        yield _at_least(name, evidence.tally(rule.qi).sizes, rule.k, "rows")
        if evidence.terms.entity is not None:
            yield _count_people(evidence, f"{name}, by entity", rule.qi, rule.k)


def _known_rows(evidence: Evidence, promise: str) -> Iterator[Check]:
    """For one table with an `entity`. Linked tables are checked together, in `linked/verify.py`."""
    title, entity, people = f"known_rows {promise}", evidence.terms.entity, evidence.people
    if promise == "one":
        yield Check(title, True, "`entity` is all that it asks for")
        return
    if is_shown := entity in evidence.data.names:
        tally = evidence.tally(evidence.qi, entity)
        person, look, rows = tally.code, tally.cell, tally.rows
    elif people is None or (cell := evidence.cells_of_classes(evidence.qi)) is None:
        yield Check(title, None, "records can be counted only with the source. Give --source")
        return
    else:
        person, look, rows = people.person, cell[people.vector], people.rows
    ids, person = np.unique(person, return_inverse=True)
    found = _at_least(
        title, np.bincount(records_of(person, look, rows, len(ids))), evidence.terms.k, "people"
    )
    is_sure = found.holds or is_shown or evidence.is_claimed
    yield found if is_sure else Check(title, None, _UNSETTLED)


ON_SENSITIVE_VALUES: dict[str, Callable[[Tallies, Any], Iterator[Check]]] = {
    "diversity": _diversity,
    "closeness": _closeness,
    "privacy_models": _privacy_models,
}
CHECKS: dict[str, Checker] = {
    **ON_SENSITIVE_VALUES,
    "known_rows": _known_rows,
    "missing": _missing,
    "recode": _recode,
    "nulls": _nulls,
    "weights": _needs_vectors("weights", _weights),
    "never_suppress": _needs_vectors("never_suppress", _never_suppress),
    "links": _needs_vectors("links", _links),
    "bins": _needs_vectors("bins", _bins),
    "hierarchies": _needs_vectors("hierarchies", _hierarchies),
    "ranges": ranges_and_means.check_ranges,
    "means": _needs_vectors("means", ranges_and_means.check_means),
    "objective": _needs_vectors("objective", _objective),
    "resist_minimality": _resist_minimality,
    "entity": _entity,
    "rules": _rules,
    "population": _population,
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
        return Check(name, None, _UNSETTLED)
    return _at_least(name, evidence.people.in_each(cell), k, "people")


def _at_least(name: str, counts: Array, least: int, noun: str) -> Check:
    if short := np.count_nonzero(counts < least):
        return Check(name, False, f"{counted(short, 'class', 'classes')} with under {least} {noun}")
    detail = f"the smallest class has {int(counts.min()):,} {noun}" if len(counts) else "no rows"
    return Check(name, True, detail)
