"""`kanon ledger amend` and `kanon ledger rekey`. Each replaces the ledger under its lock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.release.metrics import Amendment
from kanon_pipeline.series.ledger.contents import Header, Ledger
from kanon_pipeline.series.ledger.rekeying import rekeyed
from kanon_pipeline.series.ledger.store import Save, Store


def amend(store: Store, k: int | None, added: Sequence[str], is_vouched: bool) -> list[Amendment]:
    """Gives what it has changed. What the ledger has already is no fault."""
    with _held(store) as (ledger, save):
        header, terms = ledger.header, ledger.header.terms
        if k is not None and k < terms["k"]:
            undo = " No release has that k yet, so `--undo` can take it back." * bool(
                header.pending("k")
            )
            raise InputError(
                f"The series has k={terms['k']}, which cannot be lowered: its rows were promised "
                f"that.{undo}"
            )
        names = [name for name in dict.fromkeys(added) if name not in terms["qi"]]
        _require_unreleased(names, header, is_vouched)
        made = [_now(header, "qi", None, name) for name in names]
        if k not in (None, terms["k"]):
            made.append(_now(header, "k", terms["k"], k))
        changed = terms | {"k": k or terms["k"], "qi": sorted([*terms["qi"], *names])}
        if made:
            save(_noting(ledger, [*header.amendments, *made], terms=changed))
        return made


def undo(store: Store) -> list[Amendment]:
    """Take back the amendments that no release has been made under. Gives those."""
    with _held(store) as (ledger, save):
        header, terms = ledger.header, ledger.header.terms
        if not (pending := header.pending("k") + header.pending("qi")):
            raise InputError(
                "There is nothing to undo: a release has been made since any amendment."
            )
        k = next((one.old for one in header.pending("k")), terms["k"])
        terms = terms | {"k": k, "qi": [name for name in terms["qi"] if name not in header.new_qi]}
        save(_noting(ledger, [one for one in header.amendments if one not in pending], terms=terms))
        return pending


def rekey(store: Store, old: Secret, new: Secret) -> list[Amendment]:
    with _held(store) as (ledger, save):
        header = ledger.header
        earlier = [one.old for one in header.amendments if one.option == "secret"]
        if header.secret_id == new.id and earlier[-1:] == [old.id]:
            return []
        if header.secret_id != old.id:
            raise InputError(
                f"The ledger has the secret {header.secret_id}, and not {old.id}. Give that one "
                "with --secret-file."
            )
        if new.id in (old.id, *earlier):
            raise InputError(
                "The ledger has had that secret. Make one with `openssl rand -hex 32`."
            )
        made = _now(header, "secret", old.id, new.id)
        save(_noting(rekeyed(ledger, old, new), [*header.amendments, made], secret_id=new.id))
        return [made]


@contextmanager
def _held(store: Store) -> Iterator[tuple[Ledger, Save]]:
    if store.folder.kind() is None:  # or taking the lock would make its folder
        raise store.missing()
    with store.held() as save:
        if (ledger := store.load()) is None:
            raise store.missing()
        yield ledger, save


def _require_unreleased(names: list[str], header: Header, is_vouched: bool) -> None:
    if shown := [n for n in names if n in header.kept or n in header.terms.get("diversity", ())]:
        raise InputError(
            f"{quoted(shown)} has been released as a kept column, so it cannot become a QI: the "
            "earlier releases would fill in its blanks. Drop it from now on."
        )
    if private := [n for n in names if n in (*header.terms["row_key"], header.terms.get("entity"))]:
        raise InputError(f"{quoted(private)} names a row or a person, so it cannot become a QI.")
    if names and not (header.knows_its_kept or is_vouched):
        raise InputError(
            "This ledger began in an older format, which did not record the kept columns. If no "
            f"release of the series has shown {quoted(names)}, say so with --vouch."
        )


def _now(header: Header, option: Any, old: Any, new: Any) -> Amendment:
    at = datetime.now(UTC).isoformat(timespec="seconds")
    return Amendment(option=option, old=old, new=new, after_release=header.release, at=at)


def _noting(ledger: Ledger, amendments: list[Amendment], **changes: object) -> Ledger:
    """It forgets its source, so that the next run makes a new release and not the last again."""
    changes |= {"amendments": amendments, "source": ""}
    return replace(ledger, header=ledger.header.model_copy(update=changes))
