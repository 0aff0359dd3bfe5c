"""The package for a recipient."""

import codecs
import json
import re
import zipfile
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import frictionless
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.helpers import people, released, write

ODD = "=a | <b>[c](d) `e`"


def unpacked(file="to.zip"):
    with zipfile.ZipFile(file) as archive:
        archive.extractall("package")
        return {name: archive.read(name) for name in archive.namelist()}


def require_valid():
    report = frictionless.validate("package/datapackage.json")
    assert report.valid, report.flatten(["type", "note"])


@pytest.fixture
def package(kanon):
    table = people().set_column(3, "town", [["Zürich", "MARKER"] * 149 + ["HIDDEN", "Zürich"]])
    table = table.append_column("DROPPED", [range(300)]).append_column(ODD, [["=1+1"] * 300])
    roles = ["--k", 3, "--qi", "age,sex,town", "--keep", f"illness,{ODD}", "--drop", "DROPPED"]
    series = ["--ledger", "l", "--row-key", "row_id", "--departures", "freeze", "--ranges", "age"]
    for rows in (table, table[1:]):
        said = kanon(
            "anonymize",
            write("SOURCE.parquet", rows),
            "FOLDER",
            *roles,
            *series,
            "--missing",
            "MARKER",
            "--export",
            "to.zip",
        )
    assert re.fullmatch(
        r"May be sent: .*to.zip. Keep private: metrics.json.*", said.out.splitlines()[-1]
    )
    return unpacked()


def test_it_is_valid_and_has_nothing_private(kanon, package):
    assert list(package) == ["README.md", "datapackage.json", "data.csv", "data.parquet"]
    require_valid()
    assert b"**release 2** of a series" in package["README.md"]
    assert b"withheld" not in package["README.md"]
    metrics = json.loads(Path("FOLDER/metrics.json").read_text())
    everything = b"".join(package.values()) + Path("to.zip").read_bytes()
    for planted in (
        "SOURCE",
        "FOLDER",
        "DROPPED",
        "MARKER",
        "HIDDEN",
        "row_id",
        metrics["secret_id"],
        metrics["series"]["ledger_id"],
    ):
        assert planted.encode() not in everything
    assert package["data.csv"].startswith(codecs.BOM_UTF8) and b"'=1+1" in package["data.csv"]
    assert b"<b>" not in package["README.md"] and b"[c](d)" not in package["README.md"]


def test_the_same_release_gives_the_same_bytes_and_replaces_only_a_package(kanon, package):
    before = Path("to.zip").read_bytes()
    kanon("export", "FOLDER", "to.zip")
    assert Path("to.zip").read_bytes() == before
    with zipfile.ZipFile("mine.zip", "w") as archive:
        archive.writestr("data.csv", "a\n1\n")
    assert "may be the release's source" in kanon("export", "FOLDER", "mine.zip", expect=2).err


def test_its_rows_name_their_blanks_and_its_readme_runs(package, monkeypatch):
    rows, vectors = released("FOLDER"), pq.read_table("FOLDER/resolution_vectors.parquet")
    blanks = vectors["kanon_suppressed"].take(rows["kanon_vector_id"]).to_pylist()
    monkeypatch.chdir("package")
    assert pq.read_table("data.parquet")["kanon_suppressed"].to_pylist() == blanks
    assert list(map(json.loads, pd.read_csv("data.csv")["kanon_suppressed"])) == blanks
    readme, found = package["README.md"].decode(), {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], found)
    assert (
        found["rows"] == pytest.approx(299) and found["blanks"].sum() == sum(map(len, blanks)) > 0
    )
    assert "**A range**" in readme and "**A mean**" not in readme


@pytest.mark.parametrize("rows", [0, 2])
def test_every_flat_type_is_valid(kanon, rows):
    cells = [
        True,
        2**63 - 1,
        float("nan"),
        -1e300,
        Decimal("1E-9"),
        date(1, 1, 1),
        time(1, 2, 3, 4),
        timedelta(2),
    ]
    cells += [datetime(2024, 1, 1), datetime(2024, 1, 1, tzinfo=UTC), ' a\n"b"; ', None]
    cells += [
        pa.scalar(1, pa.timestamp("ns", "Asia/Kolkata")),
        pa.scalar(1, pa.time64("ns")),
        "x" * 200_000,
    ]
    table = pa.table({" q\nr ": [1.5, 2]} | {f"c{j}": [cell, None] for j, cell in enumerate(cells)})
    roles = ["--k", 2, "--qi", '" q\nr "', "--means", '" q\nr "', "--others", "keep"]
    kanon("anonymize", write("in.parquet", table[:rows]), "out", *roles, "--export", "to.zip")
    unpacked()
    require_valid()


def test_it_says_when_rows_are_withheld(kanon):
    flags = ["--k", 3, "--qi", "sex", "--others", "drop", "--ledger", "l", "--row-key", "row_id"]
    for rows in (20, 21):
        kanon(
            "anonymize", write("in.parquet", people()[:rows]), "out", *flags, "--export", "to.zip"
        )
        assert (b"Some rows are withheld" in unpacked()["README.md"]) == (rows == 21)


@pytest.fixture
def timed(kanon):
    times = {"naive": pa.timestamp("us"), "zoned": pa.timestamp("ms", "Asia/Kolkata")}
    moments = [datetime(2024, 1, 2, 3, 4, 5), datetime(2024, 1, 2, 3, 4, 5, 500_000)]
    table = {"q": ["ä", "ä"]} | {name: pa.array(moments, kind) for name, kind in times.items()}
    flags = ["--k", 2, "--qi", "q", "--others", "keep", "--export", "to.zip"]
    kanon("anonymize", write("in.parquet", table), "out", *flags)
    return unpacked()


def test_it_follows_the_specification(timed):
    (table,) = json.loads(timed["datapackage.json"])["resources"]
    assert (table["profile"], table["encoding"]) == ("tabular-data-resource", "utf-8")
    assert "type" not in table and table["dialect"]["delimiter"] == ","
    assert b"2024-01-02T03:04:05,2024-01-02T03:04:05Z," in timed["data.csv"]
    assert b"2024-01-02T03:04:05.500000,2024-01-02T03:04:05.500Z," in timed["data.csv"]
    require_valid()
