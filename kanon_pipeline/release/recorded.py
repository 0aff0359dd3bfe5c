"""The policy as a release records it.

A mapping of labels that is written in the policy lists cell values, and the record goes to the
metrics, the history and XCom. So it is recorded sealed with the secret.
"""

import base64
import json
import zlib
from typing import Any

from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import SEALED
from kanon_pipeline.secret import Secret


def recorded(terms: Terms, secret: Secret) -> dict[str, Any]:
    def sealed(where: str, table: Any) -> str:
        if isinstance(table, str):
            return table
        content = secret.seal(zlib.compress(json.dumps(table).encode()))
        return SEALED + base64.b64encode(content).decode()

    return terms.with_tables(sealed).model_dump(exclude_defaults=True, mode="json")


def is_sealed(table: object) -> bool:
    return isinstance(table, str) and table.startswith(SEALED)


def unsealed(terms: Terms, secret: Secret) -> Terms:
    """What another secret sealed stays so."""

    def opened(where: str, table: Any) -> Any:
        content = is_sealed(table) and secret.unseal(base64.b64decode(table.removeprefix(SEALED)))
        return json.loads(zlib.decompress(content)) if content else table

    return terms.with_tables(opened)
