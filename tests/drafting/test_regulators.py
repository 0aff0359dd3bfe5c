"""The drafts of the two templates."""

import os
import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from kanon_pipeline.cli.flags import EXAMPLES
from tests.helpers import released

SAFE_HARBOR = """
drop: [mrn, contact, city]
recode:
  age: {top: 90}
  born: {period: year}
  admitted: {period: year}
  zip: {prefix: 3, digits: 5}
population: [{table: zip3.csv, qi: [zip], count: people, k: 20001}]
"""
PUBLIC_CASES = """
k: 11
links: {county: state}
rules: [{qi: [state, county], k: 1000}]
population:
  - {table: counties.csv, qi: [state, county], count: people, k: 20000}
  - {table: counties.csv, qi: [state, county, sex, race], count: people, k: 220}
"""


def run_example(kanon, source, template, excerpt):
    """The release of a draft, which must have all that `excerpt` has."""
    kanon("profile", source, "--draft", "policy.yaml", "--template", template)
    kanon("anonymize", source, "release", "--policy", "policy.yaml", "--effort", "fast")
    drafted = yaml.safe_load(Path("policy.yaml").read_text())
    drafted.get("recode", {}).get("born", {}).pop("bottom", None)  # it follows the date
    assert yaml.safe_load(excerpt).items() <= drafted.items()
    return released("release").to_pandas()


def hospital(rows=1_500):
    random, today = np.random.default_rng(0), date.today()
    age = random.integers(0, 104, rows)
    return pd.DataFrame(
        {
            "mrn": [f"M{i:07}" for i in random.integers(10**7, size=rows)],
            "contact": [f"p{i}@example.org" for i in range(rows)],
            "age": np.where(random.random(rows) < 0.02, "NA", age.astype(str)),
            "born": [
                (today - timedelta(int(years) * 365 + 99)).strftime("%d.%m.%Y") for years in age
            ],
            "admitted": [
                date(2024, 1, 1) + timedelta(int(d)) for d in random.integers(700, size=rows)
            ],
            "city": random.choice(["Aby", "Bro"], rows),
            "zip": random.choice(["02139", "02140", "03601", "10001", "82301"], rows),
            "sex": random.choice(["f", "m"], rows),
            "diagnosis": random.choice(["flu", "gout", "mumps"], rows),
        }
    )


def test_safe_harbor(kanon):
    hospital().to_csv("hospital.csv", index=False)
    Path("zip3.csv").write_text("zip3,people\n021,1200000\n036,20000\n100,20001\n")
    frame = run_example(kanon, "hospital.csv", "safe-harbor", SAFE_HARBOR)
    assert set(frame) == {"age", "born", "admitted", "zip", "sex", "diagnosis", "kanon_vector_id"}
    assert set(frame["zip"].dropna()) == {"021**", "100**"}
    assert max(int(age.split("-")[-1]) for age in frame["age"].dropna() if age != "90+") == 89
    assert frame["admitted"].dropna().str.fullmatch(r"\d{4}").all()
    oldest = date.today().year - 89
    assert {
        year for year in frame["born"].dropna() if not "1" < year < "3" or int(year) < oldest
    } == {f"<{oldest}"}
    assert not re.search("pseudonym|shift", Path("policy.yaml").read_text())


@pytest.mark.slow
def test_public_cases(kanon):
    random, rows = np.random.default_rng(0), 12_000
    county = random.choice(8, rows, p=[0.3, 0.2, 0.15, 0.15, 0.1, 0.06, 0.0395, 0.0005])
    cases = {"state": np.array(list("AABBABAC"))[county], "county": [f"c{c}" for c in county]}
    cases |= {
        "sex": random.choice(["f", "m"], rows),
        "race": random.choice(list("wxyz"), rows, p=[0.6, 0.3, 0.09, 0.01]),
    }
    cases |= {
        "age": random.integers(95, size=rows),
        "outcome": random.choice(["well", "ill"], rows),
    }
    (cases := pd.DataFrame(cases)).to_csv("cases.csv", index=False)
    census = cases.groupby(["state", "county", "sex", "race"]).size().rename("people").reset_index()
    census["people"] *= np.where(census["county"] == "c2", 8, 16)
    census.to_csv("counties.csv", index=False)

    frame = run_example(kanon, "cases.csv", "public-cases", PUBLIC_CASES)
    assert frame.groupby("kanon_vector_id").size().min() >= 11
    assert frame["county"][frame["state"].isna()].isna().all() and frame["state"].isna().any()
    counts = frame["county"].value_counts()
    assert set(counts.index) == {"c0", "c1", "c3"} and counts.min() >= 1_000
    assert census.groupby("county")["people"].sum()[counts.index].min() >= 20_000
    shown = frame.dropna(subset=["county", "sex", "race"]).merge(census)
    assert shown["people"].min() >= 220 > census["people"][census["county"] == "c1"].min()


def test_a_draft_follows_the_roles_given_and_proposes_the_rest(kanon):
    hospital(300).to_csv("t.csv", index=False)
    kanon("profile", "t.csv", "--draft", "p.yaml", "--keep", "diagnosis", "--drop", "city")
    draft = yaml.safe_load(Path("p.yaml").read_text())
    assert (draft["keep"], draft["drop"]) == (["diagnosis"], ["mrn", "contact", "city"])
    assert draft["missing"] == {"age": ["NA"]} and draft["recode"]["age"] == {"top": 90}
    assert draft["bins"]["zip"] == [{"prefix": 4}, {"prefix": 3}] and "born" in draft["ranges"]
    kanon("anonymize", "t.csv", "out", "--policy", "p.yaml", "--effort", "fast")


def test_each_commands_help_ends_with_an_example_that_runs(kanon):
    visits = hospital(60).assign(id=range(60), bill=range(100, 160))
    visits.to_csv("visits.csv", index=False)
    flags = ["--k", 2, "--qi", "sex", "--keep", "bill", "--others", "drop", "--history", "runs.db"]
    for week in ("week1", "week2"):
        kanon("anonymize", "visits.csv", week, *flags)
    Path("old").write_text(os.environ["KANON_SECRET"])
    Path("new").write_text("n" * 32)
    for example in EXAMPLES.values():
        words = example.split()[1:]
        assert kanon(*words[: 1 + (words[0] == "ledger")], "--help").out.strip().endswith(example)
        if words != ["compile"]:  # the image's install steps run that one
            kanon(*words)
