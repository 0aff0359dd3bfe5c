"""Hold a finished release, or any table, to all of a policy: its roles, its demands, its gates."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from kanon_pipeline.core.errors import DemandError, InputError, quoted
from kanon_pipeline.core.secret import Secret, find_secret
from kanon_pipeline.flow import steps
from kanon_pipeline.flow.run import words_on
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.extract import open_extract
from kanon_pipeline.linked.verify import check_together
from kanon_pipeline.monitoring import gates
from kanon_pipeline.monitoring.monitor import history_at
from kanon_pipeline.monitoring.record import metrics_of
from kanon_pipeline.planning.planner import Table
from kanon_pipeline.policy import Policy, Terms, linked
from kanon_pipeline.policy.linked import only
from kanon_pipeline.policy.options import Gate
from kanon_pipeline.policy.roles import (
    VECTOR_ID,
    require_columns,
    resolve,
)
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.release.recorded import opened, require_its_secret, unsealed
from kanon_pipeline.rows.engine import Engine, LocalEngine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.series.ledger.rekeying import with_inherited
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.series.review import in_its_series
from kanon_pipeline.sources.formats import open_table, source_of
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.declared.as_declared import as_declared
from kanon_pipeline.values.declared.missing import with_missing
from kanon_pipeline.verify import Check, Verdict, verify_release, verify_table
from kanon_pipeline.verify.declared_classes import notes_in
from kanon_pipeline.verify.records import worst_loss
from kanon_pipeline.verify.verifier import self_contained

_SAFE_DEFAULTS_SINCE = 5  # the release format
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Review:
    """A release, and what it is to be held to."""

    release: WrittenTables
    policy: Policy
    is_own: bool  # whether the policy is the release's own, apart from flags
    stored: Source | None  # its input
    sources: dict[str, Source]  # by table, if there is an input: as the run read it

    @classmethod
    def of(cls, release: WrittenTables, source: str | None, options: Mapping[str, Any]) -> "Review":
        given, metrics = options.get("policy"), release.metrics
        has_safe_defaults = given and metrics.format_version >= _SAFE_DEFAULTS_SINCE
        read = Policy.of if has_safe_defaults else Policy.as_recorded
        policy = read(**{**options, "policy": given or metrics.policy})
        if policy.tables.keys() != metrics.tables.keys():
            raise InputError(
                "The policy's `tables` are not those of the release. Check the policy."
            )
        linked.require_a_sound_schema(policy)
        tables, secret = {}, None
        for name, written in release.tables.items():
            its_policy = linked.of_table(policy, name)
            tables[name], found = opened(
                written, its_policy, source is not None, partial(secret_of, policy)
            )
            secret = found or secret
        release = replace(release, tables=tables)
        if source is None:
            return cls(release, policy, given is None, None, {})
        sources = _linked_sources if policy.tables else _one_source
        return cls(release, policy, given is None, *sources(release, source, policy, secret))

    def verdict(self, engine: Engine) -> Verdict:
        verdict, policy, metrics = Verdict([]), self.policy, self.release.metrics
        for name in self.release.tables:
            verdict += self._of_table(name, engine).of_table(name)
        if verdict.holds:
            verdict += check_together(self.release, policy)
        held = [] if self.is_own else list(_check_gates(metrics, policy, bool(self.sources)))
        return verdict + in_its_series(metrics, policy, self.is_own) + Verdict(held)

    def _of_table(self, name: str, engine: Engine) -> Verdict:
        written, policy = self.release.tables[name], linked.of_table(self.policy, name)
        recorded = written.terms
        shown = [*(recorded.qi or []), *recorded.keep]
        require_columns(policy.qi or [], [*shown, VECTOR_ID], "qi")
        if self.is_own:
            asked = recorded.model_copy(update={"k": policy.k, "missing": policy.missing})
            verdict = self._held_to(asked, name, engine)
            if not set(policy.qi or []) <= set(recorded.qi or []):
                verdict += verify_table(written.data, Terms(k=policy.k, qi=policy.qi), engine)
            return verdict
        asked, unnamed = _asked(policy, shown, recorded.drop)
        return self._held_to(asked, name, engine) + Verdict([], unnamed)

    def _held_to(self, asked: Terms, name: str, engine: Engine) -> Verdict:
        written = self.release.tables[name]
        verify = partial(verify_release, written, engine, asked=asked, has_policy=not self.is_own)
        verdict = verify(self.sources.get(name))
        if self.stored is None or asked.entity is None or not verdict.is_incomplete:
            return verdict
        table = replayed(written, self.stored, secret_of(self.policy), engine)
        again = table and verify(table.placement.rows, table.claim)
        return again if again and again.holds else verdict


def secret_of(policy: Policy) -> Secret:
    """With what the policy's ledger keeps of earlier ones."""
    ledger = None if policy.ledger is None else Store(Location.of(policy.ledger)).load()
    return with_inherited(find_secret(policy.secret_file), ledger)


