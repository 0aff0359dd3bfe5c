"""What a policy asks for that a `Problem` cannot state."""

from dataclasses import dataclass, field, replace

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.constraints.diversity import Distribution
from kanon_pipeline.solvers.constraints.rules import Rule


@dataclass(frozen=True)
class Demands:
    """The table as a whole must be able to meet these."""

    fixed: Array  # by column: never blanked
    brings: Array  # [i, j]: a blank in column i brings one in column j; true where i = j
    rules: list[Rule] = field(default_factory=list)
    distributions: list[Distribution] = field(default_factory=list)

    def subset(self, groups: Array) -> "Demands":
        """The demands on some groups. A distribution is still compared with the whole table's."""
        rules = [r if r.people is None else replace(r, people=r.people[groups]) for r in self.rules]
        distributions = [replace(d, tag=d.tag[groups]) for d in self.distributions]  # type: ignore[type-var]
        return replace(self, rules=rules, distributions=distributions)
