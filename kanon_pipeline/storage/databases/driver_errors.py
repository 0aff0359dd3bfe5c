"""Restate a driver's errors from their codes. Their messages quote cells, queries and passwords."""

import re

from kanon_pipeline.core.errors import InputError, KanonError, TransientError
from kanon_pipeline.storage.places import Database

# Each cause, and what marks it: a SQLSTATE, an error number of MySQL, or words of the message.
_CAUSES = {
    "it cannot give the security or the session that the settings ask for. Check both sides": (
        r"2026|3159",
        "channel binding|does not support SSL|(?i:certificate)|private key|SSL error|GSSAPI enc"
        "|authentication method requirement|session is (not )?read-only|server is (not )?in hot",
    ),
    "its driver does not know one of the settings. Check the URL or the connection's extras": (
        "", r"invalid connection option|invalid \w+ value|invalid integer value"
    ),
    "it refused the user or the password. Check them": (
        r"28...|1045|1130|1698|3118|4151",
        "authentication failed|no password supplied|pg_hba.conf|not permitted to log in"
        r'|role ".*" does not exist',
    ),
    "there is no such database, or this user cannot open it. Check the URL": (
        r"3D000|1049", r'database ".*" does not exist|unable to open database|not a database'
    ),
    "this user lacks a privilege. Grant it": (
        r"42501|1044|1142|1143|1227|1370", "not authorized|permission denied for|CONNECT privilege"
    ),
    "two columns have one name. Rename one in the query": (r"1060", "duplicate column name"),
    "a view depends on a column that must become wider. Drop the table, and export again": (
        "", "cannot alter type of a column used by"
    ),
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
_PASSING_CODES = r"08...|40...|53...|55P03|57...|58...|1040|1053|1205|1213|1317|1412|1927|20\d\d"
_PASSING_WORDS = "(?i)connection|database is locked|timeout|server closed"
_FULL_CODES, _FULL_WORDS = r"53100|1021|1114", "disk is full|disk I/O|No space left"
_UNSPECIFIC = ("", "2003", "0A000")  # codes that leave the cause to the message


def failure_to(verb: str, database: Database, error: Exception) -> KanonError:
    start, error = f"Cannot {verb} {database}", getattr(error, "orig", None) or error
    number = next((argument for argument in error.args[:1] if isinstance(argument, int)), "")
    code = str(number or getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or "")
    code = code if re.fullmatch(r"\w{4,5}", code) else ""

    def is_marked(codes: str, words: str) -> bool:
        by_words = code in _UNSPECIFIC and re.search(words, str(error))
        return bool(by_words or (code and re.fullmatch(codes, code)))

    for cause, marks in _CAUSES.items():
        if is_marked(*marks):
            return InputError(f"{start}: {cause}.")
    if is_marked(_FULL_CODES, _FULL_WORDS):
        return TransientError(
            f"{start}: its disk is full, or cannot be written. Free space there and in TMPDIR, "
            "and run again."
        )
    name = type(error).__name__ + f" {code}" * bool(code)
    if is_marked(_PASSING_CODES, _PASSING_WORDS):
        return TransientError(
            f"{start}: it is busy or out of reach, or the connection was lost ({name}). Check its "
            "address, and run again."
        )
    return InputError(
        f"{start}: it gave the error {name}, whose message may quote a cell. Its own log or client "
        "will show that."
    )
