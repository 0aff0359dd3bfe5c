"""Any history under any options that a ledger takes, against a reader who links everything."""

import shutil
import tempfile
from collections import Counter
from itertools import count
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from kanon_pipeline import anonymize
from kanon_pipeline.cli import main
from kanon_pipeline.cli.series import audit
from kanon_pipeline.policy.options import Demand, Policy
from kanon_pipeline.series.ledger import compatibility
from tests.series.reader import Reader
from tests.series.test_promise import QI, SCHEMA

POOLS = {
    "age": [0, 1, 1, 1, 2, 5, 9, None],
    "state": "AAAB",
    "county": "pppqrs",
    "illness": ["x", "y", "z", "x", "y", "?", None],
    "person": [*range(30), None],
    "floor": [0, 0, 0, 1, 1, 2, 7, None],  # dropped, until an amendment makes it a QI
}
COUNTIES = {"p": "north", "q": "north", "r": "*", "s": "*"}
CENSUS = {"table": "census.csv", "qi": ["state", "county"], "count": "people", "k": 100}
# A policy takes one entry of each list.
CHOICES = [
    [{"timing": "known"}, {"timing": "secret"}],
    [{"departures": "freeze"}, {"departures": "withhold"}],
    [{"ranges": ["age"]}, {"ranges": ["age"]}, {}, {"bins": {"age": [2, 4]}}],
    [{}, {}, {"recode": {"age": {"top": 4}}}],
    [{}, {"hierarchies": {"county": COUNTIES}}],
    [{}, {}, {"links": {"county": "state"}}],
    [{}, {}, {"never_suppress": ["state"]}, {"never_suppress": ["age"]}],
    [{}, {"weights": {"age": 2}}],
    [{}, {}, {"nulls": "blank"}],
    [{}, {"missing": {"illness": ["?"]}}],
    [{}, {}, {}, {"population": [CENSUS]}],
    [{}] * 3
    + [{"diversity": {"illness": l}} for l in (2, {"entropy": 1.8}, {"recursive": [3, 2]})],  # noqa: E741
    [{}, {}, {}, {"rules": [{"qi": ["state", "county"], "k": 6}]}, {"objective": "information"}],
    [{"resist_minimality": False}, {"resist_minimality": True}],
    [{}, {}, {"entity": "person"}, {"entity": "person", "keep": ["id", "illness", "person"]}],
]


@st.composite
def policies(draw):
    policy = {"keep": ["id", "illness"], "row_key": "id", "others": "drop", "effort": "fast"}
    for choices in CHOICES:
        policy |= draw(st.sampled_from(choices))
    if is_tied := "person" in policy["keep"]:
        policy["recode"] = policy.get("recode", {}) | {"person": {"pseudonym": True}}
    if "diversity" in policy and (is_tied or policy["timing"] == "secret"):
        policy["resist_minimality"] = False
    if "rules" in policy or "objective" in policy:
        policy["departures"] = "withhold"
    policy |= {"known_rows": "one"} if "entity" in policy else {}
    # Each of these would stop a careless job. The promise must hold all the same.
    accept = ["withheld", "rekeyed", "empty", "person:person", "determines:person"]
    return policy | {
        "solver": "approx",
        "accept": [*accept, "values:illness", "determines:illness"],
    }


def test_the_histories_draw_every_demand_that_a_ledger_takes():
    drawn = {name for choices in CHOICES for options in choices for name in options}
    assert drawn - {"timing", "departures", "keep"} == compatibility.SERIES.handles & set(
        Policy.marked(Demand)
    )


SOME = st.sampled_from([1, 1, 2, 5])
AND_RELEASE = st.sampled_from([True, True, False])  # or the next event falls in the same release


SEEN = Counter()  # over all histories


