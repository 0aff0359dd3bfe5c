from datetime import date, datetime
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize
from tests.helpers import write

TOKYO = pa.timestamp("s", "Asia/Tokyo")


def recoded(values, word, **options):
    table = pa.table({"x": [1] * len(values), "id": range(len(values)), "v": values})
    release = anonymize(table, 2, ["x"], others="keep", recode={"v": word}, **options)
    return release.table.sort_by("id")["v"].to_pylist()


@pytest.mark.parametrize(
    "word, values, labels",
    [
        ({"top": 90}, [89, 90, 104, None], ["89", "90+", "90+", None]),
        ({"top": 90, "bottom": 18}, ["17", "> 89", "95+", "18"], ["<18", "90+", "90+", "18"]),
        ({"edges": [18, 50, 65]}, [17, 18, 64, 65], ["<18", "18-49", "50-64", "65+"]),
        ({"edges": [18, 50]}, [17.5, 49.9, 50.0], ["<18", "[18, 50)", "50+"]),
        ({"width": 10000}, [39999, -1], ["30000-39999", "-10000 to -1"]),
        ({"width": 10, "top": 90}, [12.0, 97.0, float("nan")], ["10-19", "90+", "NaN"]),
        ({"width": 0.1}, [0.3, 0.29], ["[0.3, 0.4)", "[0.2, 0.3)"]),
        ({"prefix": 3}, ["02139", "02139-4307", "SW1A 1AA"], ["021**", "021**", "SW1*****"]),
        ({"prefix": 3}, [2139, 99950], ["021**", "999**"]),
        ({"prefix": 3, "digits": 5}, ["2139", "2140"], ["021**", "021**"]),
        ({"prefix": 3, "digits": 5}, ["3601.0", "17055.0"], ["036**", "170**"]),
        ({"prefix": 3}, ["3601.0", "17055.0"], ["036**", "170**"]),
        ({"prefix": 3}, ["250.0", "250.01"], ["250**", "250***"]),
        ({"prefix": 3, "digits": 5}, ["170112222", "17055", "17011 2222"], ["170**"] * 3),
        ({"prefix": 3, "digits": 5}, [21394307, 2139, 170112222], ["021**", "021**", "170**"]),
        ({"before": " "}, ["M1 1AA", "SW1A\xa01AA", "E1", None], ["M1", "SW1A", "E1", None]),
        ({"before": "."}, ["E11.9", "I10"], ["E11", "I10"]),
        ({"width": 10, "bottom": 0, "top": 90}, [-(2**63), 2**63 - 1], ["<0", "90+"]),
        ({"width": 1000}, ["1.234.567", "1.234"], ["1234000-1234999", "1000-1999"]),
        ({"period": "year"}, [date(1980, 5, 13), None], ["1980", None]),
        ({"period": "year"}, pa.array([datetime(1979, 12, 31, 16), None], TOKYO), ["1980", None]),
        ({"period": "year", "bottom": 1937}, ["13.05.1936", "1937-01-01"], ["<1937", "1937"]),
        ({"map": {"a": ["x", "top"], "b": ["y", "top"]}, "level": 2}, ["a", "b"], ["top", "top"]),
        ({"map": {1: "one", 2: "*"}}, [1.0, 2.0], ["one", None]),
    ],
)
def test_each_word(word, values, labels):
    assert recoded(values, word) == labels


