"""What users have stored keeps opening. `stored/` has a folder for each format version."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda p: p.name)
def test_a_stored_release_history_and_policy_open(kanon, stored):
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    with closing(sqlite3.connect("history.db")) as database:
        database.executescript((stored / "history.sql").read_text())
    kanon("verify", "release")
    kanon("report", "release", "--source", "source.csv")
    record = ["--history", "history.db", "--dataset", "stored", "--max-rise", 0]
    kanon("anonymize", "source.csv", "release", "--policy", "policy.yaml", *record)
    old, new = kanon("history", "history.db", "--json").json
    assert old["run_id"] == "1" and old["cost"] == new["cost"] == 8
