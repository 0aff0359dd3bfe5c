"""Run the command, and turn its errors into an exit status.

Nothing heavy is imported until the arguments have been parsed.
"""

import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence

from kanon_pipeline.cli.arguments import parser
from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.core.threads import any_left


def _interrupt(number: int, frame: object) -> None:
    stopping.request(KeyboardInterrupt())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    logging.basicConfig(format="kanon: %(message)s")
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _interrupt)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from kanon_pipeline.cli import commands

        with stopping.watched():
            commands.run(**arguments)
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
