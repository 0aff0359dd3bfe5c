"""Demands on sensitive values, where a person has several rows. Each test plays the reader."""

import json
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from kanon_pipeline import DemandError, anonymize
from tests.helpers import write

KINDS = [2, 3, {"entropy": 2}, {"recursive": [3, 2]}]


def stays(people=120):
    """Each person has two diagnoses. In the zip 0, one of them is HIV."""
    luck = random.Random(0)
    rows = [
        {"patient_id": person, "zip": person % 6, "diagnosis": diagnosis}
        for person in range(people)
        for diagnosis in ("HIV" if person % 6 == 0 else luck.choice("abcd"), luck.choice("efgh"))
    ]
    return pd.DataFrame(rows).rename_axis("row").reset_index()


def certain(shown):
    """The values that all people of some class have."""
    values = shown.groupby(["kanon_vector_id", "patient_id"])["diagnosis"].agg(set)
    return set().union(*values.groupby(level=0).agg(lambda sets: set.intersection(*sets)))


def with_people(release, source):
    return (
        release.to_pandas()
        .drop(columns="patient_id", errors="ignore")
        .merge(source[["row", "patient_id"]])
    )


FLAT = {"k": 5, "qi": ["zip"], "keep": ["row"], "entity": "patient_id", "effort": "fast"}
PSEUDONYM = {"keep": ["row", "patient_id"], "recode": {"patient_id": {"pseudonym": True}}}


@pytest.mark.parametrize("asked", KINDS, ids=str)
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"known_rows": "one"},
        {"known_rows": "one", "resist_minimality": False},
        {"known_rows": "one", "ranges": ["zip"]},
        {"known_rows": "one", "ledger": "ledger", "row_key": "row"},
        PSEUDONYM,
        PSEUDONYM | {"known_rows": "one"},
    ],
    ids=lambda more: " ".join(more),
)
def test_a_value_that_everyone_in_a_zip_has_is_not_certain(kanon, asked, more):
    release = anonymize(stays(), **FLAT | more, diversity={"diagnosis": asked})
    assert release.metrics.rows == 240 and not certain(with_people(release, stays()))
    release.write("out")
    kanon("verify", "out", "--source", write("in.parquet", stays()))


@pytest.mark.parametrize("promise", ["one", "all"])
def test_nor_is_it_in_linked_tables(kanon, promise):
    tables = {
        "patients": stays()[["patient_id", "zip"]].drop_duplicates(),
        "diagnoses": stays()[["patient_id", "diagnosis"]],
    }
    below = {"references": {"patient_id": "patients"}, "keep": ["diagnosis"]}
    careless = {"patients": {"key": "patient_id"}, "diagnoses": below}
    asked = careless | {"diagnoses": below | {"diversity": {"diagnosis": 2}}}
    for roles, found in ((asked, set()), (careless, {"HIV"})):
        release = anonymize(tables, 5, tables=roles, known_rows=promise)
        shown = release.to_pandas()
        assert (
            certain(shown["patients"].merge(shown["diagnoses"].drop(columns="kanon_vector_id")))
            == found
        )
    release.write("out")
    Path("p.json").write_text(
        json.dumps({"k": 5, "known_rows": promise, "tables": asked, "resist_minimality": False})
    )
    kanon("verify", "out", "--policy", "p.json", expect=3, says="too few people lack some value")


@pytest.mark.parametrize("more", [{}, PSEUDONYM], ids=["dropped", "kept"])
def test_the_verifier_counts_people_in_one_table(kanon, more):
    policy = FLAT | {"keep": ["row", "diagnosis"], "known_rows": "one", "resist_minimality": False}
    policy |= more and more | {"keep": [*more["keep"], "diagnosis"]}
    anonymize(stays(), **policy).write("out")
    Path("p.json").write_text(json.dumps(policy | {"diversity": {"diagnosis": 2}}))
    flags = ["--source", write("in.parquet", stays()), "--policy", "p.json"]
    kanon("verify", "out", *flags, expect=3, says="diversity 2 of 'diagnosis', in people")


@pytest.mark.parametrize("promise", ["one", "all"])
def test_a_value_that_everybody_has_is_exempt(promise):
    table = stays().assign(diagnosis=lambda t: t["diagnosis"].where(t["row"] % 2 == 1, "check-up"))
    release = anonymize(table, **FLAT, known_rows=promise, diversity={"diagnosis": 2})
    assert certain(with_people(release, table)) == {"check-up"} and release.metrics.rows == 240


@pytest.mark.parametrize("timing", ["known", "secret"])
def test_a_series_shows_no_cohort_whose_people_share_a_value(tmp_path, timing):
    for seed in range(settings().max_examples // 8):
        luck = np.random.default_rng(seed)
        table = stays(36).assign(zip=lambda t: t["patient_id"] % 3)
        table["diagnosis"] = luck.choice(["HIV", "flu", "gout"], 72, p=[0.5, 0.3, 0.2])
        job = FLAT | {"k": 2, "known_rows": "one", "resist_minimality": False, "max_withheld": 1}
        job |= {"ledger": tmp_path / str(seed), "row_key": "row", "timing": timing}
        for _ in range(4):
            shown = with_people(anonymize(table, **job, diversity={"diagnosis": 2}), table)
            values = table.groupby("patient_id")["diagnosis"].agg(set)
            assert shown.empty or certain(shown) <= set.intersection(*values)
            table = table[~table["patient_id"].isin(luck.integers(36, size=5))]


def rows_released(second_stays, others, monkeypatch):
    """By secret. Two people have two stays, and everyone else has one."""
    diagnoses, ends = [*second_stays, *others], Counter()
    table = pd.DataFrame(
        {"patient_id": [0, 0, 1, 1, *range(2, 2 + len(others))], "diagnosis": diagnoses, "ward": 1}
    )
    for secret in range(12):
        monkeypatch.setenv("KANON_SECRET", f"{secret:040}")
        try:
            metrics = anonymize(
                table, 2, ["ward"], entity="patient_id", closeness={"diagnosis": 0.3}
            ).metrics
            assert metrics.linked.withheld_people == 0
            ends[metrics.withheld_rows] += 1
        except DemandError:
            ends["stopped"] += 1
    return ends


def test_who_loses_rows_does_not_prove_their_values(monkeypatch):
    both = rows_released(["HIV"] * 4, ["HIV", "flu", "flu"] * 10, monkeypatch)
    neither = rows_released(["HIV", "flu", "flu", "HIV"], ["HIV"] * 12 + ["flu"] * 18, monkeypatch)
    assert both == {2: 12} and neither[2] >= 6


def test_where_chance_cannot_cover_for_them_the_run_stops():
    table = pd.DataFrame({"patient_id": [*range(40), *range(400)], "ward": 1})
    table["diagnosis"] = np.where(table["patient_id"] < 40, "HIV", "flu")
    with pytest.raises(DemandError, match="the people with some number of rows"):
        anonymize(table, 2, ["ward"], entity="patient_id", closeness={"diagnosis": 0.4})
