"""The policy as a release records it.

A mapping of labels that is written in the policy lists cell values, and the address of a
population in a database may hold a password or a query. The record goes to the metrics, the history
and XCom. So those are recorded sealed with the secret.
"""

import base64
import json
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.roles import SEALED, is_file
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics

T = TypeVar("T", bound=Terms)


def recorded(terms: Terms, secret: Secret) -> dict[str, Any]:
    def sealed(where: str, table: Any) -> str:
        if is_file(table) or is_sealed(table):
            return table
        content = secret.seal(zlib.compress(json.dumps(table).encode()))
        return SEALED + base64.b64encode(content).decode()

    return terms.with_lookups(sealed).model_dump(exclude_defaults=True, mode="json")


def is_sealed(table: object) -> bool:
    return isinstance(table, str) and table.startswith(SEALED)


def unsealed(terms: T, secret: Secret) -> T:
    """The terms with their paths decrypted. One that another secret sealed stays sealed."""

    def opened(where: str, table: Any) -> Any:
        content = is_sealed(table) and secret.unseal(base64.b64decode(table.removeprefix(SEALED)))
        return json.loads(zlib.decompress(content)) if content else table

    return terms.with_lookups(opened)


def require_its_secret(metrics: Metrics, secret: Secret, what: str) -> None:
    if metrics.secret_id not in (secret.id, *secret.forebears):
        raise InputError(
            f"{what} keyed with the secret {metrics.secret_id}, not {secret.id}. Give that one "
            "with --secret-file."
        )
    if metrics.had_other_secrets and not secret.forebears:
        raise InputError(
            f"{what} keyed with what its ledger keeps of an earlier secret. Give --ledger, and "
            "that ledger's present secret."
        )


def opened(
    written: Written, policy: Policy, with_source: bool, find: Callable[[], Secret]
) -> tuple[Written, Secret | None]:
    """The release with the policy's files and mappings, or its own; and the secret, if needed."""
    theirs = policy.lookups
    terms = written.terms.with_lookups(lambda where, recorded: theirs.get(where, recorded))
    is_keyed = with_source and any(
        recoding.pseudonym or recoding.shift for recoding in terms.recode.values()
    )
    secret = None
    if is_keyed or any(map(is_sealed, terms.lookups.values())):
        secret = find()
        terms = unsealed(terms, secret)
    if is_keyed and secret:
        require_its_secret(written.metrics, secret, "Its `pseudonym` or `shift` was")
    return replace(written, opened=terms), secret
