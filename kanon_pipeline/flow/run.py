"""The one place that puts the rooms together with the core: for a run, and for the words on it."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING

from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.extract import LinkedInput
from kanon_pipeline.linked.words import LinkedWords
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.planning.flat import Flat
from kanon_pipeline.planning.planner import Memory, Planner, Shape, Table
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.report.findings import Subject
from kanon_pipeline.report.writing import Report
from kanon_pipeline.series.words import SeriesWords
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.sources.inputs import Input
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify.checks import Verdict

if TYPE_CHECKING:
    from kanon_pipeline.flow.outputs import Output


class Run:
    """What a run works with, and what its steps have found so far."""

    # Each is set by a step.
    choice: Choice
    metrics: Metrics
    verdict: Verdict
    is_past = False  # whether it found its release made long ago, and so took no further step

    def __init__(
        self,
        context: Context,
        output: "Output",
        monitor: RunMonitor,
        places: Mapping[str, Location],
    ) -> None:
        """`places` has those of `Policy.places` that it is to use."""
        self.context, self.output, self.monitor = context, output, monitor
        self.ending = ExitStack()  # locks and drafts, to let go of when the last step has ended
        self.memory = Memory()
        # A plain run need not load the others.
        if "ledger" in places:
            from kanon_pipeline.series.ledger.published import Published
            from kanon_pipeline.series.ledger.store import Store
            from kanon_pipeline.series.linked.memory import LinkedMemory
            from kanon_pipeline.series.memory import CohortMemory

            record, store = monitor.record, Store(places["ledger"])
            published = Published(output.destination, monitor.history, record.dataset, monitor.due)
            memory = LinkedMemory if context.policy.tables else CohortMemory
            self.memory = memory(context, store, record, published, places.get("erase"))
        self.shape = _shape_of(context, self.memory)
        self.planner = Planner(self.shape, self.memory)

    @property
    def tables(self) -> list[Table]:
        return self.planner.tables

    def report_on(self, release: WrittenTables) -> Report:
        context, sources = self.context, {table.name: table.context.source for table in self.tables}
        about = self.monitor.record.dataset, release, context.stored, sources
        subject = Subject(*about, self.verdict, context.policy, words_on(release.metrics))
        return Report(subject, context.engine)


def input_of(policy: Policy) -> Input:
    return LinkedInput(policy) if policy.tables else Input(policy)


def _shape_of(context: Context, memory: Memory) -> Shape:
    if not context.policy.is_linked:
        return Flat(context)
    from kanon_pipeline.linked.shape import ByPerson, LinkedTables

    if context.policy.tables:
        return LinkedTables(context, getattr(memory, "recall", None))
    return ByPerson(context)


def words_on(metrics: Metrics) -> list[Words]:
    """Of each room that had a part in a release."""
    rooms: list[Words] = []
    if metrics.linked is not None:
        rooms.append(LinkedWords(metrics, metrics.linked))
    if metrics.series is not None:
        erased = ("person", "people") if metrics.tables else ("row", "rows")
        rooms.append(SeriesWords(metrics, metrics.series, erased))
    return rooms
