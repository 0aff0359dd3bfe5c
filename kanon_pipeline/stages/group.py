"""The first stage: count the rows that are identical in all that the solver may look at."""

from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.groups import Groups, count_groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.secret import Secret


def settle_types(source: Source, terms: Terms) -> None:
    """Meet any column that cannot be read now, and not after the solver has run."""
    for name in [*(terms.qi or []), *terms.tags, *terms.keep]:
        source.type_of(name)


def hasher_of(secret: Secret) -> Hasher:
    """Every stage of a run, on any machine, fingerprints with this one."""
    return Hasher(secret.word("fingerprints"))


def group(source: Source, terms: Terms, secret: Secret, engine: Engine) -> Groups:
    return count_groups(source, [*(terms.qi or []), *terms.tags], engine, hasher_of(secret))
