"""Check a release from what was written. Nothing here knows how it was solved.

`classes` checks the release against itself and its policy, `origin` against its source, and
`leaks` looks for values that Parquet holds outside the rows.
"""

from dataclasses import dataclass

from kanon_pipeline.errors import InputError, VerificationError, counted, quoted
from kanon_pipeline.policy import Terms
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.verify import demands, leaks, origin
from kanon_pipeline.verify.classes import Check, Classes, check_metrics, check_rows
from kanon_pipeline.verify.origin import Claim


@dataclass(frozen=True)
class Verdict:
    checks: list[Check]

    @property
    def holds(self) -> bool:
        return all(check.holds is not False for check in self.checks)

    def require(self) -> None:
        if not self.holds:
            faults = " ".join(f"{c.name}: {c.detail}." for c in self.checks if c.holds is False)
            raise VerificationError(f"Verification failed. {faults} Do not publish this table.")


def verify_release(
    written: Written,
    engine: Engine,
    source: Source | None = None,
    claim: Claim | None = None,
    terms: Terms | None = None,
) -> Verdict:
    """A `claim` says which class each source row went to, which spares the search for that."""
    terms = terms or written.terms
    try:
        classes = Classes.read(written, terms)
        rows, checksum = check_rows(written.data, classes, engine)
        checks = [rows, check_metrics(written.metrics, classes)]
        if written.files:
            checks.append(leaks.check(written.files, engine))
        if not rows.holds:
            return Verdict(checks)
    except InputError as error:
        raise VerificationError(f"The release cannot be read. {error}") from None
    people = None
    if source is not None:
        same, people = origin.check(written, classes, source, claim, checksum, engine)
        checks.append(same)
    return Verdict(demands.check(demands.Evidence(written.data, classes, people, engine)) + checks)


def verify_table(source: Source, terms: Terms, engine: Engine) -> Verdict:
    """Check any table for k and `rules`. A null matches only a null."""
    rules = [(terms.k, terms.qi or []), *((rule.k, rule.qi) for rule in terms.rules)]
    checks = [_check_groups(source, k, qi, engine) for k, qi in rules]
    rest = [name for name in terms.demands if name != "rules"]
    why = "this is checked only in a release folder"
    return Verdict(checks + [Check(name, None, why) for name in rest])


def _check_groups(source: Source, k: int, qi: list[str], engine: Engine) -> Check:
    sizes = count_groups(source, qi, engine).sizes
    if short := int(sizes[sizes < k].sum()):
        where = "a group" if (sizes < k).sum() == 1 else f"{(sizes < k).sum():,} groups"
        detail = f"{counted(short, 'row')} in {where} under k, out of {sizes.sum():,}"
    else:
        detail = f"{counted(int(sizes.sum()), 'row')}, each in a group of {k} or more"
    return Check(f"k={k} on {quoted(qi)}", not short, detail)
