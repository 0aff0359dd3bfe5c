"""Linked tables: loss and time on two real extracts, and growth with a made-up one."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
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


def monthly() -> None:
    """Thirteen releases of the hospital, beside one of the whole."""
    sys.path.insert(0, str(SHARED / "tools"))
    import check_linked
    import check_monthly

    warm_up()
    extracts, policy = check_monthly.hospital_by_month()
    policy, seconds = policy | {"known_rows": "one"}, 0.0
    with tempfile.TemporaryDirectory() as folder:
        releases = [Path(folder, f"month {number}") for number in range(len(extracts))]
        for tables, release in zip(extracts, releases, strict=True):
            source = check_linked.write(tables, Path(folder, "in"))
            run = partial(
                anonymize_files, source, release, policy=policy, ledger=f"{folder}/ledger"
            )
            metrics, spent = timed(run, 0)
            seconds += spent
        once = timed(lambda: anonymize_files(source, f"{folder}/once", policy=policy), 0)[1]
        check_monthly.check(policy, releases)
        loss, waiting = (
            check_linked.loss(tables, policy, release),
            metrics.tables["stays"].withheld_rows,
        )
        row(f"{loss:.2%}", waiting, f"{seconds:.0f}", f"{seconds / once:.1f}")


def a_month(folder: str, share: float) -> tuple[float, int]:
    """Release the patients in this share of the made-up extract, with all their rows."""
    patients, stays, diagnoses = (
        pq.read_table(f"{folder}/in/{name}.parquet") for name in sample.extract(1)
    )
    patients = patients[: int(share * len(patients))]
    stays = stays.filter(pc.is_in(stays["patient_id"], patients["patient_id"]))
    stays = stays.filter(np.asarray(stays["stay_id"]) % 1_000 < 1_000 * (1 + share) / 2)
    diagnoses = diagnoses.filter(pc.is_in(diagnoses["stay_id"], stays["stay_id"]))
    for name, table in zip(sample.extract(1), (patients, stays, diagnoses), strict=True):
        sample._write(table, Path(folder, "now", f"{name}.parquet"))
    del patients, stays, diagnoses, table
    warm_up()
    options = {"policy": ROOT / "dags/policies/linked.yaml", "ledger": f"{folder}/ledger"}
    return timed(lambda: anonymize_files(f"{folder}/now", f"{folder}/series", **options), 0)[
        1
    ], peak_mib()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extracts", nargs="*", default=["hospital", "households"])
    parser.add_argument("--promises", nargs="*", default=PROMISES, help="for the made-up extract")
    parser.add_argument("--people", nargs="*", type=int, default=[100_000, 1_000_000])
    given, first = parser.parse_args(), dict[str, float]()
    header("extract", "known_rows", "loss", "bound", "seconds", "× a plain run on the join")
    for name in given.extracts:
        apart(real, name)
    if "hospital" in given.extracts:
        header("loss of the 13th release", "stays waiting", "seconds", "× one release of the whole")
        apart(monthly)
    header("people", "their rows", "known_rows", "loss", "seconds", "× the smallest", "MiB")
    for people in given.people:
        with tempfile.TemporaryDirectory() as folder:
            rows = apart(write_made_up, f"{folder}/in", people)
            for promise in given.promises:
                loss, seconds, mib = apart(made_up, folder, promise)
                growth = f"{seconds / first.setdefault(promise, seconds):.1f}"
                row(people, rows, promise, f"{loss:.2%}", f"{seconds:.0f}", growth, mib)
            (at_first, _), (seconds, mib) = (apart(a_month, folder, share) for share in (0.993, 1))
            row(
                people,
                rows,
                "a month of 1% more",
                "",
                f"{seconds:.0f}",
                f"{seconds / at_first:.2f} of its first",
                mib,
            )


if __name__ == "__main__":
    main()
