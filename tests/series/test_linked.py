"""Linked tables, release after release, as their users run them."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import yaml

from kanon_pipeline import HazardError, InputError, anonymize, anonymize_files, sample
from kanon_pipeline.series.linked import erasing, grown
from tests.helpers import ROOT, SHARED, needs_shared, released, slow_but_the_first, snapshot, write

POLICY = yaml.safe_load((ROOT / "dags/policies/linked.yaml").read_text()) | {"effort": "fast"}
TABLES, PATIENTS = list(POLICY["tables"]), 300


def with_options(table="stays", **options):
    return POLICY | {"tables": POLICY["tables"] | {table: POLICY["tables"][table] | options}}


@pytest.fixture
def month(kanon):
    """Releases an extract, or that of some month, into a folder of this name."""

    def run(tables, out, *flags, policy=POLICY, **expected):
        tables = sample.extract_by(tables, PATIENTS) if isinstance(tables, int) else tables
        for name, table in tables.items():
            write(f"in/{name}.parquet", table)
        Path("policy.json").write_text(json.dumps(policy))
        flags = ["--policy", "policy.json", "--ledger", "ledger", "--json", *flags]
        ended = kanon("anonymize", "in", out, *flags, **expected)
        return ended.json if not ended.status else ended.err

    return run


def rows(release, name):
    table = released(f"{release}/tables/{name}").drop_columns("kanon_vector_id")
    return {repr(row) for row in table.to_pylist()}


def files(release):
    return {name: content for name, content in snapshot(release).items() if "metrics" not in name}


OTHER_POLICIES = [
    POLICY | {"objective": "information"},
    with_options(ranges=[], bins={"admitted": ["month", "year"]}, weights={"ward": 3}),
    with_options(ranges=[], recode={"admitted": {"period": "quarter"}}, links={"ward": "admitted"}),
    with_options(
        hierarchies={
            "ward": dict.fromkeys(["general", "surgery", "cardiology", "maternity"], "any")
        }
    ),
    with_options(recode={"admitted": {"shift": 20}}),
    with_options("patients", never_suppress=["sex"]) | {"nulls": "blank"},
    POLICY | {"known_rows": "all", "max_withheld": 1},
]


@pytest.mark.parametrize("policy", slow_but_the_first(POLICY, *OTHER_POLICIES))
def test_each_release_has_the_last_one_and_passes_its_checks(kanon, month, policy):
    for number in (4, 8, 12):
        metrics = month(number, f"r{number}", policy=policy)
    assert metrics["series"]["release"] == 3 and 0 < metrics["new_rows"] < metrics["rows"]
    assert all(rows("r4", name) < rows("r8", name) < rows("r12", name) for name in TABLES)
    assert kanon("audit", "r4", "r8", "r12", "--json").json["holds"]
    kanon("verify", "r12", "--source", "in", "--ledger", "ledger")
    kanon("verify", "r8", "--ledger", "ledger")
    month(12, "again", policy=policy)
    assert files("again") == files("r12")


def test_the_audit_finds_releases_without_a_ledger_broken(kanon):
    for number in (6, 12):
        anonymize(sample.extract_by(number, PATIENTS), policy=POLICY).write(f"r{number}")
    assert "broken" in kanon("audit", "r6", "r12", expect=3).out


def test_edited_rows_and_leavers_stay_as_they_were_and_are_counted(month):
    first = month(12, "r1")
    patients, stays, diagnoses = sample.extract(PATIENTS).values()
    leaver = stays["patient_id"][0]
    theirs = pc.equal(stays["patient_id"], leaver)
    born = pc.add(
        patients["born"], pc.equal(patients["patient_id"], stays["patient_id"][-1]).cast("int32")
    )
    tables = {
        "patients": patients.set_column(2, "born", born).filter(pc.field("patient_id") != leaver),
        "stays": stays.filter(pc.invert(theirs)),
        "diagnoses": diagnoses.filter(~pc.field("stay_id").isin(stays["stay_id"].filter(theirs))),
    }
    second = month(tables, "r2")
    gone = sum(map(len, (patients, stays, diagnoses))) - sum(map(len, tables.values()))
    assert first["withheld_rows"] == first["stale_rows"] == 0 and second["stale_rows"] == gone + 1
    assert files("r1") == files("r2")


def test_keys_tell_neither_the_sources_nor_when_a_row_came(month):
    tables = sample.extract(PATIENTS)
    policy = with_options(keep=["number"])
    for number in (6, 12):
        tables = sample.extract_by(number, PATIENTS)
        tables["stays"] = tables["stays"].append_column("number", tables["stays"]["stay_id"])
        month(tables, f"r{number}", "--accept", "identifier:stays.number", policy=policy)
    stays = released("r12/tables/stays").to_pandas()
    stays["is_old"] = stays["stay_id"].isin(released("r6/tables/stays")["stay_id"].to_pylist())
    assert stays[["number", "is_old"]].corrwith(stays["stay_id"]).abs().max() < 0.15


def test_no_key_is_given_twice_even_where_they_are_scarce(month, monkeypatch):
    monkeypatch.setattr(grown, "_MOST_KEYS", 2 * PATIENTS)
    month(6, "r6")
    Path("erase.csv").write_text(
        f"patient_id\n{sample.extract_by(6, PATIENTS)['patients'][0][0]}\n"
    )
    month(6, "less", "--erase", "erase.csv")
    month(12, "r12")
    old, less, new = (set(released(f"{r}/tables/stays")["stay_id"]) for r in ("r6", "less", "r12"))
    assert less < old and new & old == less


@pytest.mark.parametrize("erasures", ["known", "secret"])
def test_an_erased_person_goes_for_good_with_as_many_others_as_the_reader_needs(
    kanon, month, erasures
):
    policy = with_options("patients", keep=["name"]) | {"erasures": erasures}

    def named(number):
        tables = sample.extract_by(number, PATIENTS)
        return tables | {
            "patients": tables["patients"].append_column("name", tables["patients"][0])
        }

    month(named(6), "r1", "--accept", "identifier:patients.name", policy=policy)
    before = released("r1/tables/patients").to_pandas()
    largest = before[before["kanon_vector_id"] == before["kanon_vector_id"].mode()[0]]
    Path("erase.csv").write_text(f"patient_id\n{largest['name'].iloc[0]}\n")
    flags = ["--accept", "identifier:patients.name"]
    assert month(named(9), "r2", "--erase", "erase.csv", *flags, policy=policy)["erased_rows"] == 1
    month(named(12), "r3", *flags, policy=policy)
    gone = set(before["name"]) - set(released("r3/tables/patients")["name"].to_pylist())
    assert gone == set(largest["name"] if erasures == "known" else largest["name"][:1])
    assert kanon("audit", "r1", "r2", "r3", "--json").json["holds"]
    kanon("audit", "r1", "r2", "r3", "--timing", "known", expect=3 * (erasures == "secret"))


def test_the_run_notices_when_a_person_would_vanish_alone(month, monkeypatch):
    month(12, "r1")
    going = erasing.going
    monkeypatch.setattr(
        erasing,
        "going",
        lambda *given: going(*given[:3], given[3].model_copy(update={"erasures": "secret"})),
    )
    Path("erase.csv").write_text(f"patient_id\n{sample.extract(PATIENTS)['patients'][0][0]}\n")
    before = snapshot("ledger")
    month(12, "r2", "--erase", "erase.csv", expect=3, says="apart")
    assert snapshot("ledger") == before and not Path("r2").exists()


@pytest.mark.parametrize(
    "policy",
    [
        with_options("diagnoses", diversity={"diagnosis": 2}),
        with_options("diagnoses", closeness={"diagnosis": 0.5}),
        with_options(rules=[{"qi": ["ward"], "k": 9}]),
        with_options("patients", ranges=[], means=["born"]),
        *(
            POLICY | one
            for one in ({"totals": True}, {"timing": "secret"}, {"departures": "freeze"})
        ),
    ],
)
def test_what_cannot_hold_is_refused_by_name_and_the_ledger_is_not_blamed(month, policy):
    said = month(6, "r", policy=policy, expect=2, says="series of linked tables cannot handle `")
    assert "ledger" not in said and not Path("ledger").exists()


@pytest.mark.parametrize(
    "policy", [POLICY | {"k": 6}, POLICY | {"known_rows": "all"}, with_options(ranges=[])]
)
def test_other_terms_are_refused(kanon, month, policy):
    month(6, "r")
    assert "amend" not in month(12, "r", policy=policy, expect=2, says="Change it back")
    kanon("ledger", "amend", "ledger", "--k", 6, expect=2, says="cannot be amended")


def test_a_changed_hierarchy_is_refused(month):
    wards = ["general", "surgery", "cardiology", "maternity"]
    month(6, "r", policy=with_options(hierarchies={"ward": dict.fromkeys(wards, "any")}))
    other = with_options(hierarchies={"ward": dict.fromkeys(wards, "some")})
    month(12, "r", policy=other, expect=2, says="other labels in 'ward'")


def test_rows_that_come_back_under_other_keys_stop_the_run(tmp_path):
    def respelt(tables, spell):
        def changed(table):
            ids = table["patient_id"].to_pylist() if "patient_id" in table.column_names else None
            return (
                table
                if ids is None
                else pa.table(table.to_pydict() | {"patient_id": list(map(spell, ids))})
            )

        return {name: changed(table) for name, table in tables.items()}

    tables, options = sample.extract(300), {"policy": POLICY, "ledger": tmp_path / "ledger"}
    anonymize(respelt(tables, "{:06}".format), **options)
    with pytest.raises(InputError, match="spelt another way"):
        anonymize(respelt(tables, str), **options)
    with pytest.raises(HazardError, match="rekeyed"):
        anonymize(respelt(tables, "new-{}".format), **options)


def test_under_all_many_later_rows_stop_the_run(month):
    policy = POLICY | {"known_rows": "all"}
    month(6, "r6", "--accept", "withheld", policy=policy)
    month(12, "r12", policy=policy, expect=3, says="came after their person was shown")


@pytest.mark.slow
def test_a_new_secret_keeps_the_keys_and_the_erasures(kanon, month):
    month(6, "r1")
    Path("erase.csv").write_text(
        f"patient_id\n{sample.extract_by(6, PATIENTS)['patients'][0][0]}\n"
    )
    erased = month(6, "r2", "--erase", "erase.csv")
    Path("new").write_text("n" * 40)
    kanon("ledger", "rekey", "ledger", "--new-secret-file", "new")
    month(6, "r3", expect=2, says="has the secret")
    after = month(6, "r3", "--secret-file", "new")
    assert (after["stale_rows"], after["withheld_rows"]) == (0, erased["withheld_rows"])
    month(12, "r4", "--secret-file", "new")
    assert kanon("audit", "r1", "r2", "r3", "r4", "--json").json["holds"]
    shown = kanon("ledger", "show", "ledger", "--json").json
    assert (shown["releases"], shown["keys_erased"], list(shown["tables"])) == (4, 1, TABLES)


@pytest.mark.parametrize("known_rows", ["one", "all"])
@pytest.mark.slow
def test_a_published_release_is_adopted_with_its_keys(kanon, month, known_rows):
    policy = POLICY | {"known_rows": known_rows, "max_withheld": 1}
    anonymize_files(sample.write_extract("first", PATIENTS, month=6), "r", policy=policy)
    shutil.copytree("r", "sent")
    month(12, "r", policy=policy, expect=2, says="kanon ledger adopt")
    kanon("ledger", "adopt", "r", "--source", "first", "--ledger", "ledger")
    assert month(12, "r", policy=policy)["stale_rows"] == 0
    assert all(rows("sent", name) < rows("r", name) for name in TABLES)
    assert kanon("audit", "sent", "r", "--json").json["holds"]


@pytest.mark.slow
def test_a_recipient_keeps_their_own_keys_and_can_have_a_filled_table_and_a_report(month):
    for number in (6, 12):
        flags = [
            "--export",
            f"e{number}.xlsx",
            "--recipient",
            "uni",
            "--fill",
            "--report",
            "r.html",
        ]
        assert month(number, f"r{number}", *flags)["fidelity"]["filled"] > 0.5
    old, new = (
        pd.read_excel(f"e{n}.xlsx", "stays", dtype=str)[["stay_id", "patient_id"]] for n in (6, 12)
    )
    assert len(old.merge(new)) == len(old) < len(new)
    assert not set(new["stay_id"]) & set(
        map(str, released("r12/tables/stays")["stay_id"].to_pylist())
    )


def test_ordered_categories_and_a_new_kept_column_are_kept(tmp_path):
    order = ["maternity", "surgery", "general", "cardiology"]
    for number, keep in ((6, []), (12, ["nights"])):
        tables = {
            name: table.to_pandas() for name, table in sample.extract_by(number, PATIENTS).items()
        }
        tables["stays"]["ward"] = pd.Categorical(tables["stays"]["ward"], order, ordered=True)
        tables["stays"]["nights"] = 3
        made = anonymize(
            tables, policy=with_options(keep=keep), others="drop", ledger=tmp_path / "l"
        )
    stays = made.to_pandas()["stays"]
    assert list(stays["ward"].cat.categories) == order
    assert stays["nights"].notna().sum() == made.metrics.tables["stays"].new_rows


@pytest.mark.slow
def test_a_run_that_dies_before_its_release_appears_is_made_again(kanon, month, monkeypatch):
    month(6, "r")
    shutil.copytree("ledger", "copy")
    month(12, "expected", "--ledger", "copy")
    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(
            "kanon_pipeline.release.publish._publish", lambda *_: (_ for _ in ()).throw(SystemError)
        )
        anonymize_files("in", "r", policy=POLICY, ledger="ledger")
    assert month(12, "r")["series"]["release"] == 2 and files("r") == files("expected")


def test_the_ledger_holds_no_value_in_the_clear(month):
    month(12, "r")
    assert not any(
        word in Path("ledger/ledger.kanon").read_bytes() for word in (b"asthma", b"02103")
    )


def test_later_rows_that_would_lose_most_wait_a_few_releases_at_most(tmp_path):
    random, people = np.random.default_rng(0), np.arange(600)
    stays = {"key": "id", "references": {"pid": "people"}, "qi": list("abc")}
    policy = {
        "k": 2,
        "known_rows": "one",
        "tables": {"people": {"key": "pid", "qi": "sex"}, "stays": stays},
    }
    rows = pa.table(
        {"id": np.arange(3_000), "pid": np.tile(people, 5)}
        | {c: random.integers(200, size=3_000) for c in "abc"}
    )
    shown = []
    for count in range(600, 3_000, 300):
        tables = {"people": pa.table({"pid": people, "sex": people % 2}), "stays": rows[:count]}
        made = anonymize(tables, policy=policy, ledger=tmp_path / "ledger", effort="fast")
        shown.append(len(made["stays"]))
    assert shown[0] == 600 and shown[1] < 900 and shown[-1] > 900 + 600


@needs_shared
@pytest.mark.slow
def test_the_hospital_passes_an_independent_reader(tmp_path, monkeypatch):
    """Its first three months. `benchmarks/linked.py` has all thirteen."""
    monkeypatch.setattr(sys, "path", [str(SHARED / "tools"), *sys.path])
    import check_linked
    import check_monthly

    extracts, policy = check_monthly.hospital_by_month()
    policy, releases = policy | {"known_rows": "one"}, [tmp_path / f"r{i}" for i in range(3)]
    for tables, release in zip(extracts, releases, strict=False):
        source = check_linked.write(tables, tmp_path / "in")
        anonymize_files(source, release, policy=policy, ledger=tmp_path / "ledger", effort="fast")
    check_monthly.check(policy, releases)
    assert check_linked.loss(tables, policy, release) < 0.205
