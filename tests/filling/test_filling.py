"""A filled table has no blank, draws only what is published, and gives right answers."""

import json
import re
import runpy
import sqlite3
import zipfile
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from kanon_pipeline import InputError, anonymize, anonymize_files, sample
from kanon_pipeline.filling import filled as filling
from kanon_pipeline.filling.draws import balanced, picked
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.release.metrics import WAYS as ADVICE
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.sources.formats import open_table
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.labels.labelling import Labeller
from tests.helpers import (
    PEOPLE,
    PEOPLE_FLAGS,
    ROOT,
    SHARED,
    needs_shared,
    people,
    published,
    slow_but_the_first,
    write,
)

DAY = date(2020, 1, 1)
TYPES = {
    "int": lambda n: pa.array(n, pa.int16()),
    "float": lambda n: pa.array([v if v is None else v / 4 for v in n], pa.float32()),
    "decimal": lambda n: pa.array(
        [v if v is None else Decimal(v) / 10 for v in n], pa.decimal128(5, 1)
    ),
    "date": lambda n: pa.array(
        [v if v is None else DAY + timedelta(9 * v) for v in n], pa.date32()
    ),
    "moment": lambda n: pa.array(
        [
            v if v is None else datetime(2020, 1, 1, tzinfo=UTC) + timedelta(hours=199 * v)
            for v in n
        ],
        pa.timestamp("us", "Europe/Berlin"),
    ),
    "time": lambda n: pa.array([v if v is None else time(v // 2, v) for v in n], pa.time64("us")),
    "text": lambda n: pa.array([v if v is None else str(v) for v in n], pa.string()),
    "category": lambda n: TYPES["text"](n).dictionary_encode(),
    "bytes": lambda n: TYPES["text"](n).cast(pa.binary()),
    "list": lambda n: pa.array([v if v is None else [v] for v in n], pa.list_(pa.int64())),
}
TREE = {str(n): [f"low {n // 4}", f"top {n // 16}"] for n in range(40)}
WAYS = [(kind, {}) for kind in TYPES]
WAYS += [
    (kind, {"ranges": ["x"]}) for kind in ("int", "float", "decimal", "date", "moment", "time")
]
WAYS += [
    (kind, {"bins": {"x": [5, 10]}}) for kind in ("int", "float", "decimal", "text", "category")
]
WAYS += [(kind, {"bins": {"x": ["month", "year"]}}) for kind in ("date", "moment")]
WAYS += [("text", {"hierarchies": {"x": TREE}}), ("float", {"means": ["x"]})]


@pytest.mark.parametrize("kind, options", WAYS, ids=lambda way: str(way)[:16])
@settings(max_examples=max(2, settings().max_examples // 20))
@given(seed=st.integers(0, 999), totals=st.booleans(), nulls=st.sampled_from(["value", "blank"]))
def test_each_cell_gets_a_value_that_it_covers(kind, options, seed, totals, nulls):
    luck = np.random.default_rng(seed)
    numbers = [None if luck.random() < 0.1 else int(n) for n in luck.integers(0, 40, 90)]
    numbers += [7] * 6  # so that some value is shown
    other = [*luck.choice(list("abc"), 90), *"dddddd"]
    table = pa.table({"x": TYPES[kind](numbers), "y": other, "id": range(96)})
    release = anonymize(table, 3, keep=["id"], totals=totals, nulls=nulls, effort="fast", **options)
    filled, vectors = release.filled(seed), release.resolution_vectors.to_pylist()
    assert filled.drop_columns("kanon_filled").schema == table.schema or "means" in options
    shown = [row.get("x") for row in release.table.to_pylist()]
    named = [t["value"] for t in release.totals.to_pylist() if t["column"] == "x"] if totals else []
    labels = _labels(filled["x"], options)
    is_left = release.metrics.suppressed_by_column["x"] > 64 and not named

    rows = zip(release.table.to_pylist(), filled.to_pylist(), strict=True)
    for at, (was, now) in enumerate(rows):
        vector = vectors[was["kanon_vector_id"]]
        level = dict(vector.get("kanon_generalized") or {}).get("x", 0)
        assert now["id"] == was["id"] and now["y"] in (was["y"] or "abcd")
        if "x" in vector["kanon_suppressed"] and is_left:
            assert "x" not in now["kanon_filled"] and now["x"] is None
        elif "x" in vector["kanon_suppressed"]:
            assert "x" in now["kanon_filled"] and (now["x"] is not None or nulls == "value")
            if not options and now["x"] not in shown:
                assert filled["x"][at].cast(pa.string()).as_py() in named
        elif "ranges" in options and was["x_min"] is not None:
            assert was["x_min"] <= now["x"] <= was["x_max"]
            assert ("x" in now["kanon_filled"]) == (was["x_min"] != was["x_max"])
        elif level:
            is_a_label = "hierarchies" in options and now["x"] not in TREE
            assert "x" in now["kanon_filled"]
            assert was["x"] == labels[level - 1][at] or (is_a_label and now["x"] in shown + named)
        else:
            assert "x" not in now["kanon_filled"]
            assert "means" in options or now["x"] == table["x"][was["id"]].as_py()


def _labels(values, options):
    """By level and row, as the policy would label them."""
    has_labels = "bins" in options or "hierarchies" in options
    return has_labels and Labeller("x", whole(values), Terms(k=2, **options)).levels()


def test_two_sources_with_the_same_published_files_give_the_same_filled_table(kanon, monkeypatch):
    for name, rare in (("a", "Ulm"), ("b", "Zug")):
        towns = [rare, f"{rare}!", f"{rare}?", *["Bonn"] * 20, *["Kiel"] * 9]
        source = write(
            f"{name}.parquet", {"town": towns, "age": [30, 35, 39] + [50, 51] * 14 + [51]}
        )
        kanon("anonymize", source, name, "--k=3", "--ranges=age", "--totals", "--fill")
        monkeypatch.setenv("KANON_SECRET", name * 40)  # filling needs none
        kanon("export", name, f"{name}.csv", "--fill")
    assert published("a") == published("b")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert set(re.findall(r"^\w+", Path("a.csv").read_text(), re.M)) == {"town", "Bonn", "Kiel"}


def test_a_seed_gives_one_draw_in_memory_on_disk_and_in_any_batches(kanon, monkeypatch):
    monkeypatch.setattr(filling, "BATCH_ROWS", 128)
    release = anonymize(people(700), **PEOPLE, ranges=["age"], totals=True)
    release.write("out")
    kanon("export", "out", "f.parquet", "--fill", "--seed=3")
    assert pq.read_table("f.parquet").to_pylist() == release.filled(3).to_pylist()
    assert release.filled(3) != release.filled(4)
    kanon("export", "out", "f.parquet", "--fill")  # an earlier filled file may be replaced
    kanon("export", "out", "f.csv", "--fill", "--blank=*", expect=2, says="has no blanks")
    with pytest.raises(InputError, match="`seed`"):
        release.filled(-1)


@pytest.mark.parametrize(
    "suffix", slow_but_the_first("csv", "tsv", "csv.gz", "xlsx", "sav", "dta", "db")
)
def test_every_format_takes_it(kanon, suffix):
    to = ["sqlite:///f.db", "--export-table=t"] if suffix == "db" else [f"f.{suffix}"]
    run = ["anonymize", write("in.parquet", people()), "out", *PEOPLE_FLAGS, "--ranges=age"]
    kanon(*run, "--fill", "--export", *to)
    kanon("export", "out", *to, "--fill", "--seed=1")
    if suffix == "db":
        cursor = sqlite3.connect("f.db").execute("SELECT * FROM t")
        columns = dict(
            zip([c[0] for c in cursor.description], zip(*cursor, strict=True), strict=True)
        )
    else:
        table = open_table(Location.of(to[0]), Policy(k=2))
        columns = {
            n: c.to_pylist() for n, c in next(table.all_batches(table.names)).columns.items()
        }
    assert list(columns) == [*people().column_names, "kanon_filled"]
    assert all(None not in cells and len(cells) == 300 for cells in columns.values())
    assert "age" in {name for names in columns["kanon_filled"] for name in json.loads(names)}


def test_the_package_has_both_tables_the_advice_and_how_to_pool(kanon):
    flags = [*PEOPLE_FLAGS, "--fill", "--totals", "--outcome=illness", "--export=p.zip", "--json"]
    metrics = kanon("anonymize", write("in.parquet", people(1200)), "out", *flags).json
    package = zipfile.ZipFile("p.zip")
    assert {"data.csv", "filled.csv", "filled.parquet", "totals.parquet"} < set(package.namelist())
    readme = package.read("README.md").decode()
    assert f"For a model of illness, {ADVICE[metrics['outcome']['best']]}" in readme
    assert "no facts about anybody" in readme
    exec(re.search(r"```python\n(import numpy.*?)```", readme, re.S)[1], defined := {})
    estimate, error = defined["pooled"]([[1.0], [3.0]], [[1.0], [1.0]])
    assert (estimate[0], error[0]) == (2, 2)


def test_draws_keep_to_their_chances_and_add_less_noise_than_independent_ones():
    luck = np.random.default_rng(0)
    traits = luck.random((2000, 12)) < np.linspace(0.05, 0.9, 12)
    chances = luck.dirichlet([2, 1, 0.1], size=2000)
    chances[traits[:, 0], 1] = 0
    chances /= chances.sum(axis=1, keepdims=True)
    ours = np.eye(3)[[balanced(chances, csr_array(traits * 1.0), luck) for _ in range(60)]]
    independent = np.eye(3)[[picked(chances, luck.random(2000)) for _ in range(60)]]

    assert not ours[:, chances == 0].any()
    for likely in (chances < 0.2, chances > 0.8):
        assert ours[:, likely].mean() == pytest.approx(chances[likely].mean(), abs=0.015)
    noise, usual_noise = ((traits.T @ (draws - chances)).std() for draws in (ours, independent))
    assert noise < usual_noise / 3


def test_a_town_is_drawn_for_its_state_among_thousands():
    luck = np.random.default_rng(0)
    town = luck.integers(1500, size=12_000)
    table = pa.table(
        {
            "town": town.astype(str),
            "state": (town % 12).astype(str),
            "x": luck.integers(2, size=12_000),
        }
    )
    filled = anonymize(table, 4, weights={"state": 5, "x": 5}, effort="fast").filled().to_pandas()
    drawn = filled[filled.kanon_filled.map(lambda names: "town" in names)]
    assert len(drawn) > 1000 and drawn.town.nunique() > 500
    assert (drawn.town.astype(int) % 12 == drawn.state.astype(int)).mean() > 0.85


def test_a_column_with_nothing_published_stays_empty_and_says_so(caplog):
    filled = anonymize(pa.table({"x": range(6), "y": [1] * 6}), 3).filled()
    assert filled["x"].null_count == 6 and "blanks of 'x' are not filled" in caplog.text


def test_a_series_keeps_its_weights(tmp_path):
    options = PEOPLE | {
        "ledger": tmp_path,
        "row_key": "row_id",
        "departures": "freeze",
        "fill": True,
    }
    options |= {"bins": {"age": [4]}}
    anonymize(people(), **options)
    release = anonymize(people()[20:], **options)
    filled = release.filled()
    assert release.metrics.frozen_rows and 0.8 < release.metrics.fidelity.filled < 1
    assert filled["kanon_weight"] == release.table["kanon_weight"]
    assert (
        filled["age"].type == pa.int64()
        and not filled["age"].null_count + filled["town"].null_count
    )
    with pytest.raises(InputError, match="cannot handle `totals`"):
        anonymize(people(), **options, totals=True)


def test_a_row_of_a_linked_table_is_drawn_with_its_person_in_view():
    """Each person's stays are in the wards of their sex, and a rare ward is blanked."""
    luck = np.random.default_rng(0)
    sex, person = luck.integers(2, size=900), np.repeat(np.arange(900), 2)
    stays = {
        "id": person,
        "ward": sex[person] * 10 + luck.integers(10, size=1800),
        "day": luck.integers(25, size=1800),
    }
    tables = {"people": pa.table({"id": range(900), "sex": sex}), "stays": pa.table(stays)}
    policy = {
        "people": {"key": "id"},
        "stays": {"references": {"id": "people"}, "weights": {"day": 9}},
    }
    release = anonymize(tables, 4, tables=policy, known_rows="one", totals=True, min_fidelity=0.5)
    filled = {name: table.to_pandas() for name, table in release.filled().items()}
    joined = filled["stays"].merge(filled["people"][["id", "sex"]])
    drawn = joined[joined.kanon_filled.map(lambda names: "ward" in names)]
    assert len(joined) == 1800 and len(drawn) > 100 and (drawn.ward // 10 == drawn.sex).mean() > 0.9


@pytest.mark.slow
def test_linked_tables_are_exported_filled(kanon):
    policy = yaml.safe_load((ROOT / "dags/policies/linked.yaml").read_text()) | {
        "known_rows": "all"
    }
    source = sample.write_extract("in", 300)
    metrics = anonymize_files(source, "out", policy=policy, totals=True, fill=True, export="p.zip")
    assert 0 < metrics.fidelity.filled < 1 and metrics.tables["diagnoses"].fidelity.joined < 1
    assert {"stays@filled.csv", "stays@totals.parquet"} < set(zipfile.ZipFile("p.zip").namelist())
    assert "stays: totals" in kanon("verify", "out", "--source=in").out
    kanon("export", "out", "f.xlsx", "--fill")


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("totals, least", [(True, 0.987), (False, 0.972)])
def test_nists_benchmark(totals, least):
    table = pq.read_table(SHARED / "data/numeric/acs.parquet").drop_columns("row_id")
    release = anonymize(
        table, 5, ranges=["AGEP"], objective="information", totals=totals, fill=True
    )
    fidelity = runpy.run_path(str(SHARED / "tools/check_answers.py"))["fidelity"]
    found = fidelity(table.to_pandas(), release.filled().to_pandas(), table.column_names)
    assert found >= least and release.metrics.fidelity.filled == pytest.approx(found, abs=1e-5)


@needs_shared
@pytest.mark.slow
def test_the_coefficients_on_adult():
    table, outcome = (
        pq.read_table(SHARED / "data/adult.parquet").drop_columns("row_id"),
        "salary-class",
    )
    options = {"ranges": ["age"], "objective": "information", "totals": True, "outcome": outcome}
    release = anonymize(table, 5, keep=[outcome], **options)
    shifts = runpy.run_path(str(SHARED / "tools/check_answers.py"))["shifts"]
    moved = shifts(table.to_pandas(), release.filled().to_pandas(), release.metrics.qi, outcome)
    assert len(moved) == 43 and (moved > 1.96).sum() <= 2 and np.median(moved) <= 0.65
    ours = release.metrics.outcome.moves
    assert sorted(np.abs(ours["filled"].each)) == pytest.approx(sorted(moved), abs=0.02)
    assert ours["dropped"].outside > 5
