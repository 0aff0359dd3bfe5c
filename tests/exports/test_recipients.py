"""Two recipients get columns of one release, and share no pseudonym, key or order."""

import io
import sqlite3
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import yaml

from kanon_pipeline import anonymize_files, sample
from tests.helpers import PEOPLE, ROOT, people, released, write

TIED = {
    "recode": {"row_id": {"pseudonym": True}},
    "ranges": ["age"],
    "bins": {"town": [{"prefix": 4}]},
}


@pytest.fixture
def release(kanon):
    anonymize_files(write("in.parquet", people()), "out", **PEOPLE, **TIED, totals=True)
    return released("out").to_pandas().drop(columns="kanon_vector_id")


def rows(frame, columns):
    return sorted(map(str, frame[columns].itertuples(index=False)))


def test_each_has_the_releases_cells_under_their_own_pseudonyms_and_order(kanon, release):
    theirs = []
    for name in ("lab", "lab", "press"):
        kanon("export", "out", f"{name}.parquet", f"--recipient={name}")
        theirs.append(pd.read_parquet(f"{name}.parquet"))
    lab, again, press = theirs
    assert lab.equals(again) and list(lab) == list(release)
    assert rows(lab, list(lab)[1:]) == rows(release, list(lab)[1:])
    assert len({*lab.row_id, *press.row_id, *release.row_id}) == 900
    assert (lab.age_min == press.age_min).mean() < 0.25


def test_nothing_of_a_column_that_is_left_out_is_in_the_package(kanon, release):
    flags = ["--export-columns=age,illness", "--fill"]
    kanon("export", "out", "p.zip", *flags)
    package = zipfile.ZipFile("p.zip")
    tables = {
        n: pd.read_parquet(io.BytesIO(package.read(f"{n}.parquet")))
        for n in ("data", "filled", "totals")
    }
    assert list(tables["filled"]) == ["age", "illness", "kanon_filled"]
    assert rows(tables["data"], columns := ["age_min", "age_max", "illness"]) == rows(
        release, columns
    )
    assert set(tables["totals"].column) == {"age"}
    texts = b"".join(package.read(name) for name in package.namelist())
    assert not any(word in texts for word in (b"town", b"sex", b"row_id"))
    kanon("export", "out", "f.csv", "--export-columns=agee", expect=2, says="Did you mean 'age'")


def test_an_export_without_qis_does_not_replace_the_source(kanon, release):
    for _ in range(2):
        kanon("export", "out", "f.parquet", "--export-columns=illness")
    kanon(
        "export",
        "out",
        "in.parquet",
        "--export-columns=illness",
        expect=2,
        says="may be the release's source",
    )


def test_linked_tables_join_under_each_recipients_own_keys(kanon):
    policy = yaml.safe_load((ROOT / "dags/policies/linked.yaml").read_text()) | {
        "known_rows": "all"
    }
    to = {"export": "sqlite:///lab.db", "export_table": "lab", "recipient": "lab"}
    anonymize_files(sample.write_extract("in", 300), "out", policy=policy, **to)
    kanon(
        "export",
        "out",
        "f.xlsx",
        "--recipient=press",
        "--export-columns=patients.sex,diagnosis",
        "--fill",
    )
    press = pd.read_excel("f.xlsx", sheet_name=None, engine="openpyxl")
    assert list(press["stays"]) == ["stay_id", "patient_id", "kanon_filled"]
    lab = {
        name: pd.read_sql(f"SELECT * FROM lab_{name}", sqlite3.connect("lab.db")) for name in press
    }
    true = {name: released(Path("out/tables", name)).to_pandas() for name in press}

    def joined(tables):
        keyed = tables["diagnoses"].merge(tables["stays"], on="stay_id")
        return keyed.merge(tables["patients"], on="patient_id")

    assert rows(joined(lab), ["diagnosis", "ward", "sex"]) == rows(
        joined(true), ["diagnosis", "ward", "sex"]
    )
    assert len(joined(press)) == len(joined(true))
    owners = [
        set(zip(t["stays"].stay_id, t["stays"].patient_id, strict=True)) for t in (lab, press)
    ]
    assert len(owners[0] & owners[1]) < len(owners[0]) / 20


def test_the_totals_of_a_pseudonym_name_the_recipients_own(kanon):
    recode = {"town": {"pseudonym": True}}
    anonymize_files(write("in.parquet", people()), "out", **PEOPLE, recode=recode, totals=True)
    kanon("export", "out", "p.zip", "--recipient=lab")
    package = zipfile.ZipFile("p.zip")
    data, totals = (pd.read_parquet(package.open(f"{n}.parquet")) for n in ("data", "totals"))
    named = set(totals[totals["column"] == "town"]["value"])
    assert named == set(data["town"].dropna()) and len(named) == 9
    assert named.isdisjoint(released("out")["town"].to_pylist())


def test_an_empty_release_is_an_empty_export(kanon):
    anonymize_files(write("in.parquet", people()[:0]), "out", **PEOPLE)
    kanon("export", "out", "f.parquet", "--recipient=lab", "--export-columns=age,illness")
    assert pd.read_parquet("f.parquet").to_dict("list") == {"age": [], "illness": []}
