"""What counts as a value, and the warnings on what a table holds."""

import numpy as np
import pyarrow as pa
import pytest

from kanon_pipeline import DemandError, anonymize


def warnings(columns, **options):
    table = pa.table({"x": [1] * len(next(iter(columns.values())))} | columns)
    return " ".join(anonymize(table, 2, ["x"], others="keep", **options).metrics.warnings)


@pytest.mark.parametrize("demand", [{"diversity": {"s": 2}}, {"entity": "s"}], ids=str)
@pytest.mark.parametrize(
    "values, missing",
    [
        ([1.5, float("nan"), -float("nan")], None),
        ([0.0, -0.0], None),
        (["flu", "NaN", None], None),
        (["flu", "NA", " NA ", "?"], ["NA", "?"]),
        (pa.array(["flu", "NA"]).dictionary_encode(), {"s": "NA"}),
        ([7, -99], {"s": [-99]}),
    ],
)
def test_a_missing_value_is_no_diagnosis_and_no_person(demand, values, missing):
    with pytest.raises(DemandError, match="only 1"):
        warnings({"s": values}, missing=missing, **demand)


@pytest.mark.parametrize("demand", [{"diversity": {"s": 2}}, {"entity": "s"}], ids=str)
def test_a_usual_marker_and_respelt_values_are_counted_and_not_shown(demand):
    column = {"s": ["gout", "Gout ", "Gout ", "mumps", "N/A", "N/A", "?", None]}
    said = warnings(column, **demand)
    assert "'s' has a usual marker of a missing value in 3 rows" in said
    assert "'s' has 2 values (3 rows) that differ only by case or spaces" in said
    assert "gout" not in said.lower() and "N/A" not in said
    assert "marker" not in warnings(column, missing=["N/A", "?"], **demand)


@pytest.mark.parametrize("rows", [50, 100_000])
def test_a_kept_column_that_is_nearly_unique_is_named(rows):
    ids = np.arange(rows)
    sparse = pa.array(ids, mask=ids % 2 == 0)
    said = warnings({"id": ids.clip(2), "mrn": sparse, "ward": ids % 9, "visit": ids // 2})
    assert said.startswith("'id', 'mrn': a kept column that is unique in nearly every row")
