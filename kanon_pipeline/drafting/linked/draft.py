"""Draft a policy for linked tables, and say what both promises would cost."""

import json
import textwrap
from functools import partial

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.drafting.draft import Request, costs, rendered
from kanon_pipeline.drafting.linked.schema import Schema, as_name, reading
from kanon_pipeline.drafting.linked.sketch import LinkedSketch
from kanon_pipeline.drafting.linked.trials import LinkedDrafting, LinkedTrials
from kanon_pipeline.drafting.sketch import Changes
from kanon_pipeline.drafting.trial import Trial
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.storage.places import Place


def draft_linked(place: Place, people: str, request: Request) -> str:
    policy, picked = request.policy, request.known_rows
    schema = Schema.of(place, people, policy)
    if policy.outcome is not None:
        columns = [column for name in schema.keys for column in schema.tables[name].names]
        require_columns([policy.outcome], columns, "outcome")
    positions = schema.positions(policy)
    sketches = {
        name: LinkedSketch(schema.tables[name], policy, request.template, request.folder, position)
        for name, position in positions.items()
    }

    def body(promise: str, changes: Changes, repeats: bool = False) -> str:
        tables = {}
        for name, sketch in sketches.items():
            stated, keys = schema.stated(name), schema.keys[name]
            if repeats and keys.lasting and not keys.key:
                stated["row_key"] = keys.lasting
            if name == schema.people and schema.split is not None:
                stated["others"] = "drop"
            options = _as_lines(stated) + request.body(sketch.facts(changes, promise))
            tables[as_name(name)] = textwrap.indent(options, "    ")
        return rendered("linked.yaml", {"k": policy.k, "promise": promise, "tables": tables})

    def attempt(promise: str, changes: Changes) -> Trial:
        text = body(promise, changes)
        return LinkedTrials(schema.extract).as_written(text, request.folder, **reading(policy))

    drafting = LinkedDrafting(list(sketches.values()), picked, partial(attempt, picked), Changes())
    if drafting.trial.failure and request.template is None:
        raise InputError(f"No draft is written, since a run would stop. {drafting.trial.failure}")
    drafting.spare_the_people()
    drafting.lose_under_half(may_coarsen=request.template is None)
    drafting.require_worth_having(policy.k)

    other = "one" if picked == "all" else "all"
    setting, questions = drafting.trial.answers()
    opening = costs(drafting) | {
        "trials": {picked: drafting.trial, other: attempt(other, drafting.changes)},
        "picked": picked,
        "questions": questions,
        "schema": schema,
        "deep": [name for name, position in positions.items() if position.is_deep],
        "unfollowed": [(n, *one) for n, k in schema.keys.items() for one in k.unfollowed.items()],
        "keyless": [n for n, keys in schema.keys.items() if request.repeats and not keys.lasting],
    }
    asked = policy.model_dump(include={"totals", "objective", "max_risk"}, exclude_defaults=True)
    at_the_top = _as_lines(reading(policy) | asked) + request.for_repeating() + setting
    policy_itself = at_the_top + body(picked, drafting.changes, request.repeats)
    return rendered("linked_opening.yaml", opening) + policy_itself


def _as_lines(options: dict[str, object]) -> str:
    texts = {option: json.dumps(value, ensure_ascii=False) for option, value in options.items()}
    return "".join(
        f"{option}: {text if text.isprintable() else json.dumps(options[option])}\n"
        for option, text in texts.items()
    )
