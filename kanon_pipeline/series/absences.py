"""Rows of the last release that the source no longer has, in numbers that suggest a mistake."""

from collections.abc import Iterator

from kanon_pipeline.core.errors import counted
from kanon_pipeline.hazards.kinds import Hazard, Rekeyed, Withheld
from kanon_pipeline.series.advance import Advance
from kanon_pipeline.stages.context import Context


def of_absent_rows(advance: Advance, context: Context) -> Iterator[Hazard]:
    ledger, cohorts, policy = advance.ledger, advance.cohorts, context.policy
    if len(advance.new) and not cohorts.erased.all() and not cohorts.in_source.any():
        yield Rekeyed(
            f"None of the ledger's {counted(len(ledger.keys), 'row')} is in this source. If these "
            "are the same people under new keys, this release could be combined with the earlier "
            "ones. Give the source its earlier `row_key`."
        )
        return
    is_decided = policy.max_withheld is not None or policy.max_frozen is not None
    if is_decided or cohorts.erased.any() or "empty" in context.hazards.accepted:
        return
    was_live = ledger.shown & ~ledger.frozen
    left, rows = int((was_live & ~cohorts.in_source).sum()), int(was_live.sum())
    if Withheld.is_many(left, rows, policy.k):
        yield Withheld(
            f"{left:,} of the last release's {rows:,} rows have left the source at once, and more "
            "would be withheld with them. Check that the source is the whole table, or set "
            "`max_withheld`."
        )
