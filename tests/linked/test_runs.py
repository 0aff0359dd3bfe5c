"""Linked tables as users give and take them: sources, exports, bad input and faults."""

import io
import json
import sys
import zipfile
from datetime import date, timedelta
from pathlib import Path

import frictionless
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import yaml

from kanon_pipeline import HazardError, InputError, anonymize, anonymize_files, sample
from kanon_pipeline.linked.solving import top_down, whole_records
from kanon_pipeline.release import publish
from kanon_pipeline.sources.databases import opening
from tests.helpers import ROOT, SHARED, needs_shared, released, snapshot, write
from tests.servers import execute, load

TABLES = sample.extract(300)
RUN = ["--policy", "p.yaml", "--effort", "fast"]


def policy(**changes):
    """The example's, with changes to its tables or to its top."""
    stated = yaml.safe_load((ROOT / "dags/policies/linked.yaml").read_text()) | {
        "known_rows": "all"
    }
    for name, change in changes.items():
        holder = stated["tables"].get(name)
        holder.update(change) if holder is not None else stated.update({name: change})
    return stated


@pytest.fixture
def extract(kanon):
    Path("p.yaml").write_text(yaml.safe_dump(policy()))
    return sample.write_extract("in", 300)


def public(folder):
    return {name: data for name, data in snapshot(folder).items() if "metrics" not in name}


def test_a_run_has_one_report_one_history_row_and_one_set_of_gates(kanon, extract):
    watched = [*RUN, "--history", "h.db", "--report", "r.html"]
    assert "Whoever knows all of a person's rows" in kanon("anonymize", "in", "out", *watched).out
    (run,) = kanon("history", "h.db", "--json").json
    assert run["rows"] == sum(len(released(f"out/tables/{name}")) for name in TABLES)
    assert list(run["tables"]) == list(TABLES) and "stays.ward" in run["qi"]
    assert "Each table's share" in Path("r.html").read_text()
    kanon("verify", "out", "--source", "in", "--policy", "p.yaml")
    kanon("report", "out", "--source", "in")
    before = snapshot("out")
    kanon("anonymize", "in", "out", *RUN, "--max-loss", 0.01, expect=3, says="max_loss")
    kanon("anonymize", "in", "out", *RUN, "--max-withheld", 0, expect=3, says="max_withheld")
    Path("p.yaml").write_text(yaml.safe_dump(policy(stays={"max_column_rate": {"ward": 0}})))
    kanon("anonymize", "in", "out", *RUN, expect=3, says="'stays.ward'")
    kanon("verify", "out", "--policy", "p.yaml", expect=3, says="'stays.ward'")
    assert snapshot("out") == before


@pytest.mark.parametrize("promise", ["one", "all"])
@pytest.mark.accepts("replace")
@pytest.mark.slow
def test_the_order_of_the_source_decides_nothing_and_the_secret_does(
    kanon, extract, promise, monkeypatch
):
    kanon("anonymize", "in", "out", *RUN, "--known-rows", promise)
    for name, table in TABLES.items():
        write(f"turned/{name}/a.parquet", table[100:][::-1])
        write(f"turned/{name}/b.parquet", table[:100])
    kanon("anonymize", "turned", "again", *RUN, "--known-rows", promise)
    assert public("out") == public("again")
    monkeypatch.setenv("KANON_SECRET", "another secret, which is just as long")
    kanon("anonymize", "in", "again", *RUN, "--known-rows", promise)
    assert public("out") != public("again")
    kanon("verify", "out", "--source", "in", expect=2, says="--secret-file")


@pytest.mark.slow
def test_files_of_any_format_and_a_workbooks_sheets_are_tables(kanon, extract):
    Path("mixed").mkdir()
    pyarrow.csv.write_csv(TABLES["patients"], "mixed/Patients.csv")
    TABLES["stays"].to_pandas().astype({"patient_id": float}).to_csv(
        "mixed/stays.csv.gz", index=False
    )
    write("mixed/codes.parquet", TABLES["diagnoses"])
    with pd.ExcelWriter("in.xlsx") as book:
        for name, table in TABLES.items():
            table.to_pandas().to_excel(
                book, sheet_name=name.replace("diagnoses", "codes"), index=False
            )
    for source in ("mixed", "in.xlsx"):
        metrics = anonymize_files(
            source, "out", policy=policy(diagnoses={"source": "codes"}), effort="fast"
        )
        assert metrics.linked.people == 300 and metrics.tables["stays"].rows > 400
        kanon("verify", "out", "--source", source)
        assert (
            '"patient_id": "'
            in kanon(
                "profile", source, "--people", "Patients" if source == "mixed" else "patients"
            ).out
        )


