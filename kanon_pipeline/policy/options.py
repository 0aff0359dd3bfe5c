"""Every option: its type, its default and its description.

The flags, the docstrings, `keywords.py` and the manual's tables all come from here.
For each option that is marked `Demand`, `grouping/` has what it does to the problem, and
`verify/demand_checks.py` how it is checked, under the option's name.
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.policy.column_kinds import KIND_BY_OPTION, PLAIN, ColumnKind
from kanon_pipeline.policy.policy_file import KeyPath, explain, lookups_in, read_policy
from kanon_pipeline.policy.values import (
    UNNAMED,
    AtLeastTwo,
    Closeness,
    DecimalMark,
    Delimiter,
    Diversity,
    Label,
    Model,
    Names,
    PathText,
    Place,
    Population,
    PrivacyModel,
    Purpose,
    Recoding,
    Rule,
    Share,
    Table,
    TableName,
    TextEncoding,
    Tree,
    Weight,
    Widths,
)

T = TypeVar("T")
Role = Literal["qi", "keep", "drop", "any"]
HandlerRole = Literal["solver", "planner", "engine", "output"]
Objective = Literal["cells", "information"]
Timing = Literal["known", "secret"]
Departures = Literal["withhold", "freeze"]
KnownRows = Literal["one", "all"]
Effort = Literal["fast", "default", "high"]


@dataclass(frozen=True)
class About:
    """An option's one description. If it has a flag, `value` stands for its value in the help."""

    text: str
    value: str | None = None


@dataclass(frozen=True)
class Demand:
    """Marks an option as a demand. Its `columns` must be QIs, unless it gives them a `role`."""

    role: Role = "qi"
    columns: Callable[[Any], Iterable[str]] = list


class Gate:
    """Marks an option as a limit on what a release may cost."""


@dataclass(frozen=True)
class Needs:
    """What an option needs. `capabilities.py` refuses it otherwise."""

    handlers: tuple[HandlerRole, ...] = ()  # each must declare that it handles the option
    option: str = ""  # another that must be given, and perhaps `set_to` one value
    set_to: str = ""
    without: tuple[str, ...] = ()  # others that must not be
    variants: Callable[[Any], Iterable[str]] = lambda value: [""]  # which may be declared apart


_AS_RECORDED = "as recorded"
_BESIDE_THE_SOLVER = Needs(("planner", "engine"))
_IN_THE_SOLVER = Needs(("planner", "engine", "solver"))
_IN_A_SERIES = Needs(("planner",))
_ON_FILES = Needs(("output",))


def _with_needs(marks: list[Any]) -> list[Any]:
    """A demand needs every handler's word, unless a later mark asks for less."""
    is_demand = any(isinstance(mark, Demand) for mark in marks)
    return [_IN_THE_SOLVER, *marks] if is_demand else marks


def _kinds_of_diversity(diversity: dict[str, Any]) -> list[str]:
    return ["distinct" if isinstance(asked, int) else "spread" for asked in diversity.values()]


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _k_for(risk: float) -> int:
    """The least k with 1/k at or under it."""
    k = math.ceil(1 / float(risk))
    return k - 1 if k > 1 and 1 / (k - 1) <= float(risk) else k  # as 1/49 is rounded down


