"""`make bench`: cells, bound, gap, time and memory on every reference case, and the wide one."""

import argparse
import json
import signal
import tempfile
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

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


def wide() -> None:
    warm_up()
    table = pq.read_table(table_path("diabetes"))[:20_000]
    table = table.select(table.column_names[table.column_names.index("race") :][:30])
    release, seconds = timed(lambda: anonymize(table, 5))
    metrics = release.metrics
    row(
        "wide",
        5,
        "default",
        metrics.cost,
        "",
        "",
        "",
        metrics.lower_bound,
        f"{metrics.gap:.2%}",
        f"{seconds:.2f}",
        "",
        peak_mib(),
    )


def main() -> None:
    tables = reference()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=[*tables, "wide"])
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
    if "wide" in given.tables:
        apart(wide)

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
