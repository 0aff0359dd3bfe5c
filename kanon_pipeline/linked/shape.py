"""The shape of linked tables, and of one table under `known_rows: all`.

`docs/guides/linked.md` has the two promises, and `linked/solving/` the methods.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import cast

import numpy as np

from kanon_pipeline.core.errors import DemandError, InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import (
    Encoding,
    require_feasible,
    require_showable,
)
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Hazard, TooRare, Withheld
from kanon_pipeline.linked import summing
from kanon_pipeline.linked.extract import Extract
from kanon_pipeline.linked.jointly import decide
from kanon_pipeline.linked.references import Linkage, Links, links_by_entity, rows_in, tables_above
from kanon_pipeline.linked.solving.tables import NO_ROW, followed
from kanon_pipeline.linked.verify import check_together
from kanon_pipeline.planning.costs import Plan
from kanon_pipeline.planning.flat import SINGLE
from kanon_pipeline.planning.planner import Shape, Table
from kanon_pipeline.policy import Policy, linked
from kanon_pipeline.policy.capabilities import Handler
from kanon_pipeline.policy.linked import in_table, said_of
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.source import Source
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.verify import Verdict

LINKED = Handler(
    "planner",
    "A release of linked rows",
    SINGLE.handles - {"blocks"} | {"tables", "known_rows", "max_withheld"},
    SINGLE.cure,
    {"blocks": "It solves all of a person's rows together, so remove `blocks`."},
)
_CHOICE = Choice("approx", "Only approx can solve a person's rows together.")
_MOST_OF_NOBODY = 0.02


@dataclass
class ByPerson(Shape):
    """One table under `known_rows: all`, whose `entity` links each row to a person."""

    handler = LINKED
    _linkages: dict[str, Linkage] = field(init=False)  # found with the contexts

    @cached_property
    def contexts(self) -> dict[str, Context]:
        context = self.context
        _require_approx(context.policy, "Use approx, or set `known_rows: one`.")
        self._linkages = {context.name: (linkage := links_by_entity(context))}
        context.flag(_of_nobody(linkage, context.policy))
        return {context.name: context}

    def require(self, name: str, encoding: Encoding) -> None:
        """Too few people stop the run. Too few rows in a table below are only withheld."""
        k, rows = encoding.terms.k, encoding.groups.rows
        if name != next(iter(self.contexts)):
            require_showable(encoding)
        elif rows < k:
            raise DemandError(
                f"k={k} needs {k:,} people, but the table has only {rows:,}. Lower it, or wait for "
                "more data."
            )
        else:
            require_feasible(encoding)

    def choose(self, table: Table) -> Choice:
        return _CHOICE

    def form(self, tables: list[Table], choice: Choice) -> dict[str, Plan]:
        with self.context.timed("solve"), self.context.engine.progress("Solving", None):
            return decide(tables, self._linkages, self.context, choice)

    def summed(self, tables: list[Table], metrics: Mapping[str, Metrics]) -> Metrics:
        policy = self.context.policy
        for table in tables:
            excused = self._linkages[table.name].nobodys + self._may_yet_come(table, tables[0])
            table.context.flag(_for_good(metrics[table.name], excused, policy))
        return summing.of_all(tables, metrics, self._linkages, policy)

    def _may_yet_come(self, table: Table, people: Table) -> int:
        """Its withheld rows that a later release may have."""
        return 0

    def check(self, draft: WrittenTables) -> Verdict:
        return check_together(draft, self.context.policy)


@dataclass
class LinkedTables(ByPerson):
    # In a series, it gives each table the rows that were released before, and says how they link.
    recall: Callable[[Links, Mapping[str, Context]], dict[str, Linkage]] | None = None

    @cached_property
    def contexts(self) -> dict[str, Context]:
        context, policy = self.context, self.context.policy
        _require_approx(policy, "Use approx.")
        links = Links(cast(Extract, context.stored).tables, policy, context.secret)
        self._linkages, found = links.tables, dict[str, Context]()
        for name, linkage in links.tables.items():
            with in_table(name):
                found[name] = _TableContext.of(context, name, links, found)
                found[name].flag(_of_nobody(linkage, policy))
                found[name].terms  # noqa: B018  a wrong name is refused before any table is read
        with_qi = [name for name in found if found[name].terms.qi]
        if not with_qi:
            raise InputError("No table has a quasi-identifier. Name at least one in `qi`.")
        linked.require_each_refers_to_people(policy, with_qi)
        if self.recall is not None:
            with context.timed("group"):
                self._linkages = self.recall(links, found)
        return found

    def with_answers(self, metrics: Metrics, by_table: dict[str, Metrics]) -> Metrics:
        return metrics.model_copy(update={"tables": by_table} | summing.answers(by_table))

    def _may_yet_come(self, table: Table, people: Table) -> int:
        links = self._linkages[table.name]
        if self.recall is None or table.plan.by_row is None or people.plan.by_row is None:
            return 0
        may_come = (table.plan.by_row.vector < 0) & (links.person != NO_ROW)
        if self.context.policy.known_rows == "all":
            may_come &= followed(people.plan.by_row.vector, links.person) < 0
        elif not (table.context.policy.row_key or self.context.policy.tables[table.name].key):
            may_come &= np.any(
                [followed(self._linkages[o].settled, row, 0) < 0 for o, row in links.references], 0
            )
        return int(may_come.sum())


class _TableContext(Context):
    """It reads its keys as numbers, and gives its warnings and hazards to the whole run."""

    _run: Context
    _links: Links
    _above: list[tuple[Context, Array]]

    @classmethod
    def of(
        cls, run: Context, name: str, links: Links, earlier: Mapping[str, Context]
    ) -> "_TableContext":
        extract = cast(Extract, run.stored)
        policy, keys = linked.of_table(run.policy, name), run.policy.tables[name].keys
        table = cls(
            lambda: extract.tables[name], policy, run.secret, run.engine, name=name, keys=keys
        )
        table._run, table._links = run, links
        table._above = [(earlier[other], row) for other, row in tables_above(links.tables, name)]
        return table

    @cached_property
    def source(self) -> Source:
        return self._links.declared(self.name, self.policy, self.engine)

    @cached_property
    def inspected(self) -> Inspected:
        starts = self._links.tables[self.name].starts
        return Inspected(
            self._links.raw(self.name, self.policy),
            self.source,
            self.policy,
            self.terms,
            self.engine,
            knows_all_rows=self._run.policy.known_rows == "all",
            name=self.name,
            keys=self.keys,
            above=[(other.inspected, partial(rows_in, row, starts)) for other, row in self._above],
        )

    def flag(self, hazards: Iterable[Hazard]) -> None:
        self._run.flag(hazard.in_table(self.name) for hazard in hazards)

    def warn(self, warnings: Iterable[str]) -> None:
        self._run.warn(said_of(self.name, warning) for warning in warnings)

    def timed(self, stage: str) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._run.timed(stage)


def _require_approx(policy: Policy, cure: str) -> None:
    if policy.solver not in ("auto", "approx"):
        raise InputError(f"The {policy.solver} solver cannot solve linked rows. {cure}")


def _of_nobody(links: Linkage, policy: Policy) -> Iterator[Withheld]:
    if policy.max_withheld is None and links.nobodys > _MOST_OF_NOBODY * len(links.person):
        yield Withheld(
            f"{links.nobodys:,} of {len(links.person):,} rows belong to nobody, since "
            f"{links.why_nobodys}, and would be left out. Mend those keys in the source, or set "
            "`max_withheld`."
        )


def _for_good(table: Metrics, excused: int, policy: Policy) -> Iterator[Withheld]:
    withheld, rows = table.withheld_rows - excused, table.rows + table.withheld_rows
    if policy.max_withheld is None and Withheld.is_many(withheld, rows, policy.k):
        cause, cure = f"fewer than {policy.k} people have rows like them", "Lower k"
        if policy.known_rows == "all":
            cause, cure = "few people have as many rows", "Lower k, take `known_rows: one`"
        if policy.has_memory and policy.known_rows == "all":
            cause = f"{cause}, or they came after their person was shown"
            cure = "Begin with `known_rows: one`"
        elif policy.has_memory:
            cause = "they came late to a table that has no key"
            cure = "Begin with a `row_key` for it"
        yield TooRare(
            f"{withheld:,} of {rows:,} rows cannot be released, because {cause}, or a row that "
            f"they refer to is withheld. {cure}, or set `max_withheld`."
        )