class Series(RuleBasedStateMachine):
    @initialize(
        policy=policies(),
        k=st.integers(2, 4),
        rows=st.sampled_from([40, 70, 12, 2]),
        luck=st.randoms(use_true_random=True),
    )
    def begin(self, policy, k, rows, luck):
        self.folder, self.luck, self.ids = Path(tempfile.mkdtemp(dir=".")), luck, count()
        self.table, self.gone, self.past, self.to_erase = {}, {}, [], []
        self.policy = policy | {"k": k, "qi": QI, "ledger": self.folder / "ledger"}
        counted = policy.get("diversity", {}) | ({"person": k} if "entity" in policy else {})
        self.reader = Reader(k, QI, policy["timing"], counted)
        self.policy["secret_file"], self.pseudonyms = self.new_secret(), {}
        self.set_census(200, now=False)
        self.arrive(rows, now=True)

    @rule(rows=st.sampled_from([1, 2, 7, 15]), now=AND_RELEASE)
    def arrive(self, rows, now):
        for key in (next(self.ids) for _ in range(rows)):
            cells = {name: self.luck.choice(pool) for name, pool in POOLS.items()}
            self.table[key] = {"id": key} | cells
        self.release(now)

    @rule(rows=SOME, now=AND_RELEASE)
    def leave(self, rows, now):
        for key in self.some(self.table, rows):
            self.gone[key] = self.table.pop(key)
        self.release(now)

    @rule(rows=SOME, now=AND_RELEASE)
    def come_back(self, rows, now):
        for key in self.some(self.gone, rows):
            self.table[key] = self.gone.pop(key)
        self.release(now)

    @rule(name=st.sampled_from(["age", *POOLS]), rows=st.sampled_from([1, 4, 12]), now=AND_RELEASE)
    def edit(self, name, rows, now):
        for key in self.some(self.table, rows):
            self.table[key] = self.table[key] | {name: self.luck.choice(POOLS[name])}
        self.release(now)

    @rule(name=st.sampled_from(list(POOLS)), rows=SOME, now=AND_RELEASE)
    def set_null(self, name, rows, now):
        for key in self.some(self.table, rows):
            self.table[key] = self.table[key] | {name: None}
        self.release(now)

    @rule(now=AND_RELEASE)
    def change_every_row(self, now):
        """A year passes."""
        after = {"x": "y", "y": "z", "z": "x"}
        for key, row in self.table.items():
            age = None if row["age"] is None else row["age"] + 1
            self.table[key] = row | {"age": age, "illness": after.get(row["illness"])}
        self.release(now)

    @rule(rows=st.sampled_from([1, 2]), now=AND_RELEASE)
    def erase(self, rows, now):
        self.to_erase += self.some([*self.table, *self.gone, 999], rows)
        self.release(now)

    @rule(people=st.sampled_from([60, 200]), now=AND_RELEASE)
    def set_census(self, people, now):
        Path("census.csv").write_text(f"state,county,people\nA,p,300\nB,p,{people}\nA,q,90")
        self.last_policy = None  # the same source would then be no retry
        self.release(now and "population" in self.policy)

    @rule()
    def switch_departures(self):
        freezes = self.policy["departures"] == "freeze"
        cannot = "objective" in self.policy or "rules" in self.policy
        self.policy["departures"] = "withhold" if freezes or cannot else "freeze"

    @rule(more=st.sampled_from([1, 2, 4]), now=AND_RELEASE)
    def raise_k(self, more, now):
        self.policy["k"] = self.reader.k = self.policy["k"] + more
        self.amend(f"--k={self.policy['k']}", now)

    @precondition(lambda self: "floor" not in self.policy["qi"])
    @rule(option=st.sampled_from(["ranges", "bins", "links", None]), now=AND_RELEASE)
    def add_a_qi(self, option, now):
        self.policy["qi"], stated = [*QI, "floor"], self.policy.get(option)
        if option == "ranges":
            self.policy[option] = [*(stated or []), "floor"]
        elif option is not None:
            self.policy[option] = (stated or {}) | {"floor": [2] if option == "bins" else "state"}
        self.reader.add_qi("floor")
        self.amend("--add-qi=floor", now)

    @rule(now=AND_RELEASE)
    def rekey(self, now):
        old, self.policy["secret_file"] = self.policy["secret_file"], self.new_secret()
        self.amend(
            f"--secret-file={old} --new-secret-file={self.policy['secret_file']}", now, "rekey"
        )

    def amend(self, flags, now, command="amend"):
        assert main(["ledger", command, str(self.policy["ledger"]), *flags.split()]) == 0
        SEEN.update([command])
        self.last_policy = None
        self.release(now)

    def new_secret(self):
        (file := self.folder / f"secret{next(self.ids)}").write_text(self.luck.randbytes(16).hex())
        return file

    @rule()
    def release_a_wrong_source(self):
        """An old one, half of today's, or none."""
        half = dict(list(self.table.items())[::2])
        self.release(True, self.luck.choice([*self.past, half, {}]))

    def some(self, keys, rows):
        return self.luck.sample(sorted(keys), min(rows, len(keys)))

    def made_from(self, rows):
        return anonymize(
            pa.Table.from_pylist(list(rows), SCHEMA.append(pa.field("floor", "int64"))),
            **self.policy,
        )

    def release(self, now, source=None):
        if not now:
            return
        self.past.append(source := dict(self.table if source is None else source))
        erased, self.to_erase = self.to_erase, []
        (self.folder / "erase.csv").write_text("".join(f"{key}\n" for key in ["id", *erased]))
        self.policy["erase"] = self.folder / "erase.csv"
        self.made = self.made_from(source.values())
        self.reader.read(self.as_declared(source), self.made, erased)
        for row in self.made.table.to_pylist() if "person" in self.policy["keep"] else ():
            if row.get("kanon_frozen_since") is None:
                person = source[row["id"]]["person"]
                assert self.pseudonyms.setdefault(person, row["person"]) == row["person"]
        self.made.write(self.folder / f"release{len(self.past):02}")
        self.last_policy, metrics = dict(self.policy), self.made.metrics
        SEEN.update(rows=metrics.rows, frozen=metrics.frozen_rows, erased=metrics.erased_rows)

    def as_declared(self, source):
        """The truth, after `missing` and `recode`."""
        is_capped = "age" in self.policy.get("recode", {})
        truth = {key: dict(row) for key, row in source.items()}
        for row in truth.values():
            if row["illness"] == "?" and "missing" in self.policy:
                row["illness"] = None
            if row["age"] is not None and is_capped:
                row["age"] = min(row["age"], 4)
        return truth

    def teardown(self):
        if len(getattr(self, "past", ())) > 1:
            if self.last_policy is not None:  # so the ledger has not been amended since
                self.policy = self.last_policy
                again = self.made_from(reversed(self.past[-1].values()))
                assert again.table.equals(self.made.table), "a retry differs"
                assert again.metrics.series == self.made.metrics.series
            # The audit may be unsure of a complete turnover, but must find no breach.
            releases = sorted(map(str, self.folder.glob("release*")))
            assert not audit(releases, ["id"], None)[0]["broken"]
            shutil.rmtree(self.folder)


@pytest.mark.slow
def test_nobody_is_ever_told_apart_among_fewer_than_k(kanon):
    # A history is not shrunk: its rows come from a generator, and each try takes a second.
    histories = settings().max_examples * 5 // 8
    steps = settings(max_examples=histories, stateful_step_count=18, phases=[Phase.generate])
    run_state_machine_as_test(Series, settings=steps)
    assert min(SEEN[figure] for figure in ("rows", "frozen", "erased", "amend", "rekey")) > 0
