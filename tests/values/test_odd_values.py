"""What real extracts hold in place of a value, or beside their rows."""

import unicodedata
from datetime import date, datetime, timedelta
from pathlib import Path
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from kanon_pipeline import InputError, anonymize, anonymize_files
from tests.helpers import released, write

REAL = [date(2020, 1, 1) + timedelta(9 * i) for i in range(40)]


def shifted(days, people=None):
    rows = range(len(days))
    table = pa.table({"n": rows, "who": people or rows, "sex": ["f"] * len(days), "day": days})
    recode = {"day": {"shift": 180, "per": "who"}}
    made = anonymize(table, 2, "sex", ["n", "day"], ["who"], recode=recode)
    warnings = [text for text in made.metrics.warnings if "`shift`" in text]
    return made.table.sort_by("n")["day"].to_pylist(), warnings


@pytest.mark.parametrize(
    "typed", [lambda day: day, str, lambda day: datetime(*day.timetuple()[:3], 8)]
)
@pytest.mark.parametrize(
    "unknown",
    [date(1900, 1, 1), date(1902, 2, 2), date(1970, 1, 1), date(2000, 1, 1), date(2099, 12, 31)],
)
@pytest.mark.accepts("identifier:n")
def test_a_date_for_unknown_stays_and_real_dates_keep_their_shifts(unknown, typed):
    real, unknowns = list(map(typed, REAL)), [typed(unknown)] * 6
    moved, (warning,) = shifted(real + unknowns)
    assert moved == shifted(real)[0] + unknowns and moved[:40] != real
    assert "`missing`" in warning and str(unknown.year) not in warning


@pytest.mark.parametrize(
    "days, people",
    [
        ([date(1850, 1, 1) + timedelta(i // 3) for i in range(60)], None),  # an old register
        ([date(2000 + 11 * (i % 3), 6, 1) for i in range(60)], None),  # three waves
        ([date(1905, 5, 5)] * 6 + REAL, [0] * 6 + [*range(1, 41)]),  # one very old person
    ],
)
@pytest.mark.accepts("identifier:n")
def test_real_dates_that_many_rows_share_still_move(days, people):
    moved, warnings = shifted(days, people)
    assert not warnings and sum(map(date.__eq__, moved, days)) < 3


@pytest.mark.accepts("identifier:n")
def test_a_partial_date_is_null_under_shift():
    whole = [str(day) for day in REAL]
    moved, (warning,) = shifted([*whole, "2013-05", "2013", "2013---15"])
    assert moved == [*shifted(whole)[0], None, None, None] and "3 values" in warning
    for texts in (["2013", "2014"], [*whole, "soon"]):
        with pytest.raises(InputError, match="cannot read as a day"):
            shifted(texts)


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16), pa.string()])
def test_typed_uuids_get_a_warning_with_the_cure(kind):
    ids = [str(one) if kind == pa.string() else one.bytes for one in (UUID(int=1), UUID(int=2))]
    table = pa.table({"id": pa.array(ids, kind), "sex": ["f"] * 2})
    made = anonymize(table, 2, "sex", "id", recode={"id": {"pseudonym": True}})
    assert any("cast it to" in text for text in made.metrics.warnings) == (kind != pa.string())


@pytest.mark.parametrize(
    "labels, expected",
    [
        ({2211: "Officer", 2212: "Officer's mate", 110: "Army"}, {"22**", "01**"}),
        ({2211: "4711", 2212: "4712", 110: "0815"}, {"47**", "08**"}),
    ],
)
def test_a_prefix_cuts_the_code_and_not_its_label(kanon, labels, expected):
    frame = pd.DataFrame({"job": [2211, 2212, 110, 110]})
    pyreadstat.write_sav(frame, "t.sav", variable_value_labels={"job": labels})
    anonymize_files("t.sav", "out", k=2, recode={"job": {"prefix": 2, "digits": 4}})
    assert set(released("out")["job"].to_pylist()) == expected
    kanon("verify", "out", "--source", "t.sav")


