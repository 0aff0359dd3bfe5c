"""All the hazards that a table shows by itself, before anything is solved."""

from collections.abc import Iterator, Mapping

from kanon_pipeline.hazards import identifiers, kept_dates, misread, people, totals_row
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Hazard


def in_source(
    table: Inspected, distinct: Mapping[str, float], filled: Mapping[str, int]
) -> Iterator[Hazard]:
    """By kept column, `distinct` counts the different values and `filled` the cells with one."""
    yield from totals_row.at_the_end(table)
    yield from identifiers.in_cells(table)
    yield from identifiers.copies(table)
    yield from identifiers.kept_by_default(table, distinct, filled)
    yield from people.uncounted(table)
    yield from kept_dates.with_gaps(table, filled)
    yield from kept_dates.undoing_a_shift(table)
    yield from misread.in_measures(table)
    yield from misread.in_years(table)
    yield from misread.in_counted_values(table)
