"""A filled table says nothing impossible, invents no column, and claims only what was measured."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import questions
from kanon_pipeline import anonymize
from kanon_pipeline.filling import answers
from tests.helpers import write

LUCK = np.random.default_rng


@pytest.mark.parametrize(
    "ask",
    [ask for ask in questions.QUESTIONS if "heart" not in ask.__name__],
    ids=lambda ask: ask.__name__,
)
@pytest.mark.slow
def test_an_answer_is_within_twice_the_error_of_a_resample_or_stays_blank(ask):
    question = ask(LUCK(0), 3_000)
    true, ours = question.answer(question.true), question.answer(question.filled)
    assert (ours is None) == (ask is questions.returns_in_one_category)
    assert ours is None or abs(ours - true) <= 2 * question.error_of_a_resample


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_numbers_keeps_its_order_through_blanks_and_nulls(seed):
    steps = LUCK(seed).integers(4, size=(3, 500)) + np.c_[[1, 0, 0]] * LUCK(9).integers(
        90, size=500
    )
    true = pd.DataFrame(dict(zip("cab", steps.cumsum(axis=0), strict=True)), dtype="Int64")
    true.iloc[::40] = None
    true["town"] = LUCK(seed).integers(9, size=500)
    filled = anonymize(true, 5, ranges=[*"abc"], effort="fast").filled().to_pandas()
    assert not ((filled["a"] < filled["c"]) | (filled["b"] < filled["a"])).any()


@pytest.mark.parametrize("depth", [1, 2])
def test_a_blank_is_drawn_with_a_view_of_the_rows_below(depth):
    """Only women are pregnant. Drawn blindly, half of those with a blank would be men."""
    sex = LUCK(0).choice(["f", "m"], 3_000)
    people = pd.DataFrame(
        {"id": range(3_000), "sex": sex, "town": LUCK(1).integers(270, size=3_000)}
    )
    reason = np.where(sex == "f", "pregnancy", "gout")
    tables = {"people": people, "stays": people[["id"]].assign(stay=range(3_000))}
    tables["reasons"] = tables["stays"].assign(reason=reason)
    refers = {"id": "people"} if depth == 1 else {"stay": "stays"}
    roles = {
        "people": {"key": "id", "qi": ["sex", "town"], "weights": {"town": 5}},
        "stays": {"key": "stay", "references": {"id": "people"}, "qi": []},
        "reasons": {"references": refers, "qi": [], "keep": ["reason"]},
    }
    job = {"known_rows": "one", "others": "drop", "accept": ["determines:reasons.reason"]}
    filled = {
        n: t.to_pandas() for n, t in anonymize(tables, 5, tables=roles, **job).filled().items()
    }
    rows = (
        filled["reasons"]
        .merge(filled["stays"], on=next(iter(refers)))
        .merge(filled["people"], on="id")
    )
    drawn = rows[rows["kanon_filled"].map(lambda names: "sex" in names)]
    assert (
        len(drawn) > 300
        and ((drawn["sex"] == "f") == (drawn["reason"] == "pregnancy")).mean() > 0.9
    )


def test_each_class_has_both_ends_of_its_range():
    release = anonymize(pd.DataFrame(LUCK(0).random((400, 2)), columns=[*"xy"]), 5, ranges=[*"xy"])
    shown = release.to_pandas()
    drawn = release.filled().to_pandas().groupby(shown["kanon_vector_id"])["x"]
    assert drawn.transform("min").equals(shown["x_min"].rename("x"))
    assert drawn.transform("max").equals(shown["x_max"].rename("x"))


def test_totals_do_not_prove_what_a_link_has_blanked():
    """The five of the ICU are alone in their hospitals, and so lose their ward with it."""
    hospital = [*["big"] * 60, *(f"small {n}" for n in range(5))]
    true = pd.DataFrame({"hospital": hospital, "ward": [*["a", "b", "ICU"] * 20, *["ICU"] * 5]})
    options = {"k": 5, "links": {"ward": ["hospital"]}, "totals": True}
    release = anonymize(true, **options)
    shown = release.to_pandas()["ward"]
    totals = release.totals.to_pandas().query("column == 'ward'")
    named = totals[totals["kind"] == "value"].set_index("value")["rows"]
    assert shown.isna().sum() == 5 and (named == shown.value_counts()[named.index]).all()
    assert len(set(shown.dropna()) - set(named.index)) > 1


def test_the_export_and_the_package_name_what_stays_blank(kanon):
    true = questions.returns_in_one_category(LUCK(0), 1_500).true
    kanon("anonymize", write("in.parquet", true), "out", "--k", 5, "--keep", "returned")
    assert (
        "The blanks of 'category' are not filled" in kanon("export", "out", "p.zip", "--fill").err
    )
    readme = zipfile.ZipFile("p.zip").read("README.md").decode()
    assert "category keeps its blanks" in readme and "is not stated" in readme.replace(
        "are to the true ones ", ""
    )
    assert "fair counts" not in readme


@pytest.mark.parametrize("is_off", [False, True])
def test_a_model_that_is_off_is_not_recommended(kanon, is_off):
    true = pd.DataFrame(LUCK(0).integers(30 if is_off else 3, size=(2_000, 4)), columns=[*"abcd"])
    true["y"] = true["a"] - true["b"] + LUCK(1).normal(size=2_000)
    job = [
        "--k",
        5,
        "--keep",
        "y",
        "--outcome",
        "y",
        "--effort",
        "fast",
        "--accept",
        "determines:y",
    ]
    ended = kanon(
        "anonymize",
        write("in.parquet", true),
        "out",
        *job,
        "--export",
        "p.zip",
        "--report",
        "r.html",
    )
    readme = zipfile.ZipFile("p.zip").read("README.md").decode()
    for text in (ended.out, readme, Path("r.html").read_text()):
        assert ("cannot be trusted" in text) == is_off
    assert ("For a model of y," in readme) != is_off


@pytest.mark.parametrize("most_rows", [10**6, 500])
def test_fidelity_counts_the_joins_and_triples(monkeypatch, most_rows, tmp_path):
    monkeypatch.setattr(answers, "_MOST_ROWS", most_rows)
    people = pd.DataFrame(LUCK(0).integers(2, size=(900, 3)), columns=[*"abc"]).assign(
        id=range(900)
    )
    tables = {"people": people, "calls": people[["id"]].assign(topic=LUCK(1).integers(3, size=900))}
    roles = {"people": {"key": "id"}, "calls": {"references": {"id": "people"}, "keep": ["topic"]}}

    def fidelity(k):
        return anonymize(
            tables, k, tables=roles, known_rows="one", min_fidelity=0.01
        ).metrics.fidelity

    whole, blurred = fidelity(2), fidelity(400)
    assert (whole.joined, whole.triples, whole.is_sampled) == (1, 1, most_rows < 900)
    assert max(blurred.joined, blurred.triples) < 0.99
