"""One table with an `entity` is linked too: to a table of people that has no columns."""

import numpy as np

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.linked.references import Linkage, by_row
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.source import Batch
from kanon_pipeline.solvers.linked.tables import NO_ROW
from kanon_pipeline.stages.context import Context
from kanon_pipeline.stages.encoding.group import hasher_of


def links_by_entity(context: Context) -> Linkage:
    """The people are numbered in a secret order."""
    entity, secret = context.terms.entity or "", context.secret

    def step(batch: Batch) -> list[Array]:
        ids = as_counted(plain(batch.columns[entity]))
        words = secret.words("people", hasher_of(secret).cells(ids, entity))
        return [words, np.asarray(ids.is_null())]

    (words, is_null), starts = by_row(context.source, [entity], step)
    person = np.full(len(words), NO_ROW)
    person[~is_null] = np.unique(words[~is_null], return_inverse=True)[1]
    if 2 * is_null.sum() > len(words):
        raise InputError(
            f"{is_null.sum():,} of {len(words):,} rows belong to nobody, since {entity!r} is null. "
            "Check `entity`."
        )
    return Linkage(starts, person, why_nobodys=f"{entity!r} is null")
