"""How a draft answers the hazards that its trial found: it drops, sets an option, or asks."""

import math
from collections.abc import Sequence

from kanon_pipeline.drafting.trial import on_one_line
from kanon_pipeline.hazards.kinds import Dates, Determines, Hazard, Identifier, Place, TooRare
from kanon_pipeline.policy import Policy

_WHY_DROPPED = {
    Identifier: "some of its cells identify a person",
    Determines: "it gives a QI away",
    Dates: "its dates would tell people apart",
    Place: "its ranges would end at people's homes",
}


def to_leave_out(hazards: Sequence[Hazard], policy: Policy, table: str = "") -> dict[str, str]:
    """By column of this table, why it must go. One that the user has named stays, as a question."""
    named, start = [*(policy.qi or []), *policy.keep, policy.outcome], f"{table}." * bool(table)
    found = {
        hazard.subject.removeprefix(start): _WHY_DROPPED[type(hazard)]
        for hazard in hazards
        if type(hazard) in _WHY_DROPPED and hazard.subject.startswith(start)
    }
    return {name: why for name, why in found.items() if name not in named}


def answers(hazards: Sequence[Hazard], withheld: float) -> tuple[str, list[str]]:
    """A line for the policy, and what is left to ask. `withheld` is a share of all rows."""
    about_rows = [hazard for hazard in hazards if hazard.name == TooRare.name]
    setting = ""
    # The limit would also pass rows that belong to nobody, and those need the user.
    if about_rows and all(isinstance(hazard, TooRare) for hazard in about_rows):
        limit = min(1, math.ceil(20 * withheld + 0.5) / 20)
        setting = (
            f"max_withheld: {limit:g}  # {withheld:.0%} of all rows are left out, since few people "
            "have any like them. Is that acceptable?\n"
        )
        hazards = [hazard for hazard in hazards if hazard not in about_rows]
    return setting, [on_one_line(hazard.finding) for hazard in hazards]
