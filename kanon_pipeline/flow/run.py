"""A run: what it works with, and what its steps have found so far."""

from contextlib import ExitStack

from kanon_pipeline.flow.outputs import Output
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.planning.flat import Flat
from kanon_pipeline.planning.planner import Memory, Planner, Shape, Table
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.solvers.select import Choice
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify import Verdict


class Run:
    # Each is set by a step.
    choice: Choice
    metrics: Metrics
    verdict: Verdict
    is_past = False  # whether it found its release made long ago, and so took no further step

    def __init__(
        self,
        context: Context,
        output: Output,
        monitor: RunMonitor,
        ledger: Store | None,
        erase: Location | None,
    ) -> None:
        self.context, self.output, self.monitor = context, output, monitor
        self.ending = ExitStack()  # locks and drafts, to let go of when the last step has ended
        self.shape: Shape = Flat(context)
        self.memory, recall = Memory(), None
        # A plain run need not load the others.
        if ledger is not None:
            from kanon_pipeline.series.growing.memory import LinkedMemory
            from kanon_pipeline.series.ledger.published import Published
            from kanon_pipeline.series.memory import CohortMemory

            published = Published(
                output.destination, monitor.history, monitor.record.dataset, monitor.due
            )
            memory = LinkedMemory if context.policy.tables else CohortMemory
            self.memory = memory(context, ledger, monitor.record, published, erase)
            recall = getattr(self.memory, "recall", None)
        if context.policy.is_linked:
            from kanon_pipeline.linked.shape import LinkedTables

            self.shape = LinkedTables(context, recall)
        self.planner = Planner(self.shape, self.memory)

    @property
    def tables(self) -> list[Table]:
        return self.planner.tables
