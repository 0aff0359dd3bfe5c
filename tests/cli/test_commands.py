import json
import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, released, snapshot, write

FIGURE = dict(zip("xyz", zip(*["aaa"] * 4, "aba", "bbb", "bbc", strict=True), strict=True))


@pytest.mark.parametrize(
    "arguments, status, words",
    [
        ("none.parquet out --k 2", 2, "none.parquet does not exist"),
        ("cut.parquet out --k 2", 2, "cut.parquet: it is truncated"),
        ("mine out --k 2", 2, "no Parquet file"),
        ("in/t.parquet out --k 2 --qi twon --others drop", 2, "Did you mean 'town'?"),
        (
            "in/t.parquet out --k 2 --qi age,sex,town --keep row_id",
            2,
            "No role is given for 'illness'",
        ),
        ("in/t.parquet out --k 2 --qi age --drop age", 2, "both `qi` and `drop`"),
        ("in/t.parquet out --k 1", 2, "at least 2"),
        ("in/t.parquet out", 2, "`k` is missing"),
        ("in/t.parquet out --k 2 --solver best", 2, "No solver named 'best'"),
        ("in/t.parquet new/out --k 301", 3, "the table has only 300"),
        ("in/t.parquet mine --k 2", 2, "holds something else ('notes.txt')"),
        ("in/t.parquet alike --k 2", 2, "holds something else"),
        ("in/t.parquet cut.parquet --k 2", 2, "is a file"),
        ("in/t.parquet cut.parquet/out --k 2", 2, "not a folder"),
        ("in/t.parquet in --k 2", 2, "overlaps the input"),
        ("in in/out --k 2", 2, "overlaps the input"),
        ("in link/out --k 2", 2, "overlaps the input"),
        ("in out --k 2 --report out/r.html", 2, "The report cannot go"),
        ("in out --k 2 --max-rise 0.1", 2, "Set `history` too"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(kanon, arguments, status, words):
    Path("cut.parquet").write_bytes(write("in/t.parquet", people()).read_bytes()[:-20])
    write("alike/data/part-00000.parquet", people())
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("mine")
    Path("link").symlink_to("in")
    before = snapshot(".")
    ended = kanon("anonymize", *arguments.split(), expect=status)
    assert words in ended.err and len(ended.err.splitlines()) == 1 and not ended.out
    assert snapshot(".") == before


def test_the_summary_and_the_json(kanon):
    write("in.parquet", FIGURE)
    assert "Cost 4, lower bound 4: optimal" in kanon("anonymize", "in.parquet", "out", "--k", 2).out
    metrics = kanon("anonymize", "in.parquet", "out", "--k", 2, "--json").json
    assert metrics == json.loads(Path("out/metrics.json").read_text())
    assert metrics["suppressed_by_column"] == {"x": 0, "y": 2, "z": 2}
    assert (metrics["groups"], metrics["sigma"], metrics["rows_affected"]) == (4, 3, 4)
    assert list(metrics["seconds"]) == ["load", "group", "solve", "emit", "verify"]


@pytest.mark.parametrize(
    "policy",
    [{}, {"bins": {"age": [5]}, "diversity": {"illness": 2}, "closeness": {"illness": 0.1}}],
)
def test_an_empty_day_gives_an_empty_release(kanon, policy):
    write("in.parquet", people()[:0])
    Path("p.json").write_text(json.dumps(PEOPLE | policy))
    metrics = kanon("anonymize", "in.parquet", "out", "--policy", "p.json", "--json").json
    assert (metrics["rows"], metrics["cost"], metrics["optimal"]) == (0, 0, True)
    assert released("out").column_names == [*people().column_names, "kanon_vector_id"]
    kanon("report", "out", "--source", "in.parquet")
    kanon("profile", "in.parquet", "--k", "2,3")
    assert len(anonymize(people()[:0], **PEOPLE | policy).table) == 0


@pytest.mark.accepts("replace")
def test_the_decision_form(kanon):
    write("in.parquet", FIGURE)
    assert (
        "proven impossible"
        in kanon("anonymize", "in.parquet", "out", "--k", 2, "--max-cells", 3, expect=3).err
    )
    kanon("anonymize", "in.parquet", "out", "--k", 2, "--max-cells", 4)
    rough = ["anonymize", write("in.parquet", people()), "out", *PEOPLE_FLAGS, "--solver", "forest"]
    cells = kanon(*rough, "--json").json["suppressed_cells"]
    assert "not reached" in kanon(*rough, "--max-cells", cells - 1, expect=3).err


def test_a_time_limit_is_reported_only_when_it_cuts_in():
    assert anonymize(people(), time_limit=0, **PEOPLE).metrics.cut_short
    assert not anonymize(people(), time_limit=1e6, **PEOPLE).metrics.cut_short


def test_a_likely_identifier_is_warned_of(kanon):
    ended = kanon("anonymize", write("in.parquet", people()), "out", "--k", 2, "--effort", "fast")
    assert "'row_id': a different value in nearly every row looks like an identifier" in ended.err


def test_profile(kanon):
    found = kanon("profile", write("in.parquet", FIGURE), "--k", 2, "--json").json
    expected = {"m": 3, "sigma": 3, "groups": 4, "rows_under_k": 3, "solver": "fpt"}
    assert expected.items() <= found.items()
    cases = kanon("profile", "in.parquet", "--k", "2,3,8", "--json").json["cases"]
    assert [case.get("suppressed_cells") for case in cases] == [4, 6, None]
    text = kanon("profile", "in.parquet", "--k", "2,3,8").out
    assert "costliest QI" in text and "impossible" in text and " after, at k=3\n" in text


def test_a_profiles_flags_can_be_pasted_into_a_shell(kanon):
    table = pa.table({"age at $visit": range(20, 80), "sex": ["f", "m"] * 30})
    text = kanon("profile", write("in.parquet", table), "--k", 5, "--cost").out
    assert shlex.split(re.search("--ranges .*", text)[0]) == ["--ranges", "age at $visit"]


def test_a_drafted_policy_flags_identifiers_and_runs(kanon):
    table = people().append_column("E-Mail: #1", [["a@example.org"] * 300])
    kanon("profile", write("in.parquet", table), "--draft", "p.yaml")
    assert Path("p.yaml").read_text().count("likely identifier") == 2
    metrics = kanon("anonymize", "in.parquet", "out", "--policy", "p.yaml", "--json").json
    assert metrics["policy"]["drop"] == ["row_id", "E-Mail: #1"]
    assert "exists already" in kanon("profile", "in.parquet", "--draft", "p.yaml", expect=2).err


@pytest.mark.slow
def test_progress_shows_on_a_terminal(tmp_path):
    ours, theirs = pty.openpty()
    source = write(tmp_path / "in.parquet", FIGURE)
    command = [
        sys.executable,
        "-m",
        "kanon_pipeline",
        "anonymize",
        source,
        tmp_path / "out",
        "--k=2",
    ]
    env, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL, env=env):
        os.close(theirs)
        with suppress(OSError):
            while block := os.read(ours, 4096):
                shown += block
    assert b"Rewriting" in shown and b"7 of 7 rows" in shown and b"left" in shown


@pytest.mark.parametrize(
    "code, absent",
    [
        ("import kanon_pipeline", "airflow kanon_pipeline.solvers numpy"),
        ("import kanon_pipeline.airflow.provider", "airflow"),
        ("from kanon_pipeline.cli.flags import parser; parser().format_help()", "numpy"),
        (
            f"import pyarrow, kanon_pipeline as k; k.anonymize(pyarrow.table({FIGURE}), k=2)",
            "airflow numba highspy pyspark",
        ),
    ],
)
@pytest.mark.slow
def test_only_what_is_needed_is_imported(code, absent):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    assert not set(absent.split()) & set(subprocess.check_output(command, text=True).split())


def test_options_for_files_are_refused_in_memory():
    with pytest.raises(InputError, match="Use anonymize_files"):
        anonymize(pa.table(FIGURE), k=2, history="runs.db")
    with pytest.raises(InputError, match="Did you mean 'effort'"):
        anonymize(pa.table(FIGURE), k=2, efort="high")
