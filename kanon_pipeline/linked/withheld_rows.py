"""When so many linked rows are left out that the release would mislead."""

from collections.abc import Iterator

from kanon_pipeline.hazards.kinds import TooRare, Withheld
from kanon_pipeline.linked.references import Linkage
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.metrics import Metrics

_MOST_OF_NOBODY = 0.02


def of_nobody(links: Linkage, policy: Policy) -> Iterator[Withheld]:
    if policy.max_withheld is None and links.nobodys > _MOST_OF_NOBODY * len(links.person):
        yield Withheld(
            f"{links.nobodys:,} of {len(links.person):,} rows belong to nobody, since "
            f"{links.why_nobodys}, and would be left out. Mend those keys in the source, or set "
            "`max_withheld`."
        )


def for_good(table: Metrics, nobodys: int, policy: Policy) -> Iterator[Withheld]:
    withheld, rows = table.withheld_rows - nobodys, table.rows + table.withheld_rows
    if policy.max_withheld is None and Withheld.is_many(withheld, rows, policy.k):
        cause, cure = f"fewer than {policy.k} people have rows like them", "Lower k"
        if policy.known_rows == "all":
            cause, cure = "few people have as many rows", "Lower k, take `known_rows: one`"
        yield TooRare(
            f"{withheld:,} of {rows:,} rows cannot be released, because {cause}, or a row that "
            f"they refer to is withheld. {cure}, or set `max_withheld`."
        )
