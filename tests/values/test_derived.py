"""`since` and `round`, with each option that takes their numbers."""

from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml

from benchmarks.questions import stays
from kanon_pipeline import HazardError, InputError, anonymize, anonymize_files
from tests.helpers import released, write

STAYS = stays(np.random.default_rng(0), 300).assign(case=range(300))
NIGHTS = pd.Series([gap.days for gap in STAYS["discharged"] - STAYS["admitted"]])
SINCE = {"discharged": {"since": "admitted"}}


def recoded(cells, recoding, **options):
    table = pa.table(
        {"q": [0] * len(cells), "row": range(len(cells)), "x": cells} | options.pop("more", {})
    )
    release = anonymize(
        table, 2, ["q"], keep=["row", "x"], others="drop", recode={"x": recoding}, **options
    )
    return release.table.sort_by("row")["x"].to_pylist()


@pytest.mark.parametrize(
    ("cells", "decimals", "expected"),
    [
        ([42.3649, -0.001, None], 2, [42.36, 0.0, None]),
        ([1_250, 1_249, -1_250], -2, [1_300, 1_200, -1_300]),
        ([2**62 + 1, 7], 0, [2**62 + 1, 7]),
        (["1.26", "2", None], 1, [1.3, 2.0, None]),
        ([Decimal("1949.99"), Decimal("0.50")], -2, [1_900, 0]),
        (pa.array([1.25, float("nan")], pa.float32()), 0, [1, None]),
    ],
)
def test_round(cells, decimals, expected):
    assert repr(recoded(cells, {"round": decimals})) == repr(expected)


@pytest.mark.parametrize(
    ("start", "cells", "options"),
    [
        ([date(2020, 2, 28)] * 3, [date(2020, 3, 1), date(2020, 2, 27), None], {}),
        (
            [datetime(2020, 2, 28, 23)] * 3,
            [datetime(2020, 3, 1, 1), datetime(2020, 2, 27), None],
            {},
        ),
        (["2020-02-28"] * 3, ["2020-03-01T08:00", "2020-02-27", "?"], {"missing": ["?"]}),
        (
            [20200228] * 3,
            [20200301, 20200227, None],
            {"date_format": dict.fromkeys("sx", "%Y%m%d")},
        ),
    ],
)
def test_since_counts_the_days_of_the_calendar(start, cells, options):
    assert recoded(cells, {"since": "s"}, more={"s": start}, **options) == [2, -1, None]


@pytest.mark.parametrize(
    ("cells", "recoding", "words"),
    [
        ([1, 2], {"since": "row"}, "`since` is for dates"),
        (["canary", "x"], {"round": 1}, "`since` or `round` cannot read"),
        ([date(2020, 1, 1)] * 2, {"round": 1}, "`round` is for numbers"),
        ([1e300, 1.0], {"round": 0}, "too large"),
        ([1, 2], {"since": "x"}, "names itself"),
        ([1, 2], {"since": "y"}, "no such column"),
        ([1, 2], {"round": 1, "top": 5}, "give one of"),
    ],
)
def test_what_they_cannot_take(cells, recoding, words):
    with pytest.raises(InputError, match=words) as refusal:
        recoded(cells, recoding)
    assert "canary" not in str(refusal.value)


@pytest.mark.parametrize(
    "series", [{}, {"ledger": "ledger", "row_key": "case"}], ids=["once", "series"]
)
@pytest.mark.parametrize(
    "kind", [{}, {"ranges": ["discharged"]}, {"bins": {"discharged": [7]}}], ids=str
)
def test_a_stay_is_a_qi_of_its_own_in_a_file_with_dates_as_text(kanon, kind, series):
    texts = {
        name: [f"{day:%d/%m/%y}" for day in STAYS[name]] for name in ("admitted", "discharged")
    }
    reading = {
        "date_format": dict.fromkeys(texts, "%d/%m/%y"),
        "first_year": dict.fromkeys(texts, 2000),
    }
    job = {"k": 5, "qi": ["sex", "discharged"], "keep": ["case"], "others": "drop", "recode": SINCE}
    for rows in (200, 300):
        STAYS.assign(**texts)[:rows].to_csv("in.csv", index=False)
        anonymize_files("in.csv", f"out{rows}", **job, **reading, **kind, **series)
    kanon("verify", "out300", "--source", "in.csv", *["--ledger", "ledger"] * bool(series))
    shown = released("out300").to_pandas()
    true = NIGHTS[shown["case"].astype(int)].to_numpy()
    if "ranges" in kind:
        assert not ((shown["discharged_min"] > true) | (shown["discharged_max"] < true)).any()
    else:
        exact = pd.to_numeric(shown["discharged"], errors="coerce")
        assert exact.count() > 200 and (exact == true).sum() == exact.count()


@pytest.mark.parametrize(("decimals", "stops"), [(2, False), (5, True)])
@pytest.mark.parametrize("role", [{"keep": ["lat"]}, {"ranges": ["lat"]}], ids=["kept", "range"])
def test_a_coordinate_must_be_rounded_to_more_than_a_house(role, decimals, stops):
    table = STAYS[["sex"]].assign(lat=42 + np.random.default_rng(0).random(300))
    try:
        anonymize(table, 5, recode={"lat": {"round": decimals}}, **role)
    except HazardError:
        assert stops
    else:
        assert not stops


def test_a_release_that_is_finer_than_it_says_fails(kanon):
    Path("p.yaml").write_text("{k: 5, qi: [x], recode: {x: {round: 1}}}")
    for value, status in ((1.25, 3), (1.3, 0)):
        kanon("verify", write("t.parquet", {"x": [value] * 5}), "--policy", "p.yaml", expect=status)


@pytest.mark.parametrize("is_linked", [False, True])
def test_a_draft_proposes_both(kanon, is_linked):
    luck = np.random.default_rng(0)
    table = STAYS.drop(columns="case").assign(patient_id=range(300), latitude=42 + luck.random(300))
    table = table.assign(income=luck.normal(50_000, 15_000, 300).round(2), born=date(1950, 1, 1))
    Path("in").mkdir()
    table[table.columns[::-1]].to_csv("in/patients.csv", index=False)
    source = ["in", "--people", "patients"] if is_linked else ["in/patients.csv"]
    kanon("profile", *source, "--draft", "p.yaml", "--k", 2)
    kanon(
        "anonymize", source[0], "out", "--policy", "p.yaml", "--effort", "fast", "--export", "e.zip"
    )
    drafted = yaml.safe_load(Path("p.yaml").read_text())
    drafted = drafted["tables"]["patients"] if is_linked else drafted
    expected = SINCE | {"latitude": {"round": 2}, "income": {"round": -3}}
    assert expected.items() <= drafted["recode"].items() and set(expected) <= set(drafted["ranges"])
    assert "admitted" not in drafted["recode"]
