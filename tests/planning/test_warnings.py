"""What counts as a value, and the warnings on what a table holds."""

import numpy as np
import pyarrow as pa
import pytest

from kanon_pipeline import DemandError, HazardError, anonymize


def warnings(columns, **options):
    table = pa.table({"x": [1] * len(next(iter(columns.values())))} | columns)
    options |= {"known_rows": "one"} if "entity" in options else {"keep": list(columns)}
    return " ".join(anonymize(table, 2, ["x"], **options).metrics.warnings)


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
    with pytest.raises(HazardError) as stop:
        warnings(column, **demand)
    said = str(stop.value)
    assert "'s' has a usual marker of a missing value in 3 rows" in said
    assert "'s' has 2 values (3 rows) that differ only in case or spaces" in said
    assert "gout" not in said.lower() and "N/A" not in said
    with pytest.raises(HazardError, match="1 hazard") as stop:
        warnings(column, missing=["N/A", "?"], **demand)
    assert "marker" not in str(stop.value)


@pytest.mark.parametrize("rows", [50, 100_000])
def test_a_kept_column_that_is_nearly_unique_is_named(rows):
    ids = np.arange(rows)
    sparse = pa.array(ids, mask=ids % 2 == 0)
    said = warnings({"id": ids.clip(2), "tag": sparse, "ward": ids % 9, "visit": ids // 2})
    assert said.startswith("'id', 'tag': a kept column that is unique in nearly every row")
