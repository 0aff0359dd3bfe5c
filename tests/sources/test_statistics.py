"""SPSS, Stata and SAS store a date as a number, and a category as a code."""

from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from kanon_pipeline import anonymize_files
from kanon_pipeline.sources.statistics.times import as_times
from tests.helpers import released

pytestmark = pytest.mark.usefixtures("kanon")
SPSS_DAY = (date(2020, 7, 1) - date(1582, 10, 14)).days * 86_400


def save(kind, values, display=None, labels=None):
    frame = pd.DataFrame({"x": 0, "row": range(len(values)), "v": values})
    options = {
        "variable_format": display and {"v": display},
        "variable_value_labels": labels and {"v": labels},
    }
    getattr(pyreadstat, f"write_{kind}")(frame, f"t.{kind}", **options)
    return f"t.{kind}"


def read(file, **options):
    anonymize_files(file, "out", k=2, qi=["x"], others="keep", **options)
    return released("out").sort_by("row")["v"].to_pylist()


@pytest.mark.parametrize(
    "kind, display, stored, value",
    [
        ("dta", "%tdDD/NN/CCYY", 22_097, date(2020, 7, 1)),
        ("dta", "%-td", -1, date(1959, 12, 31)),
        ("dta", "%tcDDmonCCYY_HH:MM", 1_500, datetime(1960, 1, 1, 0, 0, 1, 500_000)),
        ("dta", "%tcHH:MM:SS", 3_600_000, time(1)),
        ("dta", "%tm", 726, date(2020, 7, 1)),
        ("dta", "%tq", -1, date(1959, 10, 1)),
        ("dta", "%th", 121, date(2020, 7, 1)),
        ("dta", "%tw", 53, date(1961, 1, 8)),
        ("dta", "%ty", 2020, 2020),
        *(
            ("sav", form, SPSS_DAY, date(2020, 7, 1))
            for form in ("MOYR8", "QYR8", "WKYR10", "DATE11")
        ),
        ("sav", "DATETIME20", SPSS_DAY + 61, datetime(2020, 7, 1, 0, 1, 1)),
        ("sav", "TIME8", 3_600, time(1)),
        ("sav", "TIME8", 49 * 3_600, timedelta(hours=49)),
        ("sav", "DTIME11", 3_600, timedelta(hours=1)),
    ],
)
def test_a_date_is_known_by_its_format(kind, display, stored, value):
    assert read(save(kind, [stored, np.nan], display)) == [value, None]


@pytest.mark.parametrize(
    "display, value",
    [
        *((form, date(1960, 1, 31)) for form in ("MMYY7", "MMYYS", "YYQ", "WORDDATX", "E8601DA")),
        ("DTDATE9", datetime(1960, 1, 1, 0, 0, 30)),
        ("TOD8", time(0, 0, 30)),
        ("DOLLAR8", None),
    ],
)
def test_the_formats_of_sas(display, value):
    """No library writes its files."""
    found = as_times(np.array([30.0]), "sas7bdat", display)
    assert (found and found[0].as_py()) == value


def test_times_of_over_a_day_stay_apart():
    hours = [1, 25, 49]
    file = save("sav", [3_600 * n for n in hours], "TIME8")
    assert read(file) == [timedelta(hours=n) for n in hours]


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize("marker", [99, "99.0", "Refused"])
def test_a_marker_is_a_code_or_a_label(kind, marker):
    file = save(kind, [1, 99], labels={1: "flu", 99: "Refused"})
    assert read(file, missing={"v": [marker]}) == ["flu", None]


@pytest.mark.accepts("replace")
def test_two_codes_with_one_label_stay_apart_and_others_keep_their_zeros():
    file = save("sav", [1, 2, 2139, 3], "N5", {1: "Other", 2: "Other", 3: "Abroad"})
    assert read(file) == ["Other (00001)", "Other (00002)", "02139", "Abroad"]
    assert read(file, missing=["Other"]) == [None, None, "02139", "Abroad"]


@pytest.mark.accepts("replace")
def test_a_float_of_stata_is_read_as_from_parquet():
    frame = pd.DataFrame({"x": 0, "row": [0, 1], "v": np.array([99.9, 1.1], np.float32)})
    frame.to_stata("t.dta", write_index=False)
    assert read("t.dta", missing={"v": [99.9]})[0] is None
    assert released("out")["v"].type == pa.float32()
    assert read("t.dta", recode={"v": {"top": 100}}) == ["99.9", "1.1"]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_members_or_half_a_row_is_refused(kanon, version):
    frame = pd.DataFrame({"NAME": [f"person {i:04}" for i in range(100)], "SEX": ["F", "M"] * 50})
    pyreadstat.write_xport(frame, "in.xpt", file_format_version=version)
    whole = Path("in.xpt").read_bytes()
    run = ["anonymize", "in.xpt", "out", "--k", 2, "--qi", "SEX", "--drop", "NAME"]
    assert kanon(*run, "--json").json["rows"] == 100
    for content, words in (
        (whole + whole[240:], "library of 2 data sets"),
        (whole[:-500], "cut short"),
        (whole[:-160], "cut short"),
    ):
        Path("in.xpt").write_bytes(content)
        kanon(*run, expect=2, says=words)
