"""Ranges, means and information, from the policy to the released files."""

import hashlib
import json
import math
import random
from collections import Counter, defaultdict
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cache
from itertools import combinations
from pathlib import Path
from statistics import fmean, pvariance

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import settings

from kanon_pipeline import DemandError, GateError, InputError, anonymize, anonymize_files
from kanon_pipeline.solvers.clustering import forming
from tests.helpers import people, released, write

POOLS = {
    "age": [20, 21, 21, 25, 40, 77, None],
    "pay": [0.0, 1.5, 2.0, 2.0, 9.25],
    "town": "aabc",
    "illness": "xxyz",
    "person": [1, 2, 3, 4, 5, 6],
}
QI = ["age", "pay", "town"]
REGION = {"a": "north", "b": "north", "c": "south"}
SHAPES = {
    "ranges": {"ranges": ["age", "pay"]},
    "means": {"means": ["age", "pay"]},
    "both": {"ranges": ["age"], "means": ["pay"]},
    "blind": {"resist_minimality": True},
    "blind bits": {"resist_minimality": True, "objective": "information"},
    "bits": {"objective": "information"},
    "bits and ranges": {"objective": "information", "ranges": ["age"]},
}
DEMANDS = {
    "none": {},
    "weights": {"weights": {"age": 3, "town": 0.5}},
    "never_suppress": {"never_suppress": ["town"]},
    "nulls": {"nulls": "blank"},
    "diversity": {"diversity": {"illness": 2}},
    "closeness": {"closeness": {"illness": 0.4}},
    "entity": {"entity": "person"},
    "hierarchies": {"hierarchies": {"town": REGION}},
    "rules": {"rules": [{"qi": ["town"], "k": 3}]},
}


def column_cost(name, own, every, policy):
    """What the rows `own` of a class cost in one QI, at the least that it could show."""
    is_free = policy.get("nulls") == "blank"
    paying = [value for value in own if not (is_free and value is None)]
    known = [v for v in every if v is not None]
    is_measure = name in (*policy.get("ranges", []), *policy.get("means", []))
    if None in own and (is_free or len(set(own)) > 1):
        covered, spread = every, 1
    elif len(set(own)) == 1:
        return 0
    elif name in policy.get("means", []):
        return pvariance(own) * len(own) / pvariance(known)
    elif is_measure:
        covered = [value for value in known if min(own) <= value <= max(own)]
        spread = (max(own) - min(own)) / (max(known) - min(known))
    elif name in policy.get("hierarchies", {}) and len({REGION[value] for value in own}) == 1:
        covered, spread = [value for value in every if REGION[value] == REGION[own[0]]], 0.5
    else:
        covered, spread = every, 1
    if policy.get("objective") == "information":
        return sum(math.log2(len(covered) / every.count(value)) for value in paying)
    return spread * len(paying)


def class_cost(own, rows, policy):
    def distance():
        ours, overall = (Counter(row["illness"] for row in some) for some in (own, rows))
        return sum(abs(ours[v] / len(own) - overall[v] / len(rows)) for v in overall) / 2

    if (
        len({row[policy.get("entity", "id")] for row in own}) < 2
        or ("diversity" in policy and len({row["illness"] for row in own}) < 2)
        or ("closeness" in policy and distance() > 0.4 + 1e-9)
        or ("never_suppress" in policy and len({row["town"] for row in own}) > 1)
    ):
        return math.inf
    return sum(
        policy.get("weights", {}).get(name, 1)
        * column_cost(name, [row[name] for row in own], [row[name] for row in rows], policy)
        for name in QI
    )


def optimum(rows, policy):
    """Under `rules`, which this leaves out, it is only a bound itself."""

    @cache
    def least(left):
        choices = (
            (left[0], *others)
            for size in range(1, len(left))
            for others in combinations(left[1:], size)
        )
        costs = (
            class_cost([rows[i] for i in own], rows, policy)
            + least(tuple(i for i in left if i not in own))
            for own in choices
        )
        return min(costs, default=math.inf) if left else 0

    return least(tuple(range(len(rows))))