@pytest.mark.accepts("person:v")
def test_a_pseudonym_is_keyed_and_equal_for_equal_values(monkeypatch):
    word = {"pseudonym": True}
    first = recoded([1001, 1002, 1001, None], word)
    assert first[0] == first[2] != first[1] and first[3] is None
    assert recoded(["1001", "01001"], word)[0] == first[0] != recoded(["1001", "01001"], word)[1]
    monkeypatch.setenv("KANON_SECRET", "another secret, of thirty-two characters")
    assert not set(recoded([1001, 1002], word)) & set(first)


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("ms"), pa.string()])
@pytest.mark.accepts("dates:seen", "identifier:id", "person:who")
def test_a_shift_moves_each_persons_dates_together(kind):
    seen = pa.array([date(2020, 1, 1), date(2020, 1, 11)] * 200).cast(kind)
    table = pa.table(
        {"x": [1] * 400, "id": range(400), "who": [i // 2 for i in range(400)], "seen": seen}
    )
    recode = {"seen": {"shift": 180, "per": "who"}}
    moved = anonymize(table, 2, ["x"], drop="who", others="keep", recode=recode).table.sort_by(
        "id"
    )["seen"]
    assert moved.type == kind
    days = [(day - date(2020, 1, 1)).days for day in moved.cast(pa.date32()).to_pylist()]
    assert [b - a for a, b in zip(days[::2], days[1::2], strict=True)] == [10] * 200
    assert -180 <= min(days[::2]) < -150 and 150 < max(days[::2]) <= 180


def test_a_recoded_value_costs_nothing_and_bins_go_on_from_it():
    table = pa.table(
        {"age": [91, 97, 31, 38], "born": [date(1980 + i, 1, 2) for i in (0, 0, 1, 2)]}
    )
    recode = {"age": {"width": 5, "top": 90}, "born": {"period": "year"}}
    release = anonymize(table, 2, recode=recode, bins={"age": 10, "born": "decade"})
    assert release.table.to_pydict()["age"] == ["30-39"] * 2 + ["90+"] * 2
    assert release.table.to_pydict()["born"] == ["1980-1989"] * 2 + ["1980"] * 2
    assert (release.metrics.cost, release.metrics.suppressed_cells) == (2, 0)


@pytest.mark.parametrize(
    "word, words",
    [
        ({"top": 90}, r"1 value \(1 row\) that its `recode` cannot place"),
        ({"map": {"37": "x"}}, "that the mapping lacks"),
        ({"shift": 5, "per": "id"}, "cannot read as a day"),
        ({"before": " "}, "would cut nothing"),
        ({"shift": 5}, "needs `per`"),
        ({"top": 1, "prefix": 2}, "give one of"),
        ({"prefx": 2}, "Did you mean 'prefix'"),
        ({"edges": [5, 1]}, "must rise"),
    ],
)
def test_what_cannot_be_recoded_is_refused_without_its_values(word, words):
    with pytest.raises(InputError, match=words) as refusal:
        recoded(["37", "secret"], word)
    assert "secret" not in str(refusal.value)


def test_verifying_a_keyed_recoding_against_the_source_needs_the_secret(kanon, monkeypatch):
    write("in.parquet", {"x": [95, 99], "mrn": [7, 8]})
    Path("p.yaml").write_text("k: 2\nkeep: [mrn]\nrecode: {x: {top: 90}, mrn: {pseudonym: true}}")
    kanon("anonymize", "in.parquet", "out", "--policy", "p.yaml")
    kanon("report", "out", "--source", "in.parquet", "--policy", "p.yaml")
    monkeypatch.setenv("KANON_SECRET", "another secret, of thirty-two characters")
    kanon("verify", "out")
    assert "--secret-file" in kanon("verify", "out", "--source", "in.parquet", expect=2).err


@pytest.mark.parametrize(
    "values, word, cure, labels",
    [
        (
            ["16/07/31", "01/01/80"],
            {"period": "year"},
            {"first_year": {"v": 1925}},
            ["1931", "1980"],
        ),
        (
            ["16/07/20", "01/01/80"],
            {"period": "year", "bottom": 1937},
            {"first_year": {"v": 1915}},
            ["<1937", "1980"],
        ),
        (
            ["1,234", "2,500"],
            {"width": 1000},
            {"decimal_mark": {"v": "."}},
            ["1000-1999", "2000-2999"],
        ),
        (["1,234", "2,500"], {"width": 2}, {"decimal_mark": {"v": ","}}, ["[0, 2)", "[2, 4)"]),
    ],
)
def test_what_a_column_does_not_settle_stops_the_run_and_names_the_option(
    values, word, cure, labels
):
    given = {"date_format": {"v": "%d/%m/%y"}} if "period" in word else {}
    with pytest.raises(InputError, match=f"`{next(iter(cure))}`"):
        recoded(values, word, **given)
    assert recoded(values, word, **given, **cure) == labels


@pytest.mark.parametrize(
    "values, word, words",
    [
        (["M1 1AA", "SW1A1AA"], {"before": " "}, "cannot place"),
        (["123456", "12345"], {"prefix": 3, "digits": 5}, "cannot place"),
        ([170112222, 17055], {"prefix": 3}, "`digits`"),
    ],
)
def test_a_code_that_cannot_be_cut_for_sure_is_refused(values, word, words):
    with pytest.raises(InputError, match=words):
        recoded(values, word)


def test_postcodes_are_cut_at_the_space_in_bins_too():
    table = pa.table({"x": ["M1 1AA", "M1 2BB", "SW1A 1AA", "SW1A 2AA"]})
    release = anonymize(table, 2, bins={"x": [{"before": " "}]})
    assert release.table["x"].to_pylist() == ["M1", "M1", "SW1A", "SW1A"]


MAP = [["02139", "Cambridge; MA"], ["10001", "New York; NY"]]


@pytest.mark.parametrize(
    "name, save",
    [
        ("m.csv", lambda frame, name: frame.to_csv(name, index=False, header=False, quoting=1)),
        ("m.csv", lambda _, name: Path(name).write_text("".join(f'{a},"{b}"\n' for a, b in MAP))),
        ("m.csv.gz", lambda frame, name: frame.to_csv(name, index=False, sep="\t")),
        ("m.xlsx", lambda frame, name: frame.to_excel(name, index=False, header=False)),
        ("m.ods", lambda frame, name: frame.to_excel(name, index=False)),
        ("m.parquet", lambda frame, name: frame.to_parquet(name)),
        ("m.dta", lambda frame, name: frame.to_stata(name, write_index=False)),
    ],
)
def test_a_map_may_be_in_any_format(kanon, name, save):
    save(pd.DataFrame(MAP, columns=["zip", "town"]), name)
    assert recoded([zip_ for zip_, _ in MAP], {"map": name}) == [town for _, town in MAP]
