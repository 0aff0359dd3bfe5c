"""Draft a policy for linked tables: find their keys, try both promises, and pick one."""

import json
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from kanon_pipeline.core.errors import InputError, KanonError, suggestion
from kanon_pipeline.drafting import draft
from kanon_pipeline.drafting.find_keys import Keys, keys_of
from kanon_pipeline.drafting.trial import (
    ANY_SECRET,
    Quiet,
    answers,
    in_all_rows,
    on_one_line,
    to_leave_out,
)
from kanon_pipeline.emitting.by_position import ByPosition, Released
from kanon_pipeline.flow import steps
from kanon_pipeline.hazards.kinds import Hazard
from kanon_pipeline.linked.references import Links
from kanon_pipeline.monitoring.figures import withheld_rate
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import require_a_sound_schema
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.databases.catalogue import constraints
from kanon_pipeline.sources.extract import Extract, as_database, names_in, open_extract
from kanon_pipeline.storage.places import Database, Place

_MOST_ROWS = 400_000  # in all tables, that a trial solves


class Trial(NamedTuple):
    metrics: Metrics | None = None
    is_whole: bool = True
    failure: str = ""
    hazards: Sequence[Hazard] = ()


def draft_linked(
    place: Place, people: str, policy: Policy, template: str | None, folder: Path
) -> str:
    """It takes `all`, as the safer, unless the policy says `one`."""
    tables, unreadable = _opened(place, people, policy)
    is_declared = isinstance(database := as_database(place), Database)
    keys = keys_of(tables, people, constraints(database) if is_declared else {})  # type: ignore[arg-type]
    extract = Extract({_as_name(name): tables[name] for name in keys}, "")

    def drafted(promise: str, hazards: Sequence[Hazard] = ()) -> tuple[str, Trial]:
        texts = []
        for name, its in keys.items():
            left_out = to_leave_out(hazards, policy, _as_name(name))
            where = _place_of(its, people, promise)
            facts = draft.facts_of(tables[name], policy, template, folder, where, left_out)
            texts.append(_table(name, its, facts, template))
        body = draft.rendered("linked.yaml", {"k": policy.k, "promise": promise, "tables": texts})
        stated = Policy.of(yaml.safe_load(body), **_reading(policy))
        trial = tried(stated.with_lookups(lambda _, file: str(folder / file)), extract)
        new = [hazard for hazard in trial.hazards if hazard not in hazards]
        if any(to_leave_out(new, policy, _as_name(name)) for name in keys):
            return drafted(promise, [*hazards, *new])
        return body, trial

    bodies, trials = {}, {}
    for promise in ("all", "one"):
        bodies[promise], trials[promise] = drafted(promise)
    if policy.outcome is not None:
        require_columns(
            [policy.outcome], [c for name in keys for c in tables[name].names], "outcome"
        )
    picked = policy.known_rows or "all"
    metrics = trials[picked].metrics
    setting, questions = answers(trials[picked].hazards, withheld_rate(metrics) if metrics else 0)
    opening = {
        "trials": trials,
        "picked": picked,
        "questions": questions,
        "people": _quoted(people),
        "nobodys": [_quoted(name) for name in tables if name not in keys],
        "unreadable": list(map(_quoted, unreadable)),
        "deep": [_quoted(n) for n, its in keys.items() if _place_of(its, people, "").is_deep],
    }
    asked = policy.model_dump(include={"totals", "objective", "max_risk"}, exclude_defaults=True)
    at_the_top = _reading(policy) | asked
    reading = "".join(f"{option}: {json.dumps(value)}\n" for option, value in at_the_top.items())
    return draft.rendered("linked_opening.yaml", opening) + reading + setting + bodies[picked]


def tried(policy: Policy, extract: Extract) -> Trial:
    """At fast effort, and for a large extract on a sample of its people."""
    try:
        require_a_sound_schema(policy)
        sample = _sampled(policy, extract)
        quickly = policy.model_copy(update={"effort": "fast"})
        run = steps.solved_in_memory(Quiet(lambda: sample, quickly, ANY_SECRET, LocalEngine()))
        steps.look_for_giveaways(run)
        if sample is not extract:  # a few addresses can hide anywhere
            whole = steps.in_memory(Quiet(lambda: extract, quickly, ANY_SECRET, LocalEngine()))
            for table in whole.tables:
                run.context.flag(one.in_table(table.name) for one in in_all_rows(table.context))
        return Trial(run.metrics, sample is extract, hazards=run.context.hazards.open)
    except KanonError as error:
        return Trial(failure=on_one_line(str(error)))


def _sampled(policy: Policy, extract: Extract) -> Extract:
    linked = Links(extract.tables, policy, ANY_SECRET).tables
    if (share := _MOST_ROWS / max(1, sum(len(links.person) for links in linked.values()))) >= 1:
        return extract
    is_taken = np.random.default_rng(0).random(len(next(iter(linked.values())).person) + 1) < share
    tables: dict[str, Source] = {
        name: Released(
            extract.tables[name], ByPosition([], is_taken[links.person] - 1, links.starts)
        )
        for name, links in linked.items()
    }
    return Extract(tables, extract.title)


def _opened(place: Place, people: str, policy: Policy) -> tuple[dict[str, Source], list[str]]:
    """Every table that can be read, and the names of the others."""
    names, tables, unreadable = names_in(place), {}, []
    if people not in names:
        raise InputError(f"{place} has no table {people!r}. {suggestion(people, names)}")
    for name in names:
        alone = Policy.of(k=policy.k, tables={"table": {"source": name}}, **_reading(policy))
        try:
            tables[name] = source = open_extract(place, alone).tables["table"]
            list(map(source.type_of, source.names))
        except InputError as error:
            if name == people:
                raise InputError(str(error).replace("'table'", repr(name), 1)) from None
            tables.pop(name, None)
            unreadable.append(name)
    return tables, unreadable


def _reading(policy: Policy) -> dict[str, Any]:
    return policy.model_dump(include={"encoding", "delimiter", "skip_rows"}, exclude_defaults=True)


def _place_of(keys: Keys, people: str, promise: str) -> draft.Linked:
    is_deep = any(other != people for other in keys.references.values())
    columns = [*filter(None, [keys.key]), *keys.references]
    return draft.Linked(columns, keys.unfollowed, is_deep, promise)


def _table(name: str, keys: Keys, facts: dict[str, Any], template: str | None) -> dict[str, Any]:
    references = {column: _as_name(other) for column, other in keys.references.items()}
    return {
        "name": _quoted(_as_name(name)),
        "source": _quoted(name) * (_as_name(name) != name),
        "key": keys.key and _quoted(keys.key),
        "references": json.dumps(references, ensure_ascii=False) * bool(references),
        "options": textwrap.indent(draft.rendered(f"{template or 'default'}.yaml", facts), "    "),
    }


def _as_name(name: str) -> str:
    """One that can be a folder's."""
    return re.sub(r"^\W|[^\w .+-]|\W$", "_", name)[:100]


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=not name.isprintable())