@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_cost_and_bound_against_brute_force(kanon, monkeypatch, shape, demand):
    monkeypatch.setitem(forming._TRIES, "default", 0)  # a poor release cannot hide a false bound
    policy = SHAPES[shape] | DEMANDS[demand]
    policy |= {"known_rows": "one"} if "entity" in policy else {"accept": "person:person"}
    for seed in range(settings().max_examples // 16):
        pick = random.Random(f"{shape} {demand} {seed}").choice
        rows = [{"id": i} | {name: pick(pool) for name, pool in POOLS.items()} for i in range(7)]
        best, table = optimum(rows, policy), pa.Table.from_pylist(rows)
        try:
            release = anonymize(table, 2, QI, ["id"], others="drop", **policy)
        except DemandError:
            assert best == math.inf
            continue
        metrics, classes = release.metrics, defaultdict(list)
        for row in release.table.to_pylist():
            classes[row["kanon_vector_id"]].append(rows[row["id"]])
        formed = sum(class_cost(own, rows, policy) for own in classes.values())
        assert best - 1e-9 <= formed <= metrics.cost + 1e-9
        if demand != "rules":
            assert formed == pytest.approx(metrics.cost) and metrics.lower_bound <= best + 1e-9
        release.write("out")
        kanon("verify", "out", "--source", write("in.parquet", table))


def shown(values, k=2, **options):
    table = pa.table({"id": range(len(values)), "v": values})
    release = anonymize(table, k, ["v"], ["id"], **options)
    rows = release.table.sort_by("id").drop_columns(["id", "kanon_vector_id"])
    return [
        row[0] if len(row) == 1 else row for row in zip(*rows.to_pydict().values(), strict=True)
    ], release


def test_ranges_may_nest_and_one_column_of_means_is_proven():
    assert shown([0, 49, 50, 51, 100], ranges="v")[1].metrics.cost == pytest.approx(2.06)
    means, release = shown(list(np.random.default_rng(0).exponential(size=500)), 4, means="v")
    assert release.metrics.optimal and min(Counter(means).values()) >= 4


DAYS = [date(2020, 1, 1), date(2020, 1, 3), date(2021, 5, 1), date(2021, 5, 2)]


@pytest.mark.parametrize(
    "values, read",
    [
        (pa.array([1, 2, 100, 127], pa.int8()), None),
        ([-(2**63), 1 - 2**63, 2**63 - 2, 2**63 - 1], None),
        (pa.array([0, 1, 2**64 - 2, 2**64 - 1], pa.uint64()), None),
        ([-1.7e308, -1.6e308, 1.6e308, 1.7e308], None),
        ([5e-324, 1e-323, 1e-320, 1.1e-320], None),
        ([Decimal(10**30 + n) / 100 for n in (0, 1, 50, 51)], None),
        (pa.array([Decimal(10**36 + n) for n in (0, 1, 50, 51)], pa.decimal128(38)), None),
        ([7, 7, 7, 7], None),
        (DAYS, None),
        (
            pa.array(
                [2**62, 2**62 + 1000, 2**62 + 9000, 2**62 + 10_000], pa.timestamp("ns", "UTC")
            ).cast(pa.timestamp("us", "UTC"), safe=False),
            None,
        ),
        ([time(1), time(2), time(20), time(21)], None),
        ([timedelta(1), timedelta(2), timedelta(20), timedelta(21)], None),
        (pa.array([1, 2, 8, 9]).dictionary_encode(), [1, 2, 8, 9]),
        (["1", " 2", "1,000", "1,000,001"], [1, 2, 1000, 1_000_001]),
        (["1,5", "2", "70,5", "71"], [1.5, 2.0, 70.5, 71.0]),
        (["01.01.2020", "03.01.2020", "2021-05-01", "2 May 2021"], DAYS),
        (
            ["2020-01-01 7:30", "2020-01-01", "2021-01-01T08:00:00", "2021-01-01 9:00 pm"],
            [
                datetime(2020, 1, 1, 7, 30),
                datetime(2020, 1, 1),
                datetime(2021, 1, 1, 8),
                datetime(2021, 1, 1, 21),
            ],
        ),
        (["7:30", "08:00", "20:00", "21:00:30"], [time(7, 30), time(8), time(20), time(21, 0, 30)]),
    ],
    ids=lambda values: str(values and values[0])[:20],
)
def test_a_range_has_its_columns_own_values(kanon, values, read):
    ranges, release = shown(values, ranges=["v"], effort="fast")
    own = read or (values.to_pylist() if isinstance(values, pa.Array) else values)
    if own[2] == 1000:
        assert {low for low, _ in ranges} <= set(own) and ranges[3][1] == own[3]
    else:
        assert ranges == [tuple(sorted(own[:2]))] * 2 + [tuple(own[2:])] * 2
    source = write("in.parquet", {"id": range(4), "v": values})
    release.write("out")
    kanon("report", "out", "--source", source)
    if isinstance(own[0], int | float | Decimal):
        means, release = shown(values, 4, means=["v"])
        assert means[0] == pytest.approx(
            float(sum(map(Decimal, own)) / 4), rel=1e-9, abs=1e-9 * float(abs(own[0]))
        )
        release.write("out")
        kanon("report", "out", "--source", source)


def test_a_column_is_blank_only_where_a_class_mixes_nulls_with_values():
    ranges, release = shown([None, None, 5, 6], ranges="v")
    assert ranges == [(None, None)] * 2 + [(5, 6)] * 2 and release.metrics.suppressed_cells == 0
    means, release = shown([None, 5, 8, 8], means="v")
    assert means == [None, None, 8, 8] and release.metrics.cost == 2
    assert shown(pa.nulls(2), ranges="v")[0] == [(None, None)] * 2
    assert shown(pa.array([], pa.int32()), ranges="v")[1].table.column_names[1:3] == [
        "v_min",
        "v_max",
    ]


@pytest.mark.parametrize(
    "values, ends",
    [
        ([3, 20, 95, 104], [(18, 20), (90, 90)]),
        (["<5", "20", "90+", "104"], [(18, 20), (90, 90)]),
        ([-math.inf, 20.5, 95.0, math.inf], [(18.0, 20.5), (90.0, 90.0)]),
    ],
)
def test_caps_clamp_and_keep_the_type(values, ends):
    ranges = shown(values, ranges="v", recode={"v": {"top": 90, "bottom": 18}})[0]
    assert repr(ranges[::2]) == repr(ends)


@pytest.mark.accepts("replace")
def test_a_labelled_number_stays_a_number(kanon):
    frame = pd.DataFrame({"age": [0, 1, 30, 31, 99, 99]})
    pyreadstat.write_sav(
        frame, "t.sav", variable_value_labels={"age": {0: "Under 1 year", 99: "Refused"}}
    )
    for options, first in [
        ({"ranges": "age"}, 0),
        ({"bins": {"age": 5}}, "0-4"),
        ({"recode": {"age": {"width": 10}}}, "0-9"),
    ]:
        anonymize_files("t.sav", "out", k=2, missing=[99], **options)
        assert first in released("out")[0].to_pylist()


@pytest.mark.parametrize(
    "values, options, words",
    [
        ([1, math.nan], {"ranges": "v"}, "NaN or an infinity in 1 row"),
        ([1, math.inf], {"means": "v"}, "NaN or an infinity"),
        (["1", "secret"], {"ranges": "v"}, "cannot read as one number or date"),
        (DAYS, {"means": "v"}, "`means` is for numbers"),
        ([True, False], {"ranges": "v"}, "`ranges` is for numbers and dates"),
        ([1, 2], {"ranges": "id"}, "quasi-identifiers only"),
        (None, {"ranges": "v", "means": "v"}, "both `ranges` and `means`"),
        (None, {"ranges": "v", "bins": {"v": 5}}, "both `ranges` and `bins`"),
        (None, {"means": "v", "links": {"w": "v"}}, "both `means` and `links`"),
        (None, {"ranges": "v", "rules": [{"qi": "v", "k": 3}]}, "both `ranges` and `rules`"),
        (None, {"ranges": "v", "recode": {"v": {"width": 5}}}, "only `top` and `bottom`"),
        (None, {"means": "v", "objective": "information"}, "`means` cannot be combined"),
        (None, {"means": "v", "ledger": "l", "row_key": "id"}, "`ledger` cannot handle"),
        (None, {"ranges": "v", "solver": "milp"}, "cannot handle `ranges`"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(kanon, values, options, words):
    """Without values, the refusal must come before the source is opened."""
    if values is not None:
        write("in.parquet", {"id": range(len(values)), "v": values})
    with pytest.raises(InputError, match=words) as refusal:
        anonymize_files("in.parquet", "out", k=2, qi=["v"], keep=["id"], **options)
    assert "secret" not in str(refusal.value)


@pytest.mark.slow
def test_the_secret_picks_which_rows_of_a_group_give_way(monkeypatch):
    lent = Counter()
    for i in range(40):
        monkeypatch.setenv("KANON_SECRET", f"{i:040}")
        ranges = shown([5, 5, 5, 5, 9], ranges="v", effort="fast")[0]
        lent.update(row for row in range(4) if ranges[row] == (5, 9))
    assert lent.total() == 40 and min(lent[row] for row in range(4)) >= 3


def test_information_keeps_the_rare_value():
    table = pa.table({"country": ["Laos"] * 2 + ["Peru"] * 2 + ["US"] * 96, "sex": ["f", "m"] * 50})
    cells = anonymize(table, 2, weights={"sex": 1.01}).table["country"].to_pylist()
    bits = anonymize(table, 2, objective="information")
    assert "Laos" not in cells and bits.table["country"].to_pylist().count("Laos") == 2
    assert bits.metrics.cost == pytest.approx(4)


@pytest.fixture(params=["row_id", "illness"])
def made(kanon, request):
    table = people(120).append_column("pay", [np.random.default_rng(1).random(120)])
    flags = ["--qi", "age,pay,sex", "--ranges", "age", "--means", "pay", "--effort", "fast"]
    kanon(
        "anonymize",
        write("in.parquet", table),
        "out",
        "--k",
        3,
        *flags,
        "--keep",
        request.param,
        "--others",
        "drop",
    )
    return request.param


def forge(change):
    """Change what the first class shows, in its vector and its rows, and mend the digests."""
    stored = json.loads(Path("out/metrics.json").read_text())
    for name in stored["files"]:
        table = pq.read_table(f"out/{name}")
        rows = [
            row | change(row) if row["kanon_vector_id"] == 0 else row for row in table.to_pylist()
        ]
        file = write(f"out/{name}", pa.Table.from_pylist(rows, table.schema))
        stored["files"][name] = hashlib.sha256(file.read_bytes()).hexdigest()
    Path("out/metrics.json").write_text(json.dumps(stored))


@pytest.mark.parametrize(
    "change, alone, words",
    [
        (lambda row: {"age_min": row["age_min"] - 1}, 0, "too wide a range"),
        (lambda row: {"age_min": row["age_max"] + 1}, 3, "wrong way round"),
        (lambda row: {"age_max": None}, 3, "one end missing"),
        (lambda row: {"age_min": 5, "age_max": 6}, 0, "cannot have come from it"),
        (lambda row: {"pay": row["pay"] * (1 + 1e-6)}, 0, "wrong mean"),
        (lambda row: {"pay": math.nan}, 3, "does not show a number"),
    ],
)
def test_a_range_or_a_mean_that_is_not_exactly_right_fails(kanon, made, change, alone, words):
    said = kanon("verify", "out", "--source", "in.parquet").out
    assert ("which rows make up" in said) == (made == "illness")
    forge(change)
    if alone:
        kanon("verify", "out", expect=alone, says=words)
    kanon("verify", "out", "--source", "in.parquet", expect=3, says=words)


def test_a_cost_that_is_understated_fails(kanon, made):
    stored = json.loads(Path("out/metrics.json").read_text())
    stored["cost_by_column"]["age"] -= 0.01
    cost = stored["cost"] - 0.01
    stored |= {"cost": cost, "loss": cost / 360, "gap": 1 - stored["lower_bound"] / cost}
    Path("out/metrics.json").write_text(json.dumps(stored))
    kanon("verify", "out", expect=3, says="wrong 'cost'")
    assert "cost of 'age'" in kanon("verify", "out", "--source", "in.parquet", expect=3).err


def test_exports_the_report_and_a_plain_table_have_both_ends(kanon, made):
    for _ in range(2):
        kanon("export", "out", "e.csv", "--blank", "*")
    assert (
        Path("e.csv")
        .read_text()
        .startswith("row_id,age_min,age_max" if made == "row_id" else "age_min,age_max")
    )
    Path("p.yaml").write_text("{k: 3, qi: [age, sex], ranges: [age], others: keep}")
    assert "range of 'age'" in kanon("verify", "e.csv", "--policy", "p.yaml").out
    kanon("report", "out", "--source", "in.parquet", "--out", "r.html")
    page, frame = Path("r.html").read_text(), released("out").to_pandas()
    moved = fmean((frame["age_min"] + frame["age_max"]) / 2) - fmean(people(120)["age"].to_pylist())
    assert f">{moved:+.3g}<" in page and "pairs of columns" in page and "real people" in page


def test_the_loss_is_gated_and_recorded(kanon):
    source = write("in.parquet", {"v": [0, 1, 9, 10]})
    options = {"k": 2, "ranges": "v", "history": "h.db"}
    assert anonymize_files(source, "out", max_loss=0.11, **options).loss == pytest.approx(0.1)
    with pytest.raises(GateError, match=r"10\.00%, over `max_loss`.*'v'.*cannot pass"):
        anonymize_files(source, "out", max_loss=0.05, **options)
    assert "10.00%" in kanon("history", "h.db").out
    assert (
        anonymize(pa.table({"v": [0, 0, 1, 2], "w": [0] * 4}), 2, weights={"v": 3}).metrics.loss
        == 6 / 16
    )


@pytest.mark.slow
def test_people_find_ranges(kanon):
    luck = np.random.default_rng(0)
    table = {
        "age": luck.integers(18, 95, 400),
        "seen": [str(date(2020, 1, 1) + timedelta(int(n))) for n in luck.integers(300, size=400)],
        "bmi": np.r_[np.nan, luck.normal(25, 4, 399).round(3)],
        "zip": luck.integers(10_000, 10_040, 400),
        "job_code": luck.integers(30, size=400),
        "month": luck.integers(1, 13, 400),
    }
    source = write("in.parquet", table)
    kanon("profile", source, "--draft", "p.yaml")
    drafted = kanon("anonymize", source, "out", "--policy", "p.yaml", "--effort", "fast", "--json")
    assert drafted.json["policy"]["ranges"] == ["age", "seen", "bmi"]
    plain = ["--k", 5, "--qi", "age,zip,month", "--others", "drop", "--effort", "fast"]
    (advice,) = kanon("anonymize", source, "plain", *plain, "--json").json["warnings"]
    assert "of 'age'" in advice and "zip" not in advice and "--ranges" in advice
    choices = kanon("profile", source, *plain, "--cost", "--json").json["choices"]
    assert [one["choice"] for one in choices[:3]] == ["blanks", "ranges", "information"]
    assert choices[1]["loss"] < choices[0]["loss"] and choices[1]["ranges"] == ["age"]
    assert "--ranges age" in kanon("profile", source, *plain, "--cost").out
