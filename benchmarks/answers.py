"""What the analyst gets from a filled table, and what filling costs in time and memory."""

import argparse
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.common import SHARED, apart, header, peak_mib, row, timed, warm_up
from kanon_pipeline import anonymize, anonymize_files
from kanon_pipeline.cli import main as kanon

TABLES = {"acs": ("numeric/acs", "AGEP", None), "adult": ("adult", "age", "salary-class")}
DRAWS = 10


def real(name: str) -> None:
    warm_up()
    file, age, outcome = TABLES[name]
    check = runpy.run_path(str(SHARED / "tools/check_answers.py"))
    true = pq.read_table(SHARED / f"data/{file}.parquet").drop_columns("row_id").to_pandas()
    options = {"keep": [outcome] * bool(outcome), "ranges": [age], "objective": "information"}

    def show(way: str, tables: list, share: str = "") -> None:
        fidelity = np.mean([check["fidelity"](true, table, qi) for table in tables])
        moved = [check["shifts"](true, table, qi, outcome) for table in tables if outcome]
        outside, median = [(one > 1.96).sum() for one in moved], [np.median(one) for one in moved]
        spans = f"{min(outside)} to {max(outside)}" if moved else ""
        medians = f"{min(median):.2f} to {max(median):.2f}" if moved else ""
        row(name, way, f"{fidelity:.4f}", spans, medians, share)

    for totals in (False, True):
        release, seconds = timed(lambda t=totals: anonymize(true, 5, totals=t, **options))
        qi, share = release.metrics.qi, timed(release.filled)[1] / seconds
        draws = [release.filled(seed).to_pandas() for seed in range(DRAWS)]
        if not totals:
            is_whole = release.to_pandas().notna().all(axis=1)
            show("rows with a blank dropped", [table[is_whole] for table in draws])
        show("filled" + ", with totals" * totals, draws, f"{share:.2f}")
    resampled = [true.sample(frac=1, replace=True, random_state=seed) for seed in range(DRAWS)]
    show("the source, resampled", resampled)


def cross_tables(name: str) -> None:
    """With `totals` and `objective: information`. `housing` has all its columns in `ranges`."""
    warm_up()
    fidelity = runpy.run_path(str(SHARED / "tools/check_answers.py"))["fidelity"]
    true = pq.read_table(SHARED / f"data/numeric/{name}.parquet").drop_columns("row_id").to_pandas()
    ranges = list(true) if name == "housing" else ["AGEP"]
    job = {"ranges": ranges, "totals": True, "objective": "information"}
    tables = (
        anonymize(true, 5, **job).filled().to_pandas(),
        true.sample(frac=1, replace=True, random_state=0),
    )
    row(name, *(f"{fidelity(true, t, list(true), ways):.3f}" for t in tables for ways in (2, 3)))


def release_large(folder: str, rows: int) -> float:
    """`acs` again and again, with a new region and a kept number in each row."""
    warm_up()
    luck, table = np.random.default_rng(0), pq.read_table(SHARED / "data/numeric/acs.parquet")
    table = table.drop_columns("row_id").take(luck.integers(len(table), size=rows))
    table = table.append_column("region", [luck.integers(50, size=rows)])
    pq.write_table(table.append_column("bill", [luck.random(rows)]), source := f"{folder}/in")
    options = {"k": 5, "keep": "bill", "ranges": "AGEP", "totals": True, "effort": "fast"}
    return timed(lambda: anonymize_files(source, f"{folder}/out", **options), 0)[1]


def fill_large(folder: str) -> tuple[float, int]:
    command = ["export", f"{folder}/out", str(Path(folder, "filled.parquet")), "--fill"]
    status, seconds = timed(lambda: kanon(command), 0)
    assert status == 0
    return seconds, peak_mib()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", default=list(TABLES))
    parser.add_argument("--rows", nargs="*", type=int, default=[500_000, 5_000_000])
    given = parser.parse_args()
    header("table", "way", "fidelity", "outside their interval", "median move", "× releasing")
    for name in given.tables:
        apart(real, name)
    header("table", "pairs", "triples", "a resample's pairs", "and triples")
    for name in ("acs", "acs_texas", "housing"):
        apart(cross_tables, name)
    header("rows", "seconds", "× releasing", "MiB")
    for rows in given.rows:
        with tempfile.TemporaryDirectory() as folder:
            releasing = apart(release_large, folder, rows)
            seconds, mib = apart(fill_large, folder)
            row(rows, f"{seconds:.0f}", f"{seconds / releasing:.2f}", mib)


if __name__ == "__main__":
    main()