@pytest.mark.accepts("replace")
def test_a_database_is_read_at_one_moment_and_refilled_at_one(
    kanon, extract, database, monkeypatch
):
    for name, table in TABLES.items():
        load(database, name, table)
    if database.startswith("sqlite"):
        execute(database, "PRAGMA journal_mode = WAL")
    check = opening._require_one_source

    def meanwhile(place, asked):
        if asked.source_table == "diagnoses":
            execute(database, "DELETE FROM diagnoses WHERE stay_id < 50")
        check(place, asked)

    monkeypatch.setattr(opening, "_require_one_source", meanwhile)
    run = ["anonymize", database, "out", *RUN, "--export", database, "--export-table", "shared"]
    rows = kanon(*run, "--json").json["tables"]["diagnoses"]
    assert rows["rows"] + rows["withheld_rows"] == len(TABLES["diagnoses"])
    join = "SELECT count(*) FROM shared_diagnoses JOIN shared_stays USING (stay_id)"
    assert execute(database, join) == [(rows["rows"],)]

    monkeypatch.setattr(publish, "_publish", lambda *_: sys.exit(9))
    kanon(*run, expect=9)
    assert execute(database, join) == [(rows["rows"],)]
    kanon("anonymize", database, "out", *RUN, "--export", database, expect=2, says="did not make")


def test_a_draft_takes_a_databases_constraints_whatever_the_names(kanon, database):
    execute(
        database,
        "CREATE TABLE folk (n INTEGER PRIMARY KEY, sex VARCHAR(9))",
        "CREATE TABLE calls (whose INT, ward VARCHAR(9), FOREIGN KEY (whose) REFERENCES folk (n))",
        "CREATE TABLE wards (name VARCHAR(9))",
        "INSERT INTO folk VALUES " + ", ".join(f"({n}, '{'fm'[n % 2]}')" for n in range(40)),
        "INSERT INTO calls VALUES " + ", ".join(f"({n % 40}, '{'ab'[n % 2]}')" for n in range(80)),
    )
    kanon("profile", database, "--people", "folk", "--draft", "p.yaml")
    drafted = yaml.safe_load(text := Path("p.yaml").read_text())
    assert drafted["known_rows"] == "all" and 'belong to nobody: "wards"' in text
    assert drafted["tables"]["calls"]["references"] == {"whose": "folk"}
    kanon("anonymize", database, "out", *RUN)
    assert kanon("profile", database, "--policy", "p.yaml", "--json").json["one"]["loss"] == 0


def test_the_package_has_its_foreign_keys_and_the_workbook_its_sheets(kanon, extract):
    for _ in range(2):
        kanon("anonymize", "in", "out", *RUN, "--export", "e.zip")
        kanon("export", "out", "e.xlsx", "--blank", "hidden")
    zipfile.ZipFile("e.zip").extractall("package")
    assert frictionless.validate("package/datapackage.json").valid
    *_, diagnoses = json.loads(Path("package/datapackage.json").read_text())["resources"]
    assert diagnoses["schema"]["foreignKeys"][0]["reference"] == {
        "resource": "stays",
        "fields": ["stay_id"],
    }
    sheets = pd.read_excel(
        io.BytesIO(Path("e.xlsx").read_bytes()), sheet_name=None, engine="calamine"
    )
    assert {name: len(sheet) for name, sheet in sheets.items()} == {
        name: len(released(f"out/tables/{name}")) for name in TABLES
    }
    kanon("export", "out", "e.csv", expect=2, says="holds one table")
    kanon("export", "out/tables/stays", "stays.csv")


def with_column(name, column, values):
    table = TABLES[name]
    return TABLES | {
        name: table.set_column(table.column_names.index(column), column, pa.array(values))
    }


