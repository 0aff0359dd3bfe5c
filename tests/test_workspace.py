import shutil
from pathlib import Path

from kanon_pipeline.job import Job
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.secret import Secret
from kanon_pipeline.sources.location import Location
from kanon_pipeline.workspace import Workspace
from tests.helpers import PEOPLE, people, write


def test_workers_may_see_other_inodes_and_have_no_secret_in_common(kanon):
    write("in.parquet", people())
    policy = Policy.of(**PEOPLE, effort="fast", export="out.csv")
    for step in ("group", "choose", "solve", "emit", "verify", "publish"):
        Path(shutil.copy2("in.parquet", "copy")).replace("in.parquet")
        job = Job.of(
            Location.of("in.parquet"), Location.of("out"), RunMonitor(policy, "d"), Secret.fresh()
        )
        getattr(Workspace.open(Location.of("work"), job, LocalEngine()), step)()
    kanon("verify", "out", "--source", "in.parquet")
    assert len(Path("out.csv").read_text().splitlines()) == 301
