"""Start a ledger from a release that has already been published."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kanon_pipeline.errors import InputError, VerificationError
from kanon_pipeline.monitoring.history import Record
from kanon_pipeline.numeric import Array
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import Written, joint_digest, read_release
from kanon_pipeline.review import opened
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.fingerprint import lookup
from kanon_pipeline.secret import find_secret
from kanon_pipeline.series import digests, fit
from kanon_pipeline.series.store import Store
from kanon_pipeline.series_run import SeriesRun
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.sources.formats import open_source
from kanon_pipeline.sources.location import Location
from kanon_pipeline.stages.encode import Encoding
from kanon_pipeline.verify import origin, verify_release
from kanon_pipeline.verify.classes import Classes
from kanon_pipeline.verify.people import best_pairing, persons


def adopt(release: Location, source: Location, options: Mapping[str, Any], engine: Engine) -> None:
    """Each class of the release becomes a part. `options` has `ledger` and `row_key`."""
    written = read_release(release)
    if written.metrics.series:
        raise InputError(
            f"{release} is part of a series, and a ledger made from it alone would forget what "
            "the other releases showed. Restore that series' own ledger."
        )
    written, _ = opened(written, Policy.of(written.metrics.policy, **options), with_source=True)
    policy = Policy.of(written.terms.model_dump(exclude_defaults=True), **options)
    fit.check_options(policy)
    fit.check_secret(secret := find_secret(policy.secret_file))
    store, table = Store(Location.of(policy.ledger)), open_source(source, policy, secret)
    if store.folder.overlaps(release) or store.folder.overlaps(source):
        raise InputError("`ledger` overlaps the release or its source. Put it elsewhere.")
    verify_release(written, engine, table).require()

    with store.held() as save:
        if store.load() is not None:
            raise InputError(f"There is a ledger at {store.folder} already. Name a new folder.")
        record = Record(release.name, "adopted")
        run = SeriesRun(
            table, policy, secret, engine, store=store, record=record, before=None, save=save
        )
        encoding, classes = run.encode(run.group()), Classes.read(written, written.terms)
        if any(len(span) != written.metrics.levels.get(n, 1) for n, span in encoding.spans.items()):
            raise InputError(
                f"{release} shows stars from a hierarchy as labels, which are blanks now, so it "
                "cannot be adopted."
            )
        step = run.step()
        assert step is not None
        vector = _classes_of(step.rows.keys[step.new], run, written, classes)
        solution = _as_solution(encoding, classes, step.group, vector)
        run.after = step.with_classes(
            vector, solution, run.next_header(adopted=joint_digest(release))
        )
        run.commit(written.metrics)


def _classes_of(keys: Array, run: SeriesRun, written: Written, classes: Classes) -> Array:
    """The class of each of these rows. Those that no reader can tell apart may trade places."""
    entity, row_key = written.terms.entity, run.policy.row_key
    extra = row_key + ([] if entity is None else [entity])
    _, groups, pairing = origin.pair(written, classes, run.source, extra, run.engine)
    if groups is not None and pairing is not None and entity is not None:
        person = persons(groups.values[entity], entity)[pairing.group]
        pairing = best_pairing(pairing, person, [(np.arange(len(classes.sizes)), written.terms.k)])
    if groups is None or pairing is None:
        raise VerificationError("The release could not be paired with its source. Check --source.")
    vector = np.zeros(len(groups.keys), np.int64)
    vector[pairing.group[pairing.sent > 0]] = pairing.vector[pairing.sent > 0]
    return vector[lookup(digests.of_keys(groups.values, row_key, run.secret)).get_indexer(keys)]


def _as_solution(encoding: Encoding, classes: Classes, group: Array, vector: Array) -> Solution:
    """With a share for each row, and the release's own numbers for its classes."""
    example = np.zeros(len(classes.sizes), np.int64)
    example[vector] = group
    vectors = encoding.problem.codes[example]
    for name, span in encoding.spans.items():
        level = np.where(classes.hidden[name], len(span), classes.level[name])
        vectors[:, span] = np.where(np.arange(len(span)) < level[:, None], -1, vectors[:, span])
    return Solution(group, vector, np.ones(len(group), np.int64), vectors, 0)
