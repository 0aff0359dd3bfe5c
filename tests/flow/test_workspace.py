import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from kanon_pipeline import InputError, KanonError, anonymize, anonymize_files
from kanon_pipeline.core.secret import Secret, find_secret
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.steps import STAGES
from kanon_pipeline.flow.workspace import Workspace
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import standing
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database
from tests.helpers import PEOPLE, before_stage, people, published, write
from tests.servers import execute


def workspace(secret, **options):
    policy = Policy.of(**PEOPLE | options, effort="fast")
    job = Job.of(Location.of("in.parquet"), Location.of("out"), RunMonitor(policy, "d"), secret)
    return Workspace(Location.of("work"), job, LocalEngine())


def take(stage, secret, **options):
    return workspace(secret, **options).take(stage)


def again_on_fewer_rows(series):
    anonymize(people()[10:], **PEOPLE, **series)


def solved_again(series):
    for stage in ("solve", "emit", "verify"):
        take(stage, find_secret(None), **series)


MEANWHILE = {
    "moved the ledger on": again_on_fewer_rows,
    "changed after the first stage": lambda series: write("in.parquet", people(299)),
    "Nobody has approved": solved_again,
    "changed after it was verified": lambda series: write(
        "work/release/data/part-00000.parquet", people()
    ),
}


@pytest.mark.parametrize("words", MEANWHILE)
def test_only_the_approved_files_are_published(kanon, words):
    write("in.parquet", people())
    series = {"ledger": "ledger", "row_key": "row_id"}
    for stage in list(STAGES)[:-1]:
        take(stage, find_secret(None), **series)
    workspace(find_secret(None), **series).ask()
    workspace(find_secret(None), **series).approve("Ann", datetime.now(UTC))
    MEANWHILE[words](series)
    with pytest.raises(KanonError, match=words):
        workspace(find_secret(None), **series).take("publish", needs_approval=True)
    assert not Path("out").exists()


@pytest.mark.accepts("secret")
def test_workers_may_see_other_inodes_and_have_no_secret_in_common(kanon):
    write("in.parquet", people())
    for stage in STAGES:
        Path(shutil.copy2("in.parquet", "copy")).replace("in.parquet")
        take(stage, Secret.fresh(), export="out.csv")
    kanon("verify", "out", "--source", "in.parquet")
    assert len(Path("out.csv").read_text().splitlines()) == 301


@pytest.mark.accepts("secret")
def test_a_pseudonym_is_keyed_with_the_first_stages_secret(kanon):
    write("in.parquet", people())
    for stage in STAGES:
        take(stage, Secret.fresh(), recode={"row_id": {"pseudonym": True}})
    kanon("verify", "out", "--source", "in.parquet", "--secret-file", "work/secret")


def test_a_stage_that_is_run_again_undoes_those_after_it(kanon):
    write("in.parquet", people())
    for stage in ("group", "solve", "emit", "verify", "solve"):
        take(stage, find_secret(None))
    with pytest.raises(InputError, match="The emit stage has not run"):
        take("publish", find_secret(None))
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "series",
    [
        {},
        {"means": "age"},
        {"objective": "information"},
        *({"ledger": "ledger", "row_key": "row_id", "ranges": own} for own in ([], ["age"])),
    ],
)
def test_every_way_in_takes_a_new_step_and_gives_the_same_bytes(kanon, monkeypatch, series):
    def in_stages():
        for stage in STAGES:
            take(stage, find_secret(None), **series)

    options, taken, releases = PEOPLE | series | {"effort": "fast"}, [], []
    before_stage(monkeypatch, "verify", lambda: taken.append("the new step"))
    write("in.parquet", people())
    for way in (
        lambda: anonymize_files("in.parquet", "out", **options),
        lambda: anonymize(people(), **options).write("out"),
        in_stages,
    ):
        way()
        releases.append(published("out"))
        shutil.rmtree("out")
        shutil.rmtree("ledger", ignore_errors=True)
    assert len(taken) == 3 and releases[0] == releases[1] == releases[2]


def test_a_job_that_another_run_has_overtaken_starts_over(kanon):
    series = {"ledger": "ledger", "row_key": "row_id"}
    write("in.parquet", people())
    for stage in list(STAGES)[:-1]:
        take(stage, find_secret(None), **series)
    anonymize(people()[:200], **PEOPLE, **series, effort="fast").write("first")
    assert take("publish", find_secret(None), **series).metrics.series.release == 2
    kanon("audit", "first", "out")


def test_what_each_stage_accepted_is_recorded(kanon):
    write("in.parquet", people(299))
    anonymize_files("in.parquet", "out", **PEOPLE)
    write("in.parquet", people().append_column("mail", [["ann@example.org"] * 300]))
    options = {"keep": ["mail"], "others": "drop", "accept": ["identifier:mail", "replace"]}
    for stage in STAGES:
        take(stage, find_secret(None), **options)
    assert sorted(standing(Location.of("out")).accepted) == options["accept"]


def test_an_empty_table_of_a_database_goes_through_the_stages(kanon, sqlite):
    execute(sqlite, "CREATE TABLE t (age INTEGER, illness TEXT)")
    policy = Policy.of(k=2, qi="age", keep="illness", source_table="t")
    for stage in STAGES:
        monitor = RunMonitor(policy, "d")
        job = Job.of(Database.of(sqlite), Location.of("out"), monitor, find_secret(None))
        Workspace(Location.of("work"), job, LocalEngine()).take(stage)
    assert standing(Location.of("out")).rows == 0
