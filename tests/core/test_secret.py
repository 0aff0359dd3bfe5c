"""Where the secret comes from, and where it never goes."""

import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from kanon_pipeline.core.secret import find_secret
from tests.helpers import POSTCODES, published, snapshot, write

TEXT = "0123456789abcdef" * 3
FLAGS = ["--k", 5, "--keep", "charge", "--json"]


@pytest.fixture
def release(kanon, monkeypatch, tmp_path):
    """A run on a fresh machine."""
    monkeypatch.delenv("KANON_SECRET")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    write("in.parquet", POSTCODES)
    return lambda out, *flags, **ended: kanon(
        "anonymize", "in.parquet", out, *FLAGS, *flags, **ended
    )


def test_a_first_run_needs_no_set_up_and_its_retry_gives_the_same_bytes(release):
    assert release("a").json["secret_id"] == release("b").json["secret_id"]
    assert published("a") == published("b")
    assert stat.S_IMODE(Path("config/kanon/secret").stat().st_mode) == 0o600
    assert [path.name for path in Path("config/kanon").iterdir()] == ["secret"]


def test_first_runs_that_start_together_agree(release):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: find_secret(None).id, range(8)))) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_comes_before_the_variable(release, monkeypatch, encoding):
    monkeypatch.setenv("KANON_SECRET", TEXT)
    release("variable")
    monkeypatch.setenv("KANON_SECRET", TEXT[::-1])
    release("other")
    Path("key").write_bytes(f"{TEXT}\r\n".encode(encoding))
    release("file", "--secret-file", "key")
    assert published("file") == published("variable") != published("other")
    assert not Path("config").exists()


@pytest.mark.accepts("secret")
def test_where_none_can_be_kept_each_run_has_a_fresh_one(release):
    Path("config").write_text("a file, so that even root cannot make the folder")
    first, second = release("a"), release("b")
    assert first.json["accepted"] == ["secret"]
    assert first.json["secret_id"] != second.json["secret_id"]


def test_a_secret_that_cannot_be_used_is_refused_without_showing_it(release, monkeypatch):
    mistaken = release("out", "--secret-file", TEXT, expect=2).err
    assert "Cannot read `secret_file`" in mistaken and TEXT not in mistaken
    monkeypatch.setenv("KANON_SECRET", "hunter2")
    short = release("out", expect=2).err
    assert "32 to" in short and "hunter2" not in short


def test_the_secret_is_in_no_log_history_report_or_release(release, monkeypatch):
    monkeypatch.setenv("KANON_SECRET", TEXT)
    ended = release("out", "--history", "h.db", "--report", "r.html")
    written = b"".join(filter(None, snapshot(".").values()))
    assert TEXT.encode() not in written + (ended.out + ended.err + repr(find_secret(None))).encode()
