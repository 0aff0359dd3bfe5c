"""Codes and labels, from SPSS to SPSS and Stata."""

import json
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from tests.helpers import snapshot, write

JOBS = {1: "Nurse", 2: "Baker", 7: "Lighthouse keeper", 8: "Astronaut", 9: "Never asked"}
TITLES = {"job": "Main job", "age": "Age in years", "mood": "How are you?", "name": "Full name"}
RUN = ["--k", 3, "--keep", "mood,area", "--drop", "name"]


@pytest.fixture
def survey(kanon):
    frame = pd.DataFrame(
        {
            "job": [1.0] * 6 + [2.0] * 4 + [7.0, 8.0],
            "age": [0.0] * 3 + [30.0] * 3 + [41.0] * 3 + [60.0, 61.0, 99.0],
            "mood": [1.0, 2.0, 2.5, 5.0] * 3,
            "area": ["N", "S"] * 6,
            "name": list("abcdefghijkl"),
        }
    )
    labels = {
        "job": JOBS,
        "age": {0: "Under 1 year", 99: "Ancient"},
        "area": {"N": "North", "W": "West"},
    }
    labels["mood"] = {1: "Other", 2: "Other", 2.5: "So-so"}
    pyreadstat.write_sav(frame, "in.sav", column_labels=TITLES, variable_value_labels=labels)
    return "in.sav"


def read(file):
    return getattr(pyreadstat, f"read_{file[-3:]}")(file)


@pytest.mark.parametrize("file", ["out.sav", "out.dta"])
def test_codes_and_labels_go_through_but_not_those_of_hidden_values(kanon, survey, file):
    kanon("anonymize", survey, "out", *RUN)
    kanon("export", "out", file, "--labels")
    kanon("export", "out", file, "--labels")
    frame, about = read(file)
    labels = about.variable_value_labels
    assert set(frame["job"].dropna()) == {1, 2} and set(frame["age"].dropna()) == {0, 30, 41}
    assert (labels["job"], labels["age"]) == ({1: "Nurse", 2: "Baker"}, {0: "Under 1 year"})
    assert about.column_labels[:3] == list(TITLES.values())[:3]
    if file == "out.sav":
        assert set(frame["mood"]) == {1, 2, 2.5, 5} and set(frame["area"]) == {"N", "S"}
        assert (labels["mood"], labels["area"]) == (
            {1: "Other", 2: "Other", 2.5: "So-so"},
            {"N": "North"},
        )
    else:  # Stata labels only whole numbers
        assert {labels["mood"].get(code, code) for code in frame["mood"]} == {"Other", "So-so", 5}
    stored = Path(file).read_bytes() + b"".join(filter(None, snapshot("out").values()))
    for blank in (b"Lighthouse", b"Astronaut", b"Never asked", b"Ancient", b"West", b"Full name"):
        assert blank not in stored


@pytest.mark.parametrize(
    "policy, ages",
    [
        ({"ranges": ["age"]}, {"Under 1 year", 30, 41, 60}),
        ({"recode": {"age": {"top": 60}}}, {"Under 1 year", 30, 41, "60+"}),
        ({"bins": {"age": [50]}}, {"Under 1 year", 30, 41, "50-99"}),
    ],
)
def test_a_labelled_number_stays_a_number(kanon, survey, policy, ages):
    Path("p.json").write_text(json.dumps(policy))
    kanon("anonymize", survey, "out", *RUN, "--policy", "p.json", "--export", "out.dta", "--labels")
    frame, about = read("out.dta")
    name = "age_min" if "ranges" in policy else "age"
    assert {about.variable_value_labels[name].get(code, code) for code in frame[name]} == ages


@pytest.mark.accepts("replace")
def test_a_codebook_with_a_hidden_value_fails_and_a_later_release_drops_it(kanon, survey):
    kanon("anonymize", survey, "out", *RUN)
    file = Path("out/codebook.json")
    file.write_text(file.read_text().replace("Baker", "Astronaut"))
    assert "describes what no row shows of 'job'" in kanon("verify", "out", expect=3).err
    kanon("anonymize", write("in.parquet", {"x": [1, 1]}), "out", "--k", 2)
    assert "no labels" in kanon("export", "out", "x.sav", "--labels").err and not file.exists()
    assert "as .sav or .dta" in kanon("export", "out", "x.csv", "--labels", expect=2).err
