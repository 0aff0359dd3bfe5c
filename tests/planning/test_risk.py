"""Expected re-identifications, against sdcMicro and against the formulas written out."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize, anonymize_files
from tests.helpers import PEOPLE, PEOPLE_FLAGS, SHARED, needs_shared, people, released, write

SURVEY = {"survey_weight": "weight", "household": "home"}


def survey(least=0.5):
    random = np.random.default_rng(1)
    homes = pa.array(random.integers(90, size=300), mask=random.random(300) < 0.1)
    return (
        people()
        .append_column("weight", [random.uniform(least, 3, 300)])
        .append_column("home", homes)
    )


def expected(rows, look):
    weights, homes = defaultdict(list), defaultdict(list)
    for row in rows:
        weights[look(row)].append(row["weight"])
    for row in rows:
        f, p = len(weights[look(row)]), len(weights[look(row)]) / sum(weights[look(row)])
        if p >= 1:
            risk = 1 / f
        elif f <= 2:
            odds = p / (1 - p)
            risk = odds * math.log(1 / p) if f == 1 else odds - odds**2 * math.log(1 / p)
        else:
            risk = p / (f - 1 + p)
        homes[-1 - row["row_id"] if row["home"] is None else row["home"]].append(risk)
    through = sum(len(own) * (1 - math.prod(1 - risk for risk in own)) for own in homes.values())
    return pytest.approx([sum(map(sum, homes.values())), through], abs=1e-5)


@pytest.mark.parametrize("more", [{}, {"ranges": "age"}, {"diversity": {"illness": 2}}])
def test_both_figures_before_and_after(more):
    made = anonymize(survey(), effort="fast", **PEOPLE, **SURVEY, **more)
    rows = survey().to_pylist()
    vector = dict(
        zip(*made.table.select(["row_id", "kanon_vector_id"]).to_pydict().values(), strict=True)
    )
    figures = made.metrics.reidentifications, made.metrics.household_reidentifications
    assert [own.before for own in figures] == expected(
        rows, lambda r: (r["age"], r["sex"], r["town"])
    )
    assert [own.after for own in figures] == expected(rows, lambda r: vector[r["row_id"]])
    assert not {"weight", "home"} & set(made.table.column_names)


def test_without_a_weight_each_row_stands_for_itself():
    metrics = anonymize(people(), effort="fast", **PEOPLE).metrics
    assert (metrics.reidentifications.before, metrics.reidentifications.after) == (
        metrics.groups,
        metrics.vectors,
    )
    assert metrics.household_reidentifications is None


@needs_shared
def test_the_figures_of_sdcmicro(tmp_path):
    qi = ["urbrur", "roof", "walls", "water", "electcon", "relat", "sex"]
    named = {"survey_weight": "sampling_weight", "household": "ori_hid", "others": "drop"}
    metrics = anonymize_files(
        SHARED / "data/numeric/survey.parquet", tmp_path / "r", k=3, qi=qi, effort="fast", **named
    )
    assert round(metrics.reidentifications.before, 4) == 10.7783
    assert round(metrics.household_reidentifications.before, 4) == 51.8129


def test_the_profile_the_summary_and_the_report_have_them_from_a_csv(kanon):
    survey().to_pandas().to_csv("in.csv", index=False, sep=";", decimal=",")
    flags = [*PEOPLE_FLAGS, "--survey-weight", "weight", "--household", "home", "--effort", "fast"]
    before = anonymize(
        survey(), effort="fast", **PEOPLE, **SURVEY
    ).metrics.household_reidentifications.before
    assert kanon("profile", "in.csv", *flags, "--json").json["household_reidentifications"] == {
        "before": before,
        "after": None,
    }
    assert "after" in kanon("profile", "in.csv", *flags, "--cost").out
    said = kanon("anonymize", "in.csv", "out", *flags, "--report", "r.html").out
    assert (
        f"through a household: {before:.2f} before" in said
        and "through a household" in Path("r.html").read_text()
    )


@pytest.mark.parametrize(
    "weights", [[1, None, 0, -2], [1, math.nan, math.inf, 0], ["1", "", "SECRET", "2-3"]]
)
def test_unfit_weights_are_refused_by_count(weights):
    with pytest.raises(InputError, match="'w' is missing, zero, negative or no number in 3 rows"):
        anonymize(pa.table({"x": [1] * 4, "w": weights}), 2, survey_weight="w")


def test_a_kept_household_stops_a_run_as_a_pseudonym_does(kanon):
    write("in.parquet", {"home": [1, 1, 2, 2, 3, 3, 4], "zip": [*"aaaaaab"]})
    job = ["anonymize", "in.parquet", "out", "--k", 2, "--keep", "home", "--household", "home"]
    kanon(*job, expect=3, says="'home' ties rows together. In 1 case")
    kanon(*job, "--accept", "determines:home")
    assert "home" in released("out").column_names
