"""Each guide is followed as it is written, and the site's search finds it."""

import json
import os
import re
import subprocess
import sys
import threading
import tomllib
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.helpers import ROOT, released

pytestmark = pytest.mark.slow

# The guide to plug-ins installs a package, so `plugins/test_example.py` follows it.
GUIDES = sorted(page for page in ROOT.glob("docs/guides/*.md") if page.stem != "plugins")
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def require_k_rows_alike(folder):
    """Counted here from the rows, with none of the product's code."""
    stated, rows = json.loads((folder / "metrics.json").read_text()), released(folder)
    shown = [name + end for name in stated["qi"] for end in ("", "_min", "_max")]
    columns = [rows[name].to_pylist() for name in shown if name in rows.column_names]
    assert len(rows) == stated["rows"] > 0 and stated["loss"] < 0.9
    assert all(size >= stated["k"] for size in Counter(zip(*columns, strict=True)).values())


@pytest.mark.parametrize("guide", GUIDES, ids=lambda page: page.stem)
def test_a_guide_opens_with_its_purpose_and_its_install_and_all_its_commands_run(guide, tmp_path):
    text = guide.read_text()
    install = re.match(
        r'# .*\n\n(?:\w.*\n)+\n```sh\n(pip install (?:\.|"\.\[(\w+)\]")(?: +#.*)?\n)', text
    )
    assert install and install[2] in (None, *EXTRAS)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).removeprefix(install[1])
    env = {n: v for n, v in os.environ.items() if not n.startswith(("AIRFLOW", "KANON"))}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    env |= {"XDG_CONFIG_HOME": str(tmp_path), "SPARK_LOCAL_IP": "127.0.0.1"}
    script = script.replace('cd "$(mktemp -d)"', "")  # the test has an empty folder already
    (tmp_path / "dags").symlink_to(ROOT / "dags")
    done = subprocess.run(["bash", "-exc", script], cwd=tmp_path, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr[-3000:]
    folders = [file.parent for file in tmp_path.rglob("resolution_vectors.parquet")]
    releases = [folder for folder in folders if (folder / "metrics.json").exists()]
    assert releases
    for folder in releases:
        require_k_rows_alike(folder)


SOUGHT = {
    "erase a person": "erasing",
    "--erase": "erasing",
    "--max-loss": "operations",
    "l-diversity": "sensitive",
    "microaggregation": "ranges",
    "longitudinal data": "series",
    "imputation": "answers",
    "filled table": "answers",
    "monthly": "monthly",
    "anonymise": "drafting",
}


@pytest.mark.xdist_group("airflow")  # where the browser is
def test_the_sites_search_puts_the_right_guide_first(browser, tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, browser.new_page() as page:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            for words, guide in SOUGHT.items():
                page.goto(f"http://127.0.0.1:{server.server_port}/reference/options.html")
                page.get_by_role("textbox", name="Search").press_sequentially(words)
                first = page.locator("li.md-search-result__item > a").first
                expect(first).to_have_attribute("href", re.compile(f"/{guide}"), timeout=30_000)
            names = page.locator("table code")
            assert set(names.evaluate_all("all => all.map(n => n.getClientRects().length)")) == {1}
        finally:
            server.shutdown()
