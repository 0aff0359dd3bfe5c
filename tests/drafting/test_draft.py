"""A newcomer accepts the draft as it stands."""

import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import yaml

from kanon_pipeline import HazardError, anonymize, anonymize_files
from kanon_pipeline.sample import register
from tests.helpers import SHARED, needs_shared, released, write

HARBOR = ["--template", "safe-harbor"]
ROWS = 300
LUCK = np.random.default_rng(0)
WHO = np.repeat(np.arange(12), 25)
DAYS = [date(2021, 1, 1) + timedelta(int(n)) for n in LUCK.integers(600, size=ROWS)]
BASE = {"sex": LUCK.choice(["f", "m"], ROWS), "diagnosis": LUCK.choice(["flu", "gout"], ROWS)}


def some(*values):
    return np.random.default_rng(len(values)).choice(values, ROWS)


def accepted(kanon, source, *flags):
    """The draft, and its release."""
    Path("p.yaml").unlink(missing_ok=True)
    kanon("profile", source, "--draft", "p.yaml", *flags)
    kanon("anonymize", source, "out", "--policy", "p.yaml", "--effort", "fast")
    return yaml.safe_load(Path("p.yaml").read_text()), released("out").to_pandas()


def as_csv(columns):
    pd.DataFrame(BASE | columns).to_csv("t.csv", index=False)
    return "t.csv"


@pytest.mark.parametrize("template", ["safe-harbor", "public-cases"])
@pytest.mark.accepts("replace")
def test_a_template_drops_what_is_not_known_to_be_harmless(kanon, template):
    unknown = {
        "fname": some("Ann", "Bea", "Carl"),
        "lname": some("Lee", "Roy"),
        "MAIDEN": some("Kim", "Ito"),
        "BIRTHPLACE": some("Aby", "Bro"),
        "ZCTA": some("02139", "10001"),
        "sukunimi": some("Virtanen", "Korhonen"),
        "Wohnsitz": some("Aby", "Bro"),
        "住所": some("東京", "大阪"),
        "v7": some(*range(60, 99)),
        "birth_month": some(*range(1, 13)),
        "code": some(60601, 10001, 94110),
        "result": some("fine", "seen again on 3/4/2021"),
        "treatment": some("rest", "455 Labadie Underpass"),
        "county_status": some("Kent", "Essex"),
    }
    harmless = {
        "bmi": some(19.5, 22.1, 31.0),
        "xq": some("Yes", "No"),
        "REASONCODE": some(5, 44054006),
    }
    _, frame = accepted(kanon, as_csv(unknown | harmless), "--template", template)
    assert set(frame) == {*BASE, *harmless, "kanon_vector_id"}
    for name in unknown:
        assert re.search(f'"{name}"  # .*to release it, ', Path("p.yaml").read_text())
    _, frame = accepted(kanon, "t.csv", "--template", template, "--keep", "v7")
    assert "v7" in frame


@pytest.mark.parametrize(
    ("value", "goes_out"),
    [
        *((text, False) for text in ("2022-05", "05/2022", "2022-Q2", "May 2021", "Sept. 3rd")),
        *((text, False) for text in ("March 29", "29 March", "by Dr. Chen", "MRN123456")),
        *((text, True) for text in ("2085-9", "E11.9", "250.01", "Marfan 2", "MS Contin", "DRG 3")),
    ],
)
def test_one_value_keeps_a_harmless_name_from_a_template(kanon, value, goes_out):
    _, frame = accepted(kanon, as_csv({"procedure": some("rest", "x-ray", value)}), *HARBOR)
    assert ("procedure" in frame) == goes_out


