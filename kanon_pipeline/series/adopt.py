"""Start a ledger from a release that has already been published."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from kanon_pipeline.core.errors import InputError, VerificationError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret, find_secret
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.group import group
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.capabilities import require_handled
from kanon_pipeline.release.folder import (
    Written,
    joint_digest,
    read_metrics,
    read_release,
)
from kanon_pipeline.release.recorded import opened
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.series.ledger import compatibility, digests
from kanon_pipeline.series.ledger.ends import as_solution, levels_in
from kanon_pipeline.series.ledger.published import Published
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.series.memory import CohortMemory
from kanon_pipeline.sources.formats import open_table, source_of
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import place_of
from kanon_pipeline.values.declared.as_declared import as_declared
from kanon_pipeline.verify import verify_release
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.pairing import pair
from kanon_pipeline.verify.people import best_pairing, persons


def opened_for_adopting(
    release: Location, where: str, options: Mapping[str, Any]
) -> tuple[Store, Secret]:
    if read_metrics(release).series:
        raise InputError(
            f"{release} is part of a series, and a ledger made from it alone would forget what "
            "the other releases showed. Restore that series' own ledger."
        )
    secret = find_secret(options.get("secret_file"))
    compatibility.check_secret(secret)
    store = Store(Location.of(options["ledger"]))
    if store.folder.overlaps(release) or store.folder.overlaps(place_of(where)):
        raise InputError("`ledger` overlaps the release or its source. Put it elsewhere.")
    return store, secret


def adopt(release: Location, where: str, options: Mapping[str, Any], engine: Engine) -> None:
    """Each class of the release becomes a cohort. `options` has `ledger` and `row_key`."""
    store, secret = opened_for_adopting(release, where, options)
    options, written = {n: v for n, v in options.items() if n != "policy"}, read_release(release)
    written, _ = opened(
        written, Policy.as_recorded(written.metrics.policy, **options), True, lambda: secret
    )
    # How its classes were formed binds no later run, and `all` holds of one row too.
    terms = written.terms.model_dump(
        exclude_defaults=True, exclude={"resist_minimality", "known_rows"}
    )
    policy = Policy.as_recorded(terms, **options)
    require_handled(policy, compatibility.handler_for(policy))
    source = source_of(where, policy)
    opener = partial(
        open_table,
        source,
        policy,
        version=written.metrics.source_version,
        schema_id=written.metrics.source_schema,
    )
    context = Context(opener, policy, secret, engine)
    version = written.metrics.format_version
    context.source = as_declared(context.stored, policy, secret, engine, version)
    verify_release(written, engine, context.source).require()

    memory = CohortMemory(context, store, Record(release.name, "adopted"), Published())
    with ExitStack() as turn:
        memory.take_turn(turn)
        store.require_none()
        encoding = memory.encode(context, group(context))
        classes = Classes.read(written, written.terms)
        if any(len(span) != written.metrics.levels.get(n, 1) for n, span in encoding.spans.items()):
            raise InputError(
                f"{release} shows stars from a hierarchy as labels, which are blanks now, so it "
                "cannot be adopted."
            )
        advance = memory.advance
        assert advance is not None
        vector = _classes_of(advance.rows.keys[advance.new], context, written, classes)
        solution = as_solution(
            encoding, levels_in(classes, encoding), classes.values, advance.group, vector
        )
        header = memory.next_header(adopted=joint_digest(release))
        memory.decide(advance.with_classes(vector, solution, header))
        memory.record(written.metrics)


def _classes_of(keys: Array, context: Context, written: Written, classes: Classes) -> Array:
    """The class of each of these rows. Those that no reader can tell apart may trade places."""
    entity, row_key = written.terms.entity, context.policy.row_key
    extra = row_key + ([] if entity is None else [entity])
    _, groups, pairing, *_ = pair(written, classes, context.source, extra, context.engine)
    if groups is not None and pairing is not None and entity is not None:
        person = persons(groups.values[entity], entity)[pairing.group]
        pairing = best_pairing(pairing, person, [(np.arange(len(classes.sizes)), written.terms.k)])
    if groups is None or pairing is None:
        raise VerificationError("The release could not be paired with its source. Check --source.")
    vector = np.zeros(len(groups.keys), np.int64)
    vector[pairing.group[pairing.sent > 0]] = pairing.vector[pairing.sent > 0]
    return vector[Index(digests.of_keys(groups.values, row_key, context.secret)).find(keys)]
