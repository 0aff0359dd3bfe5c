"""The ledger in use: kills, rivals, losses, and what its bytes hold."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize_files
from kanon_pipeline.policy.options import Demand, Policy
from kanon_pipeline.series.ledger.compatibility import SERIES as IN_A_SERIES
from kanon_pipeline.storage import lock
from kanon_pipeline.storage.location import Location
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, published, released, snapshot, write

SERIES = ["--ledger", "ledger", "--row-key", "row_id"]
FILE = Path("ledger/ledger.kanon")
EVERYONE = people(400)


@pytest.fixture
def day(kanon):
    def run(rows, *flags, out="out", table=EVERYONE, **ended):
        source = write("in.parquet", table[:rows])
        flags = [*PEOPLE_FLAGS, *SERIES, "--solver", "approx", "--effort", "fast", *flags]
        return kanon("anonymize", source, out, *flags, **ended)

    return run


def test_a_series_from_the_command_line(kanon, day):
    day(300, "--history", "h.db", "--report", "r.html")
    assert "Release 2 of its series, with timing known: 2 rows withheld" in day(302).out
    day(302, "--history", "h.db", "--report", "r.html", "--run-id", "tuesday")
    kanon("verify", "out", "--source", "in.parquet")
    assert [run["withheld_rows"] for run in kanon("history", "h.db", "--json").json] == [0, 2]
    assert (
        "2 rows withheld" in Path("r.html").read_text()
        and "withheld" in kanon("history", "h.db").out
    )
    shown = kanon("ledger", "show", "ledger", "--json").json
    assert (shown["releases"], shown["rows"], shown["last_run"]["run_id"]) == (2, 300, "tuesday")
    assert "300 rows released and 2 withheld" in kanon("ledger", "show", "ledger").out
    assert Path("ledger").stat().st_mode & 0o777 == 0o700


def test_many_withheld_rows_get_a_warning_and_a_gate_that_leaves_the_ledger_alone(day):
    day(300)
    before = snapshot("ledger")
    assert "over `max_withheld`" in day(250, "--max-withheld", 0.1, expect=3).err
    assert snapshot("ledger") == before
    assert (
        "have left or changed" in (said := day(250, "--accept", "withheld").err)
        and "`departures: freeze`" in said
    )


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--k", 4], "`k` 3"),
        (["--timing", "secret"], "`timing` known"),
        (["--row-key", "sex"], "`row_key`"),
        (["--policy", "bins.yaml"], "`bins`"),
        (["--policy", "closeness.yaml"], "cannot handle `closeness`"),
        (["--secret-file", "key"], "has the secret"),
        (["--ledger", "other"], "is missing"),
        (["--ledger", "out/ledger"], "overlaps the output"),
        (["--ledger", "key"], "not a ledger"),
    ],
)
def test_a_run_that_does_not_fit_is_stopped(day, flags, words):
    day(300)
    Path("key").write_text("another secret, of thirty-two characters")
    Path("bins.yaml").write_text("bins: {age: 5}")
    Path("closeness.yaml").write_text("closeness: {illness: 0.5}")
    before = snapshot("out"), snapshot("ledger")
    assert words in day(350, *flags, expect=2).err
    assert (snapshot("out"), snapshot("ledger")) == before


def test_other_qis_are_refused_and_another_order_or_width_is_not(kanon, day):
    day(300)
    first = released("out").sort_by("row_id").drop_columns("kanon_vector_id")
    flags = ["--k", 3, "--qi", "age,sex", "--others", "keep", *SERIES]
    assert "`qi`" in kanon("anonymize", "in.parquet", "out", *flags, expect=2).err
    narrow = EVERYONE.set_column(0, "row_id", EVERYONE[0].cast("int32"))
    day(300, table=narrow.select(narrow.column_names[::-1]))
    assert (
        released("out").sort_by("row_id").select(first.column_names).to_pylist()
        == first.to_pylist()
    )


@pytest.mark.parametrize(
    "keys, words",
    [
        ([0, 0, 1], "repeats in 1 row"),
        ([0, None, 1], "is null in 1 row"),
        (["0", "1", "2"], "Cast it back"),
    ],
)
def test_a_row_key_that_cannot_be_followed_is_refused(day, keys, words):
    day(300)
    assert words in day(3, table=EVERYONE[:3].set_column(0, "row_id", [keys]), expect=2).err


@pytest.mark.parametrize("witness", ["destination", "history"])
@pytest.mark.parametrize(
    "harm, words",
    [
        (lambda old: shutil.rmtree("ledger"), "is missing"),
        (lambda old: FILE.write_bytes(old), "is outdated"),
        (lambda old: FILE.write_bytes(FILE.read_bytes()[:-1]), "is damaged"),
        (lambda old: FILE.write_bytes(b""), "is damaged"),
        (lambda old: FILE.write_bytes(FILE.read_bytes().replace(b'"k":3', b'"k":2')), "is damaged"),
        (
            lambda old: FILE.write_bytes(
                FILE.read_bytes().replace(b"kanon ledger ", b"kanon ledger 9")
            ),
            "Upgrade",
        ),
    ],
)
def test_a_lost_ledger_stops_every_later_try(day, witness, harm, words):
    flags = ["--history", "h.db", "--run-id", "same"] * (witness == "history")
    day(300, *flags)
    old = FILE.read_bytes()
    day(350, *flags)
    harm(old)
    out = "out" if witness == "destination" else "dated"
    for _ in range(2):
        assert words in day(400, *flags, out=out, expect=2).err


@pytest.mark.accepts("empty")
def test_the_ledger_holds_no_value_or_key_and_grows_with_rows_alone(day):
    keys = [f"KEY-{i:05}" for i in range(400)]
    table = EVERYONE.set_column(0, "row_id", [keys]).set_column(
        1, "age", [np.asarray(EVERYONE[1]) + 0x5EC2E700]
    )
    day(300, table=table)
    size = FILE.stat().st_size
    for rows in (0, 300) * 3:
        day(rows, table=table)
    content = FILE.read_bytes()
    assert abs(len(content) - size) < 200
    assert not any(cohort in content for cohort in (b"KEY-", b"town-", b"gout", b"\xe7\xc2\x5e"))


def test_nothing_of_a_withheld_row_is_released(day):
    rare = pa.array(["flu"] * 300 + ["SECRET"] * 100, pa.dictionary(pa.int8(), pa.string()))
    table = EVERYONE.set_column(4, "illness", rare)
    day(300, table=table)
    day(301, table=table)
    assert b"SECRET" not in b"".join(filter(None, snapshot("out").values()))


@pytest.mark.parametrize("store", ["disk", "s3"])
@pytest.mark.accepts("withheld")
@pytest.mark.slow
def test_runs_on_one_ledger_take_turns(kanon, tmp_path, request, monkeypatch, store):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.3)
    ledger = tmp_path / "ledger"
    if store == "s3":
        ledger = Location(request.getfixturevalue("s3"), f"private-data/{tmp_path.name}")

    def run(rows):
        source = write(tmp_path / f"{rows}.parquet", EVERYONE[:rows])
        options = {"ledger": ledger, "row_key": "row_id", "solver": "approx", "effort": "fast"}
        return anonymize_files(source, tmp_path / str(rows), **PEOPLE, **options).series.release

    with ThreadPoolExecutor(3) as pool:
        order = dict(zip(pool.map(run, [400, 300, 350]), [400, 300, 350], strict=True))
    kanon("audit", *(order[number] for number in (1, 2, 3)))
    if store == "s3":
        ledger.remove()


# Dies just before its n-th change to the disk. The next run has other rows, and must be safe
# beside whatever could have been read in between.
KILLED_AT_EVERY_STEP = """
import itertools, json, os, shutil, signal, sys
from kanon_pipeline import anonymize_files
from kanon_pipeline.cli.series import audit

