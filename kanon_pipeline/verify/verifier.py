"""The checks in order, for a release and for any table.

`declared_classes` and `records` check a release against itself, `demand_checks` against a policy,
and `origin` against its source. `leaks` looks for values that Parquet holds outside the rows.
"""

from dataclasses import replace

from kanon_pipeline.core.errors import InputError, VerificationError, quoted
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import CODEBOOK, Written
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.verify import demand_checks, leaks, origin, records, totals
from kanon_pipeline.verify.checks import Check, Verdict
from kanon_pipeline.verify.declared_classes import Classes, check_rows
from kanon_pipeline.verify.evidence import Evidence
from kanon_pipeline.verify.leaks import check_order
from kanon_pipeline.verify.origin import Claim

_NO_SOURCE = "the source, so not whether the cells are true or rows are missing. Give --source"


def verify_release(
    written: Written,
    engine: Engine,
    source: Source | None = None,
    claim: Claim | None = None,
    asked: Terms | None = None,
    has_policy: bool = False,
) -> Verdict:
    """Hold a release to the terms `asked`, or to its own.

    A `claim` says which class each source row went to, which spares the search for that.
    """
    recorded, asked = written.terms, asked or written.terms
    try:
        classes = Classes.read(written, recorded)
        rows, checksum = check_rows(written.data, classes, engine)
        verdict = Verdict([rows, records.check_metrics(written.metrics, classes)])
        if written.files:
            tables = [file for name, file in written.files.items() if name != CODEBOOK]
            verdict += Verdict(
                [leaks.check(tables, engine), *leaks.check_codebook(written, engine)]
            )
            verdict += records.check_digests(written)
    except InputError as error:
        raise VerificationError(f"The release cannot be read. {error}") from None
    if not rows.holds:
        return verdict

    verdict += Verdict([check_order(written.data, classes, engine)])
    has_memory = written.metrics.has_memory
    evidence = Evidence(
        asked, written.data, engine, classes, has_memory=has_memory, has_policy=has_policy
    )
    if source is None:
        verdict += Verdict([], [_NO_SOURCE])
    else:
        live = evidence.live
        wanted = [(evidence.qi, asked.k), *((rule.qi, rule.k) for rule in asked.rules)]
        cells = [(live.cells_of_classes(qi), k) for qi, k in wanted]
        needs = [(cell, k) for cell, k in cells if cell is not None]
        same, people = origin.check(
            replace(written, data=live.data),
            classes.live,
            source,
            claim,
            checksum,
            asked.entity,
            list(asked.diversity),
            needs,
            engine,
        )
        verdict += same
        evidence = replace(evidence, people=people, has_source=True, is_claimed=claim is not None)
    verdict += Verdict(list(totals.check(written, classes, asked, source, engine)))
    return Verdict([*demand_checks.check(evidence), _check_columns(evidence)]) + verdict


def self_contained(terms: Terms) -> Terms:
    """Without the demands that need more than the files, for rows that a run has checked."""
    return terms.model_copy(update={"entity": None, "population": [], "known_rows": None})


def verify_table(data: Source, asked: Terms, engine: Engine) -> Verdict:
    """Check what can be checked on any table. A null matches only a null."""
    evidence = Evidence(asked, data, engine)
    checks = demand_checks.check(evidence)
    return Verdict(checks + [_check_columns(evidence)] * bool(asked.keep or asked.drop))


def _check_columns(evidence: Evidence) -> Check:
    terms, names, release = evidence.terms, evidence.data.names, evidence.release
    altered = [
        name
        for name in terms.keep
        if release is not None
        and name in release.cells
        and (release.blank[name].any() or release.level[name].any())
    ]
    faults = {
        "is shown, and must be dropped": [
            n for n in terms.drop if evidence.shows(n) and n != VECTOR_ID
        ],
        "must be kept, and is not there": [name for name in terms.keep if name not in names],
        "must be kept, and has cells hidden": altered,
    }
    found = [f"{quoted(columns)} {fault}" for fault, columns in faults.items() if columns]
    return Check(
        "columns", not found, "; ".join(found) or "each kept column is there, and no dropped one"
    )