def _one_source(
    release: WrittenTables, source: str, policy: Policy, secret: Secret | None
) -> tuple[Source, dict[str, Source]]:
    """Read as the run read it, or its cells would differ."""
    metrics, terms = release.metrics, only(release.tables).terms
    as_then = metrics.format_version, metrics.source_version, metrics.source_schema
    stored = open_table(source_of(source, policy), policy, *as_then)
    table = as_declared(stored, terms, secret, format_version=metrics.format_version)
    if policy.entity is not None:
        table = with_missing(table, {policy.entity: policy.markers(policy.entity)})
    return stored, dict.fromkeys(release.tables, table)


def _linked_sources(
    release: WrittenTables, source: str, policy: Policy, secret: Secret | None
) -> tuple[Source, dict[str, Source]]:
    from kanon_pipeline.linked.references import Links
    from kanon_pipeline.series.linked.adopting import as_it_was_read

    require_its_secret(release.metrics, secret := secret or secret_of(policy), "Its keys were")
    extract = open_extract(source_of(source, policy), policy)
    if release.metrics.series:
        context = Context(lambda: extract, unsealed(policy, secret), secret, LocalEngine())
        return extract, dict(as_it_was_read(release.metrics, context))
    links = Links(extract.tables, policy, secret)
    return extract, {n: links.declared(n, written.terms) for n, written in release.tables.items()}


def review_table(data: Source, policy: Policy, engine: Engine) -> Verdict:
    if policy.tables:
        raise InputError("Linked tables can be checked only in their release folder. Name that.")
    named = [*policy.drop, *policy.keep, *policy.tags, *policy.private_columns]
    absent = [name for name in dict.fromkeys(named) if name not in data.names]
    bookkeeping = [VECTOR_ID, *notes_in(data)]
    shown = [name for name in data.names if name not in bookkeeping or name in (policy.qi or [])]
    for name in dict.fromkeys(policy.added_columns().values()):  # its two ends stand for it
        if set(ends := policy.shown_as(name)) <= set(shown) and name not in shown:
            shown = [name, *(other for other in shown if other not in ends)]
    asked, unnamed = _asked(policy, shown, absent)
    why = "only a release folder says which cells were suppressed"
    unchecked = [Check(name, None, why) for name in policy.stated(Gate)]
    if policy.ledger is not None:
        unchecked.append(Check("ledger", None, "a plain table is in no ledger; see `kanon audit`"))
    return verify_table(data, asked, engine) + Verdict(unchecked, unnamed)


