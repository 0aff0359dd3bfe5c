import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from tests.helpers import before_stage, write


@pytest.mark.parametrize("stage", ["solve", "verify"])
def test_a_signal_that_is_swallowed_still_publishes_nothing(kanon, monkeypatch, stage):
    def swallowing():
        with suppress(KeyboardInterrupt):  # as Python does within a callback from C
            os.kill(os.getpid(), signal.SIGTERM)
            Path().stat()

    before_stage(monkeypatch, stage, swallowing)
    flags = ["--k", 2, "--export", "e.csv"]
    kanon("anonymize", write("in.parquet", {"x": list("aabbc")}), "out", *flags, expect=130)
    assert [path.name for path in Path().iterdir()] == ["in.parquet"]