@pytest.mark.parametrize("flags", [[], HARBOR], ids=["plain", "safe-harbor"])
@pytest.mark.parametrize(
    "name, ids",
    [
        ("USUBJID", [f"07-412-{3001 + i}" for i in WHO]),
        ("person_id", WHO),
        ("tunnus", [f"K{7919 * (i + 3) % 10_000:04}" for i in WHO]),
        ("henkilo", WHO * 7),
        ("x", [f"{i:08x}-d223-6fae-d515-daf96ef6bc76" for i in WHO]),
    ],
)
def test_a_repeating_id_is_the_entity_and_is_never_released(kanon, name, ids, flags):
    sexes = np.array(["f", "m"])[WHO % 2]
    table = pa.table(BASE | {"sex": sexes, name: ids, "visit_id": np.arange(ROWS) // 5})
    source = write("t.parquet", table.take(LUCK.permutation(ROWS)))
    draft, frame = accepted(kanon, source, *flags)
    assert draft["entity"] == name and not {name, "visit_id"} & set(frame)
    with pytest.raises(HazardError, match=f"Set `entity`(.|\n)*--accept person:{name}$"):
        anonymize(table, 5, ["sex"], others="drop")
    assert not anonymize(table, 5, ["sex"], others="drop", entity=name).metrics.warnings


def test_a_column_that_repeats_is_not_a_person_for_that(kanon):
    code = LUCK.integers(40, size=ROWS)
    columns = {"q1": code % 9, "patient_type": some("in", "out"), "kode": 7_000 + 13 * code}
    columns |= {"teksti": [f"illness {n}" for n in code], "day": some(*range(1, 29))}
    draft, _ = accepted(kanon, as_csv(columns | {"q1": some(*range(9))}))
    assert "entity" not in draft and not draft["drop"]
    assert not anonymize_files("t.csv", "o", k=5, qi=["sex"], others="drop").warnings


def test_a_persons_rows_may_lie_beyond_the_sample(kanon, monkeypatch):
    monkeypatch.setattr("kanon_pipeline.drafting.sketch.SAMPLE_ROWS", 100)
    assert accepted(kanon, as_csv({"patient_id": np.arange(ROWS) % 150}))[0]["entity"]
    assert "entity" not in accepted(kanon, as_csv({"patient_id": np.arange(ROWS)}))[0]


@pytest.mark.parametrize(
    "form", ["%d-%b-%y", "%-m/%-d/%y", "%d%b%Y:08:00:00", "%Y%m%d", "%d.%m.%y", "%Y-%m-%dT08:00Z"]
)
@pytest.mark.accepts("replace")
def test_a_date_in_any_form_is_cut_to_its_year(kanon, form):
    texts = [day.strftime(form).upper() for day in DAYS]
    source = write("t.parquet", BASE | {"v3": list(map(int, texts)) if form == "%Y%m%d" else texts})
    assert set(accepted(kanon, source, *HARBOR)[1]["v3"].dropna()) == {"2021", "2022"}
    assert pd.Timestamp(accepted(kanon, source)[1]["v3_min"].min()).date() == min(DAYS)


@pytest.mark.parametrize("name", ["AGEYRS", "RIDAGEYR", "Alter"])
def test_ages_are_capped_and_mostly_kept_in_a_small_trial(kanon, name):
    columns = {name: some(*range(18, 100)), "race": some(*"abcd"), "seen": DAYS}
    ages = accepted(kanon, as_csv(columns), *HARBOR)[1][name]
    assert ages.isna().mean() < 0.1 and "90+" in set(ages)
    assert max(int(age) for label in set(ages.dropna()) - {"90+"} for age in label.split("-")) < 90


@pytest.mark.accepts("replace")
def test_labels_are_read_as_well_as_names(kanon):
    frame = pd.DataFrame(BASE | {"a01": some("Ann", "Bea"), "a02": some(*range(18, 100))})
    frame["weight"] = some(*range(50, 90))
    labels = {"a01": "Name of respondent", "a02": "Age at interview", "weight": "House number"}
    pyreadstat.write_dta(frame, "t.dta", column_labels=labels)
    draft, frame = accepted(kanon, "t.dta", *HARBOR)
    assert draft["drop"] == ["a01", "weight"] and draft["recode"] == {"a02": {"top": 90}}
    assert "a01" in accepted(kanon, "t.dta")[0]["drop"]


def test_codes_are_no_measurements(kanon):
    boxes = [f"{a},{b}" for a in range(1, 7) for b in range(a + 1, 8)]
    concepts = [10_509_002 + 7_919 * n**5 for n in range(15)]
    columns = {"q4": some(*boxes, "1", "2"), "REASONCODE": some(*range(5, 400, 7))}
    columns |= {
        "syy": some(*concepts),
        "lampo": some(*(f"3{n // 10},{n % 10}" for n in range(60, 90))),
    }
    assert accepted(kanon, as_csv(columns))[0]["ranges"] == ["lampo"]


@pytest.mark.parametrize("is_labelled", [False, True])
def test_a_refusal_is_not_a_person_of_ninety(kanon, is_labelled):
    ages = np.r_[[777] * 9, [999] * 9, some(*range(18, 70))[18:]]
    labels = {"age": {777: "Refusal"}} if is_labelled else None
    pyreadstat.write_sav(pd.DataFrame(BASE | {"age": ages}), "t.sav", variable_value_labels=labels)
    draft, frame = accepted(kanon, "t.sav")
    assert draft["missing"] == {"age": ["777", "999"]} and frame["age_max"].max() == 69
    roles = {"k": 5, "qi": ["age"], "others": "drop", "effort": "fast"}
    for i, options in enumerate([{"means": "age"}, {"recode": {"age": {"top": 90}}}]):
        with pytest.raises(HazardError, match=r"refusal .* 18 rows") as stop:
            anonymize_files("t.sav", f"plain{i}", **roles, **options)
        assert "777" not in str(stop.value)
        assert not anonymize_files("t.sav", f"{i}", missing=[777, 999], **roles, **options).warnings


@pytest.mark.parametrize("values", [range(18, 100), [*range(18, 66), 77], range(-9, 30)])
def test_true_values_are_not_taken_for_refusals(kanon, values):
    assert "missing" not in accepted(kanon, as_csv({"score": [*values, *[20] * ROWS][:ROWS]}))[0]


def test_it_opens_with_its_cost_and_questions(kanon):
    name = "job\nk: 2"
    write("t.parquet", BASE | {name: some(*(f"j{i}" for i in range(150)))})
    draft, frame = accepted(kanon, "t.parquet")
    opening = Path("p.yaml").read_text().partition("\nk: 5\n")[0]
    lost = re.search(r'"job\\nk: 2": (\d+)%', opening)[1]
    assert abs(int(lost) - 100 * frame[name].isna().mean()) < 3 and '"sex":' not in opening
    assert "Tried on all 300 rows" in opening and "Can one person have several rows?" in opening
    assert "accept" not in draft


def test_too_few_rows_get_no_draft(kanon):
    source = write("t.parquet", {"sex": [*"fm"]})
    kanon("profile", source, "--draft", expect=3, says="k=5 needs 5 rows")


def test_values_must_agree_with_a_name(kanon):
    frame = pd.DataFrame(
        BASE | {"EXTRT": some("PLACEBO", "XANOMELINE"), "LBTESTCD": some("Na", "K")}
    )
    frame["VISIT"], frame["INVNAM"] = some("WEEK 2", "BASELINE"), some("Lee", "Roy")
    frame["VISITDY"], frame["valuenum"] = (
        some(-7, -1, *range(1, 30)),
        LUCK.random(ROWS).round(1) * 9,
    )
    labels = {"EXTRT": "Name of Treatment", "VISIT": "Visit Name", "INVNAM": "Investigator Name"}
    pyreadstat.write_dta(frame, "t.dta", column_labels=labels)
    draft, _ = accepted(kanon, "t.dta", "--k", 2)
    assert draft["drop"] == ["INVNAM"] and "missing" not in draft


@pytest.mark.parametrize("order", [1, -1])
def test_a_city_is_linked_to_its_country_and_never_the_other_way(kanon, order):
    city = LUCK.integers(24, size=ROWS)
    places = [("city", [f"c{n}" for n in city]), ("country", [f"l{min(n, 17)}" for n in city])]
    assert accepted(kanon, as_csv(dict(places[::order])))[0]["links"] == {"city": ["country"]}


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    "patients encounters observations conditions medications procedures providers diabetes".split(),
)
@pytest.mark.accepts("replace")
def test_real_extracts_release_no_identifier(kanon, name):
    folder = SHARED / "data/linked/synthea"
    source = folder / f"{name}.csv"
    if name == "diabetes":
        source = write("d.parquet", pq.read_table(SHARED / "data/diabetes.parquet")[:8_000])
    people = pd.concat(
        pd.read_csv(folder / f"{n}.csv", dtype=str) for n in ("patients", "providers")
    )

    def cells(*columns):
        return set(people[list(columns)].stack().dropna())

    names = cells("Id", "SSN", "DRIVERS", "PASSPORT", "FIRST", "LAST", "MAIDEN", "NAME", "ADDRESS")
    for flags in ([], HARBOR):
        draft, frame = accepted(kanon, source, *flags)
        shown = {str(cell) for column in frame for cell in frame[column].dropna().unique()}
        assert not shown & names and not any(re.search(r"[0-9a-f]{8}-", cell) for cell in shown)
        assert not {"patient_nbr", "encounter_id", "row_id"} & set(frame)
        assert name in ("patients", "providers") or draft["entity"] in ("PATIENT", "patient_nbr")
    assert not shown & cells("BIRTHPLACE", "CITY", "COUNTY", "ZIP", "LAT", "LON")
    assert not any(
        re.search(r"\d{4}-\d\d|Suite|\[90", cell) for cell in shown - set(frame.get("CODE", ()))
    )


def test_a_column_counted_in_bits_is_not_said_to_lose_more_than_it_has(kanon):
    """An age in a range of a few years has lost two bits of six, which is not most of it."""
    source = write("t.parquet", register(week=0).select(["age", "sex", "postcode"]))
    drafted = kanon("profile", source, "--objective=information", "--draft").out
    assert "objective: information" in drafted and "No column will be mostly lost" in drafted


def test_an_index_is_dropped_and_a_given_entity_is_taken(kanon):
    frame = pd.DataFrame(BASE | {"w": np.arange(ROWS) // 2}, index=LUCK.permutation(ROWS))
    frame.to_parquet("t.parquet")
    Path("given.yaml").write_text("k: 5\nentity: w")
    drafted, shown = accepted(kanon, "t.parquet", "--policy", "given.yaml")
    assert drafted["entity"] == "w" and set(drafted["drop"]) == {"w", "__index_level_0__"}
    assert len(shown) == ROWS


def test_a_template_that_finds_no_qi_takes_the_plainest_column(kanon):
    pd.DataFrame({"diagnosis": some(*"abc"), "status": some("open", "shut")}).to_csv(
        "t.csv", index=False
    )
    assert accepted(kanon, "t.csv", *HARBOR)[0]["qi"] == ["status"]
    kanon("profile", "t.csv", *HARBOR, "--keep=diagnosis,status", expect=2, says="with --qi")
