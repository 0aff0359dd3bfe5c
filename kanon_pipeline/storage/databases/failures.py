"""Restate a driver's errors from their codes. Their messages quote cells, queries and passwords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from kanon_pipeline.core.errors import InputError, KanonError, TransientError
from kanon_pipeline.storage.places import Database

# Each cause, and what marks it: a SQLSTATE, an error number of MySQL, or words of the message.
_CAUSES = {
    "it refused the user or the password. Check them": (
        r"28...|1045|1698", "password authentication failed|no password supplied|no pg_hba.conf"
    ),
    "there is no such database. Check the URL": (
        r"3D000|1049", r'database ".*" does not exist|unable to open database|not a database'
    ),
    "this user lacks a privilege. Grant it": (r"42501|1044|1142|1143|1227", "not authorized"),
    "a table is not there. Check its name and its schema": (
        r"42P01|3F000|42S02|1146", "no such table"
    ),
    "a column is not there. Check the query": (r"42703|42S22|1054", "no such column"),
    "it would not write: a source is only read, and an export needs a writable database": (
        r"25006|1792|1290", "readonly database"
    ),
    "the query is not one valid SELECT. Try it in the database's own client": (
        r"42601|0A000|1064", "syntax error|one statement at a time|incomplete input"
    ),
}  # fmt: skip
_PASSING_CODES = r"08...|40...|53...|55P03|57...|58...|1040|1053|1205|1213|1317|1927|20\d\d"
_PASSING_WORDS = "(?i)connection|database is locked|disk I/O|disk is full|timeout|server closed"


@contextmanager
def restated(database: Database, verb: str) -> Iterator[None]:
    try:
        yield
    except (KanonError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
            raise  # the local disk
        raise _restated(
            getattr(error, "orig", None) or error, f"Cannot {verb} {database}"
        ) from None


def _restated(error: Exception, start: str) -> KanonError:
    number = next((own for own in error.args[:1] if isinstance(own, int)), "")
    code = str(number or getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or "")
    code = code if re.fullmatch(r"\w{4,5}", code) else ""
    for cause, (codes, words) in _CAUSES.items():
        if re.fullmatch(codes, code) if code else re.search(words, str(error)):
            return InputError(f"{start}: {cause}.")
    name = type(error).__name__ + f" {code}" * bool(code)
    if re.fullmatch(_PASSING_CODES, code) if code else re.search(_PASSING_WORDS, str(error)):
        return TransientError(
            f"{start}: it is busy or out of reach, or the connection was lost ({name}). Check its "
            "address, and run again."
        )
    return InputError(
        f"{start}: it gave the error {name}, whose message may quote a cell. Its own log or client "
        "will show that."
    )
