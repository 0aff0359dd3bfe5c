"""Linked tables: loss and time on two real extracts, and growth with a made-up one."""

import argparse
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import yaml

from benchmarks.common import ROOT, SHARED, apart, header, peak_mib, row, timed, warm_up
from kanon_pipeline import anonymize, anonymize_files, sample

PROMISES = ["one", "all"]


def real(name: str) -> None:
    sys.path.insert(0, str(SHARED / "tools"))
    import check_linked

    warm_up()
    tables, policy = getattr(check_linked, name)()
    (people, above), (theirs, below) = list(policy["tables"].items())[:2]
    flat = tables[theirs].merge(tables[people].drop(columns="row_id"), on=above["key"])
    plain = timed(lambda: anonymize(flat[above["qi"] + below["qi"]], 5))[1]
    with tempfile.TemporaryDirectory() as folder:
        source, out = check_linked.write(tables, Path(folder, "in")), Path(folder, "out")
        for promise in PROMISES:
            stated = policy | {"known_rows": promise, "accept": ["replace"]}
            metrics, seconds = timed(lambda p=stated: anonymize_files(source, out, policy=p))
            loss, bound = check_linked.loss(tables, stated, out), metrics.loss * (1 - metrics.gap)
            row(
                name,
                promise,
                f"{loss:.2%}",
                f"{bound:.1%}",
                f"{seconds:.1f}",
                f"{seconds / plain:.1f}",
            )


def write_made_up(folder: str, people: int) -> int:
    """About five rows below each person."""
    tables = sample.extract(people)
    tables["diagnoses"] = pa.concat_tables(
        [tables["diagnoses"], tables["diagnoses"][: people * 2 // 3]]
    )
    for name, table in tables.items():
        sample._write(table, Path(folder, f"{name}.parquet"))
    return len(tables["stays"]) + len(tables["diagnoses"])


def made_up(folder: str, promise: str) -> tuple[float, float, int]:
    warm_up()
    policy = yaml.safe_load((ROOT / "dags/policies/linked.yaml").read_text())
    out = f"{folder}/{promise}"
    metrics, seconds = timed(
        lambda: anonymize_files(f"{folder}/in", out, policy=policy, known_rows=promise), 0
    )
    return metrics.loss, seconds, peak_mib()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extracts", nargs="*", default=["hospital", "households"])
    parser.add_argument("--people", nargs="*", type=int, default=[100_000, 1_000_000])
    given, first = parser.parse_args(), dict[str, float]()
    header("extract", "known_rows", "loss", "bound", "seconds", "× a plain run on the join")
    for name in given.extracts:
        apart(real, name)
    header("people", "their rows", "known_rows", "loss", "seconds", "× the smallest", "MiB")
    for people in given.people:
        with tempfile.TemporaryDirectory() as folder:
            rows = apart(write_made_up, f"{folder}/in", people)
            for promise in PROMISES:
                loss, seconds, mib = apart(made_up, folder, promise)
                growth = f"{seconds / first.setdefault(promise, seconds):.1f}"
                row(people, rows, promise, f"{loss:.2%}", f"{seconds:.0f}", growth, mib)


if __name__ == "__main__":
    main()
