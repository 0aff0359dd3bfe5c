"""Pick the reader for a database, and check what it is asked for."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.failures import restated
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.source import Source
from kanon_pipeline.sources.databases import general, mysql, postgres
from kanon_pipeline.storage.databases.driver_errors import failure_to
from kanon_pipeline.storage.places import Database

_LAST_SEMICOLON = re.compile(r";(\s|;|--[^\n']*$|/\*[^']*?\*/)*\Z", re.MULTILINE)


def read_database(database: Database, policy: Policy) -> Source:
    _require_one_source(database, policy)
    with in_one_snapshot(database, [policy]) as read:
        return read(policy)


@contextmanager
def in_one_snapshot(
    database: Database, policies: Sequence[Policy] = ()
) -> Iterator[Callable[[Policy], Source]]:
    """A function that reads what a policy names. All that it reads is of one moment.

    The tables of `policies` are kept from being replaced meanwhile, where a database can do that.
    """
    sessions = {"postgresql": postgres.session, "mysql": mysql.session, "sqlite": general.sqlite}
    failure = partial(failure_to, "read", database)
    with (
        restated(failure),
        sessions.get(database.product, general.session)(
            database, list(map(_wanted, policies))
        ) as ask,
    ):

        def read(policy: Policy) -> Source:
            _require_one_source(database, policy)
            with restated(failure):
                source = ask(*_wanted(policy), policy)
            source.title = policy.source_table or "a query"
            return source

        yield read


def _wanted(policy: Policy) -> general.Wanted:
    return policy.source_table, _LAST_SEMICOLON.sub("", policy.source_query or "")


def _require_one_source(database: Database, policy: Policy) -> None:
    if (policy.source_table is None) == (policy.source_query is None):
        raise InputError(
            f"{database} is a database. Give either `source_table` (--source-table) or "
            "`source_query` (--source-query)."
        )
