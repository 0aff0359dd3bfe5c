"""Those limits of `docs/explanations/privacy.md` and `joins.md` that apply, in plain words."""

from collections.abc import Iterator

from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.report.findings import Findings


def limits(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    yield from _of_kept_columns(tables)
    yield from _of_people(metrics, tables)
    yield from _of_other_releases(metrics, tables)
    yield from _of_the_method(metrics, tables)
    yield (
        "That someone is in the data at all is not hidden. This is not differential privacy, and "
        "does not by itself make the data anonymous in law."
    )


def _of_kept_columns(tables: list[Findings]) -> Iterator[str]:
    recodings = [recoding for table in tables for recoding in table.terms.recode.values()]
    if any(table.kept for table in tables):
        yield (
            "A column that goes out unchanged can identify someone to whoever knows it, or give "
            "away a blurred one. A group can share one of its values, or hint at one."
        )
    if any(recoding.pseudonym for recoding in recodings):
        yield (
            "A pseudonym, or made-up code, ties a person's rows together. How many they are, and "
            "what they show together, can tell that person apart."
        )
    if any(recoding.shift for recoding in recodings):
        yield "Whoever knows one of a person's true dates can undo the shift of all the others."


def _of_people(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    linked = metrics.linked
    if not linked and not tables[0].terms.entity:
        yield "Groups count rows. One person with several rows can fill a group alone."
    has_several_rows = linked.known_rows == "one" if linked else tables[0].terms.entity
    if has_several_rows:
        yield (
            "Where a person has rows in several groups, a reader who lays those over each other "
            "may find the one value that they share."
        )
    if linked and linked.known_rows == "one":
        yield (
            f"A reader who knows two of a person's rows could tell {linked.apart_by_two_rows:,} of "
            f"{linked.people:,} people apart, and one who knows all "
            f"{linked.apart_by_whole_record:,}."
        )
    if linked and any(not table.metrics.m for table in tables):
        yield "In a table with no blurred column, a person's rows and their number are not hidden."
    if linked and any(table.has_kept_dates for table in tables[1:]):
        yield "A date that goes out unchanged shows the order of a person's rows, and the gaps."


def _of_other_releases(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    if not (series := metrics.series):
        yield (
            "Two releases of the same people can be combined to undo the blurring, as when a day "
            "is released again, or a table that joins this one is released by itself."
        )
        return
    yield (
        f"This is release {series.release} of a series. Combining its releases adds nothing, but "
        "one of the same people from outside the series can be combined with it."
    )
    for raised in series.amended("k"):
        yield (
            f"Groups had {raised.old} rows or more until release {raised.after_release}, and "
            f"{raised.new} since. What was shown stays known, so across releases the older rows "
            f"keep the old k of {raised.old}."
        )
    if series.amended("secret"):
        yield "Whoever has the earlier secret key can still undo pseudonyms and date shifts."
    if tables[0].kept:
        yield (
            "An unchanged column follows the source. A reader who knows whose value changed finds "
            "that row, and can learn its new value from whether the row stays."
        )
    if tables[0].terms.diversity and not metrics.rows:
        yield "An empty release shows that its rows had too few sensitive values between them."
    if metrics.freezes:
        yield (
            f"People who leave the source stay in the releases, as {metrics.departed_rows:,} have, "
            f"until `erase` names them, as it does {metrics.erased_rows:,}. Those vanish, so a "
            "reader can tell who asked for it."
        )


def _of_the_method(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    terms = [table.terms for table in tables]
    if ranges := sum(len(its.ranges) for its in terms):
        most = " With several ranges, most people have a value shown as some end." * (ranges > 1)
        yield f"The ends of a range are real people's values, the most extreme among them.{most}"
    if any(its.sensitive for its in terms):
        if metrics.linked or terms[0].is_solved_blind:
            waits = metrics.series and (
                metrics.series.timing == "secret" or terms[0].entity_is_kept
            )
            yield (
                "A group that is larger than it need be hints that a smaller one had too few "
                "sensitive values. No such hint is sure, but it can move a reader's odds by 20 to "
                "1, or by 400 to 1 where three groups were joined."
                + " A group that later waits or freezes does show that it had too few."
                * bool(waits)
            )
        else:
            yield (
                "The groups were chosen with the sensitive values in view. A reader who replays "
                "the method can be certain of a person's value, and not just fairly sure. The "
                "option `resist_minimality` would have prevented that."
            )
    if metrics.suppressed_cells:
        yield "As little as possible is hidden, so a reader can guess that a hidden value is rare."
    if any(its.totals for its in terms):
        yield "The totals can show that a value is hidden somewhere, but not in which row."
