"""What `kanon verify` can check of one release of a series."""

from collections.abc import Iterator

from kanon_pipeline.policy import Policy
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.storage.location import Location
from kanon_pipeline.verify import Check, Verdict


def in_its_series(metrics: Metrics, policy: Policy, is_own: bool) -> Verdict:
    """`is_own` says that the policy is the one that the release records."""
    checks = (_check_ledger if is_own else _check_series)(metrics, policy)
    return Verdict(list(checks), _on_frozen(metrics, policy))


def _check_series(metrics: Metrics, policy: Policy) -> Iterator[Check]:
    """The run checked the promise itself. Afterwards, only the ledger's word for it is left."""
    if not (policy.ledger or policy.timing or policy.departures):
        return
    if (series := metrics.series) is None:
        yield Check("ledger", False, "the release was made without one")
        return
    for name, asked in (
        ("timing", policy.timing or "known"),
        ("departures", policy.departures or "withhold"),
        *[("erasures", policy.erasures or "known")] * policy.has_keys,
    ):
        recorded = getattr(series, name)
        yield Check(f"{name} {asked}", recorded == asked, f"it was made with {recorded}")
    yield from _check_ledger(metrics, policy)


def _check_ledger(metrics: Metrics, policy: Policy) -> Iterator[Check]:
    """A ledger knows the files of each release whose frozen rows a run compared with the last."""
    if policy.ledger is None:
        return
    if (series := metrics.series) is None:
        yield Check("ledger", False, "the release was made without one")
        return
    store, fault = Store(Location.of(policy.ledger)), ""
    ledger = store.load()
    if (
        ledger is None
        or ledger.header.id != series.ledger_id
        or not ledger.has_release(series.release, series.mark)
    ):
        fault = f"that at {store.folder} does not have this release"
    elif policy.row_key and ledger.header.terms["row_key"] != sorted(policy.row_key):
        fault = "it has another `row_key`"
    elif metrics.freezes and not ledger.has_files(metrics.files.values()):
        fault = "these are not the files that it released, so frozen rows may have changed"
    yield Check("ledger", not fault, fault or "it has this release")


def _on_frozen(metrics: Metrics, policy: Policy) -> list[str]:
    note = "the frozen rows with what was last released. Give --ledger, or use `kanon audit`"
    return [note] * bool(metrics.frozen_rows and policy.ledger is None)