STAYS = len(TABLES["stays"])
TWO_OWNERS = TABLES["diagnoses"].append_column(
    "patient_id", pa.repeat(TABLES["patients"]["patient_id"][0], len(TABLES["diagnoses"]))
)
BAD = {
    "No table is given as 'stays'": ({"patients": TABLES["patients"]}, {}),
    "form a cycle": (TABLES, {"patients": {"references": {"born": "stays"}}}),
    "which is not in `tables`": (TABLES, {"stays": {"references": {"patient_id": "patient"}}}),
    "which has no `key`": (TABLES, {"stays": {"key": None}}),
    "refer to no other table": (TABLES, {"diagnoses": {"references": {}}}),
    "'stay_id' repeats in": (with_column("stays", "stay_id", [1] * STAYS), {}),
    "'stay_id' is null in 1 row": (with_column("stays", "stay_id", [None, *range(STAYS - 1)]), {}),
    "rows belong to nobody": (with_column("stays", "patient_id", ["Ann"] * STAYS), {}),
    "two different people": (
        TABLES | {"diagnoses": TWO_OWNERS},
        {"diagnoses": {"references": {"stay_id": "stays", "patient_id": "patients"}}},
    ),
    "`tables` needs `known_rows`": (TABLES, {"known_rows": None}),
    "take `known_rows: one`": (TABLES, {"diagnoses": {"keep": [], "qi": ["diagnosis"]}}),
    "In the table 'stays': `qi` names 'wart'": (TABLES, {"stays": {"qi": ["wart"]}}),
    "is a key": (TABLES, {"stays": {"qi": ["stay_id"]}}),
    "Remove it from `diversity`": (TABLES, {"stays": {"diversity": {"stay_id": 2}}}),
    "`effort` cannot stand under": (TABLES, {"stays": {"effort": "high"}}),
    "no option 'rnages'": (TABLES, {"stays": {"rnages": ["admitted"]}}),
    "`ranges` is about columns": (TABLES, {"ranges": ["born"]}),
    "`row_key` is about columns": (TABLES, {"ledger": "ledger", "row_key": ["id"]}),
    "cannot handle `row_key`": (TABLES, {"stays": {"row_key": ["stay_id"]}}),
    "solver cannot solve linked": (TABLES, {"solver": "milp"}),
    "name is also that of a folder": (TABLES, {"tables": {"../up": {"key": "x"}}}),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused_before_any_solving(kanon, words, monkeypatch):
    monkeypatch.setattr(whole_records, "solve", None)
    tables, changes = BAD[words]
    with pytest.raises(InputError) as refusal:
        anonymize(tables, policy=policy(**changes))
    assert words in str(refusal.value) and "Ann" not in str(refusal.value)


def test_a_row_that_is_nobodys_is_withheld_with_all_that_refers_to_it():
    owners = [-1, None, *TABLES["stays"]["patient_id"].to_pylist()[2:]]
    metrics = anonymize(
        with_column("stays", "patient_id", owners), policy=policy(known_rows="one")
    ).metrics
    assert metrics.tables["stays"].withheld_rows == 2
    assert metrics.tables["diagnoses"].withheld_rows == sum(
        s < 2 for s in TABLES["diagnoses"]["stay_id"].to_pylist()
    )


def test_a_persons_dates_move_alike_in_every_table():
    ids, shifted = list(range(40)), {"recode": {"day": {"shift": 30}}, "keep": ["day"]}
    days = [date(2020, 1 + i % 12, 1 + i % 27) for i in ids]
    tables = {"people": pa.table({"id": ids, "sex": ["f"] * 40, "day": days})}
    tables["calls"] = pa.table({"id": ids * 2, "day": days * 2})
    roles = {"people": {"key": "id"} | shifted, "calls": {"references": {"id": "people"}} | shifted}
    release = anonymize(tables, 2, tables=roles, known_rows="one")
    both = release["calls"].to_pandas().merge(release["people"].to_pandas(), on="id")
    assert (both["day_x"] == both["day_y"]).all() and sorted(both["day_x"]) != sorted(days * 2)
    with pytest.raises(HazardError, match=r"dates:calls\.day"):
        anonymize(tables, 2, tables=roles, known_rows="all")


def test_tables_that_pass_one_by_one_fail_once_they_are_joined(kanon, extract, monkeypatch):
    monkeypatch.setattr(top_down, "strata_of", lambda table, rows, labels: rows * 0)
    kanon(
        "anonymize",
        "in",
        "out",
        *RUN,
        "--known-rows",
        "one",
        expect=3,
        says="one known row of 'stays'",
    )
    assert not Path("out").exists()


def test_a_release_under_one_fails_as_one_under_all(kanon, extract):
    metrics = kanon("anonymize", "in", "out", *RUN, "--known-rows", "one", "--json").json["linked"]
    assert 0 < metrics["apart_by_two_rows"] <= metrics["apart_by_whole_record"]
    kanon(
        "verify",
        "out",
        "--policy",
        "p.yaml",
        expect=3,
        says=f"{metrics['apart_by_whole_record']} people apart",
    )


@pytest.mark.parametrize("can_swap", [True, False])
@pytest.mark.accepts("replace")
@pytest.mark.slow
def test_a_killed_run_leaves_the_old_tables_or_no_release(kanon, extract, monkeypatch, can_swap):
    kanon("anonymize", "in", "out", *RUN)
    before, moves = snapshot("out"), iter(range(3))
    with monkeypatch.context() as patch:
        patch.setattr(publish, "_swap", lambda *_: can_swap and sys.exit(9))
        patch.setattr(
            publish.stopping,
            "check",
            lambda: (
                Path("out/metrics.json").exists() or next(moves, None) is not None or sys.exit(9)
            ),
        )
        kanon("anonymize", "in", "out", *RUN, "--k", 3, expect=9)
    assert snapshot("out") == before if can_swap else not list(Path("out").rglob("metrics.json"))
    monkeypatch.setattr(publish, "_swap", lambda *_: False)
    kanon("anonymize", "in/patients.parquet", "out", "--k", 3, "--drop", "patient_id")
    kanon("verify", "out")
    kanon("anonymize", "in", "out", *RUN)
    assert public("out") == {name: data for name, data in before.items() if "metrics" not in name}


@needs_shared
@pytest.mark.slow
def test_the_draft_for_synthea_runs_as_written(kanon):
    extract = SHARED / "data/linked/synthea"
    kanon("profile", extract, "--people", "patients", "--draft", "p.yaml")
    drafted = yaml.safe_load(text := Path("p.yaml").read_text())
    assert drafted["known_rows"] == "all" and 'belong to nobody: "providers"' in text
    assert drafted["tables"]["conditions"]["references"] == {
        "PATIENT": "patients",
        "ENCOUNTER": "encounters",
    }
    assert {"SSN", "FIRST", "ADDRESS"} <= set(drafted["tables"]["patients"]["drop"])
    kanon("anonymize", extract, "out", *RUN)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("promise, most", [("one", 0.085), ("all", 0.276)])
def test_households_pass_the_independent_check(kanon, promise, most, monkeypatch):
    monkeypatch.syspath_prepend(SHARED / "tools")
    import check_linked

    tables, stated = check_linked.households()
    stated["known_rows"] = promise
    metrics = anonymize_files(check_linked.write(tables, Path("in")), "out", policy=stated)
    assert metrics.loss == pytest.approx(check_linked.loss(tables, stated, Path("out")))
    assert metrics.loss <= most


def two_tables(name="calls", **options):
    """The second has no QI."""
    frames = {
        "people": pd.DataFrame({"id": range(6), "sex": list("fffmmm")}),
        name: pd.DataFrame({"id": range(6), "ward": list("abcabc")}),
    }
    tables = {
        "people": {"key": "id", "qi": ["sex"]},
        name: {"references": {"id": "people"}, "keep": ["ward"]},
    }
    stated = {"k": 2, "known_rows": "all", "tables": tables, **options}
    Path("p.yaml").write_text(yaml.safe_dump(stated))
    with pd.ExcelWriter("in.xlsx") as book:
        for title, frame in frames.items():
            frame.to_excel(book, sheet_name=title, index=False)
    return frames


def test_totals_with_a_table_that_has_no_qi_and_a_second_run(kanon):
    two_tables(totals=True)
    for _ in range(2):
        kanon("anonymize", "in.xlsx", "out", *RUN)
    kanon("verify", "out", "--source", "in.xlsx")
    assert pd.read_parquet("out/tables/people/totals.parquet")["rows"].sum() == 6


@pytest.mark.parametrize("flags", [[], ["--export-columns", "ward"]])
def test_an_export_replaces_an_export_but_no_source_that_looks_like_one(kanon, flags):
    two_tables()
    kanon("anonymize", "in.xlsx", "out", *RUN)
    kanon("export", "out", "in.xlsx", *flags, expect=2, says="may be the release's source")
    for _ in range(2):
        kanon("export", "out", "shared.xlsx", *flags)


def test_names_that_excel_and_sqlite_reserve(kanon, sqlite):
    two_tables("History")
    run = ["anonymize", "in.xlsx", "out", *RUN, "--export"]
    kanon(*run, "e.xlsx", expect=2, says="Excel reserves")
    kanon(*run, sqlite, "--export-table", "SQLite_", expect=2, says="SQLite reserves")


def test_a_table_with_a_dot_in_its_name(kanon, database):
    for name, frame in two_tables("b.2024").items():
        load(database, name, pa.table(frame))
    kanon("anonymize", database, "out", *RUN, "--export", database, "--export-table", "shared")
    mark = "`" if database.startswith(("mysql", "mariadb")) else '"'
    assert execute(database, f"SELECT count(*) FROM {mark}shared_b.2024{mark}") == [(6,)]


@pytest.mark.parametrize("ranges", [[], ["days"]])
def test_long_records_lose_nothing_where_their_rows_can_be_matched(ranges):
    """Sorted, each row of the second person would stand beside another ward's."""
    same = [(ward, days) for ward in range(20) for days in range(20)]
    rows = [(who, *row) for who in range(4) for row in [(-1 if who % 2 else 99, 0), *same]]
    frames = {
        "people": pd.DataFrame({"id": range(4), "sex": list("ffmm")}),
        "stays": pd.DataFrame(rows, columns=["id", "ward", "days"]),
    }
    tables = {
        "people": {"key": "id", "qi": ["sex"]},
        "stays": {"references": {"id": "people"}, "qi": ["ward", "days"], "ranges": ranges},
    }
    assert anonymize(frames, k=2, known_rows="all", tables=tables).metrics.cost <= 4 + 4


def test_a_false_bound_of_linked_tables_publishes_nothing(kanon, extract, monkeypatch):
    monkeypatch.setattr("kanon_pipeline.linked.jointly.bound_alone", lambda *_: 10**15)
    kanon("anonymize", "in", "out", *RUN, expect=3, says="above the cost")


def test_a_release_in_memory_has_each_tables_rows_vectors_and_totals():
    release = anonymize(TABLES, policy=policy(known_rows="one"), totals=True, effort="fast")
    assert len(release) == 3 and list(release) == list(release.resolution_vectors) == list(TABLES)
    for name in ("patients", "stays"):
        rows = len(release[name])
        assert sum(release.resolution_vectors[name]["kanon_size"].to_pylist()) == rows
        assert set(release.totals[name].to_pandas().groupby("column")["rows"].sum()) == {rows}


def test_a_column_to_export_that_no_table_has_is_refused_before_solving(
    kanon, extract, monkeypatch
):
    monkeypatch.setattr(whole_records, "solve", lambda *_: pytest.fail("It began to solve."))
    flags = ["--export", "e.zip", "--export-columns", "stays.wart"]
    kanon("anonymize", "in", "out", *RUN, *flags, expect=2, says="Did you mean 'stays.ward'")


def test_people_with_a_key_of_two_columns_each_have_their_own_shift():
    key = {"site": [1] * 20 + [2] * 20, "number": list(range(20)) * 2}
    table = pa.table(
        key | {"sex": ["f"] * 40, "day": [date(2020, 6, 1) + timedelta(n) for n in range(40)]}
    )
    shifted = {"recode": {"day": {"shift": 300}}, "keep": ["day"]}
    roles = {
        "people": {"key": list(key)} | shifted,
        "calls": {"references": [{"columns": list(key), "table": "people"}]} | shifted,
    }
    tables = {"people": table, "calls": table.drop_columns("sex")}
    release = anonymize(tables, 2, tables=roles, known_rows="one").to_pandas()
    both = release["calls"].merge(release["people"], on=list(key))
    assert len(both) == 40 and (both["day_x"] == both["day_y"]).all()
    assert (
        np.diff(sorted(both["day_x"])) > timedelta(1)
    ).sum() > 25  # 20 would be one for each number


def test_a_table_may_lie_elsewhere_and_one_that_is_missing_is_named(kanon, extract):
    Path("in/stays.parquet").rename("stays.parquet")
    kanon("anonymize", "in", "out", *RUN, expect=2, says="no file or folder named 'stays'")
    for source in ("../stays.parquet", str(Path("stays.parquet").resolve())):
        metrics = anonymize_files(
            "in", "out", policy=policy(stays={"source": source}), effort="fast"
        )
        stays = metrics.tables["stays"]
        assert stays.rows + stays.withheld_rows == len(TABLES["stays"])
