"""Whether a run may go on from a ledger. Each refusal here would otherwise break the promise."""

import shlex
from dataclasses import replace
from typing import Any

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.series.ledger.contents import Header

# The demands that hold across a series. Any other is refused, until someone shows that it does.
_FIXED = (
    *("recode", "nulls", "never_suppress", "links", "bins", "ranges"),
    *("diversity", "entity", "population"),
)
# These may change between runs.
_FREE = ("weights", "missing", "hierarchies", "resist_minimality", "objective", "rules")
_ITS_OPTIONS = (
    *("ledger", "row_key", "timing", "departures", "erase"),
    *("max_withheld", "max_frozen", "known_rows.one", "blocks"),
)
_NOT_KEPT = "It could not be kept from one release to the next, so remove it from the policy."
SERIES = Handler(
    "planner",
    "A series with a `ledger`",
    frozenset({*_FIXED, *_FREE, *_ITS_OPTIONS}),
    _NOT_KEPT,
    {
        "known_rows": "With `entity` it is `all` by default, and a person's later rows would break "
        "that. Release one row for each person, or set `known_rows: one` (--known-rows one), which "
        "guards only against a reader who knows a single row."
    },
)
LINKED_SERIES = Handler(
    "planner",
    "A series of linked tables",
    frozenset(
        "tables known_rows ledger row_key erase erasures timing.known max_withheld missing recode "
        "nulls weights never_suppress links bins hierarchies ranges objective".split()
    ),
    _NOT_KEPT,
    {
        "timing": "Its reader is taken to know when each row came. Remove it, and see `erasures`.",
        "departures": "Its rows stay as they were shown, even if they leave. Remove it.",
    },
)


def handler_for(policy: Policy) -> Handler:
    """For one table. Some options hold in a series only beside some others."""
    if not policy.row_key:
        raise InputError("`ledger` needs `row_key`. Set `row_key` too.")
    recoding, reasons = policy.recode.get(policy.entity or ""), {}
    if policy.timing == "secret" and (policy.blocks or policy.solver not in ("auto", "approx")):
        raise InputError(
            "Under `timing: secret`, new rows may join earlier classes. Only approx can take that "
            "into account, and in one block. Remove `solver` and `blocks`."
        )
    # In these two cases sensitive values decide where rows go, which a replay would show.
    if policy.diversity and policy.timing == "secret":
        reasons["resist_minimality"] = (
            "Under `timing: secret`, whether a cohort stays when rows leave it depends on their "
            "values. Use `timing: known`, or set `resist_minimality: false`."
        )
    elif policy.diversity and recoding and recoding.pseudonym and policy.entity not in policy.drop:
        reasons["resist_minimality"] = (
            "Where it keeps its `entity`, whether a person's rows go together depends on their "
            "values. Drop that column, or set `resist_minimality: false`."
        )
    if policy.departures == "freeze":
        cure = "Frozen rows cannot be counted for it. Remove it, or `departures: freeze`."
        reasons |= dict.fromkeys(["rules", "objective"], cure)
    handles = SERIES.handles - reasons.keys() | {f"erasures.{policy.timing or 'known'}"}
    reasons["erasures"] = "For one table, `timing` also says whether erasures are known. Remove it."
    return replace(SERIES, handles=handles, reasons={**SERIES.reasons, **reasons})


def check_secret(secret: Secret) -> None:
    if not secret.kept:
        raise InputError(
            "A `ledger` is keyed with the secret, and none can be kept here. Set `secret_file` or "
            "KANON_SECRET."
        )


def fixed_terms(terms: Terms, policy: Policy) -> dict[str, Any]:
    """The options that a series must keep, in a form that does not depend on their order."""
    fixed = {"k", "qi", *terms.demands} - {*_FREE, "known_rows"}
    stated = terms.with_lookups(lambda *_: "…").model_dump(
        include=fixed, exclude_defaults=True, mode="json"
    )
    stated |= {"row_key": policy.row_key, "timing": policy.timing or "known"}
    return {name: sorted(set(v)) if _is_names(v) else v for name, v in stated.items()}


def _is_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def check_terms(stored: Header, ours: Header, where: object) -> None:
    if stored.secret_id != ours.secret_id:
        raise InputError(
            f"The ledger at {where} has the secret {stored.secret_id}, and this run has "
            f"{ours.secret_id}. Give it that secret, in `secret_file` or KANON_SECRET. To change "
            "it, run `kanon ledger rekey`."
        )
    theirs, asked = (_but_for(stored.new_qi, header.terms) for header in (stored, ours))
    for name in dict.fromkeys(["k", "qi", *theirs, *asked]):
        if theirs.get(name) != asked.get(name):
            raise InputError(
                f"The ledger at {where} was made with `{name}` {stored.terms.get(name, 'unset')}, "
                f"and this run has {ours.terms.get(name, 'none')}. "
                f"{_cure(name, stored, ours, where)}"
            )
    for name, family in ours.families.items():
        if stored.families.get(name, family) != family:
            raise InputError(
                f"Column {name!r} is now {family}, and the ledger at {where} knows it as "
                f"{stored.families[name]}, so its rows would not be recognised. Cast it back. "
                "If the file is as it was and kanon now reads it better, give it as Parquet with "
                "that earlier type."
            )


def _but_for(new_qi: list[str], terms: dict[str, Any]) -> dict[str, Any]:
    """The first run with a new QI says what kind it is, and what it is hidden along with."""
    terms = dict(terms)
    for option in ("recode", "bins", "links"):
        terms[option] = {n: way for n, way in terms.get(option, {}).items() if n not in new_qi}
    return terms | {"ranges": [name for name in terms.get("ranges", []) if name not in new_qi]}


def _cure(option: str, stored: Header, ours: Header, where: object) -> str:
    old, new, flags = stored.terms.get(option), ours.terms.get(option), ""
    if "tables" in stored.terms or not stored.release:  # a linked table's own header has none
        return "Change it back: releases under different terms can be combined."
    if option == "k" and old and new and new > old:
        flags = f"--k {new}"
    if option == "qi" and old and new and set(new) > set(old):
        flags = f"--add-qi {shlex.quote(','.join(name for name in new if name not in old))}"
    if flags:
        return f"Change it back, or run `kanon ledger amend {shlex.quote(str(where))} {flags}`."
    if stored.pending(option):
        return "Give the run what the ledger was amended to, or run `kanon ledger amend --undo`."
    return (
        "Change it back: releases under different terms can be combined. `kanon ledger amend` can "
        "only raise k, or add a QI."
    )


def check_levels(stored: Header, ours: Header, where: object) -> None:
    for name, levels in ours.levels.items():
        if stored.levels[name] != levels:
            raise InputError(
                f"`hierarchies` gives {name!r} {levels} levels, and the ledger at {where} has "
                f"{stored.levels[name]}. Change it back."
            )
