"""An installed wheel on other Airflows, beside the libraries that each one's constraints pin.

`make test` tries the oldest, as all other tests run on 3.3. `make test-airflows` tries all.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from demo import home
from tests.helpers import ROOT, copy_kernels, need, people
from tests.servers import execute, load

pytestmark = pytest.mark.slow
LIBRARIES = ("numpy", "pandas", "pyarrow", "sqlalchemy", "cryptography", "fastapi")
PINS = {
    "2.11.2": ("1.26.4", "2.1.4", "22.0.0", "1.4.54", "46.*"),
    "3.1.8": ("2.4.3", "3.0.1", "23.0.1", "2.0.48", "46.*"),
    "3.2.1": ("2.4.4", "2.3.3", "23.0.1", "2.0.49", "46.*", "0.136.*"),
    "3.3.2": (),
    "3.4.1": (),
}
# MySQL, and then SQLAlchemy's own way to any other database, for which MySQL stands in.
AT_THE_LOWEST = """
import sys
from kanon_pipeline import anonymize_files
from kanon_pipeline.sources.databases.general import session
from kanon_pipeline.storage.places import Database
url, roles = sys.argv[1], {"k": 2, "qi": ["sex"], "others": "drop"}
anonymize_files(url, "out", source_table="people", export=url, export_table="shown", **roles)
for table, query in (("people", ""), (None, "SELECT * FROM people WHERE sex LIKE '%'")):
    with session(Database.of(url), [(table, query)]) as read:
        assert read(table, query, None).rows == 300
"""
TRIED = list(PINS) if os.environ.get("AIRFLOWS") == "all" else list(PINS)[:1]


@pytest.mark.parametrize("version", TRIED)
def test_the_examples_run_and_nothing_is_upgraded(
    tmp_path, version, postgres, mariadb, monkeypatch
):
    monkeypatch.setenv("UV_COMPILE_BYTECODE", "0")  # only what is imported, when it is
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    uv = need(shutil.which("uv", path=Path(sys.executable).parent), "uv")
    python = str(tmp_path / "venv/bin/python")

    def pip(*arguments):
        return subprocess.check_output([uv, "pip", *arguments, "--python", python], text=True)

    subprocess.run(
        [uv, "venv", "--quiet", "--python", sys.executable, tmp_path / "venv"], check=True
    )
    subprocess.run([uv, "build", "--quiet", "--wheel", "--out-dir", tmp_path, ROOT], check=True)
    pins = [f"{name}=={pin}" for name, pin in zip(LIBRARIES, PINS[version], strict=False)]
    pip("install", "--quiet", f"apache-airflow=={version}", *pins)
    before = set(pip("freeze").splitlines())
    pip(
        "install",
        "--quiet",
        f"{next(tmp_path.glob('*.whl'))}[postgres,excel,stats]",
        "pymysql==1.1.*",
    )
    assert before <= set(pip("freeze").splitlines())
    pip("check")

    copy_kernels(tmp_path / "venv")
    env = home.environment(tmp_path / "home") | {"AIRFLOW__KANON__HISTORY": postgres}
    env["PATH"] = f"{tmp_path / 'venv/bin'}{os.pathsep}{env['PATH']}"
    del env["KANON_SECRET"]
    home.migrate(env)
    if not version.startswith("2."):
        home.call(["airflow", "dags", "reserialize"], env)
    days = {
        "kanon_daily": None,
        "kanon_staged": None,
        "kanon_register": "2025-01-05T00:00:00+00:00",
    }
    runs = json.dumps([[dag_id, day, {}] for dag_id, day in days.items()])
    home.call([python, shutil.copy(ROOT / "demo/runs.py", tmp_path), runs], env)

    log = (tmp_path / "home/setup.log").read_text()
    assert all(f"{dag_id} ended: success" in log for dag_id in days), log[-5000:]
    history = subprocess.check_output([tmp_path / "venv/bin/kanon", "history", postgres, "--json"])
    assert len({run["secret_id"] for run in json.loads(history) if run["published"]}) == 1
    assert len(json.loads(history)) == 3

    load(mariadb, "people", people())
    subprocess.run([python, "-c", AT_THE_LOWEST, mariadb], env=env, cwd=tmp_path, check=True)
    assert execute(mariadb, "SELECT count(*) FROM shown") == [(300,)]
