"""Drafts of linked tables, as real databases have them."""

import random
import sqlite3
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from kanon_pipeline import InputError, anonymize, anonymize_files, sample
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.drafting.draft import Request
from kanon_pipeline.drafting.linked.draft import draft_linked
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.steps import STAGES
from kanon_pipeline.flow.workspace import Workspace
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.sources.formats import source_of
from kanon_pipeline.storage.location import Location
from tests.helpers import SHARED, needs_shared, released
from tests.servers import execute

LUCK = np.random.default_rng(0)
FAST = ["--policy", "p.yaml", "--effort", "fast"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(key, count=120, first=1_000, **more):
    columns = {key: first + np.arange(count), "sex": LUCK.choice(["f", "m"], count)}
    return pd.DataFrame(columns | more)


def saved(folder="in", **tables):
    Path(folder).mkdir(exist_ok=True)
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(f"{folder}/{name}.csv", index=False)
    return folder


def accepted(kanon, source, top, *flags):
    """The draft's tables, and their release, which its source bears out."""
    kanon("profile", source, "--people", top, "--draft", "p.yaml", *flags)
    kanon("anonymize", source, "out", *FAST)
    kanon("verify", "out", "--source", source, *["--ledger", "p-ledger"] * ("--repeats" in flags))
    tables = yaml.safe_load(Path("p.yaml").read_text())["tables"]
    return tables, {name: released(f"out/tables/{name}").to_pandas() for name in tables}


def loans():
    holders = people("holder_id")
    loan = holders[["holder_id"]].merge(pd.DataFrame({"loan_no": [1, 2]}), how="cross")
    loan["purpose"] = LUCK.choice(["car", "home", "study"], len(loan))
    payment = pd.concat([loan] * 2).rename(columns={"purpose": "paid_for"})
    payment["channel"] = LUCK.choice(["card", "cash"], len(payment))
    return {"holders": holders, "loans": loan, "payments": payment}


OF_LOANS = {
    "holders": {"key": "holder_id", "qi": ["sex"]},
    "loans": {"key": ["holder_id", "loan_no"], "references": {"holder_id": "holders"}}
    | {"keep": ["purpose"]},
    "payments": {"references": [{"columns": ["holder_id", "loan_no"], "table": "loans"}]}
    | {"qi": ["channel"], "keep": ["paid_for"]},
}


@pytest.mark.parametrize("series", [{}, {"ledger": "ledger"}], ids=["once", "series"])
def test_a_key_of_two_columns_joins_as_before_and_tells_nothing_else(series):
    tables = loans()
    for _ in range(2):
        shown = anonymize(tables, 5, tables=OF_LOANS, known_rows="one", others="drop", **series)
    holders, loan, payment = (shown[name].to_pandas() for name in OF_LOANS)
    joined = payment.merge(loan, on=["holder_id", "loan_no"]).merge(holders, on="holder_id")
    assert len(joined) == len(payment) > 450 and (joined["paid_for"] == joined["purpose"]).all()
    assert joined.groupby(["sex", "channel"], dropna=False)["holder_id"].nunique().min() >= 5
    assert loan["loan_no"].is_unique  # the second loan cannot be told from the first


def test_a_key_of_two_columns_is_found_in_files_and_exported(kanon):
    tables = loans()
    tables["payments"].pop("paid_for")
    drafted, _ = accepted(kanon, saved(**tables), "holders")
    assert drafted["payments"]["references"] == OF_LOANS["payments"]["references"]
    kanon("export", "out", "sqlite:///e.db", "--fill")
    joined = "SELECT count(*) FROM payments JOIN loans USING (holder_id, loan_no)"
    assert sqlite3.connect("e.db").execute(joined).fetchone() == (480,)


def shop():
    towns = [f"town {n % 3}" for n in range(120)]
    return {
        "customers": people("customer_id", location_id=LUCK.permutation(120) + 500),
        "location": {"location_id": 500 + np.arange(120), "city": towns}
        | {"address": [f"{n} Elm Street" for n in range(120)]},
        "products": {"product_id": [*"123456"], "category": ["tea", "soap", "pens"] * 2}
        | {"last_update": "2020-01-01"},
        "orders": {"order_id": 5_000 + np.arange(120), "customer_id": 1_000 + np.arange(120)},
        "items": {"order_id": 5_000 + np.arange(240) // 2, "product_id": LUCK.integers(1, 7, 240)},
    }


@pytest.mark.parametrize("flags", [[], ["--repeats"]], ids=["once", "series"])
def test_a_lookup_gives_its_places_and_its_products_but_no_address(kanon, flags):
    tables = shop()
    drafted, shown = accepted(kanon, saved(**tables), "customers", *flags)
    assert set(shown) == {"customers", "orders", "items"}
    assert drafted["customers"]["qi"] == ["sex", "location_id.city"]
    assert not {"location_id", "location_id.address"} & set(shown["customers"])
    assert shown["customers"]["location_id.city"].value_counts().tolist() == [40] * 3
    pairs = shown["items"][["product_id", "product_id.category"]].drop_duplicates()
    assert dict(pairs.to_numpy()) == dict(zip("123456", ["tea", "soap", "pens"] * 2, strict=True))


def test_lookups_and_people_who_repeat_give_the_same_release_in_stages(kanon):
    tables = {name: pd.DataFrame(table) for name, table in shop().items()}
    tables["customers"] = pd.concat([tables["customers"]] * 2)
    tables["customers"]["term"] = ["spring"] * 120 + ["autumn"] * 120
    with sqlite3.connect("in.db") as database:
        for name, table in tables.items():
            table.to_sql(name, database, index=False)
    drafted, _ = accepted(kanon, "in.db", "customers")
    assert drafted["people"]["source"] == "customers" and "lookups" in drafted["items"]
    assert "location_id.city" in drafted["people"]["qi"]
    policy = Policy.of(policy="p.yaml", effort="fast")
    for stage in STAGES:
        places = source_of("sqlite:///in.db", policy), Location.of("staged")
        job = Job.of(*places, RunMonitor(policy, "d"), find_secret(None))
        Workspace(Location.of("work"), job, LocalEngine()).take(stage)
    for name in drafted:
        assert released(f"staged/tables/{name}") == released(f"out/tables/{name}")


LOOKUP = {"location_id": {"table": "location", "key": "location_id"}}


@pytest.mark.parametrize(
    ("location", "lookups", "words"),
    [
        ({"location_id": [500, 500], "city": "a"}, LOOKUP, "repeats in 1 row"),
        ({"location_id": [7, 8], "city": "a"}, LOOKUP, "Most values of 'location_id'"),
        ({"id": [7, 8]}, LOOKUP, "`lookups` names 'location_id'"),
        ({"id": [7]}, {"location_id": {"table": "customers", "key": "x"}}, "is released"),
        ({"id": [7]}, {"location_id": {"table": "locations", "key": "x"}}, "No table is given"),
    ],
)
def test_a_lookup_that_cannot_be_followed(location, lookups, words):
    tables = {"customers": shop()["customers"], "location": pd.DataFrame(location)}
    roles = {"customers": {"key": "customer_id", "lookups": lookups, "qi": ["sex"]}}
    with pytest.raises(InputError, match=words):
        anonymize(tables, 5, tables=roles, known_rows="all", others="drop")


def test_others_keep_releases_nothing_of_a_lookup():
    tables = {name: pd.DataFrame(table) for name, table in shop().items()}
    roles = {"key": "customer_id", "lookups": LOOKUP, "qi": ["sex"], "drop": ["location_id"]}
    shown = anonymize(tables, 5, tables={"customers": roles}, known_rows="all", others="keep")
    assert set(shown["customers"].to_pandas()) == {"customer_id", "sex", "kanon_vector_id"}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("first", [1, 1_000])
def test_a_second_party_and_a_manager_are_dropped_and_named(kanon, order, first):
    def some(count):
        return first + LUCK.integers(120, size=count)

    parties = dict([("sender_id", some(400)), ("receiver_id", some(400))][::order])
    members = people("member_id", first=first, reports_to=first + np.arange(120) % 12)
    source = saved(members=members, transfers=parties | {"kind": LUCK.choice(["a", "b"], 400)})
    drafted, shown = accepted(kanon, source, "members")
    assert drafted["transfers"]["references"] == {"sender_id": "members"}
    assert "receiver_id" not in shown["transfers"] and "reports_to" not in shown["members"]
    opening = Path("p.yaml").read_text().partition("\nk: 5")[0]
    assert '"receiver_id" of "transfers"' in opening and '"reports_to" of "members"' in opening


def one_to_one(first, second):
    stays = {"subject_id": 1_000 + np.arange(240) // 2, "stay_id": 30_000 + np.arange(240)}
    return saved(
        patients=people("subject_id"),
        **{first: stays | {"race": LUCK.choice(["a", "b"], 240)}},
        **{second: stays | {"acuity": LUCK.integers(1, 4, 240)}},
    )


@pytest.mark.parametrize("other", ["triage", "acute"])
def test_of_two_tables_that_are_one_to_one_the_key_s_own_is_the_parent(kanon, other):
    drafted, shown = accepted(kanon, one_to_one("edstays", other), "patients")
    assert drafted[other]["references"]["stay_id"] == "edstays" and "race" in shown["edstays"]


def test_where_two_keys_are_as_likely_it_asks_and_takes_the_answer(kanon):
    source = one_to_one("intake", "triage")
    said = kanon("profile", source, "--people", "patients", expect=2).err
    assert "'intake'" in said and "'triage'" in said
    answer = {
        "patients": {"key": "subject_id"},
        "intake": {"key": "stay_id"},
        "triage": {"references": {"stay_id": "intake"}},
    }
    Path("keys.yaml").write_text(yaml.safe_dump({"k": 5, "tables": answer}))
    drafted, _ = accepted(kanon, source, "patients", "--policy", "keys.yaml")
    assert drafted["intake"]["references"] == {"subject_id": "patients"}


@pytest.mark.parametrize("flags", [[], ["--repeats"]], ids=["once", "series"])
def test_a_table_with_a_row_for_each_stay_counts_its_people_once(kanon, flags):
    who = np.r_[np.arange(150), np.arange(44)]
    stays = people("patientunitstayid", 194, 141_000, uniquepid=[f"002-{n:05}" for n in who])
    stays["sex"], stays["unit"] = np.array(["f", "m"])[who % 2], LUCK.choice(["a", "b"], 194)
    labs = {"patientunitstayid": stays["patientunitstayid"], "test": "Na"}
    drafted, shown = accepted(kanon, saved(patient=stays, lab=labs), "patient", *flags)
    assert drafted["people"]["key"] == "uniquepid" and drafted["people"]["qi"] == ["sex"]
    assert len(shown["people"]) == 150 and "sex" not in shown["patient"]
    assert drafted["lab"]["references"] == {"patientunitstayid": "patient"}
    assert set(shown["lab"]["test"]) == {"Na"}
    stays.loc[150, "sex"] = "x"
    kanon("anonymize", saved(patient=stays), "next", *FAST, expect=2, says="differs in 1 row")


def test_partitions_other_schemas_and_composite_keys_of_postgresql(kanon, postgres):
    execute(
        postgres,
        "DROP SCHEMA IF EXISTS staff CASCADE",
        "CREATE SCHEMA staff",
        "CREATE TABLE staff.people (id int PRIMARY KEY)",
        "INSERT INTO staff.people SELECT generate_series(1, 40)",
        "CREATE TABLE people (id int PRIMARY KEY, sex text)",
        "INSERT INTO people SELECT n, (n % 2)::text FROM generate_series(1, 100) n",
        "CREATE TABLE stays (doctor int REFERENCES staff.people, whose int REFERENCES people, "
        "half int, PRIMARY KEY (whose, half)) PARTITION BY LIST (half)",
        *(f"CREATE TABLE stays_{n} PARTITION OF stays FOR VALUES IN ({n})" for n in (0, 1)),
        "INSERT INTO stays SELECT 1 + n % 40, 1 + n / 2, n % 2 FROM generate_series(0, 199) n",
        "CREATE TABLE notes (a int, b int, kind text, FOREIGN KEY (a, b) REFERENCES stays)",
        "INSERT INTO notes SELECT whose, half, 'x' FROM stays",
    )
    drafted, shown = accepted(kanon, postgres, "people")
    assert {name: len(rows) for name, rows in shown.items()} == {
        "people": 100,
        "stays": 200,
        "notes": 200,
    }
    assert drafted["stays"]["references"] == {"whose": "people"} and "doctor" not in shown["stays"]


@pytest.mark.slow
def test_the_people_are_not_wiped_to_spare_their_visits(kanon):
    subjects = people("subject_id", 240, arm=LUCK.choice(["placebo", "low", "high"], 240))
    who = np.repeat(subjects["subject_id"], LUCK.integers(2, 15, 240))
    visits = {"subject_id": who, "complaint": [f"c{n}" for n in LUCK.integers(40, size=len(who))]}
    visits |= {name: LUCK.choice([*"abcd"], len(who)) for name in ("ward", "severity")}
    _, shown = accepted(kanon, saved(subjects=subjects, visits=visits), "subjects")
    assert shown["subjects"][["arm", "sex"]].count().min() >= 120


def test_a_table_without_qis_keeps_no_place(kanon):
    points = [f"POINT({n % 600 / 100:.2f} 51.5)" for n in range(1_200)]
    cells = [f"u10h{n % 600:03}x" for n in range(1_200)]
    pings = {"trip_id": np.arange(1_200) % 240 + 7_000, "at": points, "map_cell": cells, "q": cells}
    trips = {"trip_id": 7_000 + np.arange(240), "user_id": 1_000 + np.arange(240) // 2}
    source = saved(users=people("user_id"), trips=trips, pings=pings | {"status": "ok"})
    assert set(accepted(kanon, source, "users")[1]["pings"]) == {
        "trip_id",
        "status",
        "kanon_vector_id",
    }


def test_a_draft_that_would_lose_everything_is_not_written(kanon):
    source = saved(patients=people("patient_id", 9, age=range(30, 39)))
    kanon("profile", source, "--people", "patients", "--draft", "p.yaml", expect=3, says="lose ev")
    kanon("profile", "in/patients.csv", "--draft", "p.yaml", expect=3, says="lose everything")
    assert not Path("p.yaml").exists()


@pytest.mark.slow
def test_a_draft_that_loses_over_half_says_what_causes_it_and_keeps_nothing_unasked(kanon):
    wide = {f"item_{i}": [f"v{n}" for n in LUCK.integers(60, size=2_000)] for i in range(20)}
    days = [date(2020, 1, 1) + timedelta(int(n)) for n in LUCK.integers(900, size=2_000)]
    plain = {f"flag_{i}": LUCK.choice(["a", "b"], 2_000) for i in range(6)}
    saved(orders=wide | plain | {"ordered": days})
    kanon("profile", "in/orders.csv", "--draft", "p.yaml")
    drafted = yaml.safe_load(text := Path("p.yaml").read_text())
    assert not drafted["keep"] and set(plain) <= set(drafted["qi"]) and "dropped: " in text
    assert set(drafted["drop"]) <= {*wide, "ordered"}
    ended = kanon("anonymize", "in/orders.csv", "out", *FAST, "--objective", "cells")
    assert "\nMostly lost: 'item" in ended.out and "it lost 7" in text


@pytest.mark.parametrize("template", [[], ["--template", "public-cases"]], ids=["plain", "cases"])
@pytest.mark.slow
def test_a_draft_that_repeats_can_be_scheduled(kanon, template):
    register = sample.register(week=1).to_pandas()
    saved(cases=register[:1_500])
    kanon("profile", "in/cases.csv", "--repeats", "--draft", "p.yaml", *template)
    for rows in (1_500, 2_000):
        saved(cases=register[:rows])
        series = kanon("anonymize", "in/cases.csv", f"out{rows}", *FAST, "--json").json["series"]
    assert series["release"] == 2
    kanon("verify", "out2000", "--source", "in/cases.csv", "--ledger", "p-ledger")
    saved(cases=register[["sex", "age"]].reset_index())
    kanon("profile", "in/cases.csv", "--repeats", expect=2, says="A row's number will not do")


@needs_shared
@pytest.mark.parametrize("name", ["chinook.sqlite", "omop"])
@pytest.mark.slow
def test_real_databases_run_as_drafted(kanon, name):
    top = "PERSON" if name == "omop" else "Customer"
    drafted, shown = accepted(kanon, SHARED / "data/linked" / name, top)
    columns = {column for table in shown.values() for column in table.dropna(axis=1, how="all")}
    assert not columns & {"Email", "LastName", "BillingAddress", "SupportRepId", "provider_id"}
    assert not columns & {"person_source_value", "visit_source_value", "visit_detail_id"}
    if name == "omop":
        assert set(drafted["CONDITION_OCCURRENCE"]["references"]) == {
            "person_id",
            "visit_occurrence_id",
        }
    else:
        assert shown["Customer"]["Country"].count() >= 0.3 * 59
        assert shown["InvoiceLine"]["TrackId"].nunique() > 1_900


def random_schema(luck):
    """Tables with decoys, and by table the true references."""
    nouns = luck.sample(["visit", "order", "claim", "lesson", "ticket"], luck.randint(1, 4))
    nouns, tables, keys, truth = [luck.choice(["patient", "member"]), *nouns], {}, {}, {}
    counter = luck.choice([None, "Unnamed: 0", "Obs", "row", "seq", "lfd"])
    for noun in nouns:
        rows, name = luck.randint(40, 90), f"{noun}s"
        first = luck.choice([0, 1, 1, 5_000])
        ids = luck.choice(
            [[first + n for n in range(rows)], [f"{noun}-{n:05}" for n in range(rows)]]
        )
        key = luck.choice(["id", f"{noun}_id", f"{noun.title()}ID"])
        columns = {key: luck.sample(ids, rows), "kind": luck.choices("ab", k=rows)}
        truth[name] = {}
        if tables:
            other = luck.choice(list(tables))
            column = luck.choice([other[:-1], f"{other[:-1]}_id", f"id_{other[:-1]}"])
            theirs = tables[other][keys[other]].tolist()
            is_one_to_one = rows <= len(theirs) and luck.random() < 0.3
            columns[column] = (
                luck.sample(theirs, rows) if is_one_to_one else luck.choices(theirs, k=rows)
            )
            truth[name][column] = other
        decoys = {
            counter: range(luck.choice([0, 1]), 200),
            "serial_no": luck.sample(range(1, rows + 1), rows),
            "shelf_id": luck.choices(range(1, 9), k=rows),
        }
        columns |= {n: list(v)[:rows] for n, v in decoys.items() if n and luck.random() < 0.7}
        shuffled = luck.sample(list(columns), len(columns))
        tables[name], keys[name] = pd.DataFrame(columns)[shuffled], key
    return tables, keys, truth


@settings(max_examples=max(1, settings().max_examples // 4))
@given(st.integers(0, 10**6), st.sampled_from(["files", "bare", "declared"]))
def test_a_draft_finds_the_true_links_of_a_random_schema_and_runs(tmp_path_factory, seed, form):
    tables, keys, truth = random_schema(random.Random(seed))
    folder = tmp_path_factory.mktemp("schema")
    source = saved(folder / "in", **tables) if form == "files" else folder / "in.db"
    if form != "files":
        with sqlite3.connect(source) as database:
            for name, table in tables.items():
                types = {keys[name]: " PRIMARY KEY"} | {
                    column: f" REFERENCES {other.upper()} ({keys[other].upper()})"
                    for column, other in truth[name].items()
                }
                table.to_sql(
                    name, database, index=False, dtype=types if form == "declared" else None
                )
    policy = Policy.of(k=2, known_rows="one")
    text = draft_linked(Location.of(str(source)), next(iter(tables)), Request(policy))
    drafted = yaml.safe_load(text)
    assert {name: its.get("references", {}) for name, its in drafted["tables"].items()} == truth
    for other in (other for its in truth.values() for other in its.values()):
        assert drafted["tables"][other]["key"] == keys[other]
    anonymize_files(source, folder / "out", policy=drafted, effort="fast")


def test_a_large_extract_is_tried_on_some_people_and_searched_whole(kanon, monkeypatch):
    monkeypatch.setattr("kanon_pipeline.drafting.linked.trials._MOST_ROWS", 300)
    monkeypatch.setattr("kanon_pipeline.drafting.sketch.SAMPLE_ROWS", 200)
    trips = {"trip_id": 7_000 + np.arange(240), "user_id": 1_000 + np.arange(240) // 2}
    statuses = ["ok", "late"] * 599 + ["ok", "ann@example.org"]
    pings = {"trip_id": np.arange(1_200) % 240 + 7_000, "status": statuses}
    source = saved(users=people("user_id"), trips=trips, pings=pings)
    drafted, shown = accepted(kanon, source, "users")
    assert drafted["pings"]["drop"] == ["status"] and len(shown["pings"]) == 1_200
    assert "sample" in Path("p.yaml").read_text()


def test_a_file_that_is_no_table_is_named_and_an_outcome_is_kept(kanon):
    visits = {"user_id": 1_000 + np.arange(240) // 2, "cured": LUCK.integers(2, size=240)}
    source = saved(users=people("user_id"), visits=visits | {"ward": LUCK.choice([*"ab"], 240)})
    Path("in/logo.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(99))
    drafted, _ = accepted(kanon, source, "users", "--outcome", "cured")
    assert drafted["visits"]["outcome"] == "cured" and "logo" in Path("p.yaml").read_text()
    kanon("profile", source, "--people", "logo", expect=2, says="'logo'")
    kanon("profile", source, "--people", "users", "--outcome=cure", expect=2, says="'cured'")
