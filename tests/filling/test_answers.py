"""Fidelity, the outcome's regression, and the options that act on them."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import yaml

from kanon_pipeline import InputError, anonymize
from kanon_pipeline.filling import answers
from kanon_pipeline.policy import Policy
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, write


def earners(rows=3000):
    """Rare jobs pay well, and blanks fall on them."""
    luck = np.random.default_rng(0)
    job, age = luck.geometric(0.2, rows), luck.integers(20, 60, rows)
    table = {"job": [f"job-{n}" for n in job], "age": age, "sex": luck.choice(["f", "m"], rows)}
    return pa.table(table | {"pay": 3 * job + age + luck.normal(0, 4, rows)})


def test_fidelity_is_counted_as_by_hand():
    """One of two towns is hidden, and only the other can be drawn for it."""
    table = pa.table({"town": ["a"] * 6 + ["b", "c"], "sex": ["f"] * 6 + ["m"] * 2})
    fidelity = anonymize(table, 2, fill=True).metrics.fidelity
    assert (fidelity.dropped, fidelity.filled) == (0.75, 0.75)
    assert anonymize(table, 2).metrics.fidelity is None
    assert anonymize(table[:6], 2, fill=True).metrics.fidelity.filled == 1


def test_a_sample_of_a_large_table_is_compared_with_the_same_rows(monkeypatch):
    whole = anonymize(people(6000), **PEOPLE | {"k": 30}, fill=True).metrics.fidelity
    monkeypatch.setattr(answers, "_MOST_ROWS", 1500)
    sampled = anonymize(people(6000), **PEOPLE | {"k": 30}, fill=True).metrics.fidelity
    assert sampled.is_sampled and sampled.filled == pytest.approx(whole.filled, abs=0.02)


def test_the_outcome_is_fitted_each_way_and_steers_nothing():
    options = {"k": 8, "keep": ["pay"], "ranges": ["age"], "totals": True, "effort": "fast"}
    release = anonymize(earners(), **options, outcome="pay")
    outcome = release.metrics.outcome
    assert release.table == anonymize(earners(), **options).table
    assert outcome.model == "linear" and set(outcome.terms) == {"job", "age", "sex"}
    assert list(outcome.moves) == ["dropped", "category", "filled"]
    assert "job-" not in release.metrics.model_dump_json()
    nothing_blank = anonymize(earners().take([*range(500)] * 2), 2, keep=["pay"], outcome="pay")
    assert not any(any(moves.each) for moves in nothing_blank.metrics.outcome.moves.values())
    with pytest.raises(InputError, match="must be a kept column"):
        anonymize(earners(), 5, outcome="pay")


def test_the_gate_the_history_and_the_report(kanon):
    run = ["anonymize", write("in.parquet", people(900)), "out", *PEOPLE_FLAGS, "--history=h.db"]
    kanon(*run, "--min-fidelity=0.9999", expect=3, says="under `min_fidelity`")
    assert not Path("out").exists()
    said = kanon(*run, "--min-fidelity=0.9", "--outcome=illness", "--report=r.html").out
    assert "when filled" in said and "To explain 'illness'" in said
    runs = kanon("history", "h.db", "--json").json
    assert [run["status"] for run in runs] == ["stopped", "passed"]
    assert f"{runs[1]['fidelity']['filled']:.3f}" in kanon("history", "h.db").out
    page = Path("r.html").read_text()
    assert page.count("<circle") == 3 * len(runs[1]["outcome"]["terms"]) and "town-" not in page


@pytest.mark.parametrize("risk, k", [(0.09, 12), (0.2, 5), (0.33, 4), (1 / 49, 49), (0.9, 2)])
def test_max_risk_gives_the_least_k(risk, k):
    assert Policy.of(max_risk=risk).k == Policy.of({"k": 3}, max_risk=risk).k == k


@pytest.mark.parametrize(
    "options", [{"k": 5, "max_risk": 0.09}, {"max_risk": 0}, {"max_risk": "x"}]
)
def test_a_risk_that_cannot_hold_is_refused(options):
    with pytest.raises(InputError, match="`max_risk` is not valid"):
        Policy.of(**options)


@pytest.mark.slow
def test_the_draft_takes_the_truest_choice_and_keeps_the_outcome(kanon):
    source = write("in.parquet", earners())
    flags = ["--max-risk=0.09", "--outcome=pay"]
    choices = kanon("profile", source, "--cost", *flags, "--json").json["choices"]
    assert len(choices) == 4 and all(0.5 < choice["fidelity"]["filled"] < 1 for choice in choices)
    kanon("profile", source, "--draft=p.yaml", *flags)
    drafted = yaml.safe_load(Path("p.yaml").read_text())
    assert (drafted["k"], drafted["keep"], drafted["outcome"]) == (12, ["pay"], "pay")
    taken, other = (
        anonymize(earners(), policy=drafted, objective=objective, effort="fast").metrics.fidelity
        for objective in sorted(
            ["cells", "information"], key=lambda one: one != drafted.get("objective", "cells")
        )
    )
    assert taken.filled > other.filled - 0.005


def test_an_outcome_moves_alike_at_any_scale_and_beside_a_list():
    def moves(scale):
        table = people().append_column("tags", [[[i % 3] for i in range(300)]])
        table = table.append_column("pay", [np.random.default_rng(0).normal(size=300) * scale])
        roles = {"qi": ["age", "tags"], "keep": ["pay"], "others": "drop"}
        found = anonymize(table, k=2, outcome="pay", **roles).metrics.outcome
        assert "tags" in found.terms
        return np.array(found.moves["filled"].each)

    assert all(np.abs(moves(scale)).max() < 2 for scale in (1, 1e307, 1e-310))
