"""A reader who has the source code and everyone's QIs cannot tell which rows gave way."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import chisquare

from kanon_pipeline import anonymize
from tests.helpers import POSTCODES

SECRETS = [f"secret number {i:032}" for i in range(200)]


@pytest.fixture
def blanked(monkeypatch):
    """The rows whose postcode is hidden under a secret."""

    def rows(table, secret, **options):
        monkeypatch.setenv("KANON_SECRET", secret)
        release = anonymize(pa.table(table), 5, ["postcode"], others="keep", **options).table
        return release.filter(release["postcode"].is_null())

    return rows


def test_replaying_the_run_on_the_true_table_does_not_find_the_rare_row(blanked):
    seen = set(blanked(POSTCODES, SECRETS[0])["charge"].to_pylist())
    assert seen == set(blanked(POSTCODES, SECRETS[0])["charge"].to_pylist())
    for guess in SECRETS[1:20]:
        assert len(seen & set(blanked(POSTCODES, guess)["charge"].to_pylist())) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "demand",
    [
        {},
        {"diversity": {"illness": 2}, "solver": "approx"},
        {"diversity": {"salary": 5}},
        {"closeness": {"illness": 0.75}},
        {"closeness": {"salary": 0.45}},
        {"entity": "person", "rules": [{"qi": ["postcode"], "k": 5}], "solver": "approx"},
    ],
    ids=str,
)
@pytest.mark.accepts("identifier:person", "identifier:row", "identifier:salary")
def test_each_row_is_lent_about_equally_often(blanked, demand):
    table = {
        "postcode": ["common"] * 40 + ["rare"],
        "illness": [*"a" * 16, *"b" * 12, *"c" * 8, *"d" * 4, "e"],
        "salary": range(41),
        "person": range(41),
        "row": range(41),
    }
    demand = demand | {"resist_minimality": False}
    lent = Counter(r for s in SECRETS for r in blanked(table, s, **demand)["row"].to_pylist())
    assert lent.pop(40) == len(SECRETS) and lent.total() >= 4 * len(SECRETS)
    assert chisquare([lent[row] for row in range(40)]).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("demand", [{}, {"diversity": {"smoker": 1}}], ids=str)
def test_rows_with_equal_kept_cells_do_not_give_way_together(blanked, demand):
    """If they did, the row that differs from the other four would be the rare one."""
    table = {"postcode": ["common"] * 400 + ["rare"], "smoker": [1] * 100 + [0] * 301}
    smokers = [sum(blanked(table, s, **demand)["smoker"].to_pylist()) for s in SECRETS]
    binomial = np.array([81, 108, 54, 13]) / 256
    assert chisquare(np.bincount(np.minimum(smokers, 3)), binomial * len(SECRETS)).pvalue > 0.001


def test_the_same_rows_give_way_when_other_rows_change(blanked):
    """Or laying two releases over each other would leave only the rare row in both."""
    more = {"postcode": [*POSTCODES["postcode"], *["10003"] * 900], "charge": range(1901)}
    assert blanked(more, SECRETS[0]).equals(blanked(POSTCODES, SECRETS[0]))
