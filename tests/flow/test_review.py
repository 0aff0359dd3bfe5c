"""`verify --policy` holds a release, or any table, to every key of the policy."""

import json
from pathlib import Path

import pytest

from kanon_pipeline.policy import Policy
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, write

NOBODY = {"entity": None, "known_rows": None}
OWN = PEOPLE | {"entity": "person", "known_rows": "one"}
OWN |= {"bins": {"age": [4]}, "hierarchies": {"town": "town.csv"}}
BROKEN = {
    "k": {"k": 9},
    "qi": {"qi": None, "keep": ["illness"]},
    "keep": {"qi": ["age", "sex"], "keep": ["town"], "hierarchies": None},
    "drop": {"keep": ["illness"], "drop": ["row_id"]},
    "others": {"keep": ["illness"], "others": "drop"},
    "missing": {"missing": ["flu"]},
    "recode": {"recode": {"age": {"top": 25}}},
    "population": {"population": [{"table": "census.csv", "qi": ["sex"], "k": 2}]},
    "weights": {"weights": {"sex": 2}},
    "never_suppress": {"never_suppress": ["sex", "age", "town"]},
    "links": {"links": {"sex": "age"}},
    "bins": {"bins": {"age": [5]}},
    "hierarchies": {"hierarchies": {"town": "other.csv"}},
    "ranges": {"ranges": ["sex"]},
    "means": {"means": ["sex"]},
    "objective": {"objective": "information"},
    "max_loss": {"max_loss": 0},
    "diversity": {"diversity": {"illness": 3}},
    "closeness": {"closeness": {"illness": 0.1}},
    "privacy_models": {"privacy_models": [{"name": "l_diversity", "column": "illness", "l": 3}]},
    "resist_minimality": {"diversity": {"illness": 1}, "resist_minimality": True},
    "entity": {"entity": "household"},
    "rules": {"rules": [{"qi": ["sex", "town"], "k": 50}]},
    "ledger": {"ledger": "ledger", "row_key": ["row_id"]},
    "timing": {"timing": "known"},
    "departures": {"departures": "freeze"},
    "max_risk": {"k": None, "max_risk": 0.12},
    "totals": {"totals": True},
    "known_rows": {"entity": "household", "known_rows": "all"},
    "min_fidelity": {"min_fidelity": 0.5},
    "max_cells": {"max_cells": 0},
    "max_rate": {"max_rate": 0},
    "max_column_rate": {"max_column_rate": 0},
    "max_rise": {"max_rise": 0, "history": "runs.db"},
}
CHECKED_AS = dict.fromkeys(["keep", "drop", "others"], "columns: ") | {
    "k": "k=9",
    "max_risk": "k=9",
    "qi": "k=3 on",
    "links": "link 'sex'",
    "hierarchies": "source: 25 released rows",
    "ranges": "range of",
    "means": "mean of",
    "rules": "rule k=50",
    "privacy_models": "l_diversity of",
    "timing": "made without one",
    "departures": "made without one",
}
HOW_TO_RUN = """secret_file solver effort seed time_limit blocks on_gate history dataset run_id
    date_format sheet export export_table labels survey_weight household blank source_table
    source_query listeners fill outcome about
    recipient export_columns
    report encoding delimiter skip_rows columns engine spark_master"""


def policy(options):
    Path("p.json").write_text(json.dumps({n: v for n, v in options.items() if v is not None}))
    return ["--policy", "p.json"]


@pytest.fixture
def release(kanon):
    table = people(60).append_column("person", [range(60)]).append_column("household", [[1] * 60])
    for name, side in (("town", "side"), ("other", "zone")):
        Path(f"{name}.csv").write_text("".join(f"town-{i};{side}-{i % 3}\n" for i in range(9)))
    Path("census.csv").write_text("sex,born\nf,1\nf,2\nm,3\n")
    options = [
        *policy(OWN | {"drop": ["household"], "solver": "approx", "effort": "fast"}),
        "--history",
        "runs.db",
    ]
    kanon(
        "anonymize",
        write("in.parquet", table.take([0] * 9).set_column(5, "person", [range(9)])),
        "out",
        *options,
        "--effort",
        "fast",
    )
    kanon("anonymize", write("in.parquet", table), "out", *options)


def test_every_key_is_either_checked_or_only_says_how_to_run():
    assert {
        *BROKEN,
        "row_key",
        "erasures",
        "accept",
        "tables",
        "max_withheld",
        "max_frozen",
        "erase",
        "nulls",
        "first_year",
        "decimal_mark",
        *HOW_TO_RUN.split(),
    } == set(Policy.model_fields)


@pytest.mark.accepts("identifier:row_id", "replace")
def test_a_release_that_breaks_no_key_passes(kanon, release):
    assert kanon("verify", "out", "--source", "in.parquet", *policy(OWN), "--json").json["holds"]
    assert kanon("verify", "out", *policy(OWN | NOBODY), "--json").json["holds"]


