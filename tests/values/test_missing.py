from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize
from tests.helpers import released


@pytest.mark.parametrize(
    "values, marker",
    [
        (["a", " NA"], "NA"),
        (pa.array(["a", "NA"], pa.dictionary(pa.int8(), pa.string(), ordered=True)), "NA"),
        (pa.array(["a", "NA"], pa.string_view()), "NA"),
        (pa.array([1, -99], pa.int8()), -99.0),
        ([1.5, -99.0], -99),
        ([1.5, float("nan")], "NaN"),
        ([Decimal("1.50"), Decimal("9.90")], 9.9),
        ([date(2020, 1, 1), date(9999, 12, 31)], "9999-12-31"),
        (
            pa.array([datetime(2020, 1, 1), datetime(1900, 1, 1)], pa.timestamp("us", "UTC")),
            "1900-01-01",
        ),
    ],
)
def test_a_marker_is_matched_in_the_columns_type(values, marker):
    table = pa.table({"x": [1, 1], "kept": values, "flag": [False] * 2, "list": [["NA"]] * 2})
    release = anonymize(table, 2, ["x"], others="keep", missing=[marker, "other", 0]).table
    assert release["kept"].drop_null().to_pylist() == table["kept"][:1].to_pylist()
    assert release["flag"].null_count == release["list"].null_count == 0


@pytest.mark.accepts("replace")
def test_markers_in_a_policy_file_and_in_a_flag(kanon):
    Path("t.csv").write_text("x,y\nnull,NA\n?,NA\n")
    Path("p.yaml").write_text("k: 2\nmissing: {x: [null, '?']}")
    for flags, y in ((["--policy", "p.yaml"], "NA"), (["--k", 2, "--missing", "null,?,NA"], None)):
        assert kanon("anonymize", "t.csv", "out", "--json", *flags).json["cost"] == 0
        assert released("out").to_pylist()[0] == {"x": None, "y": y, "kanon_vector_id": 0}
        kanon("verify", "out", "--source", "t.csv")


def test_a_misspelt_column_is_refused():
    with pytest.raises(InputError, match="`missing` names 'xx'"):
        anonymize(pa.table({"x": [1, 1]}), 2, missing={"xx": "NA"})


def test_a_marker_that_matches_nothing_gets_a_warning():
    table = pa.table({"x": ["-99.0", "-99", "a", "a"], "y": [1] * 4})
    metrics = anonymize(table, 2, missing=[-99, "Unknwon"]).metrics
    assert metrics.null_cells == 2 and len(metrics.warnings) == 1
    assert "matches 'Unknwon' of" in metrics.warnings[0]
