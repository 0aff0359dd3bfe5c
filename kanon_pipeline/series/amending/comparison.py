"""Check an amended ledger against the stored one. It shares nothing with `reshaping.py`.

The usual check of a series then goes on from the amended one.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import count_distinct, rank_rows
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.series.check import lacking
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.ends import stored_ends


def faults(
    stored: Ledger, amended: Ledger, ranges: dict[str, pa.DataType], secret: Secret
) -> Iterator[str]:
    header = stored.header
    same = ("keys", "shown", "steady", "frozen", "erased")
    if not all(np.array_equal(getattr(stored, name), getattr(amended, name)) for name in same):
        yield "an amendment has changed the ledger's rows"
    first = rank_rows(np.c_[stored.cohort, amended.cohort])[1]
    was, now = stored.cohort[first], amended.cohort[first]

    is_new = np.repeat(
        [name in header.new_qi for name in header.levels], list(header.levels.values())
    )
    shows_more = (stored.blanks[was] | (stored.views[was] != amended.views[now])) & ~amended.blanks[
        now
    ]
    may_show_new = (header.terms["timing"] == "known") & (stored.shown & ~stored.frozen)[first]
    if (shows_more & ~(is_new & may_show_new[:, None])).any():
        yield "an amendment has a row show something that it did not show before"
    for name, kind in ranges.items():
        old, new = (stored_ends(ledger, name, kind, secret) for ledger in (stored, amended))
        for side, is_within in enumerate((pc.greater, pc.less)):
            if is_within(new[side].take(now), old[side].take(was)).true_count:
                yield "an amendment has made a range narrower"

    is_joined = np.bincount(now)[now] > 1
    is_split = np.isin(stored.cohort, was[np.bincount(was)[was] > 1])
    too_small = lacking(header, amended.cohort, amended.steady, len(amended.blanks))[amended.cohort]
    if (is_split & (too_small | amended.has_strand)).any():
        yield "an amendment has split off too few rows, values or people"
    if (np.isin(amended.cohort, now[is_joined]) & ~amended.has_strand).any():
        yield "an amendment has joined cohorts, and forgotten them"
    if len(amended.strands):
        (strand, least), had = amended.strands, stored.has_strand
        oldest = min([header.terms["k"], *(int(one.old or 0) for one in header.pending("k"))])
        is_mixed = count_distinct(strand, stored.cohort, strand.max(initial=0) + 1)[strand] > 1
        is_changed = had.any() and (amended.strands != stored.strands)[:, had].any()
        if is_changed or (amended.has_strand & ~had & (is_mixed | (least < oldest))).any():
            yield "an amendment misstates the cohorts that it has joined"
