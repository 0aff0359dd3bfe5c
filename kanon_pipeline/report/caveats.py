"""Those limits of `docs/explanations/privacy.md` and `joins.md` that apply, in plain words."""

from collections.abc import Iterator, Sequence

from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.report.findings import Findings


def limits(metrics: Metrics, tables: list[Findings], rooms: Sequence[Words]) -> Iterator[str]:
    yield from _of_kept_columns(tables)
    yield from _of_people(metrics, tables)
    for words in rooms:
        yield from words.limits()
    if not metrics.has_memory:
        yield (
            "Two releases of the same people can be combined to undo the blurring, as when a day "
            "is released again, or a table that joins this one is released by itself."
        )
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
    if metrics.known_rows is None:
        yield "Groups count rows. One person with several rows can fill a group alone."
    if metrics.known_rows == "one":
        yield (
            "Where a person has rows in several groups, a reader who lays those over each other "
            "may find the one value that they share."
        )
    if any(table.has_kept_dates for table in tables[1:]):
        yield "A date that goes out unchanged shows the order of a person's rows, and the gaps."


def _of_the_method(metrics: Metrics, tables: list[Findings]) -> Iterator[str]:
    terms = [table.terms for table in tables]
    if ranges := sum(len(its.ranges) for its in terms):
        most = " With several ranges, most people have a value shown as some end." * (ranges > 1)
        yield f"The ends of a range are real people's values, the most extreme among them.{most}"
    if any(its.sensitive for its in terms):
        if metrics.is_solved_blind:
            yield (
                "A group that is larger than it need be hints that a smaller one had too few "
                "sensitive values. No such hint is sure, but it can move a reader's odds by 20 to "
                "1, or by 400 to 1 where three groups were joined."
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
