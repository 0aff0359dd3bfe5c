"""Kills, full disks, rival runs and inputs that change."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, TransientError, anonymize, anonymize_files
from kanon_pipeline.emitting import emit
from kanon_pipeline.rows import fingerprint, groups
from kanon_pipeline.storage import lock
from kanon_pipeline.storage.location import Location
from tests.helpers import PEOPLE, PEOPLE_FLAGS, before_stage, people, published, snapshot, write

# Dies just before its n-th change to the disk, for n = 0, 1, ..., until a run gets through.
# After each death it reports what is at OUTPUT, and what the next run leaves.
KILLED_AT_EVERY_STEP = """
import itertools, json, os, signal, sys
from pathlib import Path
from kanon_pipeline import KanonError, anonymize_files
from kanon_pipeline.cli import commands
from kanon_pipeline.release import publish

if sys.argv[1] == "no swap":
    publish._swap = lambda *paths: False

def release(k):
    anonymize_files("in.parquet", "to/out", k=k, qi=["sex"], others="drop", accept="replace")

def found():
    try:
        commands.verify("to/out", "in.parquet", k=None, policy=None)[2].require()
        return json.loads(Path("to/out/metrics.json").read_text())["k"]
    except KanonError:
        return "with metrics" if Path("to/out/metrics.json").exists() else "unfinished"

def die_at(step, steps=itertools.count()):
    events = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.chmod", "ctypes.dlsym")
    def hook(event, arguments):
        changes = event in events or event == "open" and str(arguments[1]) in "wa"
        if changes and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)

release(2)
for step in itertools.count():
    if (child := os.fork()) == 0:
        die_at(step)
        release(200)
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    print(json.dumps([status, found(), release(2) or os.listdir("to")]), flush=True)
    if status != signal.SIGKILL:
        break
