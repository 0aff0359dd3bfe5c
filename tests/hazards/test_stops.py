"""Each job that would do harm stops, and the nearest one that would not is published."""

import pickle
import shlex
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from kanon_pipeline import GateError, HazardError, InputError, anonymize, anonymize_files
from kanon_pipeline.hazards import giveaways
from kanon_pipeline.sample import extract, write_extract
from kanon_pipeline.sources import parquet_source
from tests.helpers import (
    SHARED,
    needs_shared,
    published,
    released,
    slow_but_the_first,
    snapshot,
    write,
)

QI = ["age", "sex", "zip"]
JOB = {"k": 5, "qi": QI, "others": "drop", "effort": "fast"}
FLAGS = ["--k", 5, "--qi", "age,sex,zip", "--others", "drop", "--effort", "fast"]
DAY = date(2020, 1, 1)


def patients(rows=400, seed=0, **more):
    random = np.random.default_rng(seed)
    table = {
        "case": np.arange(rows),
        "age": random.integers(20, 80, rows),
        "sex": random.choice(["f", "m"], rows),
        "zip": random.choice([f"0{2100 + i}" for i in range(12)], rows),
        "diagnosis": random.choice(["flu", "gout", "HIV", "mumps"], rows),
    }
    return pd.DataFrame(table).assign(**more)


def days(numbers):
    return [DAY + timedelta(int(number)) for number in numbers]


