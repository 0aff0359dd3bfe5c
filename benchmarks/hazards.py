"""What the search for hazards adds to a run, and what it finds in the reference tables."""

import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq

from benchmarks.common import header, reference, row, table_path, timed, tool, warm_up
from kanon_pipeline import HazardError, anonymize, anonymize_files
from kanon_pipeline.flow import steps
from kanon_pipeline.grouping import group

KEPT = {
    "visits.parquet": ["diagnosis", "amount", "died", "day"],
    "visits.csv": ["diagnosis", "amount", "died"],
    "notes.parquet": ["diagnosis", "note"],
}


def time_added(folder: Path) -> None:
    table = tool("visits")["visits"](500_000).drop(columns="patient")
    numbers = np.random.default_rng(0).integers(999, size=(len(table), 2))
    table.to_parquet(folder / "visits.parquet")
    table.to_csv(folder / "visits.csv", index=False)
    notes = [f"seen in room {room} for {minutes} minutes, stable" for room, minutes in numbers]
    table.assign(note=notes).to_parquet(folder / "notes.parquet")
    header("source", "kept", "seconds", "× the same without the search")
    for name, keep in KEPT.items():
        roles = {"qi": ["age", "sex", "zip", "language"], "keep": keep, "others": "drop"}
        run = partial(anonymize_files, folder / name, folder / f"{name}.out", k=5, **roles)
        seconds = min(timed(run, 0)[1] for _ in range(4))
        with (
            patch.object(group, "in_source", return_value=[]),
            patch.object(steps, "in_kept_columns", return_value=[]),
        ):
            without = min(timed(run, 0)[1] for _ in range(4))
        row(name, ", ".join(keep), f"{seconds:.1f}", f"{seconds / without:.2f}")


def found_in_the_reference_tables() -> None:
    """Each column in turn is kept, and the reference QIs are the rest."""
    header("table", "columns tried", "stopped by")
    for name, known in reference().items():
        table, found = pq.read_table(table_path(name)), set()
        for kept in table.column_names:
            qi = [column for column in known["qi"] if column != kept]
            try:
                anonymize(table, 5, qi, [kept], others="drop", effort="fast", accept=sorted(found))
            except HazardError as error:
                found |= set(error.hazards)
        row(name, table.num_columns, ", ".join(f"`{word}`" for word in sorted(found)))


if __name__ == "__main__":
    warm_up()
    with tempfile.TemporaryDirectory() as place:
        time_added(Path(place))
    found_in_the_reference_tables()
