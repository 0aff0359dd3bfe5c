"""The one place that puts the rooms together with the core: for a run, and for the words on it."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING

from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.words import LinkedWords
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.planning.flat import Flat
from kanon_pipeline.planning.planner import Memory, Planner, Shape, Table
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.series.words import SeriesWords
from kanon_pipeline.solvers.select import Choice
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
        self.shape: Shape = Flat(context)
        self.memory, recall = Memory(), None
        # A plain run need not load the others.
        if "ledger" in places:
            from kanon_pipeline.series.growing.memory import LinkedMemory
            from kanon_pipeline.series.ledger.published import Published
            from kanon_pipeline.series.ledger.store import Store
            from kanon_pipeline.series.memory import CohortMemory

            record, store = monitor.record, Store(places["ledger"])
            published = Published(output.destination, monitor.history, record.dataset, monitor.due)
            memory = LinkedMemory if context.policy.tables else CohortMemory
            self.memory = memory(context, store, record, published, places.get("erase"))
            recall = getattr(self.memory, "recall", None)
        if context.policy.is_linked:
            from kanon_pipeline.linked.shape import LinkedTables

            self.shape = LinkedTables(context, recall)
        self.planner = Planner(self.shape, self.memory)

    @property
    def tables(self) -> list[Table]:
        return self.planner.tables


def words_on(metrics: Metrics) -> list[Words]:
    """Of each room that had a part in a release."""
    rooms: list[Words] = []
    if metrics.linked is not None:
        rooms.append(LinkedWords(metrics, metrics.linked))
    if metrics.series is not None:
        rooms.append(SeriesWords(metrics, metrics.series))
    return rooms
