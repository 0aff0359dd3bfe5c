"""A series outlives its secret, its k and its QIs. `test_histories.py` draws these at random."""

import json
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from kanon_pipeline import InputError, VerificationError, anonymize
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.flow.steps import STAGES
from kanon_pipeline.series.amending import for_a_new_qi, reshaping
from kanon_pipeline.series.amending.recording import amend
from kanon_pipeline.series.ledger import digests, store
from kanon_pipeline.storage.location import Location
from tests.flow.test_workspace import take
from tests.helpers import ROOT, people, published, released, write

SERIES = {"qi": ["age", "sex"], "keep": ["row_id", "illness"], "others": "drop", "k": 3}
SERIES |= {"ledger": "ledger", "row_key": "row_id", "departures": "freeze"}
RUN = ["anonymize", "in.parquet", "--policy=p.json"]


def stored():
    return store.Store(Location.of("ledger")).load()


@pytest.fixture
def begun(kanon):
    write("in.parquet", people())
    Path("new").write_text("n" * 32)
    Path("p.json").write_text(json.dumps(SERIES | {"recode": {"row_id": {"pseudonym": True}}}))
    kanon(*RUN, "first")


def test_after_rekey_the_old_secret_opens_nothing_and_the_release_stays(kanon, begun):
    before = stored()
    assert "leaked old secret" in kanon("ledger", "rekey", "ledger", "--new-secret-file=new").out
    assert "already" in kanon("ledger", "rekey", "ledger", "--new-secret-file=new").out
    after = stored()
    assert not np.isin(after.keys, before.keys).any()
    assert not np.isin(after.views[~after.blanks], before.views).any()
    for sealed in (after.cells, after.inherited, *after.live_rows):
        with pytest.raises(InputError, match="another secret"):
            digests.unseal(sealed, find_secret(None))
    assert find_secret(None).material not in Path("ledger/ledger.kanon").read_bytes()

    kanon(*RUN, "second", expect=2, says="`kanon ledger rekey`")
    kanon(*RUN, "second", "--secret-file=new", "--export=a.csv", "--recipient=lab")
    assert published("second") == published("first")
    verify = ["verify", "second", "--source=in.parquet", "--secret-file=new"]
    kanon(*verify, expect=2, says="Give --ledger")
    for release in ("first", "second"):
        kanon(verify[0], release, *verify[2:], "--ledger=ledger")
    kanon("export", "first", "b.csv", "--recipient=lab")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()


def test_a_run_names_the_command_and_then_has_the_higher_k(kanon, begun):
    kanon(*RUN, "second", "--k=20", expect=2, says="ledger --k 20`")
    kanon("ledger", "amend", "ledger", "--k=2", expect=2, says="cannot be lowered")
    assert "cannot be undone" in kanon("ledger", "amend", "ledger", "--k=20").out
    kanon(*RUN, "second", expect=2, says="--undo")
    metrics = kanon(*RUN, "second", "--k=20", "--report=r.html", "--json").json
    assert metrics["achieved_k"] >= 20 and metrics["rows"] == 300 and metrics["loss"] < 0.6
    assert "keep the old k of 3" in Path("r.html").read_text()
    assert "k is 20, in place of 3" in kanon("ledger", "show", "ledger").out
    kanon("ledger", "amend", "ledger", "--undo", expect=2, says="nothing to undo")
    kanon("audit", "first", "second")
    kanon("audit", "first", "second", "--k=20", expect=3, says="fewer than 20")


def test_a_new_qi_shows_in_old_rows_and_a_kept_column_cannot_be_one(kanon, begun):
    kanon("ledger", "amend", "ledger", "--add-qi=illness", expect=2, says="as a kept column")
    kanon("ledger", "amend", "ledger", "--add-qi=twon")
    kanon("ledger", "amend", "ledger", "--undo")
    kanon(*RUN, "second", "--qi=age,sex,town", expect=2, says="--add-qi town`")
    kanon("ledger", "amend", "ledger", "--add-qi=town")
    kanon(*RUN, "second", "--qi=age,sex,town")
    assert 0 < released("second")["town"].null_count < 280
    assert kanon("audit", "first", "second", "--json").json["cells_revealed"] == 0
    kanon(*RUN, "third", expect=2, says="only raise k, or add a QI")


