from datetime import date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from kanon_pipeline import anonymize

NEW_YORK = ZoneInfo("America/New_York")


def keyed(who, seen=None, **options):
    """Each row's pseudonym and its shifted date."""
    seen = [date(2021, 1, 15)] * len(who) if seen is None else seen
    table = pa.table({"x": [1] * len(who), "row": range(len(who)), "who": who, "seen": seen})
    recode = {"who": {"pseudonym": True}, "seen": {"shift": 180, "per": "who"}}
    release = anonymize(table, 2, ["x"], others="keep", recode=recode, **options)
    release.to_pandas()
    rows = release.table.sort_by("row")
    return rows["who"].to_pylist(), rows["seen"].to_pylist()


@pytest.mark.parametrize("kind", [str, float, Decimal, lambda n: Decimal(f"{n}.00")])
@pytest.mark.accepts("dates:seen")
def test_an_id_is_one_person_in_any_type(kind):
    ids = [12345678901, 7, 0, -3, 10**15]
    assert keyed([kind(n) for n in ids]) == keyed(ids)


def test_what_integers_and_text_gave_has_not_changed():
    """These are from the release of 9a86a0f, with the secret of the tests."""
    assert keyed([12345678901, 2**62]) == (
        ["86fa81eb9f76d876", "3063d6d72ca826b9"],
        [date(2021, 4, 30), date(2021, 4, 6)],
    )
    assert keyed(["P-1", "12345678901.0"]) == (
        ["13506868db60e442", "01436340a4a8e6df"],
        [date(2021, 3, 7), date(2021, 6, 27)],
    )


def test_a_decimal_of_nineteen_digits_is_its_integer_and_nan_is_nobody():
    assert keyed([Decimal(2**62), Decimal(1)]) == keyed([2**62, 1])
    assert keyed([float("nan"), None]) == keyed(["NaN", None]) == ([None] * 2, [None] * 2)


@pytest.mark.parametrize(
    "texts, times, options",
    [
        (["2021-01-15 23:30:00", "2021-01-15"], [" 23:30:00", ""], {}),
        (["2021-01-15T23:30:00.5Z"] * 2, ["T23:30:00.5Z"] * 2, {}),
        (["15.01.2021 7:05"] * 2, [" 7:05"] * 2, {}),
        (["2021-01-15T23:30-05:00", "2021-01-15T01:00-04:00"], ["T23:30", "T01:00"], {}),
        (
            ["2330 150121"] * 2,
            [" 23:30:00"] * 2,
            {"date_format": {"seen": "%H%M %d%m%y"}, "first_year": {"seen": 2000}},
        ),
    ],
)
def test_a_shift_keeps_the_time_of_day(texts, times, options):
    days = keyed([1, 2])[1]
    assert keyed([1, 2], texts, **options)[1] == [
        f"{d}{t}" for d, t in zip(days, times, strict=True)
    ]


@pytest.mark.accepts("dates:seen", "identifier:row")
def test_a_shift_keeps_the_clock_on_the_wall():
    moved = keyed(range(50), [datetime(2021, 1, 15, tzinfo=NEW_YORK)] * 50)[1]
    assert {at.hour for at in moved} == {0} and len({at.utcoffset() for at in moved}) == 2
    assert [at.date() for at in moved] == keyed(range(50))[1]


@pytest.mark.parametrize(
    "end",
    [
        date.max,
        date.min,
        date(4712, 12, 31),
        datetime.max,
        "9999-12-31",
        pa.scalar(datetime(2262, 4, 11), pa.timestamp("ns")),
        pa.scalar(datetime(9999, 12, 31) - timedelta(1), pa.timestamp("us", "Europe/Rome")),
    ],
    ids=str,
)
@pytest.mark.accepts("identifier:row")
def test_an_open_end_is_not_shifted(end):
    ends = pa.array([end] * 9)
    assert keyed(range(9), ends)[1] == ends.to_pylist()
