"""A reader who holds every release of linked tables, through all that can happen to a source."""

import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import pyarrow as pa
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from kanon_pipeline import anonymize

ROWS = st.integers(0, 10**6)  # picks one, modulo how many there are
PATIENTS = {"key": "pid", "qi": ["a"], "keep": ["id", "note"]}
STAYS = {"key": "sid", "references": {"pid": "people"}, "qi": ["a", "b"], "keep": ["id", "note"]}
BELOW = {
    "bills without a key": {"references": {"sid": "stays"}, "qi": [], "keep": ["id"]},
    "bills": {"references": {"sid": "stays"}, "row_key": ["id"], "qi": [], "keep": ["id", "note"]},
    "tests": {
        "references": {"sid": "stays", "pid": "people"},
        "row_key": ["id"],
        "qi": ["a"],
        "keep": ["id", "note"],
    },
}


def told_apart(policy, releases, moment):
    """The people in too small a crowd: of rows that were ever shown, or of one release's."""
    traces, owners, crowds, records = {}, {}, defaultdict(set), defaultdict(list)
    for name, roles in policy["tables"].items():
        rows, seen = {}, defaultdict(list)
        for number, release in enumerate(releases):
            for row in release[name]:
                assert rows.setdefault(row["id"], row) == row, "a row has changed"
                seen[row["id"]].append(number)
        for row_id, row in rows.items():
            times = seen[row_id]
            assert times == list(range(times[0], times[-1] + 1)), "a row has come back"
            history = tuple(times) if moment is None else times[0]
            refers = [(table, row[c]) for c, table in roles.get("references", {}).items()]
            above = tuple(None if key is None else traces[table, key] for table, key in refers)
            (person,) = {owners[one] for one in refers if one[1] is not None} or {row_id}
            shown = (
                v
                for c, v in row.items()
                if c.removesuffix("_min").removesuffix("_max") in roles["qi"]
            )
            trace = (history, tuple(shown), above)
            if "key" in roles:
                assert (name, row[roles["key"]]) not in traces, "a key was given twice"
                traces[name, row[roles["key"]]], owners[name, row[roles["key"]]] = trace, person
            came_with_another = any(parent and parent[0] == history for parent in above)
            if (roles["qi"] or not came_with_another) and (moment is None or moment in times):
                crowds[name, trace].add(person)
                records[person].append(repr((name, trace)))
    few = set().union(*(crowd for crowd in crowds.values() if len(crowd) < policy["k"]))
    alike = Counter(tuple(sorted(record)) for record in records.values())
    if policy["known_rows"] == "all":
        few |= {who for who, its in records.items() if alike[tuple(sorted(its))] < policy["k"]}
    return few


