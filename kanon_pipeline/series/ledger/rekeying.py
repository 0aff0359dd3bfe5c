"""Give a ledger a new secret, with no look at its source.

What is encrypted is encrypted again, and each digest is digested again. So a run must first make
the old digest, and the same pseudonyms and shifts as ever. For that the ledger carries some subkeys
of the old secret, encrypted under the new one. It never carries the old secret itself.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import keyed_again, seal, tags_keyed_again, unseal

_OF_DIGESTS = ("ledger", "row key", "label", "tag")
_OF_WHAT_IS_RELEASED = (
    *("pseudonym", "pseudonym 1", "pseudonym 2", "shift", "shift 1", "shift 2", "recipient"),
)


def with_inherited(secret: Secret, ledger: Ledger | None) -> Secret:
    """The ledger's own secret gets what it has taken over. Any other stays as it is."""
    if ledger is None or not len(ledger.inherited) or secret.id != ledger.header.secret_id:
        return secret
    forebears = (str(one.old) for one in ledger.header.amendments if one.option == "secret")
    (inherited,) = unseal(ledger.inherited, secret).to_pylist()
    return replace(secret, forebears=tuple(forebears), inherited=inherited)


def rekeyed(ledger: Ledger, old: Secret, new: Secret) -> Ledger:
    """All but its header."""
    old = with_inherited(old, ledger)
    turn = len(old.forebears)
    earlier_turns = (f"rekeying {earlier}" for earlier in range(turn))
    purposes = [*_OF_DIGESTS, *_OF_WHAT_IS_RELEASED, *earlier_turns]
    new = old.succeeded_by(new, purposes)
    inherited = seal(pa.Table.from_pylist([dict(new.inherited)]), new)
    return replace(_keyed_again(ledger, old, new, turn), inherited=inherited)


def _keyed_again(ledger: Ledger, old: Secret, new: Secret, turn: int) -> Ledger:
    def piece(sealed: Array) -> Array:
        rows = unseal(sealed, old)
        keys, people = np.asarray(rows.column(0)), np.asarray(rows.column(1))
        rows = rows.set_column(0, "", [keyed_again(keys, new, turn)])
        return seal(rows.set_column(1, "", [tags_keyed_again(people, new, turn)]), new)

    keys, erased = (keyed_again(words, new, turn) for words in (ledger.keys, ledger.erased))
    return replace(
        ledger,
        keys=keys,
        steady=tags_keyed_again(ledger.steady, new, turn),
        views=np.where(ledger.blanks, np.uint64(0), keyed_again(ledger.views, new, turn)),
        erased=np.sort(erased),
        matched=ledger.matched[np.argsort(erased)],
        ends=seal(unseal(ledger.ends, old), new),
        cells=seal(unseal(ledger.cells, old), new),
        live_rows=tuple(map(piece, ledger.live_rows)),
        frozen_rows=tuple(map(piece, ledger.frozen_rows)),
        erased_people=keyed_again(ledger.erased_people, new, turn),
        tables={name: _keyed_again(its, old, new, turn) for name, its in ledger.tables.items()},
    ).reordered(np.argsort(keys))
