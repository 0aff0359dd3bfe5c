import gc
import json
import logging
import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from kanon_pipeline.cli import main
from kanon_pipeline.grouping import context
from kanon_pipeline.hazards.kinds import Hazards

TEST_SECRET = "the secret of the tests, which hides nothing"
pytest_plugins = ["tests.servers"]

# Seeded, so that a run is repeatable. EXAMPLES=2000 searches further.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", 80)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or each full collection of garbage would go through all that the tests have imported."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def own_secret(tmp_path_factory):
    """The same secret in every run, and never the developer's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KANON_SECRET", TEST_SECRET)
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("config")))
        yield


@pytest.fixture(autouse=True)
def accepted_hazards(request, monkeypatch):
    """A test of something else names the hazards that its runs would stop at, in `accepts`."""
    words = [word for mark in request.node.iter_markers("accepts") for word in mark.args]
    if words:
        monkeypatch.setattr(context, "Hazards", lambda accept: Hazards([*accept, *words]))


@dataclass
class Ended:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def kanon(capsys, caplog, tmp_path, monkeypatch):
    """The command, run in this process in an empty folder. Its log is added to `err`.

    One status has many causes, so a test of a failure gives what it `says`, or reads the output.
    """
    monkeypatch.chdir(tmp_path)

    def run(*arguments, expect=0, says=""):
        caplog.clear()
        try:
            with caplog.at_level(logging.DEBUG, "kanon_pipeline"):
                status = main([str(argument) for argument in arguments])
        except SystemExit as usage:
            status = usage.code
        out, err = capsys.readouterr()
        assert status == expect, err
        assert says in err
        return Ended(status, out, err + caplog.text)

    return run
