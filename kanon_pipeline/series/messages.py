"""The hazards and the warnings of a series."""

from collections.abc import Iterator

from kanon_pipeline.core.errors import counted
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.hazards.kinds import Hazard, Rekeyed, Withheld
from kanon_pipeline.policy import Policy
from kanon_pipeline.series.advance import Advance

_MANY_WITHHELD = 0.05


def of_absent_rows(advance: Advance, context: Context) -> Iterator[Hazard]:
    """Rows that have left the source, in numbers that suggest a mistake."""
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


def of_rekeyed_rows(left: int, came: int, rows: int, k: int) -> Iterator[Hazard]:
    """Linked rows stay released when they leave, so under new keys they would be released twice."""
    if left and came and (left == rows or Withheld.is_many(min(left, came), rows, k)):
        yield Rekeyed(
            f"{left:,} of the {counted(rows, 'row')} that were released have left the source at "
            "once, and others have come. If those are the same under new keys, the two could be "
            "combined. Give the source its earlier keys."
        )


def on_withheld(too_few: int, waiting: int, rows: int, policy: Policy) -> Iterator[str]:
    if too_few + waiting <= _MANY_WITHHELD * rows:
        return
    sentences = [
        f"{too_few + waiting:,} of {rows:,} rows ({(too_few + waiting) / rows:.1%}) are withheld."
    ]
    if too_few:
        sentences.append(f"{too_few:,} are new, and wait until enough have arrived.")
    if waiting:
        sentences.append(
            f"{waiting:,} wait because others of their cohort have left or changed, and showing "
            "them would give that away. Check that the source is the whole table."
        )
        if policy.erase:
            sentences.append("Erasing a row also withholds some that look like it.")
        if policy.departures == "freeze":
            sentences.append("`freeze` holds only rows that its previous release had.")
        else:
            sentences.append(
                "With `departures: freeze`, such rows would stay as they were last shown, and so "
                "would those who left, unless `erase` names them."
            )
        if policy.timing != "secret":
            sentences.append(
                "If the reader cannot know when people come and go, a series with `timing: secret` "
                "withholds far fewer."
            )
    yield " ".join(sentences)
