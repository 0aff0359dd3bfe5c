"""`kanon profile`: describe a table, compare what its choices cost, or draft a policy."""

import shlex
from functools import partial
from pathlib import Path
from typing import Any

from kanon_pipeline.cli.display import Result, progress, table
from kanon_pipeline.core.errors import InputError
from kanon_pipeline.drafting import profile as profiling
from kanon_pipeline.drafting.draft import TEMPLATES, Request, draft_policy
from kanon_pipeline.drafting.linked.draft import draft_linked
from kanon_pipeline.drafting.linked.trials import LinkedTrials
from kanon_pipeline.drafting.trial import ANY_SECRET
from kanon_pipeline.flow.engines import engine_for
from kanon_pipeline.flow.summary import risk_lines
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.extract import open_extract
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import require_a_sound_schema
from kanon_pipeline.sources.formats import open_table, source_of

_SHAPE = (
    "{rows:,} rows, of which {groups:,} are different in the {m} quasi-identifiers. "
    "The most varied has {sigma:,} values (m={m}, |Σ|={sigma:,})."
)


def profile(
    input: str,
    k: list[str] | None,
    cost: bool,
    draft: str | None,
    template: str | None,
    people: str | None,
    repeats: bool,
    **options: Any,
) -> Result:
    options["others"] = options["others"] or "drop"
    if options["outcome"] and people is None:
        options["keep"] = _kept_too(options["outcome"], options)
    policies = [Policy.of(k=one, **options) for one in k or []]
    usual_k = None if options["policy"] or options["max_risk"] else TEMPLATES.get(template or "", 5)
    policies = policies or [Policy.of(k=usual_k, **options)]
    policy = policies[0]
    if policy.tables and people is None:
        return _of_both_promises(input, policy)
    if (template or people or repeats) and draft is None:
        draft = "-"
    if draft is not None:
        if draft != "-" and Path(draft).exists():
            raise InputError(f"{draft} exists already. Name a new file for the draft.")
        ledger = policy.ledger or ("ledger" if draft == "-" else f"{Path(draft).stem}-ledger")
        wanted = str(ledger) if repeats or policy.ledger else None
        place = source_of(input, policy)
        request = Request(policy, template, Path(draft).parent, wanted)
        with progress("Drafting", None):
            if people is None:
                text = draft_policy(open_table(place, policy), request)
            else:
                text = draft_linked(place, people, request)
        if draft == "-":
            return {"draft": text}, text.rstrip(), None
        Path(draft).write_text(text, "utf-8")
        said = f"Draft policy written to {draft}. It opens with its cost, and questions for you."
        return {"draft": text}, said, None
    with engine_for(policy, progress) as engine:
        context = Context(
            partial(open_table, source_of(input, policy), policy), policy, ANY_SECRET, engine
        )
        ks = [policy.k for policy in policies]
        found = profiling.profile(context, ks, solve=cost or len(ks) > 1)
    columns = [(name, f"{count:,}") for name, count in found["values_by_column"].items()]
    heads = (
        "k",
        "rows under k",
        "solver",
        "loss",
        "cells",
        "rate",
        "least possible",
        "costliest QI",
    )
    cases = [_case_row(case) for case in found["cases"]]
    width = max(map(len, cases))
    blocks = [
        _SHAPE.format(**found),
        table([("quasi-identifier", "values"), *columns], "<>"),
        table([(*row, *[""] * width)[:width] for row in [heads, *cases]], ">><>>>><"[:width]),
        _risks(found["cases"]),
        _choices(found),
        found.get("solver_reason", ""),
        *(case.get("impossible", "") for case in found["cases"]),
        *found["warnings"],
        *(f"A run would stop at {word}. {finding}" for word, finding in found["hazards"].items()),
    ]
    return found, "\n\n".join(filter(None, blocks)), None


def _kept_too(outcome: str, options: dict[str, Any]) -> list[str]:
    kept = Policy.salvaged(["keep"], options["policy"], keep=options["keep"]).keep
    return list(dict.fromkeys([*kept, outcome]))


def _of_both_promises(input: str, policy: Policy) -> Result:
    require_a_sound_schema(policy)
    extract, found = open_extract(source_of(input, policy), policy), dict[str, Any]()
    for promise in ("all", "one"):
        trial = LinkedTrials(extract).of(policy.model_copy(update={"known_rows": promise}))
        found[promise] = {"loss": trial.metrics and trial.metrics.loss, "impossible": trial.failure}
    rows = [(name, case["impossible"] or f"{case['loss']:.2%}") for name, case in found.items()]
    return found, table([("known_rows", "loss, at fast effort"), *rows], "<<"), None


def _risks(cases: list[dict[str, Any]]) -> str:
    if len(cases) == 1:
        return "\n".join(risk_lines(cases[0]))
    return "\n".join(f"{line}, at k={case['k']}" for case in cases for line in risk_lines(case))


def _choices(found: dict[str, Any]) -> str:
    if not found["choices"]:
        return "Add --cost to compare blanks with `ranges` and with `objective: information`."
    flags = {"blanks": "", "ranges": "--ranges {}", "information": "--objective information"}
    flags["ranges and information"] = f"{flags['ranges']} {flags['information']}"
    rows = [(f"at k={found['k']}, with", "loss", "blanks", "rare values shown", "fidelity", "")]
    for choice in found["choices"]:
        rare = "" if choice["rare_values_shown"] is None else f"{choice['rare_values_shown']:.0%}"
        flag = flags[choice["choice"]].format(shlex.quote(",".join(choice["ranges"])))
        rows.append(
            (
                choice["choice"],
                f"{choice['loss']:.2%}",
                f"{choice['suppressed_cells']:,}",
                rare,
                f"{choice['fidelity']['filled']:.3f}" if choice["fidelity"] else "",
                flag,
            )
        )
    note = (
        "The loss of information is in bits, so it cannot be compared with the others.\n"
        "Rare values are those under 5% of the rows, outside ranges.\n"
        "Fidelity is how true the cross tables are once blanks are filled in. It can be compared."
    )
    return f"{table(rows, '<>>>><')}\n{note}"


def _case_row(case: dict[str, Any]) -> list[str]:
    row = [str(case["k"]), f"{case['rows_under_k']:,}", case.get("solver", "impossible")]
    if "cost" in case:
        row += [
            f"{case['loss']:.2%}",
            f"{case['suppressed_cells']:,}",
            f"{case['suppression_rate']:.2%}",
        ]
        row += [f"{round(case['lower_bound'], 3):,}", case["costliest_qi"] or ""]
    return row