def hazards(table, **options):
    """Those that stop it. Accepting them must let it through, and be recorded."""
    options = options if "tables" in options else JOB | options
    accepted = []
    while True:
        try:
            assert anonymize(table, **options, accept=accepted).metrics.accepted == accepted
            return accepted
        except HazardError as error:
            assert error.hazards and not set(error.hazards) & set(accepted)
            accepted += error.hazards


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_stop_lists_every_hazard_and_ends_with_the_flag_that_lets_it_through(kanon):
    mails = [f"canary{i}@example.org" for i in range(400)]
    write("in.parquet", patients(**{"mail, private": mails, "patient_id": np.arange(400) // 2}))
    job = ["anonymize", "in.parquet", "out", *FLAGS, "--keep", '"mail, private"']
    job += ["--history", "runs.db", "--report", "report.html", "--on-gate", "warn"]
    said = kanon(*job, expect=3).err
    assert "400 cells" in said and "canary" not in said and not Path("out").exists()
    flag = shlex.split(said.splitlines()[-1])
    assert flag == ["--accept", '"identifier:mail, private",person:patient_id']
    kanon(*job, "--accept", "person:patient_id", expect=3, says="1 hazard stopped")
    run = kanon(*job, *flag, "--accept", "replace", "--json").json
    assert run["accepted"] == ["identifier:mail, private", "person:patient_id"]
    first_page = Path("report.html").read_text().partition('class="sign"')[0]
    assert "“mail, private” goes out unchanged, although it seems to identify" in first_page
    statuses = [one["status"] for one in kanon("history", "runs.db", "--json").json]
    assert statuses == ["stopped", "stopped", "passed"]


def test_the_error_is_a_gate_s_and_travels_between_processes():
    with pytest.raises(GateError) as stop:
        anonymize(patients(patient_id=np.arange(400) // 2), **JOB)
    assert pickle.loads(pickle.dumps(stop.value)).hazards == ["person:patient_id"]


@pytest.mark.parametrize("word", ["all", "*", "identifier", "identifer:x", "replace:x"])
def test_no_word_accepts_more_than_one_hazard(word):
    with pytest.raises(InputError, match="`accept`"):
        anonymize(patients(), **JOB, accept=[word])


def test_a_flag_adds_to_what_the_policy_accepts():
    table = patients(patient_id=np.arange(400) // 2, note="call 617-555-0123")
    policy = JOB | {"keep": ["note"], "accept": ["person:patient_id"]}
    assert len(anonymize(table, policy=policy, accept="identifier:note").metrics.accepted) == 2


@pytest.mark.parametrize("change", ["more rows", "another k", "no metrics"])
def test_another_release_is_not_replaced_but_a_retry_passes(kanon, change):
    write("in.parquet", patients())
    kanon("anonymize", "in.parquet", "out", *FLAGS)
    if change == "no metrics":
        Path("out/metrics.json").unlink()
    kanon("anonymize", "in.parquet", "out", *FLAGS)
    if change == "no metrics":
        Path("out/metrics.json").unlink()
    before, again = snapshot("out"), ["--k", 4] * (change == "another k")
    write("in.parquet", patients(400 if again else 420))
    kanon("anonymize", "in.parquet", "out", *FLAGS, *again, expect=3, says="--accept replace\n")
    assert snapshot("out") == before
    kanon("anonymize", "in.parquet", "out", *FLAGS, *again, "--accept", "replace")
    assert published("out") != before


def test_a_dataset_is_not_released_to_a_second_place_without_a_ledger(kanon):
    write("in.parquet", patients())
    job = [*FLAGS, "--history", "runs.db", "--dataset"]
    kanon("anonymize", "in.parquet", "monday", *job, "visits")
    kanon("anonymize", "in.parquet", "monday", *job, "visits")
    kanon("anonymize", "in.parquet", "tuesday", *job, "visits", expect=3, says="--accept schedule")
    kanon("anonymize", "in.parquet", "tuesday", *job, "others")
    for day in ("wednesday", "thursday"):
        kanon("anonymize", "in.parquet", day, *job, "series", "--ledger", "l", "--row-key", "case")


def test_a_secret_that_cannot_be_kept(monkeypatch):
    assert hazards(patients()) == []
    monkeypatch.delenv("KANON_SECRET")
    monkeypatch.setenv("XDG_CONFIG_HOME", "/dev/null")
    assert hazards(patients()) == ["secret"]


SERIES = {"ledger": "ledger", "row_key": "case"}


@pytest.mark.parametrize(
    ("today", "options", "found"),
    [
        (patients(case=np.arange(400) + 1_000), {}, ["rekeyed"]),
        (patients(case=np.arange(400) + 1_000), {"max_withheld": 1}, ["rekeyed"]),
        (patients()[:200], {}, ["withheld"]),
        (patients()[:359], {"departures": "freeze"}, ["withheld"]),
        (patients()[:360], {}, []),
        (patients()[:200], {"max_withheld": 1}, []),
        (patients()[:200], {"erase": "erase.csv"}, []),
    ],
)
def test_rows_that_leave_a_series(today, options, found):
    patients()[200:][["case"]].to_csv("erase.csv", index=False)
    anonymize(patients(), **JOB, **SERIES, departures=options.get("departures"))
    before = snapshot("ledger")
    if found:
        with pytest.raises(HazardError):
            anonymize(today, **JOB, **SERIES, **options)
        assert snapshot("ledger") == before
    assert hazards(today, **SERIES, **options) == found


@pytest.mark.parametrize("rows_each", [1, 2])
@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("ssn", lambda i: f"{100 + i}-45-{1000 + i}"),
        ("ssn", lambda i: 123_450_000 + 37 * i),
        ("x", lambda i: f"user{i}@example.org"),
        ("x", lambda i: f"AB{70_000 + 13 * i}"),
        ("surname", lambda i: f"Name{'abcdefghij'[i % 10]}{'klmnopq'[i % 7]}"),
    ],
)
def test_others_keep_releases_no_identifier(name, form, rows_each):
    table = patients(**{name: [form(i // rows_each) for i in range(400)]})
    assert f"identifier:{name}" in hazards(table, others="keep", drop=["case"])


def test_others_keep_releases_amounts_and_categories():
    random = np.random.default_rng(1)
    more = {
        "bill": random.integers(10**6, size=400) / 100,
        "income": random.integers(10**5, size=400),
        "x7": random.normal(size=400),
        "paid": [f"${cents / 100:,.2f}" for cents in random.integers(10**7, size=400)],
        "drug_name": random.choice(["Aspirin 81 MG", "24 HR Metformin", "Insulin"], 400),
    }
    assert hazards(patients(**more), others="keep", drop=["case"]) == []


@pytest.mark.parametrize(
    "cell",
    [
        "Spoke to Ann Lee (617) 555-0123.",
        "call back on 555-0123",
        "phone no6175550123",
        "+44 20 7946 0958",
        "020 7946 0958",
        "SSN 078-05-1120",
        "wrote to ann@example.org twice",
        "lives at 12 Elm Street with her son",
        "813 Kuhn Trafficway Apt 5",
        "4410 N MAIN ST",
        "Hauptstraße 12",
        "42.36012, -71.05891",
    ],
)
@pytest.mark.parametrize(
    "as_kept", slow_but_the_first(list, lambda notes: [[n] for n in notes], pd.Categorical)
)
def test_one_cell_with_contact_details_stops_a_kept_column(cell, as_kept):
    notes = as_kept(["seen"] * 399 + [cell])
    assert hazards(patients(notes=notes), keep=["notes"]) == ["identifier:notes"]


def test_cells_that_only_resemble_contact_details_pass():
    cells = [
        *("2 mm ST depression", "12 Lead ECG", "1 head CT", "0002-1433-80", "120/80 mmHg"),
        *("2020-01-01 10:00:00 +0100", "02139-4307", "500-1000", "1 234 567.89", "-123456789"),
        *("6 Minute Walk Test", "take 2 tablets by way of mouth", "2 @ 5.00", "3 Bedroom House"),
        *("E11.9", "2085-9", "1.2345678", "Type 2 Diabetes", "24 HR Metformin 500 MG Oral Tablet"),
    ]
    assert hazards(patients(notes=np.resize(cells, 400)), keep=["notes"]) == []


def test_the_last_of_many_rows_is_read_too():
    table = pa.table({"x": np.arange(300_000) % 3, "notes": ["seen"] * 299_999 + ["a@b.org"]})
    assert hazards(table, qi=["x"], keep=["notes"]) == ["identifier:notes"]


@pytest.mark.parametrize("note", ["{mrn}", "see chart #{mrn}.", "Seen: {name}, with her son"])
def test_a_kept_cell_that_repeats_a_dropped_identifier_of_its_row(note):
    mrn = np.random.default_rng(0).permutation(10**6)[:400]
    table = patients(mrn=mrn, name=[f"Ann{i} Lee{i}" for i in range(400)])
    notes = [note.format(**row) for row in table.to_dict("records")]
    some = notes[:16] + ["seen"] * 384
    assert hazards(table.assign(notes=some), keep=["notes"]) == ["identifier:notes"]
    assert hazards(table.assign(notes=some[::-1]), keep=["notes"]) == []


def test_a_part_of_a_number_is_no_copy():
    notes = [f"room {(7 * i + 3) % 400}, ward 0123456789" for i in range(400)]
    assert hazards(patients(notes=notes), keep=["notes"]) == []


def linked(known_rows="all", patients=(), stays=(), **more):
    tables = {
        "patients": {"key": "patient_id", "qi": ["sex", "born", "postcode"]} | dict(patients),
        "stays": {"key": "stay_id", "references": {"patient_id": "patients"}, "qi": ["ward"]}
        | dict(stays),
    }
    return {
        "k": 5,
        "known_rows": known_rows,
        "others": "drop",
        "effort": "fast",
        "tables": tables,
    } | more


def hospital():
    """The stays come with their patients' columns, as a careless join leaves them."""
    tables = {name: table.to_pandas() for name, table in extract(1_000).items()}
    people = tables["patients"].assign(pid=tables["patients"]["patient_id"])
    return {"patients": tables["patients"], "stays": tables["stays"].merge(people)}


@pytest.mark.parametrize("promise", ["one", "all"])
def test_a_linked_table_keeps_no_copy_of_a_key_or_of_a_qi_above(promise):
    found = hazards(hospital(), **linked(promise, stays={"keep": ["pid", "postcode"]}))
    assert found == ["identifier:stays.pid", "determines:stays.postcode"]
    assert hazards(hospital(), **linked(promise)) == []


def test_a_kept_column_above_gives_no_qi_below_away():
    tables = hospital()
    tables["stays"]["year"] = np.random.default_rng(0).integers(2000, 2025, len(tables["stays"]))
    tables["stays"]["age"] = tables["stays"]["year"] - tables["stays"]["born"]
    people, stays = {"qi": ["sex"], "keep": ["born"]}, {"qi": ["age", "ward"], "keep": ["year"]}
    assert "determines:patients.born" in hazards(tables, **linked("one", people, stays))
    assert hazards(tables, **linked("one", {"qi": ["sex"]}, stays)) == []


@needs_shared
@pytest.mark.slow
def test_the_draft_for_synthea_runs_and_releases_no_address(kanon):
    synthea = SHARED / "data/linked/synthea"
    kanon("profile", synthea, "--people", "patients", "--draft", "policy.yaml")
    policy = yaml.safe_load(Path("policy.yaml").read_text())
    assert policy["known_rows"] == "all" and "accept" not in policy
    kanon("anonymize", synthea, "out", "--policy", "policy.yaml", "--effort", "fast")
    addresses = set(pd.read_csv(synthea / "patients.csv")["ADDRESS"])
    for table in Path("out/tables").iterdir():
        for column in released(table).to_pydict().values():
            assert addresses.isdisjoint(column)
    policy["tables"]["observations"]["drop"].remove("VALUE")
    policy["tables"]["observations"]["keep"].append("VALUE")
    with pytest.raises(HazardError, match=r"identifier:observations\.VALUE"):
        anonymize_files(synthea, "other", policy=policy)


AGE = patients()["age"]
VISIT = np.random.default_rng(2).integers(1990, 2025, 400)
BIRTHDAY = np.random.default_rng(3).integers(2, size=400)


@pytest.mark.parametrize("ranges", [[], ["age"]])
@pytest.mark.parametrize(
    ("kept", "found"),
    [
        ({"born": 2024 - AGE - BIRTHDAY}, ["born"]),
        ({"born": (2024 - AGE).astype(str)}, ["born"]),
        ({"born": days(-365 * AGE - np.arange(400) % 365)}, ["born"]),
        ({"born": VISIT - AGE - BIRTHDAY, "visit": VISIT}, ["born", "visit"]),
        ({"band": pd.cut(AGE, [0, 40, 60, 100]).astype(str)}, ["band"]),
        ({"visit": VISIT, "nights": AGE // 20 + VISIT % 5}, []),
    ],
)
def test_a_kept_column_that_gives_a_hidden_age(kept, found, ranges):
    stopped = hazards(patients(**kept), keep=list(kept), ranges=ranges)
    assert stopped == [f"determines:{name}" for name in found]


@pytest.mark.parametrize(("files", "most"), [(1, 1 / 3), (7, 1 / 2)])  # each file is sampled apart
def test_a_large_table_is_judged_by_a_sample_of_its_rows(files, most, monkeypatch):
    monkeypatch.setattr(giveaways, "_SAMPLE_ROWS", 1_024)
    monkeypatch.setattr(parquet_source, "BATCH_ROWS", 500)
    taken, take = [], giveaways.take
    monkeypatch.setattr(giveaways, "take", lambda a, rows: taken.append(len(rows)) or take(a, rows))
    table = patients(35_000, zip=np.arange(35_000) % 500).assign(born=lambda t: 2024 - t["age"])
    Path("in").mkdir()
    for number, rows in enumerate(np.split(table.index, files)):
        table.loc[rows].to_parquet(f"in/{number}.parquet", index=False)
    with pytest.raises(HazardError, match="'born' determines 'age'"):
        anonymize_files("in", "out", **JOB, keep=["born"])
    assert 1_024 / 2 < sum(taken) / len([*QI, "born"]) < most * len(table)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_giveaway_is_found_in_a_folder_of_many_small_files(suffix):
    table = patients(3_000, zip=np.random.default_rng(1).integers(300, size=3_000))
    table["clinic"] = [chr(97 + code % 26) + chr(97 + code // 26) for code in table["zip"]]
    Path("in").mkdir()
    for day, rows in enumerate(np.split(table.index, 200)):
        getattr(table.loc[rows], f"to_{suffix}")(f"in/{day}.{suffix}", index=False)
    with pytest.raises(HazardError, match="'clinic' determines 'zip'"):
        anonymize_files("in", "out", **JOB, keep=["clinic"])


def test_it_does_no_harm_where_no_age_is_hidden():
    table = patients(4_000).assign(born=lambda t: 2024 - t["age"])
    assert hazards(table, qi=["age", "sex"], keep=["born"]) == []


def test_a_kept_duration_between_two_dates_that_are_hidden():
    admitted, nights = np.random.default_rng(0).integers([[365], [9]], size=(2, 400))
    table = patients(admitted=days(admitted), left=days(admitted + nights), nights=nights)
    both = ["admitted", "left"]
    assert hazards(table, qi=both, ranges=both, keep=["nights"]) == ["dates:nights"]
    assert hazards(table, qi=both[:1], ranges=both[:1], keep=["nights"]) == []


@pytest.mark.parametrize("kind", [float, np.float32, str])
@pytest.mark.parametrize(("decimals", "found"), [(5, ["place:lat", "place:lon"]), (3, [])])
def test_ranges_of_coordinates(kind, decimals, found):
    lat, lon = (np.random.default_rng(0).random((2, 400)) + np.c_[[42, -72]]).round(decimals)
    table = patients(lat=lat.astype(kind), lon=lon.astype(kind))
    assert hazards(table, qi=["lat", "lon"], ranges=["lat", "lon"]) == found
    assert hazards(table, qi=["lat", "lon"], means=["lat", "lon"]) == []
    assert hazards(table, keep=["lat"]) == ["identifier:lat"] * bool(found)


def test_a_person_who_repeats_must_be_the_entity():
    one_returns = patients(patient_id=[0] * 5 + list(range(1, 396)))
    assert hazards(one_returns) == ["person:patient_id"]
    assert hazards(one_returns, entity="patient_id") == []
    assert hazards(one_returns, entity="case") == ["person:patient_id"]
    assert hazards(patients(patient_id=np.arange(400), patient_name=["Ann", "Bo"] * 200)) == []
    pseudonym = {"keep": ["who"], "recode": {"who": {"pseudonym": True}}}
    assert "person:who" in hazards(patients(who=np.arange(400) // 2), **pseudonym)
    assert hazards(patients(who=np.arange(400)), **pseudonym) == []


def test_a_person_who_returns_only_after_many_rows():
    table = pa.table({"x": np.arange(300_001) % 3, "patient_id": np.arange(300_001) % 300_000})
    assert hazards(table, qi=["x"]) == ["person:patient_id"]


def test_an_entity_that_is_spelt_in_two_ways():
    table = patients(who=[f"p{i}" for i in range(398)] + ["P1 ", "unknown"])
    assert hazards(table, entity="who") == ["values:who", "person:who"]


def returning(people=100):
    """Each has two visits, with the same sex and zip and often another age."""
    random = np.random.default_rng(0)
    first = patients(
        people, patient_id=np.arange(people), seen=days(random.integers(300, size=people))
    )
    second = first.assign(
        age=first["age"] + random.integers(3, size=people),
        seen=days(random.integers(300, 900, people)),
    )
    return pd.concat([first, second], ignore_index=True).assign(case=np.arange(2 * people))


TIED = {
    "entity": "patient_id",
    "keep": ["patient_id"],
    "recode": {"patient_id": {"pseudonym": True}},
}


def test_by_default_a_pseudonym_leads_to_a_record_that_k_people_have():
    shown = anonymize(returning(), **JOB, **TIED).to_pandas().astype(str)
    looks = shown[QI].apply(repr, axis=1).str.replace(r"Name: \d+", "", regex=True)
    records = looks.groupby(shown["patient_id"]).agg(lambda rows: tuple(sorted(rows)))
    assert len(records) == 100 and records.value_counts().min() >= 5


def test_a_series_asks_for_the_weaker_promise_and_stops_where_a_pseudonym_undoes_it():
    with pytest.raises(InputError, match="`known_rows: one`"):
        anonymize(returning(), **JOB, **TIED, **SERIES)
    assert hazards(returning(), **TIED, **SERIES, known_rows="one") == ["determines:patient_id"]
    assert hazards(returning(), entity="patient_id", known_rows="one") == []


SHIFT = {"shift": 100, "per": "patient_id"}


def test_a_kept_date_under_all():
    shifted = TIED | {"keep": ["patient_id", "seen"], "recode": TIED["recode"] | {"seen": SHIFT}}
    assert hazards(returning(), **shifted) == ["dates:seen"]
    assert hazards(returning().astype({"seen": str}), entity="patient_id", keep=["seen"]) == [
        "dates:seen"
    ]
    assert hazards(returning(), entity="patient_id", keep=["seen"], known_rows="one") == []


@pytest.mark.parametrize("kind", [object, str])
@pytest.mark.parametrize(("sharing", "found"), [(199, ["dates:enrolled"]), (40, [])])
def test_a_shifted_date_that_most_people_share(sharing, found, kind):
    enrolled = days([0] * sharing + list(range(1, 201 - sharing)))
    table = patients(200, patient_id=np.arange(200), enrolled=enrolled).astype({"enrolled": kind})
    assert hazards(table, keep=["enrolled"], recode={"enrolled": SHIFT}) == found


@pytest.mark.parametrize(
    ("values", "missing", "found"),
    [
        (["HIV", "hiv", "flu"], [], True),
        (["HIV", "HIV ", "flu"], [], True),
        (["HIV", "N/A", "flu"], [], True),
        (["HIV", "N/A", "flu"], ["N/A"], False),
        (["HIV", "none", "flu"], [], False),
        ([1, 2, -9], [], True),
        ([-2, -1, 1], [], False),
    ],
)
def test_sensitive_values_that_are_none_or_the_same(values, missing, found):
    table = patients(diagnosis=np.resize(values, 400))
    stopped = hazards(table, diversity={"diagnosis": 2}, missing=missing)
    assert stopped == ["values:diagnosis"] * found


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("title", ["Total", None])
def test_a_row_of_totals(kanon, suffix, title):
    table = patients(salary=np.random.default_rng(0).integers(30_000, 70_000, 400))
    total = pd.DataFrame({"sex": [title], "salary": [table["salary"].sum()]})
    for rows, status in ((pd.concat([table, total]), 3), (table, 0)):
        (rows.to_csv if suffix == ".csv" else rows.to_parquet)(f"in{suffix}", index=False)
        flags = ["--k", 5, "--qi", "sex,salary", "--means", "salary", "--others", "drop"]
        kanon(
            "anonymize",
            f"in{suffix}",
            "out",
            *flags,
            expect=status,
            says="total_row" * bool(status),
        )


@pytest.mark.parametrize("with_totals", range(3))
def test_a_row_of_totals_at_the_end_of_any_file_that_is_read_in_chunks(with_totals, monkeypatch):
    monkeypatch.setattr(parquet_source, "_CHUNK_ROWS", 100)
    Path("in").mkdir()
    for number in range(3):
        table = patients(seed=number, salary=30_000 + np.arange(400) % 7)
        if number == with_totals:
            table.loc[399, "salary"] = table["salary"][:-1].sum()
        table.to_parquet(f"in/{number}.parquet", index=False, row_group_size=100)
    with pytest.raises(HazardError, match="row of totals"):
        anonymize_files("in", "out", **JOB, keep=["salary"])


@pytest.mark.parametrize(
    "use", [{"means": ["age"]}, {"ranges": ["age"]}, {"recode": {"age": {"top": 90}}}]
)
def test_a_code_for_a_refusal_in_a_measure(use):
    table = patients(age=[*AGE[:-1], 999])
    assert hazards(table, **use) == ["values:age"]
    assert hazards(table, **use, missing={"age": ["999"]}) == hazards(table) == []


def test_years_of_two_digits():
    table = patients(born=[f"01/02/{20 + i % 7}" for i in range(400)])
    job = {"qi": ["born"], "ranges": ["born"], "date_format": {"born": "%d/%m/%y"}}
    assert hazards(table, **job) == ["values:born"]
    assert hazards(table, **job, first_year={"born": 1920}) == []


@pytest.mark.parametrize("sexes", [["f", "m", "Total"], ["f", "m"]])
def test_a_population_with_rows_of_totals(sexes):
    cells = [
        (zip_, sex, 60 if sex == "Total" else 30)
        for zip_ in set(patients()["zip"])
        for sex in sexes
    ]
    pd.DataFrame(cells, columns=["zip", "sex", "people"]).to_csv("census.csv", index=False)
    floor = {"table": "census.csv", "qi": ["zip"], "count": "people", "k": 100}
    assert hazards(patients(), population=[floor]) == ["total_row"] * ("Total" in sexes)


@pytest.mark.parametrize(
    "export",
    [[], ["--export", "x.csv"], ["--export", "x.zip"], ["--export", "x.db", "--export-table", "t"]],
)
def test_a_source_without_rows_replaces_nothing(kanon, export):
    patients().to_csv("full.csv", index=False)
    patients()[:0].to_csv("empty.csv", index=False)
    second = "other" if export else "out"
    kanon("anonymize", "empty.csv", "out", *FLAGS, *export)
    kanon("anonymize", "empty.csv", "out", *FLAGS, *export)
    if "x.db" in export:  # its columns had no types
        Path("x.db").unlink()
    kanon("anonymize", "full.csv", "out", *FLAGS, *export)
    before = snapshot(".")
    kanon("anonymize", "empty.csv", second, *FLAGS, *export, expect=3, says="--accept empty\n")
    assert snapshot(".") == before
    if export:
        kanon("anonymize", "empty.csv", "nothing", *FLAGS)
        kanon("export", "nothing", *export[1:], expect=3, says="--accept empty\n")
    kanon("anonymize", "empty.csv", second, *FLAGS, *export, "--accept", "empty")


@pytest.mark.parametrize(("share", "found"), [(0.45, True), (0.03, True), (0.01, False)])
def test_linked_rows_that_belong_to_nobody(share, found):
    tables = hospital()
    tables["stays"].loc[: int(share * len(tables["stays"])), "patient_id"] += 10**6
    assert hazards(tables, **linked("one")) == ["withheld:stays"] * found
    assert hazards(tables, **linked("one", max_withheld=0.5)) == []


def test_rows_that_no_promise_can_release():
    table = patients(patient_id=np.minimum(np.arange(400), 300))
    assert hazards(table, entity="patient_id") == ["withheld"]
    assert hazards(table, entity="patient_id", known_rows="one") == []


@pytest.mark.parametrize(
    ("flag", "name", "content"),
    [
        ("--export", "budget.csv", "item,cost\nrent,900\n"),
        ("--export", "raw.csv", patients()[QI].to_csv(index=False)),
        ("--export", "budget.xlsx", "no workbook"),
        ("--export", "photos.zip", "no package"),
        ("--report", "index.html", "<!doctype html><title>Home</title>"),
    ],
)
def test_only_what_a_run_wrote_is_replaced(kanon, flag, name, content):
    write("in.parquet", patients())
    Path(name).write_text(content)
    job = ["anonymize", "in.parquet", "out", *FLAGS, flag, name]
    kanon(*job, expect=2, says="will not be replaced")
    assert Path(name).read_text() == content and not Path("out").exists()
    Path(name).unlink()
    kanon(*job)
    kanon(*job)
    kanon(*job, "--k", 9, "--keep", "diagnosis", "--accept", "replace")


def test_one_table_s_folder_gives_each_recipient_the_keys_of_their_whole_export(kanon):
    anonymize_files(write_extract("in", 300), "out", **linked("one"))
    keys = {}
    for name in ("ann", "bo"):
        for table in ("patients", "stays"):
            kanon("export", f"out/tables/{table}", f"{name}-{table}.parquet", "--recipient", name)
        kanon("export", "out", f"{name}.xlsx", "--recipient", name)
        for table, whole in pd.read_excel(f"{name}.xlsx", sheet_name=None).items():
            alone = pq.read_table(f"{name}-{table}.parquet").to_pandas()
            assert alone.filter(like="_id").equals(whole.filter(like="_id"))
        keys[name] = set(zip(alone["stay_id"], alone["patient_id"], strict=True))
    assert len(keys["ann"] & keys["bo"]) < 10
    Path("out/tables/stays").rename("stays")
    kanon("export", "stays", "c.csv", "--recipient", "cy", expect=2, says="one table of a linked")
