"""The stages of a run that goes on from a ledger. `docs/series.md` has the method."""

import hashlib
import secrets
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import pyarrow as pa

from kanon_pipeline.monitoring.history import Record
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics, Series
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.run import Run, T
from kanon_pipeline.series import digests, fit
from kanon_pipeline.series.check import check_series
from kanon_pipeline.series.ledger import Header, LastRun, Ledger, Solved
from kanon_pipeline.series.store import Save, Store
from kanon_pipeline.series.sturdy import sturdier
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.problem import Budget, Solution
from kanon_pipeline.solvers.select import Choice, Outcome
from kanon_pipeline.solvers.solve import extend
from kanon_pipeline.stages import advice
from kanon_pipeline.stages.advance import Shown, Step, Translation, shown_by
from kanon_pipeline.stages.deal import deal
from kanon_pipeline.stages.emit import RowClasses, Sink
from kanon_pipeline.stages.encode import Encoding, encode
from kanon_pipeline.stages.identify import ByPosition, Released, Rows, identify
from kanon_pipeline.stages.measure import measure
from kanon_pipeline.verify import Verdict

_STRANGERS = (
    "None of the ledger's rows is in this source. If these are the same people under new keys, "
    "this release can be combined with the earlier ones: `row_key` must not change between runs."
)


