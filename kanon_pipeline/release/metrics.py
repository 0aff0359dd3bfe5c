"""What a run cost: the content of `metrics.json`. It names columns, and holds no cell value."""

from contextlib import suppress
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, model_validator

from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.linked import only
from kanon_pipeline.policy.roles import CLASS_NOTES, PERSON
from kanon_pipeline.policy.values import UNNAMED

Z, _FAR = 1.96, 4  # in standard errors: to either side of a 95% interval, and well beyond it


class _Figures(BaseModel):
    model_config = ConfigDict(frozen=True)


class Amendment(_Figures):
    """A change to a series, which holds from the release after `after_release`."""

    option: Literal["k", "qi", "secret"]
    old: int | str | None  # a k, or a secret's id
    new: int | str  # or the name of the QI that was added
    after_release: int
    at: str  # in ISO 8601


class Series(_Figures):
    """A release's place in its ledger."""

    ledger_id: str
    release: int  # counted from 1; a run on an unchanged source keeps the number
    mark: str  # differs between two ledgers that parted ways
    location: str  # a digest of where the ledger was
    timing: str
    adopted: bool = False  # whether the ledger was started from a release
    departures: str = "withhold"
    erasures: str = "known"
    amendments: list[Amendment] = []

    def amended(self, option: str) -> list[Amendment]:
        return [one for one in self.amendments if one.option == option]


class Expected(_Figures):
    """The number of people who would be re-identified, in the source and in the release."""

    before: float
    after: float


class Linked(_Figures):
    """Where a person's rows were solved together. Only the totals count people."""

    known_rows: str
    withheld_cost: int | float  # of blanking all QIs in the withheld rows
    full_cost: int | float  # and in all rows
    people: int | None = None
    withheld_people: int | None = None
    apart_by_two_rows: int | None = None
    apart_by_whole_record: int | None = None


class Fidelity(_Figures):
    """1 less the mean distance between the cross tables of two columns, in the source and here."""

    dropped: float  # with the rows that have a blank left out
    filled: float
    is_sampled: bool = False
    triples: float | None = None  # the same as `filled`, for cross tables of three columns
    joined: float | None = None  # and for a column with a QI of a row that its own refers to


class Moves(_Figures):
    """How far a regression's coefficients moved, in the source's standard errors."""

    outside: int  # of their 95% interval
    median: float
    each: list[float]


class Outcome(_Figures):
    """The regression of a kept column on the QIs, under each way of treating blanks."""

    column: str
    model: str  # logistic or linear
    terms: list[str]  # by coefficient: its column, and never its value
    moves: dict[str, Moves]  # by way: dropped, category or filled, if it leaves any rows
    best: str

    @property
    def is_trusted(self) -> bool:
        """Whether the best way leaves nine estimates in ten within their interval, and none far."""
        if (moves := self.moves.get(self.best)) is None:
            return False
        return 10 * moves.outside <= len(self.terms) and max(map(abs, moves.each), default=0) < _FAR


class Approval(_Figures):
    by: str
    at: str  # in ISO 8601
    sha256: str  # of the files to publish, joined in name order


