"""What is said of a release in which a person's rows were solved together."""

from collections.abc import Iterator
from dataclasses import dataclass

from kanon_pipeline.core.errors import counted
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.release.metrics import Linked


@dataclass(frozen=True)
class LinkedWords(Words):
    linked: Linked

    def headline(self) -> Iterator[str]:
        metrics, linked = self.metrics, self.linked
        known = "all of a person's rows" if linked.known_rows == "all" else "one row of a person"
        yield (
            f"{counted(metrics.rows, 'row')} of {counted(linked.people or 0, 'person', 'people')} "
            f"in {counted(len(metrics.by_table), 'table')}. Whoever knows {known} finds "
            f"{metrics.k} or more"
        )

    def summary(self) -> Iterator[str]:
        for name, table in self.metrics.by_table.items():
            loss = f", loss {table.loss:.2%}" * bool(table.m)
            yield (
                f"{f'Table {name!r}: ' * bool(name)}{counted(table.rows, 'row')} released, "
                f"{table.withheld_rows:,} withheld{loss}"
            )
        if (linked := self.linked).known_rows == "one":
            people = counted(linked.apart_by_two_rows or 0, "person", "people")
            yield (
                f"Two known rows would tell {people} apart, and all "
                f"{linked.apart_by_whole_record:,}"
            )

    def the_reader(self) -> Iterator[str]:
        knows_all = self.linked.known_rows == "all"
        rows = "all of a person's rows" if knows_all else "only one row of a person"
        yield f"They know those details of {rows}."

    def limits(self) -> Iterator[str]:
        if (linked := self.linked).known_rows == "one":
            yield (
                "A reader who knows two of a person's rows could tell "
                f"{linked.apart_by_two_rows:,} of {linked.people:,} people apart, and one who "
                f"knows all {linked.apart_by_whole_record:,}."
            )
        if any(not table.m for table in self.metrics.by_table.values()):
            yield (
                "In a table with no blurred column, a person's rows and their number are not "
                "hidden."
            )
