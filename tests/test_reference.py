"""Public tables, against proven optima and the best figures of other tools."""

import json
import runpy

import pyarrow.parquet as pq
import pytest

from kanon_pipeline import anonymize, anonymize_files
from tests.helpers import ADULT, ADULT_QI, SHARED, check_release, needs_shared

pytestmark = [needs_shared, pytest.mark.slow]
TABLES = ["adult", "cmc", "nursery", "mushroom", "bank", "diabetes"]

EFFORTS, FEWEST = ("fast", "default"), {"resist_minimality": False}


@pytest.mark.parametrize(
    "qi, solver, cells",
    [
        ("sex,race,marital-status", "fpt", 25),
        ("sex,age,race", "auto", 425),
        ("sex,race,marital-status,education", "auto", 627),
        ("sex,age,race,marital-status", "milp", 1842),
    ],
)
def test_proven_optima(qi, solver, cells):
    metrics = anonymize(pq.read_table(ADULT, columns=qi.split(",")), k=5, solver=solver).metrics
    assert (metrics.suppressed_cells, metrics.optimal) == (cells, True)


@pytest.mark.parametrize("name", TABLES)
def test_cells_and_gap_at_k_5(name, tmp_path):
    table = json.loads((SHARED / "data/reference.json").read_text())[name]
    case = next(case for case in table["cases"] if case["k"] == 5)
    source, qi = SHARED / f"data/{name}.parquet", table["qi"]
    options = {"k": 5, "qi": qi, "keep": ["row_id"], "others": "drop"}
    options["accept"] = ["person:patient_nbr"]  # the other tools count the rows of `diabetes`
    assert anonymize_files(source, tmp_path / "fast", effort="fast", **options).cost <= case["arx"]
    metrics = anonymize_files(source, tmp_path / "r", **options)
    assert case["lower_bound"] <= check_release(source, tmp_path / "r", 5, qi)
    assert metrics.cost <= 1.01 * case["best_known"]
    assert metrics.gap <= 0.03 and metrics.lower_bound <= case["best_known"]


def test_the_wide_case():
    table = pq.read_table(SHARED / "data/diabetes.parquet")[:20_000]
    names = table.column_names
    metrics = anonymize(table.select(names[names.index("race") :][:30]), k=5).metrics
    assert metrics.lower_bound < metrics.cost <= 200_000 and metrics.gap <= 0.12


def hierarchies(names):
    return {name: SHARED / f"data/adult-hierarchies/adult_hierarchy_{name}.csv" for name in names}


@pytest.mark.parametrize(
    "policy, gap",
    [
        ({"closeness": {"salary-class": 0.2}}, 0.04),
        ({"diversity": {"occupation": 3, "salary-class": 2}}, 0.02),
        ({"rules": [{"qi": ["age", "sex", "race"], "k": 50}]}, 0.03),
        ({"hierarchies": hierarchies(ADULT_QI[:8]), "diversity": {"salary-class": 2}}, 0.06),
    ],
)
def test_a_policy_is_proven_near_its_optimum_and_fast_effort_is_not_far_behind(policy, gap):
    table = pq.read_table(ADULT, columns=ADULT_QI)
    fast, default = (anonymize(table, 5, effort=e, **policy, **FEWEST).metrics for e in EFFORTS)
    assert default.lower_bound <= fast.cost and fast.lower_bound <= default.cost
    assert default.gap <= gap and fast.cost <= 1.15 * default.cost


def test_weights_and_bins_save_ages():
    def blank_ages(**options):
        metrics = anonymize(pq.read_table(ADULT, columns=ADULT_QI), k=5, **options).metrics
        return metrics.suppressed_by_column["age"]

    plain = blank_ages()
    assert blank_ages(weights={"age": 10}) < plain / 4
    assert blank_ages(bins={"age": [5, 10, 20]}) < plain


def test_diversity_of_occupation():
    table = pq.read_table(ADULT, columns=ADULT_QI)
    frame = anonymize(table, k=5, diversity={"occupation": 3}).to_pandas()
    assert frame.groupby("kanon_vector_id")["occupation"].nunique().min() >= 3


