"""What users have stored keeps opening. `stored/` has a folder for each format version."""

import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from tests.helpers import ROOT, released


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda p: p.name)
def test_a_stored_release_history_and_policy_open(kanon, stored):
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    with closing(sqlite3.connect("history.db")) as database:
        database.executescript((stored / "history.sql").read_text())
    kanon("verify", "release")
    kanon("verify", "release", "--policy", "policy.yaml")
    (as_it_was,) = kanon("history", "history.db", "--json").json
    kanon("report", "release", "--source", "source.csv")
    record = ["--history", "history.db", "--dataset", "stored", "--max-rise", 0]
    record += ["--no-resist-minimality", "--accept", "replace,schedule"]
    kanon("anonymize", "source.csv", "release", "--policy", "policy.yaml", *record)
    old, new = kanon("history", "history.db", "--json").json
    assert old == as_it_was and old["run_id"] == "1" and old["cost"] == new["cost"] == 8


@pytest.mark.parametrize("timing", ["known", "secret"])
@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/stored/*/series")), ids=lambda p: p.parent.name
)
def test_a_stored_ledger_still_knows_its_rows(kanon, stored, timing):
    """The ledger has seen Monday. Solved afresh, Tuesday would show the first two ages."""
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    roles = ["--k", 2, "--qi", "age,town", "--keep", "id,illness"]
    version = {"v2": 1, "v3": 2, "v4": 3, "v5": 4}[stored.parent.name]
    assert kanon("ledger", "show", timing, "--json").json["format_version"] == version
    series = ["--row-key", "id", "--ledger", timing, "--timing", timing]
    kanon("anonymize", "tuesday.csv", "afresh", *roles)
    kanon("anonymize", "tuesday.csv", "next", *roles, *series)

    def ages(release):
        shown = {
            int(row["id"]): row["age"] and int(row["age"]) for row in released(release).to_pylist()
        }
        return [shown[person] for person in range(1, 7)]

    assert ages("afresh") == [31, 33, None, None, 64, 64]
    assert ages("next") == [None, None, None, None, 64, 64]
    assert kanon("ledger", "show", timing, "--json").json["releases"] == 2


def test_a_stored_ledger_still_has_its_ranges_frozen_rows_and_erased_keys(kanon):
    """Person 1 has left and frozen person 2, and 3 was erased. Today 5 leaves, and all are well."""
    shutil.copytree(ROOT / "tests/stored/v3/frozen", ".", dirs_exist_ok=True)
    kanon("anonymize", "wednesday.csv", "wednesday", "--policy", "policy.yaml")
    shown = sorted(
        (int(row["id"]), row["age_min"], row["age_max"], row["illness"], row["kanon_frozen_since"])
        for row in released("wednesday").to_pylist()
    )
    assert shown == [
        (1, 31, 33, "flu", 2),
        (2, 31, 33, "gout", 2),
        (5, 64, 64, "flu", 3),
        (6, 64, 64, "gout", 3),
    ]
    assert kanon("audit", "tuesday", "wednesday", "--link", "id", "--json").json["holds"]


def test_a_stored_ledger_still_has_its_amendments_and_its_first_pseudonyms(kanon):
    """After Monday it got today's secret, and k=3 in place of 2."""
    shutil.copytree(ROOT / "tests/stored/v4/amended", ".", dirs_exist_ok=True)
    run = kanon("anonymize", "wednesday.csv", "wednesday", "--policy", "policy.yaml", "--json").json
    assert [one["option"] for one in run["series"]["amendments"]] == ["secret", "k"]
    assert run["achieved_k"] >= 3
    assert set(released("monday")["id"]) < set(released("wednesday")["id"])
    assert kanon("audit", "monday", "tuesday", "wednesday", "--link", "id", "--json").json["holds"]


def test_stored_totals_and_bins_still_verify_and_fill(kanon):
    stored = ROOT / "tests/stored/v4"
    kanon("export", stored / "answers", "filled.csv", "--fill", "--source", stored / "source.csv")
    assert pd.read_csv("filled.csv")["age"].between(30, 69).all()


def test_a_stored_linked_series_still_has_its_rows_its_keys_and_its_erasure(kanon):
    """June had an erasure, which July does not repeat."""
    shutil.copytree(ROOT / "tests/stored/v5/linked", ".", dirs_exist_ok=True)
    run = kanon("anonymize", "extract", "july", "--policy", "policy.yaml", "--json").json
    old, new = (released(f"{month}/tables/patients").to_pandas() for month in ("june", "july"))
    assert (run["series"]["release"], run["stale_rows"]) == (3, 0)
    assert len(old.drop(columns="kanon_vector_id").merge(new)) == len(old) < len(new)
    assert "p1" not in set(new["name"]) and kanon("audit", "june", "july", "--json").json["holds"]