def release(source):
    options = dict(k=3, qi=["sex"], others="keep", ledger="now/ledger", row_key="row_id")
    anonymize_files(source, "now/out", departures="freeze", **options)

def die_at(step, steps=itertools.count()):
    events = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.chmod", "ctypes.dlsym")
    def hook(event, arguments):
        changes = event in events or event == "open" and str(arguments[1]) in "wa"
        if changes and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)

release("1.parquet")
shutil.copytree("now", "first")
for step in itertools.count():
    if (child := os.fork()) == 0:
        die_at(step)
        release("2.parquet")
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    shutil.copytree("now/out", f"seen{step}")
    release("3.parquet")
    found = audit(["first/out", f"seen{step}", "now/out"], None, None)[0]
    print(json.dumps([status, found["holds"], os.listdir("now/ledger")]), flush=True)
    if status != signal.SIGKILL:
        break
    shutil.rmtree("now")
    shutil.copytree("first", "now")
"""


@pytest.mark.slow
def test_killed_at_any_moment_the_next_run_goes_on_safely(tmp_path):
    for name, rows in ((1, range(40)), (2, range(1, 50)), (3, range(2, 51))):
        write(tmp_path / f"{name}.parquet", EVERYONE.take(list(rows)))
    output = subprocess.check_output([sys.executable, "-c", KILLED_AT_EVERY_STEP], cwd=tmp_path)
    steps = [json.loads(line) for line in output.splitlines()]
    assert len(steps) > 15 and steps[-1][0] == 0
    assert all(holds and files == ["ledger.kanon"] for _, holds, files in steps)


@pytest.mark.parametrize("timing", ["known", "secret"])
@pytest.mark.parametrize(
    "policy",
    [
        {"keep": ["row_id"]},
        {"keep": ["row_id"], "ranges": ["age"]},
        {
            "keep": ["illness"],
            "bins": {"age": [4]},
            "diversity": {"illness": 2},
            "entity": "person",
            "known_rows": "one",
            "resist_minimality": False,
        },
    ],
    ids=["by id", "with ranges", "by what is kept"],
)
@pytest.mark.accepts("person:person")
def test_a_published_release_is_adopted(kanon, policy, timing):
    table = EVERYONE.append_column("person", [np.arange(400) // 2])
    Path("p.json").write_text(json.dumps(PEOPLE | {"others": "drop", "effort": "fast"} | policy))
    run = ["anonymize", "in.parquet", "out", "--policy", "p.json"]
    write("in.parquet", table[:300])
    kanon(*run)
    shutil.copytree("out", "first")
    series = [*SERIES, "--timing", timing]
    assert "kanon ledger adopt" in kanon(*run, *series, expect=2).err
    adopt = ["ledger", "adopt", "out", "--source", "in.parquet", *series]
    assert kanon(*adopt, "--json").json["rows"] == 300
    assert "already" in kanon(*adopt, expect=2).err
    kanon(*run, *series)
    assert published("out") == published("first")
    write("in.parquet", table[5:])
    kanon(*run, *series)
    kanon("verify", "out", "--source", "in.parquet")
    kanon("audit", "first", "out", "--timing", timing)


def test_a_release_is_not_adopted_from_another_source(kanon):
    kanon("anonymize", write("in.parquet", EVERYONE[:50]), "out", *PEOPLE_FLAGS)
    kanon(
        "ledger",
        "adopt",
        "out",
        "--source",
        write("in.parquet", EVERYONE[1:51]),
        *SERIES,
        expect=3,
        says="cannot have come from it",
    )
    assert not FILE.exists()


def test_ranges_of_text_go_on_when_a_fraction_comes_and_goes_and_are_sealed(kanon):
    for ages in ("7310001 7310002", "7310001.5 7310002 5.5 6", "7310001 7310002 6 6"):
        Path("in.csv").write_text(
            "row_id,age\n" + "".join(f"p{i},{age}\n" for i, age in enumerate(ages.split()))
        )
        kanon("anonymize", "in.csv", "out", "--k", 2, "--qi", "age", "--ranges", "age", *SERIES)
        assert (7310001).to_bytes(8, "little") not in FILE.read_bytes()
    assert released("out")["age_min"].to_pylist() == [5, 5, 7310001, 7310001]


def test_a_demand_that_the_ledger_does_not_list_is_refused():
    class WithNewDemand(Policy):
        likeness: Annotated[list[str], Demand("keep")] = []  # noqa: RUF012

    with pytest.raises(InputError, match="`ledger` cannot handle `likeness`"):
        IN_A_SERIES.require(WithNewDemand(k=2, ledger="l", row_key=["id"], likeness=["illness"]))


def test_an_old_day_that_is_run_again_keeps_its_release(day):
    day(200, out="monday")
    day(300, out="tuesday")
    before = snapshot("monday"), FILE.read_bytes()
    for rows in (200, 300, 400):
        day(rows, out="monday", expect=2, says="has gone on elsewhere")
    assert (snapshot("monday"), FILE.read_bytes()) == before
    day(400, out="tuesday")
