"""What only a large table gets, tried on small ones by lowering the threshold."""

import numpy as np
import pandas as pd
import pytest

from kanon_pipeline import anonymize
from kanon_pipeline.rows import engine
from kanon_pipeline.solvers import problem, solve
from kanon_pipeline.solvers.approx import plans
from kanon_pipeline.solvers.clustering import forming

RANGES = {"ranges": ["age", "income"]}


@pytest.fixture(autouse=True)
def all_is_large(monkeypatch):
    for module in (forming, problem, plans, solve):
        monkeypatch.setattr(module, "LARGE", 2)


def people(rows=3_000):
    random = np.random.default_rng(0)
    table = {
        "age": pd.array(random.integers(90, size=rows)),
        "income": random.lognormal(size=rows).round(2),
        "town": random.geometric(0.05, rows),
        "sex": random.integers(2, size=rows),
        "ill": random.integers(4, size=rows),
        "who": random.integers(rows, size=rows),
    }
    table["age"][::50] = None
    return pd.DataFrame(table)


def released(**options):
    """A run verifies its release, and refuses a bound that is above its cost."""
    table = people().drop(columns=[] if "entity" in options else "who")
    return anonymize(table, 4, ["age", "income", "town", "sex"], ["ill"], **options)


@pytest.mark.parametrize(
    "options",
    [
        RANGES,
        RANGES | {"effort": "fast"},
        RANGES | {"objective": "information"},
        RANGES | {"nulls": "blank", "never_suppress": ["sex"]},
        RANGES | {"rules": [{"qi": ["town"], "k": 30}], "diversity": {"ill": 2}},
        RANGES | {"entity": "who", "known_rows": "one"},
        {"means": ["age", "income"]},
        {"means": ["age"], "nulls": "blank"},
        {"ranges": ["age"], "entity": "who", "known_rows": "one"},
        {"bins": {"age": [10, 20], "income": [1]}},
        {"objective": "information"},
    ],
)
@pytest.mark.slow
def test_it_is_the_same_on_any_number_of_threads(options, monkeypatch):
    on_all = released(**options)
    monkeypatch.setattr(engine.os, "sched_getaffinity", lambda process: {0})
    assert released(**options).table == on_all.table
    assert 0 < on_all.metrics.lower_bound <= on_all.metrics.cost


def test_searching_only_the_dear_rows_gets_most_of_what_searching_all_does(monkeypatch):
    of_the_dear = released(**RANGES).metrics.cost
    monkeypatch.setitem(forming._SEARCHED, "default", 1)
    of_all = released(**RANGES).metrics.cost
    monkeypatch.setitem(forming._SHARE_IF_LARGE, "default", 0)
    assert of_the_dear < (of_all + released(**RANGES).metrics.cost) / 2


def test_one_dear_group_is_left_as_it_is():
    table = pd.DataFrame({"age": [30] * 40 + [50] * 4, "sex": [0] * 40 + [1] * 4})
    assert anonymize(table, 4, ranges=["age"]).metrics.cost == 0
