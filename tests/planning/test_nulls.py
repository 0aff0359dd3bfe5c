"""`nulls: blank`, and the values lost under either rule."""

from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given

from kanon_pipeline import DemandError, anonymize
from tests.helpers import write
from tests.solvers.cases import optimum, small_tables


@pytest.mark.parametrize(
    "values, nulls, cost, lost",
    [
        (["a", "a", "a", None, None, "b"], "value", 2, 2),
        (["a", "a", "a", None, None, "b"], "blank", 1, 1),
        (["a", "a", None, "z"], "value", 2, 1),
        (["a", "a", None, "z"], "blank", 1, 1),
        (["a", "a", None, None], "blank", 0, 0),
    ],
)
def test_what_a_null_costs(values, nulls, cost, lost):
    release = anonymize(pa.table({"x": values}), 2, nulls=nulls)
    assert (release.metrics.cost, release.metrics.values_lost, release.metrics.optimal) == (
        cost,
        lost,
        True,
    )
    marked = [
        row["kanon_suppressed"]
        for row in release.resolution_vectors.to_pylist()
        if row["x"] is None
    ]
    assert nulls == "value" or marked == [["x"]]


@pytest.mark.parametrize("solver", ["auto", "approx"])
@given(small_tables())
def test_against_brute_force(solver, case):
    rows, k, weights = case
    names = [str(j) for j in range(len(weights))]
    table = pa.table(
        [pa.array([v or None for v in c], pa.int8()) for c in zip(*rows, strict=True)], names
    )
    metrics = anonymize(
        table, k, nulls="blank", weights=dict(zip(names, weights, strict=True)), solver=solver
    ).metrics
    apart = [tuple(value or -1 - i for value in row) for i, row in enumerate(rows)]
    free = sum(
        weight for row in rows for weight, value in zip(weights, row, strict=True) if not value
    )
    assert metrics.lower_bound <= optimum(apart, k, weights) - free <= metrics.cost
    assert metrics.optimal or solver == "approx"


@pytest.mark.accepts("replace")
def test_a_release_is_held_to_the_rule(kanon):
    write("in.parquet", {"x": ["a", "a", None, None]})
    Path("p.yaml").write_text("{k: 2, nulls: blank}")
    for nulls, status in (("blank", 0), ("value", 3)):
        kanon("anonymize", "in.parquet", "out", "--k", 2, "--nulls", nulls)
        kanon(
            "report",
            "out",
            "--source",
            "in.parquet",
            "--policy",
            "p.yaml",
            expect=status,
            says="null that is not marked" * bool(status),
        )


def test_a_null_cannot_be_both_a_blank_and_never_suppressed():
    with pytest.raises(DemandError, match="it has nulls"):
        anonymize(pa.table({"x": ["a", "a", None, None]}), 2, nulls="blank", never_suppress="x")
