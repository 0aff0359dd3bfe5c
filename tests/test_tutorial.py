"""The README's example and the tutorial are run as they are written."""

import csv
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, released

README = (ROOT / "README.md").read_text()


def blocks(page):
    """Each fenced block, as the line before it, its language and its text."""
    return re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)```", page, re.DOTALL)


def as_pattern(shown):
    """A `…` stands for anything, and any white space for any other."""
    parts = (r"\s+".join(map(re.escape, part.split())) for part in shown.split("…"))
    return re.compile(".*?".join(parts), re.DOTALL)


def test_the_readmes_eight_rows_are_what_its_command_makes(kanon):
    (_, _, picture), (_, _, commands), *_ = blocks(README)
    lines = picture.replace("→", " ").splitlines()
    starts = [found.start() for found in re.finditer(r"\S+", lines[0])]
    spans = list(zip(starts, [*starts[1:], None], strict=True))
    header, *rows = ([line[start:end].strip() for start, end in spans] for line in lines)
    source = list(csv.reader((ROOT / "docs/eight.csv").read_text().splitlines()))
    assert [row[:5] for row in (header, *rows)] == source

    Path("docs").symlink_to(ROOT / "docs")
    kanon(*shlex.split(commands.splitlines()[1])[1:])
    made = released("release").select(header[5:]).to_pylist()
    assert sorted(row[5:] for row in rows) == sorted(
        [str(cell or "") for cell in row.values()] for row in made
    )


@pytest.mark.slow
def test_the_tutorial_says_what_its_commands_print(tmp_path):
    """A block of `sh` installs or starts a server, and is left out."""
    env = {n: v for n, v in os.environ.items() if not n.startswith(("AIRFLOW", "KANON"))}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    exports = ""
    for lead, language, text in blocks((ROOT / "docs/tutorial.md").read_text()):
        if language == "python":
            (tmp_path / re.search("`(.+)`", lead)[1]).write_text(text)
        steps = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:[^$].*\n)*)", text, re.MULTILINE)
        for command, shown in steps if language == "console" else ():
            done = subprocess.run(
                ["bash", "-c", exports + command],
                cwd=tmp_path,
                env=env,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, (command, done.stdout[-3000:], done.stderr[-3000:])
            assert as_pattern(shown).search(done.stdout), (command, done.stdout[-5000:])
            exports += f"{command}\n" * command.startswith("export ")
    assert (tmp_path / "packages/2025-01-12.zip").exists()
