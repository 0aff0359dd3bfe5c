import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from kanon_pipeline.run import Run
from tests.helpers import write


@pytest.mark.parametrize("stage", ["solve", "verify"])
def test_a_signal_that_is_swallowed_still_publishes_nothing(kanon, monkeypatch, stage):
    original = getattr(Run, stage)

    def swallowing(*given):
        with suppress(KeyboardInterrupt):  # as Python does within a callback from C
            os.kill(os.getpid(), signal.SIGTERM)
            Path().stat()
        return original(*given)

    monkeypatch.setattr(Run, stage, swallowing)
    flags = ["--k", 2, "--export", "e.csv"]
    kanon("anonymize", write("in.parquet", {"x": list("aabbc")}), "out", *flags, expect=130)
    assert [path.name for path in Path().iterdir()] == ["in.parquet"]