def _asked(policy: Policy, shown: Sequence[str], absent: Sequence[str]) -> tuple[Terms, list[str]]:
    """The policy's terms for a table that shows some of its columns, and a note on the rest."""
    with_others = policy.model_copy(update={"others": policy.others or "keep"})
    terms = resolve(with_others, [*shown, *absent])
    qi = [name for name in terms.qi or [] if name in shown]
    if policy.needs_qi and not qi:
        raise InputError("None of the policy's quasi-identifiers is released. Check the policy.")
    keep = [name for name in terms.keep if name in (*policy.keep, *policy.sensitive)]
    unnamed = [name for name in terms.keep if name in shown and name not in keep]
    is_unsaid = bool(unnamed) and not policy.others
    note = [f"{quoted(unnamed)}, which the policy gives no role"] if is_unsaid else []
    return terms.model_copy(update={"qi": qi, "keep": keep}), note


def _check_gates(metrics: Metrics, policy: Policy, has_source: bool) -> Iterator[Check]:
    """The verifier has counted the metrics again, so the gates can go by them."""
    stated = policy.stated(Gate)
    if any("max_column_rate" in table.options for table in policy.tables.values()):
        stated["max_column_rate"] = policy.max_column_rate
    for name, limit in stated.items():
        tables = policy.tables if name == "max_column_rate" else {}
        alone = Policy.of(k=policy.k, **{name: limit}).model_copy(update={"tables": tables})
        recent = _runs_before(metrics, policy) if name == "max_rise" else []
        if recent is None:
            yield Check(name, None, "it needs a `history` that has this release's run")
            continue
        if name == "max_loss" and not has_source and metrics.loss <= limit < worst_loss(metrics):
            yield Check(name, None, "this loss can be counted only with the source. Give --source")
            continue
        if name == "min_fidelity" and metrics.fidelity is None and metrics.rows:
            yield Check(name, None, "the run did not measure it")
            continue
        try:
            gates.require_budget(metrics, alone.max_cells)
        except DemandError:
            yield Check(name, False, f"{metrics.suppressed_cells:,} cells are suppressed")
            continue
        others = gates.other_faults(metrics, alone, recent, words_on(metrics))
        found = [*gates.faults(metrics, alone)[0], *others]
        faults = " ".join(found).rstrip(". ")
        only_warns = policy.on_gate == "warn"
        detail = (
            faults + ", and `on_gate` only warns" * only_warns if faults else "within the limit"
        )
        yield Check(name, only_warns or not faults, detail)


def _runs_before(metrics: Metrics, policy: Policy) -> list[Metrics] | None:
    """The runs that this release was compared with. None if the history does not have it."""
    history = history_at(policy.history) if policy.history else None
    runs = history.tries(policy.dataset) if history else []
    ours = next((run for run in runs if run.published and run.metrics == metrics), None)
    return metrics_of(history.before(ours, gates.RECENT_RUNS)) if history and ours else None


def replayed(written: Written, stored: Source, secret: Secret, engine: Engine) -> Table | None:
    """Solve the source again, to learn which class each row went to, which the files do not say.

    With the release's secret and policy, that gives the same classes. It is only a claim, which the
    verifier checks row by row. None where it cannot give this release, as in a series.
    """
    metrics = written.metrics
    if metrics.secret_id != secret.id or metrics.series or metrics.policy.get("tables"):
        return None
    log.info("Solving the source again, to settle who is in each class.")
    terms = written.terms.model_dump(exclude_defaults=True)
    policy = Policy.as_recorded(terms, effort=metrics.effort, seed=metrics.seed)
    context = Context(lambda: stored, policy, secret, engine, warnings=list(metrics.warnings))
    try:
        (table,) = steps.solved_in_memory(context).tables
    except DemandError:
        return None
    return table if len(table.placement.vectors) == len(written.annex.vectors) else None


def verify_by_itself(release: WrittenTables, engine: Engine) -> Verdict:
    verdict = Verdict([])
    for name, written in release.tables.items():
        asked = self_contained(written.terms)
        verdict += verify_release(written, engine, asked=asked).of_table(name)
    if not verdict.holds:
        return verdict
    return verdict + check_together(release, Policy.as_recorded(release.metrics.policy))
