"""What combines. Each option says what it `Needs`, and each handler what it handles.

Whatever is not declared is refused, before the table is opened. So a new option is safe with a
solver, a ledger or Spark until someone shows that it holds there.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.policy.options import HandlerRole, Needs, Policy


@dataclass(frozen=True)
class Handler:
    """A solver, planner, engine or output. It `handles` options, or only some variants of one."""

    role: HandlerRole
    title: str
    handles: frozenset[str]
    cure: str
    reasons: Mapping[str, str] = field(default_factory=dict)  # by option: in place of the cure

    def declares(self, option: str, variant: str = "") -> bool:
        return option in self.handles or f"{option}.{variant}" in self.handles

    def lacks(self, policy: Policy) -> list[str]:
        """The options of this policy that need it, and that it has not declared."""
        needs, stated = policy.marked(Needs), policy.stated(Needs)
        if self.role == "solver" and policy.is_solved_blind:  # merging meets these afterwards
            stated = {name: stated[name] for name in stated if name not in policy.demanded("keep")}
        return [
            option
            for option, value in stated.items()
            if self.role in needs[option].handlers
            and not all(self.declares(option, variant) for variant in needs[option].variants(value))
        ]

    def require(self, policy: Policy) -> None:
        for option in self.lacks(policy):
            cure = self.reasons.get(option, self.cure)
            raise InputError(f"{self.title} cannot handle `{option}`. {cure}")


def require_handled(policy: Policy, *handlers: Handler) -> None:
    for handler in handlers:
        handler.require(policy)
    needs, stated = policy.marked(Needs), policy.stated(Needs)
    for option in stated:
        other, value = needs[option].option, needs[option].set_to
        if other and not (getattr(policy, other) == value if value else getattr(policy, other)):
            wanted = f"{other}: {value}" if value else other
            raise InputError(f"`{option}` needs `{other}`. Set `{wanted}` too.")
        for other in (other for other in needs[option].without if other in stated):
            raise InputError(
                f"`{option}` cannot be combined with `{other}`. Remove one of the two."
            )
    require_one_kind_each(policy)


def require_one_kind_each(policy: Policy) -> None:
    """An option may name a QI only if that column's kind handles it."""
    for option, names in policy.demanded("qi").items():
        for name in names:
            chosen_by = policy.option_of_kind(name)
            if option != chosen_by and option not in policy.kind(name).handles:
                raise InputError(f"{name!r} is in both `{chosen_by}` and `{option}`. Choose one.")
    for name, recoding in policy.recode.items():
        if recoding.since == name:
            raise InputError(f"`since` of {name!r} names itself. Name the date that it follows.")
        is_a_number = recoding.only_caps or recoding.shift or recoding.gives_numbers
        if policy.kind(name).is_measure and not is_a_number:
            raise InputError(
                f"`recode` would turn {quoted([name])} into labels, which have no "
                f"`{policy.option_of_kind(name)}`. Give it only `top` and `bottom`, `round`, "
                "`since` or `shift`."
            )
