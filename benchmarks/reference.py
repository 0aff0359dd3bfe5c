"""`make bench`: cells, bound, gap, time and memory on every reference case, and three hard ones."""

import argparse
import json
import signal
import tempfile
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import rivals
from benchmarks.common import (
    RESULTS,
    apart,
    header,
    peak_mib,
    reference,
    release_of,
    row,
    table_path,
    timed,
    tool,
    warm_up,
)
from kanon_pipeline import anonymize

EFFORTS = ["fast", "default", "high"]
HARD = ["wide", "uniform", "sparse"]
RIVAL_SECONDS = 300


def ours(name: str, qi: list[str], k: int, effort: str) -> dict[str, Any]:
    warm_up()
    greedy = tool("greedy_baseline")["greedy_cost"]
    estimate, baseline = timed(lambda: greedy(table_path(name), k, qi))
    release, seconds = timed(lambda: release_of(name, qi, k, effort=effort))
    result = release.metrics.model_dump(include={"cost", "lower_bound", "gap"})
    result |= {"seconds": seconds, "baseline": baseline, "greedy": estimate, "mib": peak_mib()}
    # The checker needs the row id, which has no say in the solution.
    source = pq.read_table(table_path(name), columns=["row_id", *qi])
    with tempfile.TemporaryDirectory() as folder:
        anonymize(source, k, qi, ["row_id"], effort=effort).write(out := Path(folder, "release"))
        if tool("check_release")["check"](source, out, k, qi) != result["cost"]:
            raise SystemExit(f"The checker counts other cells on {name}.")
    return result


def _too_slow(*_: Any) -> None:
    raise TimeoutError


def rival(tool_name: str, name: str, qi: list[str], k: int) -> dict[str, Any]:
    _, baseline = timed(lambda: tool("greedy_baseline")["greedy_cost"](table_path(name), k, qi))
    signal.signal(signal.SIGALRM, _too_slow)
    signal.alarm(RIVAL_SECONDS)
    cells, seconds = timed(lambda: rivals.installed()[tool_name](name, qi, k), 0)
    return {"cost": cells, "seconds": seconds, "baseline": baseline, "mib": peak_mib()}


def _hard_table(name: str) -> pa.Table:
    """20,000 rows whose patterns are too many to list, or nearly all tie."""
    if name == "wide":
        table = pq.read_table(table_path("diabetes"))[:20_000]
        return table.select(table.column_names[table.column_names.index("race") :][:30])
    random = np.random.default_rng(0)
    if name == "uniform":
        return pa.table({f"c{j}": random.integers(4, size=20_000) for j in range(10)})
    return pa.table({f"c{j}": random.random(20_000) < 0.1 for j in range(40)})


def hard(name: str, effort: str) -> None:
    warm_up()
    plain = timed(partial(release_of, "adult", reference()["adult"]["qi"], 5), 5)[1]
    release, seconds = timed(partial(anonymize, _hard_table(name), 5, effort=effort))
    metrics, times = release.metrics, (f"{seconds:.1f}", f"{seconds / plain:.1f}")
    row(
        name,
        effort,
        metrics.suppressed_cells,
        round(metrics.lower_bound),
        f"{metrics.gap:.2%}",
        *times,
    )


def main() -> None:
    tables = reference()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=[*tables, *HARD])
    parser.add_argument("--tools", nargs="+", default=[*EFFORTS, *rivals.installed()])
    given, results = parser.parse_args(), []
    header(
        "table",
        "k",
        "tool",
        "cells",
        "best known",
        "ARX",
        "greedy",
        "bound",
        "gap",
        "seconds",
        "× greedy",
        "MiB",
    )
    for name in (name for name in tables if name in given.tables):
        for case, which in (
            (case, which) for case in tables[name]["cases"] for which in given.tools
        ):
            qi, k = tables[name]["qi"], case["k"]
            if which in EFFORTS:
                got = apart(ours, name, qi, k, which)
            else:
                try:
                    got = apart(rival, which, name, qi, k)
                except Exception as error:
                    row(name, k, which, f"no answer ({type(error).__name__})", *[""] * 8)
                    continue
            results.append(case | got | {"table": name, "tool": which})
            known = (case["best_known"], case["arx"], got.get("greedy", ""))
            proof = (got["lower_bound"], f"{got['gap']:.2%}") if which in EFFORTS else ("", "")
            times = (f"{got['seconds']:.2f}", f"{got['seconds'] / got['baseline']:.1f}")
            row(name, k, which, got["cost"], *known, *proof, *times, got["mib"])
    header("table", "effort", "cells", "bound", "gap", "seconds", "× adult")
    for name, which in product(given.tables, given.tools):
        if name in HARD and which in EFFORTS:
            apart(hard, name, which)

    header(
        "tool",
        "most cells / ARX",
        "most cells / best known",
        "mean gap",
        "largest gap",
        "× greedy at k=5",
    )
    for which in dict.fromkeys(result["tool"] for result in results):
        own = [result for result in results if result["tool"] == which]
        cells = (f"{max(r['cost'] / r[other] for r in own):.4f}" for other in ("arx", "best_known"))
        gaps = (
            f"{of(r['gap'] for r in own):.2%}" if which in EFFORTS else "" for of in (mean, max)
        )
        ratio = geometric_mean(r["seconds"] / r["baseline"] for r in own if r["k"] == 5)
        row(which, *cells, *gaps, f"{ratio:.1f}")
    RESULTS.mkdir(exist_ok=True)
    file = RESULTS / "reference.json"
    earlier = json.loads(file.read_text()) if file.exists() else []
    latest = {(r["table"], r["k"], r["tool"]): r for r in earlier + results}
    file.write_text(json.dumps(list(latest.values()), indent=1))


if __name__ == "__main__":
    main()