def test_every_class_of_diabetes_has_five_people():
    table = pq.read_table(SHARED / "data/diabetes.parquet")
    qi = json.loads((SHARED / "data/reference.json").read_text())["diabetes"]["qi"]
    release = anonymize(
        table, 5, qi, ["row_id"], others="drop", entity="patient_nbr", effort="fast"
    )
    assert "patient_nbr" not in release.table.column_names
    frame = release.to_pandas().merge(table.select(["row_id", "patient_nbr"]).to_pandas())
    assert frame.groupby("kanon_vector_id")["patient_nbr"].nunique().min() >= 5


def test_the_hierarchies_of_arx_load_unchanged():
    table = pq.read_table(ADULT, columns=ADULT_QI)[:3000]
    release = anonymize(table, k=5, hierarchies=hierarchies(ADULT_QI), effort="fast")
    assert {"Bachelors", "Higher education", None} <= set(release.table["education"].to_pylist())


@pytest.mark.parametrize(
    "name, option, columns, k, peer, target, gap",
    [
        ("adult", "ranges", ["age"], 5, 17.67, 6.02, 5),
        ("cmc", "ranges", ["wife_age", "children_born"], 5, 25.87, 11.66, 8),
        ("bank", "ranges", ["age", "balance"], 5, 3.14, 0.61, 12),
        ("numeric/housing", "ranges", None, 5, 6.17, 3.70, 15),
        ("numeric/casc", "means", None, 3, 5.69, 4.72, 3),
        ("numeric/eia", "means", None, 10, 3.84, 2.0, 25),
    ],
)
def test_the_loss_of_ranges_and_means(
    tmp_path, monkeypatch, name, option, columns, k, peer, target, gap
):
    monkeypatch.syspath_prepend(SHARED / "tools")
    loss = runpy.run_path(str(SHARED / "tools/check_numbers.py"))["loss"]
    table = pq.read_table(SHARED / f"data/{name}.parquet")
    known = json.loads((SHARED / "data/reference.json").read_text()).get(name, {"qi": []})
    measured = {option: columns or table.column_names[1:]}
    qi = list(dict.fromkeys(known["qi"] + measured[option]))
    for effort, most in (("fast", peer), ("default", target)):
        release = anonymize(table, k, qi, ["row_id"], others="drop", effort=effort, **measured)
        release.write(tmp_path / "out")
        assert loss(table, tmp_path / "out", k, qi, **measured) == pytest.approx(
            release.metrics.loss
        )
        assert 100 * release.metrics.loss <= most
    assert 0 < 100 * release.metrics.gap <= gap


def test_two_demands_on_distributions_are_each_tried_first():
    table = pq.read_table(SHARED / "data/adult.parquet").drop_columns("row_id")
    demands = {"diversity": {"occupation": {"entropy": 3}}, "closeness": {"salary-class": 0.3}}
    metrics = anonymize(table, 5, keep=["occupation", "salary-class"], **demands, **FEWEST).metrics
    assert metrics.lower_bound < metrics.cost < 27_000 and metrics.gap < 0.25


@pytest.mark.parametrize("name, bits", [("adult", 131_845), ("bank", 30_836)])
def test_the_bits_lost(name, bits):
    qi = json.loads((SHARED / "data/reference.json").read_text())[name]["qi"]
    table = pq.read_table(SHARED / f"data/{name}.parquet", columns=qi)
    metrics = anonymize(table, 5, objective="information").metrics
    assert metrics.lower_bound < metrics.cost < bits and metrics.gap <= 0.03


@pytest.mark.parametrize(
    "demand, cells, gap",
    [
        ({"diversity": {"salary-class": {"entropy": 1.5}}}, 60_376, 0.06),
        ({"diversity": {"occupation": {"recursive": [3, 3]}}}, 27_023, 0.1),
    ],
)
def test_a_demand_on_counts_is_priced_and_not_merged(demand, cells, gap):
    metrics = anonymize(pq.read_table(ADULT, columns=ADULT_QI), 5, **demand, **FEWEST).metrics
    assert metrics.lower_bound < metrics.cost < cells and metrics.gap <= gap
