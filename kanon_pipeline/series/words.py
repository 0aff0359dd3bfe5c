"""What is said of one release of a series."""

from collections.abc import Iterator
from dataclasses import dataclass

from kanon_pipeline.core.errors import counted
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.release.metrics import Series


@dataclass(frozen=True)
class SeriesWords(Words):
    series: Series
    erased: tuple[str, str]  # what `erase` takes out: one of them, and several

    def summary(self) -> Iterator[str]:
        metrics, series = self.metrics, self.series
        yield (
            f"Release {series.release} of its series, with timing {series.timing}: "
            f"{counted(metrics.withheld_rows, 'row')} withheld ({metrics.withheld_rate:.2%})"
        )
        if metrics.new_rows and metrics.new_rows < metrics.rows:
            yield f"New: {counted(metrics.new_rows, 'row')}, with a loss of {metrics.new_loss:.2%}"
        if metrics.freezes:
            yield (
                f"Frozen as last shown: {counted(metrics.frozen_rows, 'row')}, of which "
                f"{metrics.newly_frozen_rows:,} in this release, and {metrics.departed_rows:,} "
                f"{'has' if metrics.departed_rows == 1 else 'have'} left the source"
            )
        if metrics.erased_rows:
            yield f"Erased: {counted(metrics.erased_rows, *self.erased)}"
        if metrics.stale_rows:
            yield (
                f"Stale: {counted(metrics.stale_rows, 'row')} as first shown, since edited or gone"
            )

    def private(self) -> Iterator[str]:
        yield "the ledger"

    def faults(self, policy: Policy) -> Iterator[str]:
        rate = self.metrics.newly_frozen_rows / max(1, self.metrics.rows)
        if policy.max_frozen is not None and rate > policy.max_frozen:
            yield (
                f"This run freezes {rate:.2%} of the rows, over `max_frozen` "
                f"({policy.max_frozen:.2%}). Check that the source is the whole table, or raise it."
            )

    def what_goes_out(self) -> Iterator[str]:
        if rows := self.metrics.frozen_rows:
            yield f"Frozen, or shown as they last were: {counted(rows, 'row')}."

    def the_reader(self) -> Iterator[str]:
        if self.series.timing == "secret":
            yield "They do not know when people came, changed or left."

    def limits(self) -> Iterator[str]:
        metrics, series = self.metrics, self.series
        name, table = next(iter(metrics.by_table.items()))
        first = Terms.model_validate(table.policy)
        keys = Terms.model_validate(metrics.policy).layout[name].keys
        yield (
            f"This is release {series.release} of a series. Combining its releases adds nothing, "
            "but one of the same people from outside the series can be combined with it."
        )
        for raised in series.amended("k"):
            yield (
                f"Groups had {raised.old} rows or more until release {raised.after_release}, and "
                f"{raised.new} since. What was shown stays known, so across releases the older "
                f"rows keep the old k of {raised.old}."
            )
        if series.amended("secret"):
            yield "Whoever has the earlier secret key can still undo pseudonyms and date shifts."
        if set(first.keep) - set(keys):
            yield (
                "An unchanged column follows the source. A reader who knows whose value changed "
                "finds that row, and can learn its new value from whether the row stays."
            )
        if first.diversity and not metrics.rows:
            yield "An empty release shows that its rows had too few sensitive values between them."
        if metrics.freezes:
            yield (
                f"People who leave the source stay in the releases, as {metrics.departed_rows:,} "
                f"have, until `erase` names them, as it does {metrics.erased_rows:,}. Those "
                "vanish, so a reader can tell who asked for it."
            )
        if (
            first.sensitive
            and first.is_solved_blind
            and (series.timing == "secret" or first.entity_is_kept)
        ):
            yield (
                "A group that later waits or freezes does show that it had too few sensitive "
                "values."
            )
