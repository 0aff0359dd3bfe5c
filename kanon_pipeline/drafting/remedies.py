"""Change a draft until its trial is safe and worth having. No column is ever moved to `keep`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

from kanon_pipeline.core.errors import DemandError
from kanon_pipeline.drafting.sketch import Changes, Drafted, Sketch
from kanon_pipeline.drafting.trial import Trial
from kanon_pipeline.hazards.kinds import Dates, Determines, Identifier, Place
from kanon_pipeline.monitoring.figures import MOSTLY
from kanon_pipeline.policy.linked import qualified

_WHY_DROPPED = {
    Identifier: "some of its cells identify a person",
    Determines: "it gives a QI away",
    Dates: "its dates would tell people apart",
    Place: "its ranges would end at people's homes",
}
ROUNDS = 5
_EVERYTHING = 0.95
NOTABLE = 0.05  # a gain in the share that is lost


@dataclass
class Drafting:
    """A draft, and its latest trial."""

    sketches: Sequence[Sketch]
    known_rows: str
    attempt: Callable[[Changes], Trial]
    changes: Changes
    too_dear: set[str] = field(default_factory=set)  # the columns that were dropped for their loss
    first_loss: float = 0  # before any column was dropped or coarsened to lower it

    def __post_init__(self) -> None:
        self.changes, self.trial = self._safely(self.changes)

    def tried(self, changes: Changes, is_better: Callable[[Trial], bool]) -> bool:
        """Take these changes, if their trial is better."""
        changes, trial = self._safely(changes)
        if is_taken := not trial.failure and is_better(trial):
            self.changes, self.trial = changes, trial
        return is_taken

    def lose_under_half(self, may_coarsen: bool) -> None:
        """Coarsen the columns that cause most of the loss, or else drop them."""
        first_loss = self.trial.loss
        for _ in range(ROUNDS):
            if self.trial.loss <= MOSTLY or not (causes := self._causes()):
                break
            changes, losses = self.changes, self.trial.losses
            coarser = {n for n, c in causes.items() if may_coarsen and c.coarser and not c.recoding}
            dropped = {
                n: f"{losses[n]:.0%} of it was lost in a trial" for n in causes.keys() - coarser
            }
            changes = replace(
                changes,
                dropped={**changes.dropped, **dropped},
                coarsened=(changes.coarsened | coarser).difference(dropped),
            )
            if not self.tried(changes, lambda trial: trial.loss < self.trial.loss + NOTABLE):
                break
            self.first_loss, self.too_dear = first_loss, self.too_dear | dropped.keys()

    def require_worth_having(self, k: int) -> None:
        if (metrics := self.trial.metrics) is None:
            return
        people = metrics.rows if metrics.people is None else metrics.people
        varied = [n for n, c in self._qi(self.sketches).items() if c.found.sample.different > 1]
        least = min((self.trial.losses.get(name, 1) for name in varied), default=0)
        columns = self._columns(self.sketches, self.changes).values()
        is_empty = least >= _EVERYTHING and not any(column.role == "keep" for column in columns)
        if varied and (people < 2 * k or is_empty):
            weaker = ", draft with --known-rows one" * (metrics.known_rows == "all")
            raise DemandError(
                f"No draft is written, since it would lose everything: too few of the {people:,} "
                f"people are alike to hide among {k}. Lower k{weaker}, or wait for more data."
            )

    def _causes(self) -> dict[str, Drafted]:
        """As few as would leave under half lost if nothing else moved, and a third at most.

        Of those that are mostly lost, the ones with most values do most harm to the others.
        """
        qi, losses = self._qi(self.sketches), self.trial.losses
        free = qi.keys() - self._spared()
        worst = sorted(
            (name for name in free if losses.get(name, 0) > MOSTLY),
            key=lambda name: (-qi[name].found.sample.different, -losses[name], name),
        )
        causes: dict[str, Drafted] = {}
        for name in worst[: min(len(qi) - 1, -(-len(qi) // 3))]:
            causes[name] = qi[name]
            if fmean(losses.get(other, 0) for other in qi if other not in causes) <= MOSTLY:
                break
        return causes

    def _spared(self) -> set[str]:
        """The QIs that stay, whatever they cost."""
        qi = self._qi(self.sketches)
        return {name for name, column in qi.items() if column.is_named or column.kind == "sex"}

    def _columns(self, sketches: Sequence[Sketch], changes: Changes) -> dict[str, Drafted]:
        return {
            qualified(sketch.name, column.name): column
            for sketch in sketches
            for column in sketch.columns(changes, self.known_rows)
        }

    def _qi(self, sketches: Sequence[Sketch]) -> dict[str, Drafted]:
        columns = self._columns(sketches, self.changes)
        return {name: column for name, column in columns.items() if column.role == "qi"}

    def _safely(self, changes: Changes) -> tuple[Changes, Trial]:
        """Without each column that a hazard is about. One that the user has named is a question."""
        trial, columns = self.attempt(changes), self._columns(self.sketches, changes)
        free = [n for n, column in columns.items() if column.role != "drop" and not column.is_named]
        found = {
            hazard.subject: _WHY_DROPPED[type(hazard)]
            for hazard in trial.hazards
            if type(hazard) in _WHY_DROPPED and hazard.subject in free
        }
        if found:
            return self._safely(replace(changes, dropped={**changes.dropped, **found}))
        return changes, trial