"""


@pytest.mark.parametrize("store, states", [("swap", {2, 200}), ("no swap", {2, 200, "unfinished"})])
@pytest.mark.slow
def test_a_kill_at_any_step_leaves_one_release_whole(tmp_path, store, states):
    write(tmp_path / "in.parquet", people())
    command = [sys.executable, "-c", KILLED_AT_EVERY_STEP, store]
    output = subprocess.check_output(command, cwd=tmp_path, timeout=300)
    steps = [json.loads(line) for line in output.splitlines()]
    assert len(steps) > 10 and steps[-1][:2] == [0, 200]
    assert {state for _, state, _ in steps} == states
    assert all(left == ["out"] for _, _, left in steps)


@pytest.mark.slow
def test_a_disk_that_takes_no_more_leaves_the_old_release(kanon):
    write("in.parquet", people(5000))
    kanon("anonymize", "in.parquet", "out", *PEOPLE_FLAGS)
    before = snapshot(".")
    limited = ["bash", "-c", 'ulimit -f 8; exec "$@"', "-", sys.executable, "-m", "kanon_pipeline"]
    arguments = ["anonymize", "in.parquet", "out", *PEOPLE_FLAGS]
    ended = subprocess.run(limited + arguments, capture_output=True, text=True)
    assert (
        ended.returncode == 2 and "Free space" in ended.stderr and "Traceback" not in ended.stderr
    )
    assert snapshot(".") == before


@pytest.mark.parametrize("name", ["metrics.json", "data/part-00000.parquet"])
def test_a_damaged_release_is_replaced_but_a_lone_file_of_that_name_is_not(tmp_path, name):
    release = anonymize(people(), **PEOPLE)
    release.write(tmp_path / "out")
    (tmp_path / "mine/data").mkdir(parents=True)
    for folder in ("out", "mine"):
        (tmp_path / folder / name).write_text("{}")
    release.write(tmp_path / "out")
    with pytest.raises(InputError, match="holds something else"):
        release.write(tmp_path / "mine")


@pytest.mark.accepts("replace")
def test_only_the_second_release_remains(kanon, monkeypatch):
    write("in.parquet", people())
    with monkeypatch.context() as patch:
        patch.setattr(emit, "PART_ROWS", 50)
        kanon("anonymize", "in.parquet", "out", "--k", 2, "--drop", "row_id")
    Path("out").chmod(0o750)
    for folder in ("out", "fresh"):
        kanon("anonymize", "in.parquet", folder, "--k", 5, "--drop", "row_id")
    assert published("out") == published("fresh")
    assert Path("out").stat().st_mode & 0o777 == 0o750


@pytest.fixture(params=["disk", "s3"])
def destination(request, tmp_path, monkeypatch):
    monkeypatch.setattr(emit, "PART_ROWS", 100)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.3)
    if request.param == "disk":
        return Location.of(tmp_path / "to/out")
    return Location(request.getfixturevalue("s3"), f"public-data/{tmp_path.name}/out")


@pytest.mark.slow
def test_rival_runs_never_mix_their_files(tmp_path, destination):
    source = write(tmp_path / "in.parquet", people())

    def release(k, to=destination):
        return anonymize_files(
            source, to, k=k, qi=["age", "sex"], others="drop", solver="milp", accept="replace"
        )

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(release, [12, 15, 20]))
    release(json.loads((destination / "metrics.json").read())["k"], tmp_path / "alone")
    files = {name: (destination.parent / name).read() for name in destination.parent.files()}
    del files["out/metrics.json"]
    assert files == {
        f"out/{n}": content for n, content in published(tmp_path / "alone").items() if content
    }


@pytest.mark.slow
def test_the_next_run_clears_what_a_killed_one_left(tmp_path, destination):
    work = destination.parent / ".out.kanon"
    (work / "release").make_folder()
    for name in ("lock", "release/resolution_vectors.parquet"):
        (work / name).write(b"left over")
    anonymize(people(), **PEOPLE).write(destination)
    assert all(name.startswith("out/") for name in destination.parent.files())


@pytest.mark.parametrize("stage", ["solve", "emit", "verify"])
@pytest.mark.parametrize(
    "change",
    [
        lambda folder: write(folder / "a.parquet", people(seed=1)),
        lambda folder: write(folder / "b.parquet", people()),
        lambda folder: (folder / "a.parquet").write_bytes(b"PAR1"),
        lambda folder: (folder / "a.parquet").unlink(),
    ],
)
def test_an_input_that_changes_is_noticed(tmp_path, monkeypatch, stage, change):
    write(tmp_path / "in/a.parquet", people())
    before_stage(monkeypatch, stage, lambda: change(tmp_path / "in"))
    with pytest.raises(TransientError, match="The input changed"):
        anonymize_files(tmp_path / "in", tmp_path / "out", **PEOPLE)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_the_limits(monkeypatch):
    with pytest.raises(InputError, match="1,001 quasi-identifiers, over the limit of 1,000"):
        anonymize(pa.table({str(j): [1, 1] for j in range(1001)}), k=2)
    with pytest.raises(InputError, match="A cell of 'x' is over the limit of 64 MiB"):
        anonymize(pa.table({"x": ["a" * (fingerprint.MAX_CELL_BYTES + 1), "b"]}), k=2)
    monkeypatch.setattr(groups, "MAX_GROUPS", 3)
    with pytest.raises(InputError, match="over 3 different rows"):
        anonymize(pa.table({"x": pa.chunked_array([[1, 2], [3, 4]])}), k=2)


@pytest.mark.parametrize("kind", [pa.date64(), pa.timestamp("s", "UTC"), pa.time32("s")], ids=str)
def test_a_kept_type_that_parquet_changes_is_written(kanon, kind):
    steps = [i * (86_400_000 if kind == pa.date64() else 7) for i in range(60)]
    table = {"q": [1, 2] * 30, "flat": pa.array(steps, kind)}
    table["nested"] = pa.array([[step] for step in steps], pa.list_(kind))
    anonymize(pa.table(table), k=2, qi=["q"], keep=["flat", "nested"]).write("out")
    kanon("verify", "out")


@pytest.mark.slow
@pytest.mark.parametrize("status, code", [(412, "PreconditionFailed"), (409, "Conflict")])
def test_a_lock_is_tried_again_in_whatever_words_a_store_refuses_it(s3, monkeypatch, status, code):
    from botocore.exceptions import ClientError
    from s3fs.errors import translate_boto_error

    answer = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    refusals, put = [translate_boto_error(ClientError(answer, "PutObject"))], s3.pipe_file

    def refusing_once(*arguments, **options):
        if refusals:
            raise refusals.pop()
        put(*arguments, **options)

    monkeypatch.setattr(s3, "pipe_file", refusing_once)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    with lock.locked(Location(s3, f"public-data/lock-{status}")) as confirm:
        confirm()
    assert not refusals


@pytest.mark.slow
def test_a_bucket_that_cannot_be_listed_is_not_called_missing(s3, monkeypatch):
    async def denied(*arguments, **options):
        raise PermissionError

    with pytest.raises(InputError, match="does not exist"):
        Location(s3, "no-such-bucket/e.csv").require_a_place("export")
    monkeypatch.setattr(s3, "_call_s3", denied)
    Location(s3, "no-such-bucket/e.csv").require_a_place("export")
