"""The first stage: count the rows that are identical in all that the solver may look at."""

import logging

from kanon_pipeline.core.errors import quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.hazards.search import in_source
from kanon_pipeline.rows.fingerprint import Hasher, Index
from kanon_pipeline.rows.groups import Groups, count_groups
from kanon_pipeline.rows.source import Columns

log = logging.getLogger(__name__)


def hasher_of(secret: Secret) -> Hasher:
    """Every stage of a run, on any machine, fingerprints with this one."""
    return Hasher(secret.word("fingerprints"))


def group(context: Context) -> Groups:
    source, terms, qi = context.source, context.terms, context.terms.qi or []
    with context.timed("load"):
        for name in [*qi, *terms.tags, *terms.keep]:
            source.type_of(name)  # a column that cannot be read fails now, before the solver runs
    with context.timed("group"):
        if source.skipped:
            log.warning("Skipped in the input, as not rows: %s.", quoted(source.skipped))
        released = list(dict.fromkeys([*qi, *terms.keep, *terms.tags]))
        context.warn(source.remarks(released, context.engine))
        context.flag(in_source(context.inspected, context.kept.distinct, context.kept.filled))
        context.weights.require_positive(source, context.engine)
        return count_groups(source, [*qi, *terms.tags], context.engine, hasher_of(context.secret))


def groups_of(cells: Columns, rows: int, encoding: Encoding, secret: Secret) -> Array:
    """The group of each of some rows of the table that was encoded."""
    groups = encoding.groups
    return Index(groups.keys).find(hasher_of(secret).rows(cells, list(groups.values), rows))