@pytest.mark.parametrize("key", BROKEN)
@pytest.mark.accepts("identifier:row_id", "replace")
def test_a_release_that_breaks_one_key_fails(kanon, release, key):
    source = ["--source", "in.parquet"]
    failing = {"expect": 3, "says": CHECKED_AS.get(key, key)}
    kanon("report", "out", *source, *policy(OWN | BROKEN[key]), **failing)
    kanon("verify", "out", *source, *policy(OWN | BROKEN[key]), **failing)
    if key != "entity":
        failing |= {"says": "hierarchy of"} if key == "hierarchies" else {}
        kanon("verify", "out", *policy(OWN | NOBODY | BROKEN[key]), **failing)


def test_a_release_of_a_series_is_held_to_its_ledger(kanon):
    own = PEOPLE | {"ledger": "ledger", "row_key": ["row_id"], "effort": "fast"}
    for rows in (60, 61):
        kanon("anonymize", write("in.parquet", people()[:rows]), "out", *policy(own))
    kanon("verify", "out", *policy(own | {"max_withheld": 0.1}))
    for broken, words in (
        ({"max_withheld": 0}, "over `max_withheld`"),
        ({"row_key": ["illness"]}, "another `row_key`"),
        ({"timing": "secret"}, "made with known"),
        ({"ledger": "x"}, "does not have this release"),
    ):
        kanon("verify", "out", *policy(own | broken), expect=3, says=words)


@pytest.mark.accepts("identifier:row_id", "replace")
def test_gates_that_hold_or_only_warn_pass_and_one_without_its_history_does_not(kanon, release):
    def verify(expect, **gates):
        return kanon("verify", "out", *policy(PEOPLE | gates), expect=expect)

    verify(
        0, max_rate=0.9, max_cells=999, max_column_rate={"age": 1}, max_rise=1, history="runs.db"
    )
    assert "only warns" in verify(0, max_rate=0, on_gate="warn").out
    assert "max_rise was not checked" in verify(3, max_rise=1).err


@pytest.mark.parametrize(
    "demand, status, words",
    [
        ({"diversity": {"s": 2}}, 0, "ok  diversity"),
        ({"diversity": {"s": 3}}, 3, "under 3 values"),
        ({"diversity": {"s": 2}, "missing": ["NA"]}, 3, "under 2 values"),
        ({"closeness": {"s": 0.25}}, 0, "at 0.2500"),
        ({"closeness": {"s": 0.2}}, 3, "at 0.2500"),
        ({"rules": [{"qi": ["x"], "k": 3}]}, 3, "under 3 rows"),
        ({"diversity": {"s": {"entropy": 2}}}, 0, "entropy 2"),
        ({"diversity": {"s": {"entropy": 2.1}}}, 3, "not spread enough"),
        ({"diversity": {"s": {"recursive": [1, 2]}}}, 3, "not spread enough"),
        ({"recode": {"x": {"top": 2}}}, 3, "shown in more detail"),
        ({"recode": {"x": {"top": 3}}}, 0, "recode of 'x'"),
        ({"recode": {"s": {"pseudonym": True}}}, 3, "was not checked"),
        ({"drop": ["name"]}, 0, "Not compared: 's'"),
        ({"drop": ["s"]}, 3, "'s' is shown"),
        ({"others": "drop"}, 3, "'s' is shown"),
        ({"keep": ["name"]}, 3, "is not there"),
        ({"qi": None}, 3, "under k"),
        ({"entity": "person"}, 3, "entity 'person' was not checked"),
        ({"never_suppress": ["x"]}, 3, "never_suppress was not checked"),
        ({"bins": {"x": [5]}}, 3, "bins was not checked"),
        ({"max_rate": 1}, 3, "max_rate was not checked"),
    ],
)
def test_any_table_is_checked_or_refused_by_name(kanon, demand, status, words):
    write("t.parquet", {"x": [1, 1, 2, 2], "s": ["flu", "NA", "flu", "gout"]})
    ended = kanon("verify", "t.parquet", *policy({"k": 2, "qi": ["x"]} | demand), expect=status)
    assert words in ended.out + ended.err


@pytest.mark.parametrize("kind, words", [("ranges", "wrong 'cost'"), ("means", "Give --source")])
def test_an_understated_cost_does_not_pass_max_loss(kanon, kind, words):
    stated = {"k": 40, "qi": ["age", "sex"], kind: ["age"], "others": "drop"}
    Path("p.json").write_text(json.dumps(stated))
    kanon("anonymize", write("in.parquet", people()), "out", "--policy", "p.json")
    metrics = json.loads(Path("out/metrics.json").read_text())
    Path("p.json").write_text(json.dumps(stated | {"max_loss": metrics["loss"] * 1.01}))
    kanon("verify", "out", "--policy", "p.json", *["--source", "in.parquet"] * (kind == "means"))

    free = {"cost": 0, "loss": 0, "lower_bound": 0, "gap": 0, "optimal": True}
    free["cost_by_column"] = {"age": 0, "sex": 0}
    Path("out/metrics.json").write_text(json.dumps(metrics | free))
    kanon("verify", "out", "--policy", "p.json", expect=3, says=words)


def test_a_release_is_also_held_to_other_qis_that_a_flag_names(kanon):
    kanon("anonymize", write("in.parquet", people()), "out", *PEOPLE_FLAGS, "--effort=fast")
    assert kanon("verify", "out", "--qi", "age,sex", "--json").json["holds"]
    kanon("verify", "out", "--qi", "age,row_id", expect=3, says="k=3")
