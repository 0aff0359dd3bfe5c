"""What a run cost: the content of `metrics.json`. It names columns, and holds no cell value."""

from typing import Any

from pydantic import BaseModel, ConfigDict

FORMAT_VERSION = 2


class Series(BaseModel):
    """A release's place in its ledger."""

    model_config = ConfigDict(frozen=True)

    ledger_id: str
    release: int  # counted from 1; a run on an unchanged source keeps the number
    mark: str  # differs between two ledgers that parted ways
    location: str  # a digest of where the ledger was
    timing: str
    adopted: bool = False  # whether the ledger was started from a release


class Metrics(BaseModel):
    """The fields are described in `docs/release.md`."""

    model_config = ConfigDict(frozen=True)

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
