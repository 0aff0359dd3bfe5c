import re
import shlex
from datetime import date
from pathlib import Path

from kanon_pipeline.metrics import Metrics
from kanon_pipeline.policy import Policy
from kanon_pipeline.sample import visits
from tests.helpers import ROOT, released, write

PAGES = {page.stem: page.read_text() for page in (ROOT / "docs").glob("*.md")}


def test_the_worked_example_runs(kanon):
    policy, hierarchy, commands = re.findall(r"```\w*\n(.*?)```", PAGES["policies"], re.DOTALL)
    write("visits.parquet", visits(date(2025, 1, 1))[:6000])
    Path("policy.yaml").write_text(policy + "effort: fast")
    Path("insurer.csv").write_text(hierarchy)
    for command in commands.splitlines():
        kanon(*shlex.split(command, comments=True)[1:])
    assert {"37", "35-39", "30-39"} <= set(released("release")["age"].to_pylist())


def test_every_option_and_metric_is_described():
    options = PAGES["usage"] + PAGES["policies"] + PAGES["operations"]
    assert [name for name in Policy.model_fields if f"`{name}" not in options] == []
    assert [name for name in Metrics.model_fields if f"`{name}`" not in PAGES["release"]] == []