QUALTRICS = [
    ["StartDate", "Q1", "Q2"],
    ["Start Date", "How old are you?\nIn years.", "Your sex"],
    ['{"ImportId":"startDate","timeZone":"UTC"}', '{"ImportId":"QID1"}', '{"ImportId":"QID2"}'],
    *[["2021-01-01 10:00:00", "30", "f"]] * 4,
]


@pytest.mark.parametrize(
    "name, rows", [("q.csv", QUALTRICS), ("q.xlsx", QUALTRICS[:2] + QUALTRICS[3:])]
)
def test_the_header_rows_of_qualtrics_are_no_people(kanon, name, rows):
    frame = pd.DataFrame(rows)
    (frame.to_csv if name == "q.csv" else frame.to_excel)(name, header=False, index=False)
    metrics = anonymize_files(name, "out", k=2, qi=["Q1", "Q2"], others="drop")
    assert (metrics.rows, metrics.suppressed_cells) == (4, 0)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize(
    "last, is_found", [(["Total", 218], True), ([None, 218], True), (["Eve", 99], False)]
)
def test_a_last_row_of_totals_is_found(kanon, suffix, last, is_found):
    rows = [["Ann", 34], ["Bea", 61], ["Carl", 52], ["Dan", 71], last]
    frame = pd.DataFrame(rows, columns=["name", "age"])
    getattr(frame, {".xlsx": "to_excel"}.get(suffix, f"to_{suffix[1:]}"))(f"t{suffix}", index=False)
    run = anonymize_files(f"t{suffix}", "out", k=2, drop="name", ranges="age", accept="total_row")
    assert run.accepted == ["total_row"] * is_found


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_has_its_zeros_dates_and_labels(kanon, version):
    frame = pd.DataFrame(
        {"AGE": [0.0, 0.0, 41.0, 41.0], "SEX": [*"ffmm"], "DOSE": [0.5, 0, None, 2]}
    )
    frame["SEEN"] = date(2021, 5, 27)
    pyreadstat.write_xport(
        frame, "dm.xpt", file_format_version=version, column_labels={"AGE": "Age"}
    )
    anonymize_files("dm.xpt", "out", k=2, qi=["AGE", "SEX"], others="keep")
    made = released("out").to_pydict()
    assert made["AGE"] == [0, 0, 41, 41] and set(made["DOSE"]) == {0, 0.5, None, 2}
    assert (
        set(made["SEEN"]) == {date(2021, 5, 27)} and "Age" in Path("out/codebook.json").read_text()
    )


KEYS = ["José 1", unicodedata.normalize("NFD", "Zoë 2"), "AB  3 ", "cd-4", "x y", "x  y", "ef5"]


def erasing(key, keys=KEYS):
    table = pa.table({"id": keys, "n": [KEYS.index(one) for one in keys], "sex": ["f"] * len(keys)})
    series = {"ledger": "l", "row_key": "id", "timing": "secret", "departures": "freeze"}
    erase = key and write("erase.parquet", {"id": [key]})
    return anonymize(table, 2, "sex", "n", erase=erase, **series)


@pytest.mark.parametrize(
    "key, row",
    [
        (unicodedata.normalize("NFD", "José 1"), 0),
        (" José\u00a01\u200b", 0),
        ("Zoë 2", 1),
        ("AB 3", 2),
        ("x y", 4),  # and not its neighbour too
    ],
)
def test_a_key_to_erase_matches_whatever_its_spaces_and_form(kanon, key, row):
    erasing(None)
    for _ in range(2):
        made = erasing(key)
        assert set(range(7)) - set(made.table["n"].to_pylist()) == {row}
        assert made.metrics.erased_rows == 1 and not made.metrics.warnings


def test_so_does_that_of_a_row_that_has_left(kanon):
    erasing(None)
    assert erasing("Zoë  2", KEYS[2:]).metrics.erased_rows == 1
    assert 1 not in erasing(None).table["n"].to_pylist()


@pytest.mark.parametrize("key", ["CD-4", "cd4", "ef05", "xy"])
def test_a_key_that_may_be_some_rows_stops_the_run(kanon, key):
    with pytest.raises(InputError, match="Write each exactly") as refusal:
        erasing(key)
    assert key not in str(refusal.value).replace("exactly", "")
