"""Each feature through the command and through Python, as a ratio to a plain run."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from benchmarks.common import header, row, timed, tool, warm_up
from kanon_pipeline import anonymize

QI = ["age", "sex", "zip", "language"]
PLAIN: dict[str, Any] = {"k": 5, "qi": QI, "keep": ["diagnosis"], "others": "drop"}
FEATURES: dict[str, dict[str, Any]] = {
    "age in `ranges`": {"ranges": ["age"]},
    "age and day in `ranges`": {"qi": [*QI, "day"], "ranges": ["age", "day"]},
    "`means`": {"means": ["age"]},
    "`bins`": {"bins": {"age": [5, 10, 20], "zip": [{"prefix": 4}, {"prefix": 3}]}},
    "`objective: information`": {"objective": "information"},
    "`diversity`": {"diversity": {"diagnosis": 2}},
    "`closeness`, not resisting": {"closeness": {"died": 0.3}, "resist_minimality": False},
    "`entity`": {"entity": "patient", "max_withheld": 1},
    "`ledger`": {"ledger": "ledger", "row_key": "visit"},
    "`min_fidelity`": {"min_fidelity": 0.01},
    "`report`": {"report": "report.html"},
    "export to `.zip`": {"export": "export.zip"},
    "export to `.xlsx`": {"export": "export.xlsx"},
}
PROFILES = {
    "`profile --draft`": ["--draft"],
    "`profile --cost`": ["--qi", ",".join(QI), "--cost"],
}
_ONLY_FOR_FILES, _MOST_IN_A_WORKBOOK = {"report", "export"}, 2**20 - 1


def kanon(*arguments: object) -> None:
    command = [sys.executable, "-m", "kanon_pipeline", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True)


def by_command(source: Path, options: dict[str, Any]) -> None:
    Path("policy.json").write_text(json.dumps(options))
    kanon("anonymize", source, "release", "--policy", "policy.json")


def in_python(source: Path, options: dict[str, Any]) -> None:
    anonymize(pq.read_table(source), **options)


INTERFACES: dict[str, Callable[[Path, dict[str, Any]], None]] = {
    "command": by_command,
    "python": in_python,
}


def seconds(call: Callable[..., None], *arguments: object) -> float:
    """In an empty folder, so that no run finds an earlier one's ledger or release."""
    os.chdir(folder := tempfile.mkdtemp())
    try:
        return timed(lambda: call(*arguments), 0)[1]
    finally:
        os.chdir(tempfile.gettempdir())
        shutil.rmtree(folder)


def of_size(rows: int, seed: int, folder: Path) -> dict[str, list[str]]:
    """By feature, a ratio for each interface."""
    table = tool("visits")["visits"](rows, seed)
    table.to_parquet(with_people := folder / "people.parquet")
    table.drop(columns="patient").to_parquet(source := folder / "visits.parquet")
    found: dict[str, list[str]] = {name: [] for name in ("plain", *FEATURES, *PROFILES)}
    for interface, call in INTERFACES.items():
        plain = min(seconds(call, source, PLAIN) for _ in range(2))
        found["plain"].append(f"{plain:.2g} s")
        for name, options in FEATURES.items():
            is_refused = interface == "python" and not _ONLY_FOR_FILES.isdisjoint(options)
            if is_refused or ("xlsx" in name and rows > _MOST_IN_A_WORKBOOK):
                found[name].append("")
                continue
            its_source = with_people if "entity" in options else source
            found[name].append(f"{seconds(call, its_source, PLAIN | options) / plain:.1f}")
        for name, flags in PROFILES.items():
            taken = seconds(kanon, "profile", source, *flags) if interface == "command" else 0
            found[name].append(f"{taken / plain:.1f}" * bool(taken))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="*", type=int, default=[2_000, 50_000, 500_000, 2_000_000])
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--interfaces", nargs="*", default=list(INTERFACES), choices=INTERFACES)
    given = parser.parse_args()
    for name in INTERFACES.keys() - set(given.interfaces):
        del INTERFACES[name]
    warm_up()
    for rows in given.rows:
        with tempfile.TemporaryDirectory() as folder:
            found = of_size(rows, given.seed, Path(folder))
        header(f"{rows:,} rows", *INTERFACES)
        for name, ratios in found.items():
            row(name, *ratios)


if __name__ == "__main__":
    main()
