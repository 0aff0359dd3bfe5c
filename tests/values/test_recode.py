from datetime import date, datetime
from pathlib import Path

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
        ({"period": "year"}, [date(1980, 5, 13), None], ["1980", None]),
        ({"period": "year"}, pa.array([datetime(1979, 12, 31, 16), None], TOKYO), ["1980", None]),
        ({"period": "year", "bottom": 1937}, ["13.05.1936", "1937-01-01"], ["<1937", "1937"]),
        ({"map": {"a": ["x", "top"], "b": ["y", "top"]}, "level": 2}, ["a", "b"], ["top", "top"]),
        ({"map": {1: "one", 2: "*"}}, [1.0, 2.0], ["one", None]),
    ],
)
def test_each_word(word, values, labels):
    assert recoded(values, word) == labels


def test_a_pseudonym_is_keyed_and_equal_for_equal_values(monkeypatch):
    word = {"pseudonym": True}
    first = recoded([1001, 1002, 1001, None], word)
    assert first[0] == first[2] != first[1] and first[3] is None
    assert recoded(["1001", "01001"], word)[0] == first[0] != recoded(["1001", "01001"], word)[1]
    monkeypatch.setenv("KANON_SECRET", "another secret, of thirty-two characters")
    assert not set(recoded([1001, 1002], word)) & set(first)


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("ms"), pa.string()])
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
    "days, warned", [(["2024-05-01"] * 2, True), (["2024-05-01", "2024-05-02"], False)]
)
def test_shifting_a_date_that_everybody_shares_gets_a_warning(days, warned):
    table = pa.table({"who": [1, 2], "x": [0, 0], "as_of": days})
    shift = {"as_of": {"shift": 30, "per": "who"}}
    metrics = anonymize(table, 2, ["x"], ["as_of"], ["who"], recode=shift).metrics
    assert any("one date for everybody" in warning for warning in metrics.warnings) == warned
