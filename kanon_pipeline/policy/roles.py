"""Give every column of a table one role: quasi-identifier, kept or dropped."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from kanon_pipeline.core.errors import InputError, quoted, suggestion
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.capabilities import require_one_kind_each
from kanon_pipeline.policy.column_kinds import KIND_BY_OPTION
from kanon_pipeline.policy.options import Demand
from kanon_pipeline.policy.values import is_in_a_database

MAX_QI = 1_000
SEALED = "sealed:"  # starts a mapping of labels as a release records it
VECTOR_ID = "kanon_vector_id"
PERSON = "kanon_person"  # in a linked table as it is read: whose each row is. It is never released.
SIZE = "kanon_size"
SUPPRESSED = "kanon_suppressed"
GENERALIZED = "kanon_generalized"
FILLED = "kanon_filled"
# What a release may show of each class beside its QIs. `Metrics.class_notes` says whether one does.
WEIGHT, FROZEN_SINCE = CLASS_NOTES = ("kanon_weight", "kanon_frozen_since")


def require_columns(names: Sequence[str], columns: Sequence[str], option: str) -> None:
    for name in names:
        if name not in columns:
            hint = suggestion(name, columns)
            raise InputError(f"`{option}` names {name!r}, but the table has no such column. {hint}")


def resolve(policy: Policy, columns: Sequence[str], index: Sequence[str] = ()) -> Terms:
    """The policy's terms with `qi`, `keep` and `drop` spelt out in the table's order.

    Columns in `index` only number the rows. They are dropped unless named, as private ones are.
    """
    require_one_kind_each(policy)
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(f"More than one column is named {quoted(repeated)}. Rename them.")
    require_columns(policy.row_key, columns, "row_key")
    for option in ("survey_weight", "household"):
        require_columns([*filter(None, [getattr(policy, option)])], columns, option)
    qi, keep, drop = _roles(policy, columns, [*index, *policy.private_columns])
    if policy.needs_qi and not qi:
        raise InputError("No column is left as a quasi-identifier. Name at least one in `qi`.")
    if len(qi) > MAX_QI:
        raise InputError(
            f"There are {len(qi):,} quasi-identifiers, over the limit of {MAX_QI:,}. "
            "Name those that could identify a person in `qi`, and keep or drop the others."
        )
    _require_qi(policy, columns, qi)
    if policy.outcome is not None and policy.outcome not in keep:
        require_columns([policy.outcome], columns, "outcome")
        raise InputError(f"`outcome` must be a kept column. Put {policy.outcome!r} in `keep`.")
    reserved = {VECTOR_ID, SIZE, SUPPRESSED, GENERALIZED}
    in_data = {VECTOR_ID, *(CLASS_NOTES if policy.departures == "freeze" else ())}
    in_data |= {FILLED} if policy.measures_fidelity else set()
    if taken := [name for name in qi if name in reserved | in_data] + [
        n for n in keep if n in in_data
    ]:
        raise InputError(f"A release has its own column {quoted(taken)}. Rename or drop yours.")
    if taken := [name for name in policy.added_columns() if name in (*qi, *keep)]:
        raise InputError(f"`ranges` adds a column {quoted(taken)}. Rename or drop yours.")
    stated = {name: getattr(policy, name) for name in Terms.model_fields}
    lists = (option for option in KIND_BY_OPTION if isinstance(stated[option], list))
    in_order = {option: [name for name in qi if name in stated[option]] for option in lists}
    terms = Terms.model_validate(stated | {"qi": qi, "keep": keep, "drop": drop} | in_order)
    return terms.with_lookups(
        lambda _, t: str(Path(t).absolute()) if is_file(t) and "://" not in t else t
    )


def is_file(table: object) -> bool:
    """Whether a table is given by a path, and not in place or in a database."""
    return isinstance(table, str) and not table.startswith(SEALED) and not is_in_a_database(table)


def _roles(policy: Policy, columns: Sequence[str], index: Sequence[str]) -> list[list[str]]:
    named = {"qi": policy.qi or [], "keep": policy.keep, "drop": policy.drop}
    named |= policy.demanded("keep") | policy.demanded("drop")
    if policy.entity_is_kept:
        del named["entity"]
    readings = {
        option: [*getattr(policy, option)]
        for option in ("date_format", "first_year", "decimal_mark")
    }
    for option, names in (policy.demanded("any") | readings).items():
        require_columns(names, [*columns, PERSON], option)
    role_of = {name: demand.role for name, demand in policy.marked(Demand).items()}
    role: dict[str, str] = dict.fromkeys(index, "drop")
    for option, names in named.items():
        require_columns(names, columns, option)
        role |= dict.fromkeys(names, role_of.get(option, option))
    for first, second in combinations(named, 2):
        both = [name for name in named[first] if name in named[second]]
        if both and role_of.get(first, first) != role_of.get(second, second):
            raise InputError(
                f"{quoted(both)} cannot be in both `{first}` and `{second}`. Remove it from one: "
                "a column is a quasi-identifier, kept (as sensitive ones are) or dropped (as the "
                "entity is, unless `recode` makes it a `pseudonym`)."
            )
    rest = "qi" if policy.qi is None else policy.others
    if rest is None and (unnamed := [name for name in columns if name not in role]):
        raise InputError(
            f"No role is given for {quoted(unnamed)}. Name each column in `qi`, `keep` or `drop`, "
            "or set `others` (--others) to keep or drop."
        )
    return [[name for name in columns if role.get(name, rest) == r] for r in ("qi", "keep", "drop")]


def _require_qi(policy: Policy, columns: Sequence[str], qi: list[str]) -> None:
    limits = policy.max_column_rate
    named = policy.demanded("qi")
    named["max_column_rate"] = list(limits) if isinstance(limits, dict) else []
    for option, names in named.items():
        require_columns(names, columns, option)
        if outside := [name for name in dict.fromkeys(names) if name not in qi]:
            raise InputError(
                f"`{option}` applies to quasi-identifiers only. Add {quoted(outside)} to `qi`, "
                f"or remove it from `{option}`."
            )