@dataclass(kw_only=True)
class SeriesRun(Run):
    store: Store
    record: Record
    before: Ledger | None  # None in a series' first run
    after: Ledger | None = None  # once solved
    save: Save | None = None  # while this run holds the ledger

    _translation: Translation = field(init=False)
    _rows: Rows | None = field(init=False, default=None)
    _step: Step | None = field(init=False, default=None)
    _shown: Shown | None = field(init=False, default=None)
    _released: Run | None = field(init=False, default=None)

    def encode(self, groups: Groups) -> Encoding:
        """Rows that cannot meet a demand wait, so nothing is refused for that."""
        with self.stage("group"):
            encoding = encode(groups, self.terms, self.secret)
        header = self.header(encoding)
        if self.before is not None:
            fit.check_fit(self.before.header, header, self.store.folder)
            families = self.before.header.families | header.families
            header = self.before.header.model_copy(update={"families": families})
        self._translation = Translation(encoding, header, self.secret)
        return encoding

    def header(self, encoding: Encoding) -> Header:
        """That of a ledger that began with this run."""
        names = [*encoding.spans, *self.policy.row_key] if encoding.groups.rows else []
        families = {name: digests.family(self.source.type_of(name)) for name in names}
        return Header(
            id=secrets.token_hex(8),
            secret_id=self.secret.id,
            terms=fit.fixed_terms(self.terms, self.policy),
            levels={name: len(encoding.spans[name]) for name in sorted(encoding.spans)},
            families={name: family for name, family in families.items() if family},
        )

    def choose(self, encoding: Encoding) -> Choice:
        self.warn(advice.on_groups(encoding))
        if (step := self.step()) is None:
            solved = self._last().header.solved
            return Choice(solved.solver, solved.reason)
        if step.homes is not None:
            reason = "The new rows may join open vectors, which only approx can take into account."
            return Choice("approx", reason)
        if not step.problem.groups:
            return Choice("fpt", "No new rows can be released, so there is nothing to solve.")
        with self.stage("solve"):
            return select.choose(step.problem, self.policy.solver, Budget(self.policy.effort))

    def solve(self, encoding: Encoding, choice: Choice) -> tuple[Solution, Metrics]:
        step = self.step()
        self.after = self._last() if step is None else self._advance(step, encoding, choice)
        self._step = None
        shown, header = self.shown(), self.after.header
        timing, solved = header.terms["timing"], header.solved
        self.warn(advice.on_withheld(shown.too_few, shown.waiting, encoding.groups.rows, timing))
        outcome = Outcome(shown.solution, solved.solver)
        metrics = measure(
            encoding, outcome, self.policy, solved.reason, solved.cut_short, self.secret
        )
        series = Series(
            ledger_id=header.id,
            release=header.release,
            mark=header.mark,
            location=self.store.digest,
            timing=timing,
        )
        return shown.solution, metrics.model_copy(update={"series": series})

    def _advance(self, step: Step, encoding: Encoding, choice: Choice) -> Ledger:
        self.warn([_STRANGERS] * step.all_are_strangers)
        budget, demands = self.budget(), encoding.demands.subset(step.groups)
        with self.stage("solve"), budget.abandoning():
            if step.homes is None:
                outcome = self.outcome(step.problem, demands, choice, budget)
            else:
                outcome = extend(step.problem, demands, step.homes, budget)
            arrivals = replace(outcome.solution, group=step.groups[outcome.solution.group])
            if step.parts.known:
                arrivals = sturdier(encoding.problem, arrivals)
            solved = Solved(
                solver=outcome.solver,
                reason=choice.reason + outcome.remark,
                cut_short=budget.cut_short,
                unproven=arrivals.cost - arrivals.lower_bound,
            )
            header = self.next_header(solved=solved)
            return step.finish(deal(encoding, arrivals, self.secret), header)

    def next_header(self, **fields: object) -> Header:
        header, source = self._translation.header, self._translation.digest(self.rows())
        mark = hashlib.sha256(f"{header.id} {header.mark} {source}".encode()).hexdigest()[:16]
        moved_on = {"release": header.release + 1, "mark": mark, "source": source}
        return header.model_copy(update=moved_on | fields)

    def assign(self, encoding: Encoding, solution: Solution) -> ByPosition:
        return ByPosition(list(encoding.spans)[:1], self.shown().vector, self.rows().starts)

    def emit(
        self, encoding: Encoding, solution: Solution, assignment: RowClasses, sink: Sink[T]
    ) -> tuple[pa.Table, list[T]]:
        run, classes = self._of_released_rows(encoding, solution)
        return Run.emit(run, encoding, solution, classes, sink)

    def verify(self, written: Written, encoding: Encoding, assignment: RowClasses) -> Verdict:
        run, classes = self._of_released_rows(encoding, self.shown().solution)
        verdict = Run.verify(run, written, encoding, classes)
        with self.stage("verify"):
            ledgers = self._last(), self._next()
            check = check_series(
                *ledgers, written, self.source, assignment, self.secret, self.engine
            )
            verdict += Verdict([check])
            verdict.require()
        return verdict

    def commit(self, metrics: Metrics) -> None:
        """The ledger goes first: taking a release as seen when it was not is safe."""
        assert self.save is not None
        last_run = LastRun(
            time=datetime.now(UTC),
            dataset=self.record.dataset,
            run_id=self.record.run_id,
            rows=metrics.rows,
            withheld_rows=metrics.withheld_rows,
        )
        ledger = self._next()
        self.save(replace(ledger, header=ledger.header.model_copy(update={"last_run": last_run})))

    def rows(self) -> Rows:
        if self._rows is None:
            groups, row_key = self._translation.encoding.groups, self.policy.row_key
            with self.stage("group"):
                self._rows = identify(self.source, groups, row_key, self.secret, self.engine)
        return self._rows

    def step(self) -> Step | None:
        """None if the source has not changed, so that the latest release is made again."""
        rows = self.rows()
        with self.stage("solve"):
            if self._step is None and self._translation.digest(rows) != self._last().header.source:
                self._step = Step(self._last(), rows, self._translation)
        return self._step

    def shown(self) -> Shown:
        if self._shown is None:
            rows = self.rows()
            with self.stage("emit"):
                self._shown = shown_by(self._next(), rows, self._translation)
        return self._shown

    def _last(self) -> Ledger:
        return self.before or Ledger.empty(self._translation.header)

    def _next(self) -> Ledger:
        assert self.after is not None
        return self.after

    def _of_released_rows(self, encoding: Encoding, solution: Solution) -> tuple[Run, ByPosition]:
        """Nothing of a withheld row may be written, not even as an unused category."""
        classes = self.assign(encoding, solution)
        if classes.vector.min(initial=0) >= 0:
            return self, classes
        if self._released is None:
            source = Released(self.source, classes)
            self._released = Run(source, self.policy, self.secret, self.engine, self.seconds)
        return self._released, classes.of_released()