class Extract(RuleBasedStateMachine):
    @initialize(
        k=st.integers(2, 3),
        known_rows=st.sampled_from(["one", "all"]),
        erasures=st.sampled_from(["known", "secret"]),
        below=st.sampled_from(list(BELOW)),
        options=st.sampled_from(
            [{}, {"ranges": ["a"]}, {"bins": {"a": [2]}}, {"links": {"a": "b"}}]
        ),
        random=st.randoms(use_true_random=False),
    )
    def begin(self, k, known_rows, erasures, below, options, random):
        third = BELOW[below] | ({"qi": [], "keep": ["id"]} if known_rows == "all" else {})
        tables = {"people": PATIENTS, "stays": STAYS | options, "third": third}
        self.policy = {"k": k, "known_rows": known_rows, "erasures": erasures, "tables": tables}
        self.folder, self.random = tempfile.TemporaryDirectory(), random
        self.source, self.count = {name: [] for name in tables}, 0
        self.releases, self.erased, self.owner_when_shown = [], set(), {}
        self.people_arrive(8)
        self.release()

    def add(self, table, **keys):
        self.count += 1
        cells = {"a": self.random.randrange(4), "b": self.random.randrange(2), "note": 0}
        own = {"people": {"pid": self.count}, "stays": {"sid": self.count}}.get(table, {})
        self.source[table].append(row := {"id": self.count, **own, **keys, **cells})
        return row

    def add_stay(self, pid):
        stay = self.add("stays", pid=pid)
        for _ in range(self.random.randrange(3)):
            self.add("third", sid=stay["sid"], pid=pid)

    def pick(self, table, number):
        return self.source[table][number % len(self.source[table])]

    @rule(count=st.integers(1, 7))
    def people_arrive(self, count):
        for _ in range(count):
            person = self.add("people")
            for _ in range(self.random.choice([0, 1, 1, 1, 2])):
                self.add_stay(person["pid"])
        self.release_now_and_then()

    @precondition(lambda self: self.source["people"])
    @rule(whose=st.lists(ROWS, min_size=1, max_size=8))
    def stays_come_late(self, whose):
        for number in whose:
            self.add_stay(self.pick("people", number)["pid"])
        self.release_now_and_then()

    @precondition(lambda self: self.source["stays"])
    @rule(whose=st.lists(ROWS, min_size=1, max_size=8), has_no_stay=st.booleans())
    def details_come_late(self, whose, has_no_stay):
        for stay in [self.pick("stays", number) for number in whose]:
            is_null = has_no_stay and "pid" in self.policy["tables"]["third"]["references"]
            self.add("third", sid=None if is_null else stay["sid"], pid=stay["pid"])
        self.release_now_and_then()

    @precondition(lambda self: self.source["stays"] and self.source["people"])
    @rule(
        table=st.sampled_from(["people", "stays"]),
        number=ROWS,
        column=st.sampled_from(["a", "note"]),
    )
    def a_cell_is_edited(self, table, number, column):
        self.pick(table, number)[column] += 5

    @precondition(lambda self: self.source["stays"] and self.source["people"])
    @rule(number=ROWS, to=ROWS)
    def a_stay_is_moved(self, number, to):
        stay = self.pick("stays", number)
        for row in [stay, *(row for row in self.source["third"] if row["sid"] == stay["sid"])]:
            row["pid"] = self.pick("people", to)["pid"]

    @precondition(lambda self: self.source["people"])
    @rule(number=ROWS)
    def a_person_leaves(self, number):
        pid = self.pick("people", number)["pid"]
        for rows in self.source.values():
            rows[:] = [row for row in rows if row["pid"] != pid]

    @rule(number=ROWS)
    def a_person_is_erased(self, number):
        """Perhaps one who has left, or is yet to come."""
        ids = [row["id"] for release in self.releases for row in release["people"]]
        self.erased.add([*ids, self.count + 1][number % (len(ids) + 1)])
        self.release_now_and_then()

    def release_now_and_then(self):
        if self.releases and self.random.random() < 0.6:
            self.release()

    @rule()
    def release(self):
        erase = Path(self.folder.name, "erase.csv")
        erase.write_text("pid\n" + "".join(f"{pid}\n" for pid in self.erased))
        keys = {"people": ["pid"], "stays": ["sid", "pid"], "third": ["sid", "pid"]}
        tables = {
            name: pa.Table.from_pylist(
                rows, pa.schema(dict.fromkeys(["id", *keys[name], "a", "b", "note"], pa.int64()))
            )
            for name, rows in self.source.items()
        }
        options = {"ledger": Path(self.folder.name, "ledger"), "erase": erase, "others": "drop"}
        options |= {"accept": ["withheld", "rekeyed"], "effort": "fast"}
        options["accept"] += [
            f"{h}:{t}.{c}"
            for h in ("determines", "identifier")
            for t in tables
            for c in ("id", "note")
        ]
        made = anonymize(tables, policy=self.policy, **options)
        shown = {
            name: table.drop_columns("kanon_vector_id").to_pylist() for name, table in made.items()
        }
        self.releases.append(shown)

        moments = [None] if self.policy["erasures"] == "known" else range(len(self.releases))
        for moment in moments:
            assert not told_apart(self.policy, self.releases, moment)
        for name, rows in shown.items():
            today = {row["id"]: row["pid"] for row in self.source[name]}
            for row in rows:
                then = self.owner_when_shown.setdefault(row["id"], today.get(row["id"]))
                assert not {then, today.get(row["id"])} & self.erased
        if not self.erased and len(self.releases) > 1:
            assert all(row in shown[name] for name in shown for row in self.releases[-2][name])
        self.joins_truly(shown)

    def joins_truly(self, shown):
        person_of = {row["pid"]: row["id"] for row in shown["people"]}
        stay_of = {row["sid"]: person_of[row["pid"]] for row in shown["stays"]}
        assert all(
            person_of[row["pid"]] == self.owner_when_shown[row["id"]] for row in shown["stays"]
        )
        below = (row for row in shown["third"] if row["sid"] is not None)
        assert all(stay_of[row["sid"]] == self.owner_when_shown[row["id"]] for row in below)

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()


def test_the_reader_finds_k_people_after_each_release():
    few = settings(max_examples=settings().max_examples // 3, stateful_step_count=12)
    run_state_machine_as_test(Extract, settings=few)
