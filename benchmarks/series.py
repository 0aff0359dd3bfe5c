"""`python -m benchmarks.series [rows] [reference]`: a ledger's cost in time, memory and cells."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from benchmarks.common import SHARED, apart, header, reference, row, table_path, tool
from benchmarks.scale import generate, release
from kanon_pipeline import anonymize

ROWS = 10_000_000


def earlier(source: Path, target: Path) -> None:
    pq.write_table(pq.read_table(source)[: ROWS * 99 // 100], target)


def rows() -> None:
    header("ledger", "seconds", "× no ledger", "MiB", "ledger MiB", "seconds by stage")
    with tempfile.TemporaryDirectory() as name:
        folder, plain = Path(name), 0.0
        apart(generate, folder / "now.parquet", ROWS)
        apart(earlier, folder / "now.parquet", folder / "before.parquet")
        for timing in ("none", "known", "secret"):
            options: dict[str, Any] = {}
            if timing != "none":
                options = {"ledger": folder / timing, "row_key": "row_id", "timing": timing}
                apart(release, folder / "before.parquet", folder / f"{timing}-out", "fast", options)
            metrics, seconds, mib = apart(
                release, folder / "now.parquet", folder / f"{timing}-out", "fast", options
            )
            plain = plain or seconds
            size = sum(file.stat().st_size for file in folder.glob(f"{timing}/*")) >> 20
            stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in metrics.seconds.items())
            row(timing, f"{seconds:.1f}", f"{seconds / plain:.2f}", mib, size, stages)


def reference_series() -> None:
    sys.path.append(str(SHARED / "tools"))
    made = tool("check_series")
    header("series", "table", "no ledger", "known", "secret")
    for series in ("growing", "changing"):
        for name in ("adult", "bank"):
            qi = reference()[name]["qi"]
            table = pq.read_table(table_path(name), columns=["row_id", *qi])
            sources = list(made[series](table, qi) if series == "changing" else made[series](table))
            cells = [f"{anonymize(sources[-1], 5, drop='row_id').metrics.cost:,} cells"]
            for timing in ("known", "secret"):
                with tempfile.TemporaryDirectory() as ledger:
                    options: dict[str, Any] = {
                        "ledger": ledger,
                        "row_key": "row_id",
                        "timing": timing,
                    }
                    *_, last = (anonymize(source, 5, **options).metrics for source in sources)
                cells.append(f"{last.cost:,} cells, {last.withheld_rows:,} withheld")
            row(series, name, *cells)


if __name__ == "__main__":
    parts = {"rows": rows, "reference": reference_series}
    for part in sys.argv[1:] or parts:
        parts[part]()
