"""Run the command, and turn its errors into an exit status.

Nothing heavy is imported until the arguments have been parsed.
"""

import atexit
import gc
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.core.threads import any_left

_MODULES = {"anonymize": "anonymize", "profile": "profiling"}
_MODULES |= dict.fromkeys(
    ["audit", "ledger_adopt", "ledger_amend", "ledger_rekey", "ledger_show"], "series"
)


def _interrupt(number: int, frame: object) -> None:
    stopping.request(KeyboardInterrupt())


def _run(command: str, as_json: bool, is_alone: bool, **arguments: Any) -> None:
    """Each command gives its result twice: for `--json`, and for a person."""
    from kanon_pipeline.core.failures import explained

    module = import_module(f"kanon_pipeline.cli.{_MODULES.get(command, 'commands')}")
    if is_alone:
        gc.freeze()
        gc.enable()
    with explained():
        data, text, verdict = getattr(module, command)(**arguments)
    print(json.dumps(data, indent=2) if as_json else text, flush=True)
    if verdict is not None:
        verdict.require()


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv`, the process is taken to be this command's alone."""
    if argv is None:  # imports make many objects and no garbage, and the exit frees all anyway
        gc.disable()
        atexit.register(gc.freeze)
    from kanon_pipeline.cli.flags import parser

    arguments = vars(parser().parse_args(argv))
    logging.basicConfig(format="kanon: %(message)s")
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _interrupt)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stopping.watched():
            _run(is_alone=argv is None, **arguments)
    except KanonError as error:
        print(f"kanon: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("kanon: interrupted.", file=sys.stderr, flush=True)
        if argv is None and any_left():  # all is cleaned up, and they may be deep in a solver
            os._exit(130)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