@pytest.mark.slow
def test_a_piece_that_stays_blank_is_not_sure_to_share_one_value(tmp_path, monkeypatch):
    """Both towns have two diagnoses, and yet the secret sometimes keeps one back."""
    table = pa.table(
        {"id": range(4), "sex": list("ffff"), "town": list("aabb"), "ill": list("xyxy")}
    )
    blanks = Counter()
    for i in range(100):
        monkeypatch.setenv("KANON_SECRET", f"{i:040}")
        options = {"keep": ["ill"], "others": "drop", "diversity": {"ill": 2}, "row_key": "id"}
        anonymize(table, 2, ["sex"], ledger=(ledger := tmp_path / str(i)), **options)
        amend(store.Store(Location.of(ledger)), None, ["town"], False)
        blanks[
            anonymize(table, 2, ["sex", "town"], ledger=ledger, **options).table["town"].null_count
        ] += 1
    assert blanks[0] > blanks[2] > 0


@pytest.mark.parametrize(
    "flags, words", [("--add-qi=town", "split off too few"), ("--k=20", "forgotten them")]
)
def test_a_faulty_amendment_is_not_published(kanon, monkeypatch, flags, words):
    anonymize(people(), **SERIES)
    kanon("ledger", "amend", "ledger", flags)
    monkeypatch.setattr(for_a_new_qi._Splitter, "_is_valid", lambda self, rows: True)
    join = reshaping.joined_for_k

    def forgetting(*given):
        ledger, ends = join(*given)
        return replace(ledger, strands=ledger.strands * 0), ends

    monkeypatch.setattr(reshaping, "joined_for_k", forgetting)
    changed = {"k": 20} if "--k" in flags else {"qi": ["age", "sex", "town"]}
    with pytest.raises(VerificationError, match=words):
        anonymize(people(), **SERIES | changed)


def test_a_killed_command_leaves_the_ledger_as_it_was(kanon, begun, monkeypatch):
    def killed(path):
        raise KeyboardInterrupt

    before = Path("ledger/ledger.kanon").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(store, "sync", killed)
        kanon("ledger", "rekey", "ledger", "--new-secret-file=new", expect=130)
        kanon("ledger", "amend", "ledger", "--k=9", expect=130)
    assert Path("ledger/ledger.kanon").read_bytes() == before
    kanon("ledger", "amend", "nowhere", "--k=9", expect=2, says="no ledger")
    assert not Path("nowhere").exists()


def test_a_job_in_stages_does_not_undo_an_amendment_and_can_carry_one_out(kanon):
    write("in.parquet", people())
    Path("new").write_text("n" * 32)
    options = {"ledger": "ledger", "row_key": "row_id", "recode": {"row_id": {"pseudonym": True}}}
    for stage in [*STAGES, *list(STAGES)[:-1]]:
        take(stage, find_secret(None), **options)
    first = released("out")["row_id"].sort()
    kanon("ledger", "rekey", "ledger", "--new-secret-file=new")
    with pytest.raises(InputError, match="has the secret"):
        take("publish", find_secret(None), **options)
    kanon("ledger", "amend", "ledger", "--k=6")
    for stage in STAGES:
        run = take(stage, find_secret("new"), **options, k=6)
    assert run.metrics.achieved_k >= 6 and released("out")["row_id"].sort() == first


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_an_older_ledger_can_be_amended(kanon, version):
    shutil.copytree(ROOT / "tests/stored" / version / "series", ".", dirs_exist_ok=True)
    Path("new").write_text("n" * 32)
    kanon("ledger", "amend", "known", "--add-qi=floor", expect=2, says="--vouch")
    kanon("ledger", "amend", "known", "--add-qi=floor", "--vouch", "--k=3")
    kanon("ledger", "rekey", "known", "--new-secret-file=new")
    lines = Path("tuesday.csv").read_text().splitlines()
    Path("in.csv").write_text(
        "".join(f"{line},{'1' if n else 'floor'}\n" for n, line in enumerate(lines))
    )
    flags = ["--k=3", "--qi=age,town,floor", "--keep=id,illness", "--row-key=id", "--ledger=known"]
    kanon("anonymize", "in.csv", "next", *flags, "--secret-file=new")
    old = [row for row in released("next").to_pylist() if int(row["id"]) <= 4]
    assert len(old) == 4 and all((row["age"], row["floor"]) == (None, "1") for row in old)
