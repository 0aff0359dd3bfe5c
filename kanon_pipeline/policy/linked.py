"""A policy with `tables`: which table leads to which, and the policy and the name of each.

A policy without `tables` has one, `UNNAMED`, so that the same loop serves both.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from kanon_pipeline.core.errors import InputError, KanonError, quoted, suggestion
from kanon_pipeline.policy.options import Gate, Policy, Terms
from kanon_pipeline.policy.roles import PERSON
from kanon_pipeline.policy.values import UNNAMED, Table

T = TypeVar("T")
# Options that stand under a table, and those that may also stand at the top, for every table.
ABOUT_COLUMNS = frozenset(
    "qi keep drop date_format first_year decimal_mark recode weights never_suppress links bins "
    "hierarchies ranges means diversity closeness privacy_models rules population survey_weight "
    "household outcome row_key sheet columns source_table source_query".split()
)
FOR_ANY_TABLE = frozenset(
    "others missing nulls max_column_rate encoding delimiter skip_rows".split()
)


class TablePolicy(Policy):
    """That of one of several tables."""

    @property
    def needs_qi(self) -> bool:
        return False

    @property
    def person(self) -> str:
        return PERSON


def from_the_top(terms: Terms) -> list[str]:
    """The tables' names: first the people, and then each after those that it refers to."""
    tables = terms.layout
    for name, table in tables.items():
        for columns, other in table.links:
            where = f"`references` of {name!r} has {quoted(columns)} refer to {other!r}"
            if other not in tables:
                raise InputError(f"{where}, which is not in `tables`. {suggestion(other, tables)}")
            if not (key := tables[other].key_columns):
                raise InputError(f"{where}, which has no `key`. Give it one.")
            if len(key) != len(columns):
                raise InputError(f"{where}, whose key is {quoted(key)}. Give a column for each.")
    parents = {name: table.parents for name, table in tables.items()}
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise InputError(
            f"The `references` of {quoted(dict.fromkeys(error.args[1]))} form a cycle. Remove one "
            "of them, and drop its column."
        ) from None
    if len(tops := [name for name in tables if not parents[name]]) > 1:
        raise InputError(
            f"{quoted(tops)} refer to no other table, and only the table of people may. Give the "
            "others `references`. One that belongs to nobody goes under `lookups` instead."
        )
    return order


def require_a_sound_schema(policy: Policy) -> None:
    """Refuse what is wrong whatever the tables hold."""
    if policy.known_rows and not (policy.tables or policy.entity):
        raise InputError("`known_rows` needs `tables`, or an `entity` that names a person.")
    if not policy.tables:
        return
    if len({name.casefold() for name in policy.tables}) < len(policy.tables):
        raise InputError("Two names in `tables` differ only by case. Rename one.")
    people = from_the_top(policy)[0]
    stated = policy.model_dump(exclude_defaults=True)
    if policy.entity is not None:
        raise InputError(f"With `tables`, k counts the rows of {people!r}. Remove `entity`.")
    for option in stated:
        if option in ABOUT_COLUMNS or (
            option in FOR_ANY_TABLE and isinstance(stated[option], dict)
        ):
            raise InputError(f"`{option}` is about columns. With `tables`, put it under a table.")
    for name, table in policy.tables.items():
        _require_sound(name, table, people)
    released = {table.source or name for name, table in policy.tables.items()}
    for name, table in policy.tables.items():
        for column in (c for c, lookup in table.lookups.items() if lookup.table in released):
            raise InputError(
                f"The lookup of {column!r} in {name!r} is a table that is released. Its rows are "
                "people's, so put the column in `references`, or drop it."
            )
    recodings = (
        recoding for name in policy.tables for recoding in of_table(policy, name).recode.values()
    )
    if len({recoding.shift for recoding in recodings if recoding.shift}) > 1:
        raise InputError("A person's dates all move alike, so give every `shift` the same days.")


def _require_sound(name: str, table: Table, people: str) -> None:
    options = table.options
    for option in options.keys() - ABOUT_COLUMNS - FOR_ANY_TABLE:
        cure = "The keys say whose each row is" if option == "entity" else "Put it at the top"
        raise InputError(f"`{option}` cannot stand under the table {name!r}. {cure}.")
    for option, columns in (
        *((option, table.keys) for option in ("qi", "recode", *Terms.replayable_demands())),
        ("drop", table.referring),
    ):
        if both := [column for column in columns if column in options.get(option, ())]:
            raise InputError(
                f"{quoted(both)} of {name!r} is a key, which is released as a made-up number. "
                f"Remove it from `{option}`."
            )
    person = [
        c
        for columns, other in [*table.links, (table.key_columns, name)]
        for c in columns
        if other == people
    ]
    for column, recoding in options.get("recode", {}).items():
        if recoding.get("per") not in (None, PERSON, *person):
            raise InputError(f"`shift` of {column!r} in {name!r} goes by person. Remove its `per`.")


def of_table(policy: Policy, name: str) -> Policy:
    """As if the table stood alone. Its keys are kept columns, and its dates move by person."""
    if not policy.tables:
        return policy
    table = policy.tables[name]
    options = {option: getattr(policy, option) for option in policy.model_fields_set}
    for gate in Policy.marked(Gate).keys() - FOR_ANY_TABLE:  # these hold of the totals
        options.pop(gate, None)
    options |= table.options | {"tables": {}, "known_rows": None}
    is_referred_to = any(name in other.parents for other in policy.tables.values())
    dropped = [
        c for c in options.get("drop", []) if not (is_referred_to and c in table.key_columns)
    ]
    kept = [*options.get("keep", []), *(c for c in table.keys if c not in dropped)]
    recode = {
        column: recoding | {"per": PERSON} if recoding.get("shift") else recoding
        for column, recoding in options.get("recode", {}).items()
    }
    roles = {"keep": list(dict.fromkeys(kept)), "drop": dropped, "recode": recode}
    return TablePolicy.model_validate(options | roles)


def by_table(policy: Policy) -> dict[str, Policy]:
    return {name: of_table(policy, name) for name in policy.layout}


def require_each_refers_to_people(policy: Policy, with_qi: list[str]) -> None:
    """Under `all`, a record is a person's rows in these tables, with no links between them."""
    people = from_the_top(policy)[0]
    for name in with_qi if policy.known_rows == "all" else ():
        if others := sorted(set(policy.tables[name].parents) - {people}):
            raise InputError(
                f"Under `known_rows: all`, a table with QIs may refer only to {people!r}, and "
                f"{name!r} refers to {quoted(others)}. Drop its QIs, or take `known_rows: one`."
            )


def only(by_table: Mapping[str, T]) -> T:
    """Where there is just one table."""
    (found,) = by_table.values()
    return found


def qualified(table: str, column: str, between: str = ".") -> str:
    """A column's name among those of all tables."""
    return column if table == UNNAMED else table + between + column


def said_of(table: str, message: str) -> str:
    """With the table that it is about, if there are others."""
    is_clear = table == UNNAMED or message.startswith("In the table ")
    return message if is_clear else f"In the table {table!r}: {message}"


@contextmanager
def in_table(name: str) -> Iterator[None]:
    """Say which table an error is about."""
    try:
        yield
    except KanonError as error:
        error.args = (said_of(name, str(error)),)
        raise