class Terms(Model):
    """What a release must hold. It records these, and the verifier checks them."""

    k: Annotated[AtLeastTwo, About("The fewest rows in a class; 2 or more. Required.", "K")]
    max_risk: Annotated[
        Annotated[float, Field(gt=0, lt=1)] | None,
        About(
            "In place of `k`: the highest chance of picking a person's row. 0.09 gives k=12.",
            "RATE",
        ),
    ] = None
    qi: Annotated[
        Names | None,
        About(
            "The quasi-identifiers (QIs), the only columns that are suppressed. "
            "Default: all that are not kept or dropped.",
            "A,B",
        ),
    ] = None
    keep: Annotated[Names, About("Columns released as they are.", "A,B")] = []
    drop: Annotated[Names, About("Columns left out.", "A,B")] = []

    missing: Annotated[
        dict[str, Names] | Names,
        Demand("any", columns=lambda missing: missing if isinstance(missing, dict) else []),
        _BESIDE_THE_SOLVER,
        About("Markers to read as null: a list for every column, or a list for each.", "A,B"),
    ] = []
    date_format: Annotated[
        dict[str, str], About("For a column of dates as text, their format, such as `%d/%m/%Y`.")
    ] = {}
    first_year: Annotated[
        dict[str, Annotated[int, Field(ge=1, le=9_900)]],
        About("For a column with years of two digits, the earliest year that it can hold."),
    ] = {}
    decimal_mark: Annotated[
        dict[str, DecimalMark],
        About("For a column of numbers as text, `.` or `,`, where its values do not settle it."),
    ] = {}
    recode: Annotated[
        dict[str, Recoding],
        Demand(
            "any", columns=lambda recode: [*recode, *(c for w in recode.values() for c in w.reads)]
        ),
        _BESIDE_THE_SOLVER,
        About("For a column, how to coarsen or replace every value before anything else."),
    ] = {}
    nulls: Annotated[
        Literal["value", "blank"],
        Demand("any", columns=lambda rule: []),
        About(
            "`value` (the default), or `blank` to release a QI's null as a free blank.",
            "value|blank",
        ),
    ] = "value"
    weights: Annotated[
        dict[str, Weight],
        Demand(),
        About("What a blank in each QI costs. Default: 1."),
    ] = {}
    never_suppress: Annotated[Names, Demand(), About("QIs that are never blank.")] = []
    links: Annotated[
        dict[str, Names],
        Demand(columns=lambda links: (name for child in links for name in (child, *links[child]))),
        About("For a QI, the others that it is hidden along with."),
    ] = {}
    bins: Annotated[
        dict[str, Widths],
        Demand(),
        About("For a QI, ever wider bins to try before a blank."),
    ] = {}
    hierarchies: Annotated[
        dict[str, Tree],
        Demand(),
        About("For a QI, a file or mapping of ever coarser labels to try before a blank."),
    ] = {}
    ranges: Annotated[
        Names,
        Demand(),
        replace(_IN_THE_SOLVER, without=("blocks",)),
        About("QIs of numbers or dates, of which each class shows its least and greatest.", "A,B"),
    ] = []
    means: Annotated[
        Names,
        Demand(),
        replace(_IN_THE_SOLVER, without=("blocks", "objective")),
        About("QIs of numbers, of which each class shows its mean.", "A,B"),
    ] = []
    objective: Annotated[
        Objective,
        Demand("any", columns=lambda objective: []),
        About(
            "What to lose least of: `cells` (the default), or `information` to keep rare values.",
            "cells|information",
        ),
    ] = "cells"
    diversity: Annotated[
        dict[str, Diversity],
        Demand("keep"),
        replace(_IN_THE_SOLVER, variants=_kinds_of_diversity),
        About(
            "For a sensitive column, the fewest different values in a class, or how evenly spread."
        ),
    ] = {}
    closeness: Annotated[
        dict[str, Closeness],
        Demand("keep"),
        About("For a sensitive column, how far a class's distribution may be from the table's."),
    ] = {}
    privacy_models: Annotated[
        list[PrivacyModel],
        Demand("keep", columns=lambda models: (model.column for model in models)),
        _BESIDE_THE_SOLVER,
        About("Further demands on sensitive columns: a plug-in's `name`, `column` and settings."),
    ] = []
    resist_minimality: Annotated[
        bool,
        Demand("any", columns=lambda is_on: []),
        _BESIDE_THE_SOLVER,
        About(
            "Meet `diversity` and `closeness` so that replaying the method makes no value certain. "
            "Default: true."
        ),
    ] = False
    entity: Annotated[
        str | None,
        Demand("drop", columns=lambda name: [name]),
        About("The column that names a person, so that k counts people and not rows."),
    ] = None
    rules: Annotated[
        list[Rule],
        Demand(columns=lambda rules: (name for rule in rules for name in rule.qi)),
        About("Further pairs of `qi` and `k`, on some of the QIs."),
    ] = []
    population: Annotated[
        list[Population],
        Demand(columns=lambda floors: (name for floor in floors for name in floor.qi)),
        About("Floors on how many people outside the table match what a class shows."),
    ] = []

    totals: Annotated[
        bool,
        Needs(("planner",), without=("population",)),
        About("Also publish how often each value of a QI occurs. A filled table is truer with it."),
    ] = False

    about: Annotated[
        Purpose | None,
        About("For the report: the `recipient`, the `purpose`, and a date to `review_by`."),
    ] = None

    known_rows: Annotated[
        KnownRows | None,
        Demand("any", columns=lambda promise: []),
        Needs(("planner", "engine"), variants=lambda promise: [promise]),
        About(
            "With `tables` or `entity`: whether the reader knows `one` row of a person, or `all`. "
            "Default, with `entity`: `all`.",
            "one|all",
        ),
    ] = None
    tables: Annotated[
        dict[TableName, Table],
        Needs(("planner", "engine"), option="known_rows"),
        About(
            "For each linked table, its `key`, `references`, `lookups` and options about columns."
        ),
    ] = {}

    @model_validator(mode="before")
    @classmethod
    def _with_k_for_the_risk(cls, stated: Any) -> Any:
        if isinstance(stated, dict) and "k" not in stated and "max_risk" in stated:
            with suppress(ArithmeticError, ValueError):
                return stated | {"k": max(2, _k_for(stated["max_risk"]))}
            return stated | {"k": 2}  # so that the fault is said of `max_risk`
        return stated

    @field_validator("max_risk")
    @classmethod
    def _met_by_k(cls, risk: float | None, others: ValidationInfo) -> float | None:
        if risk is not None and others.data.get("k", math.inf) < _k_for(risk):
            raise ValueError(f"it needs a k of {_k_for(risk)} or more. Leave `k` out")
        return risk

    @classmethod
    @cache
    def marked(cls, kind: type[T]) -> Mapping[str, T]:
        """The options that carry a mark of this kind, with their marks."""
        return {
            name: mark
            for name, field in cls.model_fields.items()
            for mark in _with_needs(field.metadata)
            if isinstance(mark, kind)
        }

    @classmethod
    def replayable_demands(cls) -> list[str]:
        """Those that show a solver the sensitive values, unless `resist_minimality` is set."""
        needs = cls.marked(Needs)
        on_values = (name for name, mark in cls.marked(Demand).items() if mark.role == "keep")
        return [name for name in on_values if "solver" in needs[name].handlers]

    def stated(self, kind: type) -> dict[str, Any]:
        """The values of the options with this mark, where they were given."""
        fields = type(self).model_fields
        given = {name: getattr(self, name) for name in self.marked(kind)}
        return {
            name: value for name, value in given.items() if value not in (fields[name].default, {})
        }

    @property
    def layout(self) -> dict[str, Table]:
        """Its linked tables; or its only one, which has no name and no keys."""
        return self.tables or {UNNAMED: Table()}

    @property
    def has_keys(self) -> bool:
        return any(table.keys for table in self.layout.values())

    @property
    def demands(self) -> dict[str, Any]:
        return self.stated(Demand)

    def demanded(self, role: Role) -> dict[str, list[str]]:
        """For each stated demand on columns of this role, the columns that it names."""
        marks = self.marked(Demand)
        return {
            name: list(marks[name].columns(value))
            for name, value in self.demands.items()
            if marks[name].role == role
        }

    @property
    def sensitive(self) -> list[str]:
        return list(dict.fromkeys(chain(*self.demanded("keep").values())))

    @property
    def tags(self) -> list[str]:
        """Columns that are not QIs, but decide which rows may form a class."""
        return [*self.sensitive, *chain(*self.demanded("drop").values())]

    @property
    def entity_is_kept(self) -> bool:
        """Whether a pseudonym shows which rows are one person's."""
        recoding = self.recode.get(self.entity or "")
        return self.entity in self.keep and recoding is not None and recoding.pseudonym

    @property
    def pseudonyms(self) -> list[str]:
        return [name for name in self.keep if name in self.recode and self.recode[name].pseudonym]

    def option_of_kind(self, name: str) -> str | None:
        """The option that gives a QI its kind, unless it is plain."""
        return next((option for option in KIND_BY_OPTION if name in getattr(self, option)), None)

    def kind(self, name: str) -> ColumnKind:
        return KIND_BY_OPTION.get(self.option_of_kind(name) or "", PLAIN)

    @property
    def is_solved_blind(self) -> bool:
        """Whether classes are formed from the QIs alone, and then merged for the other demands."""
        merges = self.privacy_models or (self.resist_minimality and self.sensitive)
        return bool(merges or self.ranges or self.means)

    def shown_as(self, *names: str) -> list[str]:
        """The columns of a release that stand for these of its source."""
        return [name + ending for name in names for ending in self.kind(name).meanings]

    def added_columns(self) -> dict[str, str]:
        """The columns of a release that its source lacks, each with the QI that it stands for."""
        named = chain(*self.demanded("qi").values())
        return {shown: name for name in named for shown in self.shown_as(name) if shown != name}

    def markers(self, name: str) -> list[str]:
        """What stands for a null in this column."""
        return self.missing.get(name, []) if isinstance(self.missing, dict) else self.missing

    def with_lookups(self, change: Callable[[str, Any], Any]) -> Self:
        """With each file or mapping of labels, and each population's file, changed."""
        stated = self.model_dump(exclude_defaults=True)
        stated |= {"resist_minimality": self.resist_minimality, "known_rows": self.known_rows}
        for holder, key, where in lookups_in(stated):
            holder[key] = change(where, holder[key])
        return self.model_validate(stated)

    @property
    def lookups(self) -> dict[str, Any]:
        """Those files and mappings, each under the option that has it."""
        stated = self.model_dump(include=set(Terms.model_fields), exclude_defaults=True)
        return {where: holder[key] for holder, key, where in lookups_in(stated)}

    def weight(self, name: str) -> float:
        return round(self.weights.get(name, 1), 3)