class Metrics(_Figures):
    """The fields are described in `docs/reference/release.md`."""

    format_version: int
    k: int
    achieved_k: int
    qi: list[str]
    rows: int
    groups: int
    m: int
    sigma: int
    solver: str
    solver_reason: str
    effort: str
    seed: int
    cut_short: bool
    suppressed_cells: int
    suppression_rate: float
    suppressed_by_column: dict[str, int]
    generalized_by_column: dict[str, int]
    levels: dict[str, int]
    rows_affected: int
    rows_fully_suppressed: int
    vectors: int
    cost: int | float
    lower_bound: int | float
    cells_lower_bound: int
    gap: float
    optimal: bool
    warnings: list[str]
    policy: dict[str, Any]
    seconds: dict[str, float]

    # Format 1 has none of these.
    null_cells: int | None = None
    values_lost: int | None = None
    values_lost_by_column: dict[str, int] = {}
    secret_id: str | None = None
    files: dict[str, str] = {}
    withheld_rows: int = 0
    series: Series | None = None
    # Formats 1 and 2 have none of these. Their `loss` is worked out as they are read.
    loss: float = 0.0
    cost_by_column: dict[str, int | float] = {}
    frozen_rows: int = 0
    departed_rows: int = 0
    newly_frozen_rows: int = 0
    erased_rows: int = 0
    source_version: int | None = None
    reidentifications: Expected | None = None
    household_reidentifications: Expected | None = None
    # Formats 1 to 3 have none of these.
    source_schema: int | None = None
    bound_is_claimed: bool = False
    linked: Linked | None = None
    tables: dict[str, "Metrics"] = {}
    fidelity: Fidelity | None = None
    outcome: Outcome | None = None
    approval: Approval | None = None
    # Formats 1 to 4 have none of these.
    accepted: list[str] = []
    new_rows: int | None = None
    new_loss: float | None = None
    stale_rows: int | None = None
    loss_by_column: dict[str, float] = {}

    @property
    def by_table(self) -> dict[str, "Metrics"]:
        """As `Terms.layout` names them."""
        return self.tables or {UNNAMED: self}

    def with_tables(self, tables: dict[str, "Metrics"]) -> "Metrics":
        return self.model_copy(update={"tables": tables}) if self.tables else only(tables)

    @property
    def cells(self) -> int:
        """Of the QIs, in the released rows."""
        return sum(table.rows * table.m for table in self.by_table.values())

    @property
    def withheld_rate(self) -> float:
        return self.withheld_rows / max(1, self.rows + self.withheld_rows)

    @property
    def bound_loss(self) -> float:
        """The `loss` that no release of this table can go under, with the same rows withheld."""
        if linked := self.linked:
            beside = 0 if self.tables else linked.withheld_cost  # totals have it in their cost
            return (self.lower_bound + beside) / (linked.full_cost or 1)
        of_rows = self.withheld_rate
        return min(self.loss, of_rows + (self.loss - of_rows) * (1 - self.gap))

    @property
    def has_memory(self) -> bool:
        """Whether earlier releases may have settled rows. Those can show less than they need to."""
        return self.series is not None

    @property
    def follows_others(self) -> bool:
        """Whether a release has gone before it, and so fixed its terms."""
        return self.series is not None and self.series.release > 1

    @property
    def had_other_secrets(self) -> bool:
        return self.series is not None and bool(self.series.amended("secret"))

    @property
    def may_withhold(self) -> bool:
        return self.has_memory or self.linked is not None

    @property
    def stakes(self) -> tuple[float, float] | None:
        """Where it records them: the cost of blanking its withheld rows, and all rows."""
        return (self.linked.withheld_cost, self.linked.full_cost) if self.linked else None

    @property
    def people(self) -> int | None:
        """Where it counts them."""
        return self.linked.people if self.linked else None

    @property
    def person(self) -> str | None:
        """The column of its source, as that was read, that says whose each row is."""
        return self.policy.get("entity") or (PERSON if self.linked else None)

    @property
    def is_solved_blind(self) -> bool:
        """As in `Terms`. A person's rows are always solved so."""
        return self.linked is not None or Terms.model_validate(self.policy).is_solved_blind

    @property
    def rows_set_aside(self) -> int:
        """Those of the source that are not released as they are today."""
        return self.withheld_rows + self.frozen_rows - self.departed_rows

    @property
    def watched_loss(self) -> float | None:
        """In a series, old rows would hide a bad day. Its first release is no measure of a day."""
        if not self.has_memory:
            return self.loss
        return self.new_loss if self.new_rows and self.follows_others else None

    @property
    def freezes(self) -> bool:
        return self.series is not None and self.series.departures == "freeze"

    @property
    def class_notes(self) -> list[str]:
        """The columns that its classes show beside their QIs."""
        return list(CLASS_NOTES) if self.freezes else []

    @property
    def known_rows(self) -> str | None:
        """How many of a person's rows its reader may know. None where it counts only rows."""
        if self.linked is not None:
            return self.linked.known_rows
        return "one" if self.policy.get("entity") else None

    @model_validator(mode="before")
    @classmethod
    def _with_loss(cls, stored: Any) -> Any:
        if not isinstance(stored, dict) or "loss" in stored:
            return stored
        with suppress(KeyError, TypeError, AttributeError):  # validation will name what is wrong
            policy, withheld = stored["policy"], stored.get("withheld_rows", 0)
            weight = {
                name: round(policy.get("weights", {}).get(name, 1), 3) for name in stored["qi"]
            }
            everything = sum(weight.values()) * (stored["rows"] + withheld)
            for name, lost in stored.get("values_lost_by_column", {}).items():
                nulls = stored["suppressed_by_column"][name] - lost
                everything -= weight[name] * nulls * (policy.get("nulls") == "blank")
            return stored | {
                "loss": (stored["cost"] + withheld * sum(weight.values())) / (everything or 1)
            }
        return stored


WAYS = {  # of treating blanks
    "dropped": "drop the rows with a blank",
    "category": "take a blank as a category of its own",
    "filled": "use the filled table",
}
