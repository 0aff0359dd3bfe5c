from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from kanon_pipeline import HazardError, InputError, anonymize

pytestmark = pytest.mark.usefixtures("kanon")


def release(census, codes=("a", "b"), k=100, table="census.csv", **stated):
    if census is not None:
        Path(table).write_text(census)
    floor = {"table": table, "qi": ["area"], "count": "people", "k": k, **stated}
    return anonymize(pa.table({"area": list(codes) * 2}), 2, population=[floor])


def shown(*given, **named):
    return set(release(*given, **named).table["area"].to_pylist()) - {None}


@pytest.mark.parametrize(
    "first, second, stated, areas",
    [
        ("12.345", "5000.5", {}, {"b"}),
        ("12.345", "1.234.567", {}, {"a", "b"}),
        ("12.345", "50,5", {}, {"a"}),
        ("12,345", "50", {}, {"a"}),
        ("12,345", "5000,5", {}, {"b"}),
        ("12 345", "50", {}, {"a"}),
        ("12.345", "500", {"decimal_mark": ","}, {"a", "b"}),
        ("12.345", "500", {"decimal_mark": "."}, {"b"}),
    ],
)
def test_the_whole_column_says_what_a_count_is(first, second, stated, areas):
    assert shown(f"area;people\na;{first}\nb;{second}\n", **stated) == areas


def test_counts_that_settle_nothing_are_refused():
    with pytest.raises(InputError, match="`decimal_mark`"):
        release("area,people\na,12.345\nb,500\n")
    with pytest.raises(InputError, match="`decimal_mark`"):
        release("area,people\na,36.000\nb,500\n")


@pytest.mark.parametrize(
    "census, codes, areas",
    [
        ("1.1,60\n1.10,60", ["1.1", "1.10"], set()),
        ("1E2,60\n100,60", ["1E2", "100"], set()),
        ("1E2,600\n7,600", ["100", "7"], {"7"}),
        ("2139,600\n7.0,600", ["02139", "7"], {"02139", "7"}),
        ("02139,600\n7,60", [2139, 7], {2139}),
        ("1.1,600\n7,600", ["1.1", "1.10"], {"1.1"}),
        ("01,600\n001,600", ["1", "01"], {"01"}),
    ],
)
def test_codes_stay_apart_unless_only_zeros_were_lost(census, codes, areas):
    assert shown(f"area,people\n{census}\n", codes) == areas


@pytest.mark.parametrize(
    "rows, words",
    [
        ("a,f,31\na,m,30\na,Total,61\nb,f,7", "totals in 'sex'"),
        ("a,1,31\na,2,30\na,9,61\nb,1,7\nb,9,7", "totals in 'sex'"),
        ("x,f,500\ny,m,400", "No value of 'area'"),
        ("a,f,310\na,m,300\nb,f,170", None),
    ],
)
def test_totals_stop_a_run_and_a_table_that_matches_nothing_gets_a_warning(rows, words):
    if words and "totals" in words:
        with pytest.raises(HazardError, match=words):
            release(f"area,sex,people\n{rows}\n")
        return
    warnings = release(f"area,sex,people\n{rows}\n").metrics.warnings
    assert len(warnings) == bool(words) and all(words in warning for warning in warnings)


def test_a_population_may_be_a_workbook():
    pd.DataFrame({"area": ["a", "b"], "people": [500, 5]}).to_excel("census.xlsx", index=False)
    assert shown(None, table="census.xlsx") == {"a"}


@pytest.mark.parametrize("counted", ["a,60\nb,60\nc,99", "north,120\nsouth,99"])
def test_under_a_map_it_may_count_the_values_or_their_labels(counted):
    Path("census.csv").write_text(f"area,people\n{counted}\n")
    floor = {"table": "census.csv", "qi": ["area"], "count": "people", "k": 100}
    recode = {"area": {"map": {"a": "north", "b": "north", "c": "south"}}}
    made = anonymize(pa.table({"area": [*"abcc"]}), 2, population=[floor], recode=recode)
    assert set(made.table["area"].to_pylist()) == {"north", None}