class Policy(Terms):
    """The terms, and how to reach, watch and deliver them."""

    others: Annotated[
        Literal["keep", "drop"] | None,
        About(
            "With `qi`: `keep` or `drop` the columns not named. "
            "Without it, such a column stops the run.",
            "keep|drop",
        ),
    ] = None

    accept: Annotated[
        Names,
        About(
            "Hazards that may not stop the run, as its error names them. A flag adds to these.",
            "A,B",
        ),
    ] = []

    secret_file: Annotated[
        PathText | None,
        Field(repr=False),
        About(
            "A file with the secret. Default: `KANON_SECRET`, or one that is made and kept.", "FILE"
        ),
    ] = None

    ledger: Annotated[
        Place | None,
        Needs(("planner", "engine")),
        About(
            "A private folder or URL that remembers what a series of releases has shown.", "PATH"
        ),
    ] = None
    row_key: Annotated[
        Names,
        _IN_A_SERIES,
        About("With `ledger`: the columns that identify a row from run to run.", "A,B"),
    ] = []
    timing: Annotated[
        Timing | None,
        Needs(("planner",), variants=lambda timing: [timing]),
        About(
            "With `ledger`: whether the reader knows when rows come and go. Default: `known`.",
            "known|secret",
        ),
    ] = None

    departures: Annotated[
        Departures | None,
        _IN_A_SERIES,
        About(
            "With `ledger`: `withhold` (the default) k rows when one leaves, or `freeze` them as "
            "last shown. A frozen row stays even if it is deleted from the source: see `erase`.",
            "withhold|freeze",
        ),
    ] = None
    erase: Annotated[
        Place | None,
        _IN_A_SERIES,
        About("With `ledger`: a table of row keys or of people, to take out for good.", "FILE"),
    ] = None
    erasures: Annotated[
        Timing | None,
        Needs(("planner",), variants=lambda reader: [reader]),
        About(
            "In a linked series: whether the reader knows who was erased. Default: `known`.",
            "known|secret",
        ),
    ] = None
    survey_weight: Annotated[
        str | None, About("The column that says how many people each row stands for.", "NAME")
    ] = None
    household: Annotated[
        str | None,
        About("The column that names each row's household, to measure its risk.", "NAME"),
    ] = None
    solver: Annotated[
        str, About("`auto` (the default), or one of those that `kanon plugins` lists.", "NAME")
    ] = "auto"
    effort: Annotated[
        Effort, About("`fast`, `default` or `high`: more work for fewer cells.", "LEVEL")
    ] = "default"
    seed: Annotated[
        int,
        Field(ge=0, lt=2**63),
        About("The seed of the solver's search, and of `fill`. Default: 0.", "N"),
    ] = 0
    time_limit: Annotated[
        Annotated[float, Field(ge=0)] | None,
        About(
            "Seconds of solving, after which the best release so far is taken. "
            "Such a run is not repeatable.",
            "SECONDS",
        ),
    ] = None
    blocks: Annotated[
        Annotated[int, Field(ge=1, le=10_000)] | None,
        Needs(("solver", "planner")),
        About("Solve in this many blocks. Default: as needed.", "N"),
    ] = None

    max_cells: Annotated[
        Annotated[int, Field(ge=0)] | None, Gate(), About("The most suppressed cells.", "N")
    ] = None
    max_rate: Annotated[
        Share | None, Gate(), About("The highest suppression rate of the whole table.", "RATE")
    ] = None
    max_loss: Annotated[
        Share | None,
        Gate(),
        About("The highest `loss`: the cost as a share of blanking all.", "RATE"),
    ] = None
    max_column_rate: Annotated[
        dict[str, Share] | Share,
        Gate(),
        About("The highest suppression rate of every QI, or of those named.", "[COLUMN=]RATE"),
    ] = {}
    max_rise: Annotated[
        Share | None,
        Gate(),
        replace(_ON_FILES, option="history"),
        About(
            "The most that `loss`, or a series' `new_loss`, may rise over that of recent runs.",
            "RATE",
        ),
    ] = None
    max_withheld: Annotated[
        Share | None,
        Gate(),
        _IN_A_SERIES,
        About("The highest share of rows that a series, or linked tables, may withhold.", "RATE"),
    ] = None
    max_frozen: Annotated[
        Share | None,
        Gate(),
        replace(_IN_A_SERIES, option="departures", set_to="freeze"),
        About("With `departures: freeze`: the highest share of rows that one run freezes.", "RATE"),
    ] = None
    min_fidelity: Annotated[
        Share | None, Gate(), About("The lowest fidelity of the filled table.", "RATE")
    ] = None
    on_gate: Annotated[
        Literal["fail", "warn"],
        About("`fail` (the default), or `warn` to publish even past a rate.", "fail|warn"),
    ] = "fail"
    history: Annotated[
        PathText | None,
        Field(repr=False),  # it may hold a password
        _ON_FILES,
        About("Record the run in this database or SQLite file.", "URL"),
    ] = None
    dataset: Annotated[
        Label | None, About("The run's name in the history. Default: the output folder's.", "NAME")
    ] = None
    run_id: Annotated[
        Label | None, About("Tries with the same id are one run in the history.", "ID")
    ] = None
    listeners: Annotated[
        Names, About("Plug-ins that are told how the run ended, as `history` is.", "A,B")
    ] = []
    report: Annotated[
        Place | None, _ON_FILES, About("Also write the HTML report to this file.", "FILE")
    ] = None

    export: Annotated[
        Place | None,
        Field(repr=False),  # it may hold a password
        _ON_FILES,
        About(
            "Also write the release to this file, whose suffix picks the format, or database.",
            "FILE|URL",
        ),
    ] = None
    export_table: Annotated[
        Label | None,
        _ON_FILES,
        About("Where `export` is a database: the table to make or refill.", "NAME"),
    ] = None
    export_columns: Annotated[
        Names,
        _ON_FILES,
        About("The columns to export, or `table.column` for linked tables. Default: all.", "A,B"),
    ] = []
    recipient: Annotated[
        Label | None,
        _ON_FILES,
        About(
            "Whom the export is for. Each has their own pseudonyms, keys and order of rows.", "NAME"
        ),
    ] = None
    blank: Annotated[
        str, _ON_FILES, About("The text of a suppressed cell in an export. Default: none.", "TEXT")
    ] = ""

    fill: Annotated[
        bool,
        About("Export a complete table: each blank, range or label gets a value drawn for it."),
    ] = False
    outcome: Annotated[
        str | None,
        About(
            "A kept column that the analyst will explain, to measure how its model moves.",
            "NAME",
        ),
    ] = None
    labels: Annotated[
        bool,
        _ON_FILES,
        About("Export to SPSS or Stata with the source's codes and labels, for values shown."),
    ] = False
    source_table: Annotated[
        Label | None,
        Needs(("output", "engine")),
        About("In a database: the table or view to read, as `schema.table`.", "NAME"),
    ] = None
    source_query: Annotated[
        str | None,
        Field(repr=False),
        Needs(("output", "engine")),
        About("In a database: a query, whose rows are the table.", "SQL"),
    ] = None
    sheet: Annotated[
        str | None, About("The sheet to read, in a workbook with several.", "NAME")
    ] = None
    encoding: Annotated[
        TextEncoding | None,
        About("The code page of a CSV, SPSS, Stata or SAS file, such as `cp1252`.", "NAME"),
    ] = None
    delimiter: Annotated[
        Delimiter | None,
        About("A CSV file's delimiter, where it is ambiguous; `tab` for tabs.", "CHAR"),
    ] = None
    skip_rows: Annotated[
        int, Field(ge=0), About("Lines above the header of a CSV file or a sheet.", "N")
    ] = 0
    columns: Annotated[
        Annotated[Names, Field(min_length=1)] | None,
        About("The names of the columns of a CSV file or a sheet that has no header.", "A,B"),
    ] = None

    engine: Annotated[
        Literal["local", "spark"],
        _ON_FILES,
        About("`local` (the default) or `spark`.", "local|spark"),
    ] = "local"
    spark_master: Annotated[
        str | None, _ON_FILES, About("The Spark cluster. Default: that of spark-submit.", "URL")
    ] = None

    @model_validator(mode="before")
    @classmethod
    def _with_safe_defaults(cls, stated: Any, given: ValidationInfo) -> Any:
        """They are spelt out, so that a release records them. `Terms` has those of older ones."""
        if not isinstance(stated, dict):
            return stated
        if given.context == _AS_RECORDED:
            return {"resist_minimality": False, "known_rows": None} | stated
        tables = stated.get("tables")
        parts = [stated, *(tables.values() if isinstance(tables, Mapping) else ())]
        defaults: dict[str, Any] = {}
        replayable = cls.replayable_demands()
        if any(part.get(n) for part in parts if isinstance(part, Mapping) for n in replayable):
            defaults["resist_minimality"] = True
        if stated.get("entity") is not None and not tables:
            defaults["known_rows"] = "all"
        return defaults | stated

    @field_validator("tables", mode="before")
    @classmethod
    def _with_valid_options(cls, tables: Any) -> Any:
        return TypeAdapter(dict[str, Annotated[Any, AfterValidator(_valid)]]).validate_python(
            tables
        )

    @property
    def is_linked(self) -> bool:
        """Whether a person's rows are solved together."""
        return bool(self.tables) or self.known_rows == "all"

    @property
    def needs_qi(self) -> bool:
        return True

    @property
    def person(self) -> str | None:
        """The column that says whose each row is."""
        return self.entity

    @property
    def may_withhold(self) -> bool:
        return self.has_memory or self.is_linked

    @property
    def has_memory(self) -> bool:
        return self.ledger is not None

    @property
    def places(self) -> dict[str, Any]:
        """By option: what a run reads or writes beside its input and its release."""
        named = {name: getattr(self, name) for name in ("report", "export", "ledger", "erase")}
        return {name: where for name, where in named.items() if where}

    @property
    def measures_fidelity(self) -> bool:
        outcomes = [self.outcome, *(table.options.get("outcome") for table in self.tables.values())]
        return self.fill or self.min_fidelity is not None or any(outcomes)

    @property
    def private_columns(self) -> list[str]:
        """Those that a run reads for its own use. They are dropped unless given a role."""
        return [*self.row_key, *filter(None, [self.survey_weight, self.household])]

    @property
    def reads_a_database(self) -> bool:
        return self.source_table is not None or self.source_query is not None

    @property
    def named_columns(self) -> list[str]:
        """All that any option names, and the ends of ranges, which an exported release has."""
        demanded = (names for role in get_args(Role) for names in self.demanded(role).values())
        listed = chain(self.qi or [], self.keep, self.drop, self.private_columns, self.date_format)
        return list(dict.fromkeys(chain(listed, *demanded, self.added_columns())))

    @classmethod
    def of(cls, policy: Any = None, **options: Any) -> Self:
        """From a policy file or mapping, overridden by the options that are not None."""
        return cls._read(policy, options, context=None)

    @classmethod
    def as_recorded(cls, policy: Any = None, **options: Any) -> Self:
        """The same for a release's record, where what is not stated was not promised."""
        return cls._read(policy, options, context=_AS_RECORDED)

    @classmethod
    def _read(cls, policy: Any, options: dict[str, Any], context: str | None) -> Self:
        options = {name: value for name, value in options.items() if value is not None}
        places: dict[KeyPath, str] = {}
        if isinstance(policy, str | os.PathLike):
            policy, places = read_policy(Path(policy))
            places = {at: place for at, place in places.items() if at[0] not in options}
        elif not isinstance(policy, Mapping | None):
            raise InputError("`policy` must be the path of a policy file, or a mapping.")
        stated = {name: value for name, value in (policy or {}).items() if value is not None}
        if "max_risk" in options:  # which stands in place of the file's k
            stated.pop("k", None)
        if "accept" in options and "accept" in stated:
            options["accept"] = [*_as_list(stated["accept"]), *_as_list(options["accept"])]
        try:
            return cls.model_validate(stated | options, context=context)
        except ValidationError as error:
            raise InputError(
                explain(error, places, [*cls.model_fields, *Table.model_fields])
            ) from None

    @classmethod
    def salvaged(cls, names: Iterable[str], policy: Any = None, **options: Any) -> Self:
        """A stand-in for a policy that is not valid, with those of some options that are."""
        with suppress(InputError):
            policy = (
                read_policy(Path(policy))[0] if isinstance(policy, str | os.PathLike) else policy
            )
        stated, usable = policy if isinstance(policy, Mapping) else {}, dict[str, Any](k=2)
        for name in names:
            with suppress(InputError):
                usable[name] = getattr(
                    cls.of(k=2, **{name: options.get(name) or stated.get(name)}), name
                )
        return cls.of(**usable)


def _valid(table: Any) -> Any:
    """A linked table's options, checked and spelt as those of a whole policy are."""
    if not isinstance(table, Mapping):
        return table
    links = {name: table[name] for name in table if name in Table.model_fields}
    options = {name: table[name] for name in table if name not in links and table[name] is not None}
    return links | Policy.model_validate({"k": 2} | options).model_dump(
        include=set(options), exclude_none=True
    )
