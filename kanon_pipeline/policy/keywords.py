"""The options as a caller writes them. Made by `scripts/generate.py`: do not edit."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal, Required, TypedDict

from kanon_pipeline.policy.options import Departures, Effort, KnownRows, Objective, Timing
from kanon_pipeline.policy.signatures import ColumnNames, FilePath, Labels, Markers, Where, Width
from kanon_pipeline.policy.values import DecimalMark


class RuleKeywords(TypedDict, total=False):
    qi: Required[ColumnNames]
    k: Required[int]


class RecodingKeywords(TypedDict, total=False):
    top: float
    bottom: float
    edges: Sequence[float]
    width: float
    prefix: int
    digits: int
    before: str
    period: Literal["day", "month", "quarter", "year", "decade"]
    map: Labels
    level: int
    pseudonym: bool
    shift: int
    per: str
    since: str
    round: int


class PopulationKeywords(TypedDict, total=False):
    table: Required[FilePath]
    qi: Required[ColumnNames]
    count: str
    decimal_mark: DecimalMark
    k: Required[int]
    source_table: str
    source_query: str


class DiversityRuleKeywords(TypedDict, total=False):
    entropy: float
    recursive: Sequence[float]


class ClosenessRuleKeywords(TypedDict, total=False):
    t: Required[float]
    ordered: bool


class PurposeKeywords(TypedDict, total=False):
    recipient: str
    purpose: str
    review_by: date | str


class RoleKeywords(TypedDict, total=False):
    qi: ColumnNames | None
    keep: ColumnNames | None
    drop: ColumnNames | None


class FileOnlyKeywords(TypedDict, total=False):
    max_rise: float | None
    history: FilePath | None
    report: Where | None
    export: Where | None
    export_table: str | None
    export_columns: ColumnNames | None
    recipient: str | None
    blank: str | None
    labels: bool | None
    source_table: str | None
    source_query: str | None
    engine: Literal["local", "spark"] | None
    spark_master: str | None


class CommonKeywords(TypedDict, total=False):
    policy: FilePath | Mapping[str, Any] | None
    max_risk: float | None
    missing: Markers | Mapping[str, Markers] | None
    date_format: Mapping[str, str] | None
    first_year: Mapping[str, int] | None
    decimal_mark: Mapping[str, DecimalMark] | None
    recode: Mapping[str, RecodingKeywords] | None
    nulls: Literal["value", "blank"] | None
    weights: Mapping[str, float] | None
    never_suppress: ColumnNames | None
    links: Mapping[str, ColumnNames] | None
    bins: Mapping[str, Width | Sequence[Width | RecodingKeywords]] | None
    hierarchies: Mapping[str, Labels] | None
    ranges: ColumnNames | None
    means: ColumnNames | None
    objective: Objective | None
    diversity: Mapping[str, int | DiversityRuleKeywords] | None
    closeness: Mapping[str, float | ClosenessRuleKeywords] | None
    privacy_models: Sequence[Mapping[str, Any]] | None
    resist_minimality: bool | None
    entity: str | None
    rules: Sequence[RuleKeywords] | None
    population: Sequence[PopulationKeywords] | None
    totals: bool | None
    about: PurposeKeywords | None
    known_rows: KnownRows | None
    tables: Mapping[str, Mapping[str, Any]] | None
    others: Literal["keep", "drop"] | None
    accept: ColumnNames | None
    secret_file: FilePath | None
    ledger: Where | None
    row_key: ColumnNames | None
    timing: Timing | None
    departures: Departures | None
    erase: Where | None
    erasures: Timing | None
    survey_weight: str | None
    household: str | None
    seed: int | None
    time_limit: float | None
    blocks: int | None
    max_loss: float | None
    max_column_rate: Mapping[str, float] | float | None
    max_withheld: float | None
    max_frozen: float | None
    min_fidelity: float | None
    on_gate: Literal["fail", "warn"] | None
    dataset: str | None
    run_id: str | None
    listeners: ColumnNames | None
    fill: bool | None
    outcome: str | None
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    skip_rows: int | None
    columns: ColumnNames | None


class TableKeywords(CommonKeywords, total=False):
    solver: str | None
    effort: Effort | None
    max_cells: int | None
    max_rate: float | None


class FileKeywords(RoleKeywords, TableKeywords, FileOnlyKeywords, total=False):
    k: int | None
