"""Which held rows go for good, when some people are erased."""

from collections.abc import Mapping

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct
from kanon_pipeline.linked.solving.tables import followed
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.fingerprint import is_among
from kanon_pipeline.series.linked.held import Held
from kanon_pipeline.series.linked.today import Today


def going(
    held: Mapping[str, Held], today: Mapping[str, Today], erased: Array, policy: Policy
) -> dict[str, Array]:
    """By table and held row. The people come first, and `erased` has the digests of their keys."""
    people = next(iter(held))
    is_hit, is_erased = is_among(held[people].keys, erased), is_among(today[people].keys, erased)
    for name, now in today.items():  # a row may have been moved to them since it was shown
        theirs = now.at[followed(is_erased, now.links.person, otherwise=False)]
        is_hit[held[name].person[theirs[theirs >= 0]]] = True
    if policy.erasures != "secret":
        is_hit = is_among(held[people].cohort, held[people].cohort[is_hit])

    gone: dict[str, Array] = {}
    for name, table in held.items():
        goes, needs_k = is_hit[table.person], np.ones(len(table.keys), bool)
        for other, row in table.references:
            goes |= followed(gone[other], row, otherwise=False)
            came_with_it = (
                followed(held[other].since[held[other].cohort], row) == table.since[table.cohort]
            )
            needs_k &= bool(table.views.levels) | ~came_with_it
        if goes.any():
            left = count_distinct(table.cohort[~goes], table.person[~goes], len(table.since))
            goes |= needs_k & (left[table.cohort] < policy.k)
        gone[name] = goes
    return gone
