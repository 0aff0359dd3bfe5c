"""The output never costs a user a file, or changes who may read it."""

import os
import re
import struct
from pathlib import Path

import pytest

from tests.helpers import as_a_plain_user, snapshot, write

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder away")
RUN = ["anonymize", "in.parquet", "out", "--k=2"]
OTHER = 54321


@pytest.fixture
def out(kanon):
    write("in.parquet", {"x": list("aabbc")})
    kanon(*RUN)
    return Path("out")


@pytest.mark.parametrize(
    "add",
    [
        lambda out: (out / "link").symlink_to("gone"),
        lambda out: (out / "data/part-00009.parquet").symlink_to("../../in.parquet"),
        lambda out: (out / "empty").mkdir(),
        lambda out: (out / "my-Thumbs.db").write_text("mine"),
        lambda out: [(out / "data").rename("mine"), (out / "data").symlink_to("../mine")],
        lambda out: Path(".out.kanon").symlink_to("."),
    ],
)
def test_a_folder_with_anything_else_in_it_is_left_alone(kanon, out, add):
    add(out)
    before = snapshot(".")
    assert re.search("holds something else|is in the way", kanon(*RUN, expect=2).err)
    assert snapshot(".") == before


@pytest.mark.parametrize(
    "flags",
    [
        ["--history", "out/runs.db"],
        ["--history", "sqlite:///out/data/runs.db"],
        ["--history", ".out.kanon/runs.db"],
        ["--history", "runs.db", "--report", "runs.db"],
    ],
)
def test_a_history_that_the_run_would_replace_is_refused(kanon, out, flags):
    before = snapshot(".")
    assert "`history`" in kanon(*RUN, *flags, expect=2).err
    assert snapshot(".") == before


@pytest.mark.slow
def test_a_read_only_output_is_refused_and_wedges_nothing(out):
    Path(".out.kanon/release/data").mkdir(parents=True)  # as a failed run once left it
    for folder in (out, Path(".out.kanon/release")):
        folder.chmod(0o555)
    assert "is read-only" in as_a_plain_user(*RUN, cwd=".").stderr
    out.chmod(0o755)
    assert as_a_plain_user(*RUN, cwd=".").returncode == 0
    assert sorted(path.name for path in Path().iterdir()) == ["in.parquet", "out"]


def access_list(user):
    """Owner, one named user, group, mask and others, in the kernel's format."""
    entries = [(1, 7, -1), (2, 5, user), (4, 5, -1), (16, 5, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def test_the_access_list_stays_and_the_new_files_inherit_it(kanon, out):
    names = ["system.posix_acl_access", "system.posix_acl_default"]
    try:
        for name in names:
            os.setxattr(out, name, access_list(OTHER))
    except OSError:
        pytest.skip("this volume has no access lists")
    kanon(*RUN)
    assert [os.getxattr(out, name) for name in names] == [access_list(OTHER)] * 2
    assert all(struct.pack("<i", OTHER) in os.getxattr(path, names[0]) for path in out.rglob("*"))


@as_root
def test_the_owner_stays_and_the_new_files_get_the_group(kanon, out):
    os.chown(out, OTHER, OTHER + 1)
    out.chmod(0o2750)
    kanon(*RUN)
    assert {(p.stat().st_uid, p.stat().st_gid) for p in [out, *out.rglob("*")]} == {
        (OTHER, OTHER + 1)
    }
    assert out.stat().st_mode & 0o7777 == 0o2750


@as_root
@pytest.mark.slow
def test_a_shared_folder_keeps_its_owner_when_a_colleague_runs(kanon, out):
    os.chown(out, OTHER, -1)
    out.chmod(0o2775)
    assert as_a_plain_user(*RUN[:3], "--k=5", "--accept=replace", cwd=".").returncode == 0
    assert out.stat().st_uid == OTHER and "k=5" in kanon("verify", "out").out
