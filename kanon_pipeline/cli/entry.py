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
from kanon_pipeline.errors import KanonError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    logging.basicConfig(format="kanon: %(message)s")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up, as on Ctrl-C
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from kanon_pipeline.cli import commands

        commands.run(**arguments)
    except KanonError as error:
        print(f"kanon: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("kanon: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
