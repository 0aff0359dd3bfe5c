"""Policy and hierarchy files as people type and save them, and the labels of bins."""

import json
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize
from kanon_pipeline.policy import Policy
from kanon_pipeline.values.labels.hierarchy_file import read_hierarchy
from tests.helpers import people, released, write

POLICY = "k: 3\n\nqi: [âge, no, 010]  # text\nweights:\n  âge: 2\n"
MEANT = {"k": 3, "qi": ["âge", "no", "010"], "weights": {"âge": 2}}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("text", [POLICY, json.dumps(MEANT, indent="\t")])
def test_a_policy_as_it_is_saved(tmp_path, text, ending, encoding):
    (file := tmp_path / "policy").write_bytes(text.replace("\n", ending).encode(encoding))
    assert Policy.of(file) == Policy.of(**MEANT)


@pytest.mark.parametrize(
    "text, words",
    [
        ("k: 3\nwieghts: {a: 1}", "line 2: There is no option 'wieghts'. Did you mean 'weights'"),
        ("k: 3\nqi: [a]\nk: 4", "line 3: 'k' is repeated from line 1"),
        ('{"k": 3,\n"k": 4}', "line 2: 'k' is repeated"),
        ("k: 3\nrules:\n- qi: [a]\n  kk: 4", "line 4: There is no option 'kk'. Did you mean 'k'"),
        ("k: 3\ndiversity:\nqi: [a]", "line 2: 'diversity' has no value"),
        ("k: 3\nrecode: {id: pseudonym}", "line 2: `recode.id` .* a mapping, with .*'pseudonym'"),
        ("k: five", "line 1: `k` is not valid"),
        ("k: 3\nmax_rate: 20", "line 2: `max_rate` is not valid"),
        ("k: 3\nbins: {a: [5, 7]}", "line 2: `bins.a` .* multiple"),
        ("k: 3\nweights:\n\ta: 1", "line 3: .* spaces, not tabs"),
        ("k: 3\nqi:\nkeep: [a]\ndrop: [b", "line 4: this is not valid YAML"),
        ("- k", "one set of `key: value`"),
        ("", "one set of `key: value`"),
        ("a: &a [x, x]\nb: [*a, *a]", "line 2: aliases"),
        pytest.param("k: " + "[" * 100_000, "nested", id="deep"),
        pytest.param("# padding\n" * 100_000, "over the limit", id="huge"),
        ("k: 3\nqi: [\udce2ge]", "Save it as UTF-8"),
    ],
)
def test_a_faulty_policy_is_refused_with_its_place(tmp_path, text, words):
    (file := tmp_path / "policy").write_bytes(text.encode(errors="surrogateescape"))
    with pytest.raises(InputError, match=words):
        Policy.of(file)


def test_a_flag_overrides_the_file_and_the_release_records_the_result(kanon):
    write("in.parquet", people())
    Path("sub").mkdir()
    Path("sub/town.csv").write_text("".join(f"town-{i};side-{i % 2};*\n" for i in range(9)))
    Path("sub/p.yaml").write_text(
        "k: 2\nqi: [age, town]\nothers: drop\nhierarchies: {town: town.csv}"
    )
    metrics = kanon(
        "anonymize", "in.parquet", "out", "--policy", "sub/p.yaml", "--k", 6, "--json"
    ).json
    assert metrics["policy"]["k"] == 6 <= metrics["achieved_k"]
    assert metrics["generalized_by_column"]["town"] > 0 and "side-" not in json.dumps(metrics)
    Path("sub").rename("moved")
    kanon("verify", "out", "--source", "in.parquet", expect=2, says="Cannot read the hierarchy")
    kanon("verify", "out", "--source", "in.parquet", "--policy", "moved/p.yaml")


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("delimiter", [";", ",", "\t", " ; "])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", ";\n\n"])
def test_a_hierarchy_as_it_is_saved(tmp_path, encoding, delimiter, ending):
    text = f"Málaga;south;*{ending}Cádiz;south;*{ending}León;north;*".replace(";", delimiter)
    (file := tmp_path / "h.csv").write_bytes(text.encode(encoding))
    assert read_hierarchy(file).labels == {
        "Málaga": ["south"],
        "Cádiz": ["south"],
        "León": ["north"],
    }


@pytest.mark.parametrize(
    "text, words",
    [
        ("secret;n;*\n", r"'a' has 2 values \(3 rows\) that the hierarchy .* lacks"),
        ("secret;n;e;*\nx;n;w;*", "lines 1 and 2 agree in field 2"),
        ("secret", "not a hierarchy"),
    ],
)
def test_a_faulty_hierarchy_is_refused_without_its_values(tmp_path, text, words):
    (file := tmp_path / "h.csv").write_text(text)
    table = pa.table({"a": ["secret", "secret-2", "secret-2", "secret-3", None]})
    with pytest.raises(InputError, match=words) as refusal:
        anonymize(table, k=2, hierarchies={"a": file})
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    "values, widths, label",
    [
        ([37, 37], [5, 20], "37"),
        ([37, 39], [5, 20], "35-39"),
        ([37, 21], [5, 20], "20-39"),
        ([37, 41], [5, 20], None),
        ([37, None], [5], None),
        ([37.0, 39.0], [5], "35-39"),
        (["37", "039"], [5], "35-39"),
        ([-1, -5], [5], "-5 to -1"),
        ([0.3, 0.35], [0.1], "[0.3, 0.4)"),
        ([Decimal("12.50"), Decimal("19.99")], [10], "[10, 20)"),
        ([2**62 + 1, 2**62 + 2], [4], f"{2**62}-{2**62 + 3}"),
        ([date(2020, 2, 1), date(2020, 3, 9)], ["month", "quarter", "year"], "2020-Q1"),
        ([datetime(2020, 2, 1, 8), datetime(2020, 2, 1, 9)], ["day"], "2020-02-01"),
        (["70,5", "72"], [5], "[70, 75)"),
        (["1,234.5", "1,250"], [100], "[1200, 1300)"),
        (["1.234,5", "1 250"], [100], "[1200, 1300)"),
        (["02139", "02140"], [100], "02100-02199"),
        (["> 89", "> 89"], [5], "> 89"),
        (["> 89", "88"], [5], None),
        (["> 89", "93"], [{"top": 90}], "90+"),
        (["13.05.1980", "03.05.1980"], ["month"], "1980-05"),
        (["13/05/1980", "03/05/1980"], ["month"], "1980-05"),
        (["05/13/1980", "05/03/1980"], ["month"], "1980-05"),
        (["1980/05/13", "13 May 1980"], ["day"], "1980-05-13"),
        (["May 13, 1980", "13MAY1980"], ["day"], "1980-05-13"),
        (["02139", "02149"], [{"prefix": 4}, {"prefix": 3}], "021**"),
        ([17, 33], [5, {"edges": [15, 50]}], "15-49"),
        (["a", "b"], [{"map": {"a": "ab", "b": "ab"}}], "ab"),
        (["2024-01-02", "2024-01-07"], [7], "2024-01-01 to 2024-01-07"),
    ],
)
def test_a_class_keeps_the_finest_level_that_it_shares(values, widths, label):
    release = anonymize(pa.table({"a": values}), k=2, bins={"a": widths})
    assert release.table["a"].to_pylist() == [label] * 2


def test_values_that_bins_cannot_place_are_counted():
    with pytest.raises(
        InputError, match=r"'a' has 1 value \(2 rows\) that its `bins` .* `missing`"
    ):
        anonymize(pa.table({"a": ["1", "n/a", "n/a"]}), k=2, bins={"a": [5]})


@pytest.mark.parametrize(
    "text",
    [
        "a;ab;*****\nb;ab;*****\nc;cd;*****\nd;cd;*****\ne;ef;*****",
        "a;ab;***;*\nb;ab;***;*\nc;cd;***;*\nd;cd;***;*\ne;ef;***;*",
        "a;ab;*\nb;ab;*\nc;*;*\nd;*;*\ne;*;*",
        "value;region;top\na;ab;*\nb;ab;*\nc;cd;*\nd;cd;*\ne;ef;*",
    ],
)
def test_a_label_that_says_nothing_is_a_blank_and_is_counted(tmp_path, text):
    (file := tmp_path / "h.csv").write_text(text)
    release = anonymize(pa.table({"x": list("abce")}), k=2, hierarchies={"x": file})
    assert release.table["x"].to_pylist() == [None, None, "ab", "ab"]
    assert (release.metrics.suppressed_cells, release.metrics.cost) == (2, 3)


@pytest.mark.parametrize(
    "values, levels, words",
    [
        (["03/04/1980", "05/06/1980"], ["month"], "Give `date_format`"),
        (["13/04/1980", "04/13/1980"], ["month"], "Give `date_format`"),
        (["1,234", "1,250"], [100], "a comma may mark decimals or thousands"),
        ([17, 19], [5, {"edges": [18]}], "splits a label"),
        ([1, 2], [{"pseudonym": True}], "put them in `recode`"),
    ],
)
def test_what_bins_cannot_settle_is_named(values, levels, words):
    with pytest.raises(InputError, match=words):
        anonymize(pa.table({"a": values}), k=2, bins={"a": levels})


def test_a_date_format_settles_it():
    table = pa.table({"a": ["03/04/80", "05/04/80"]})
    release = anonymize(
        table, k=2, bins={"a": "month"}, date_format={"a": "%d/%m/%y"}, first_year={"a": 1950}
    )
    assert release.table["a"].to_pylist() == ["1980-04"] * 2


@pytest.mark.parametrize(
    "values, text",
    [
        ([1.0, 0.5], "1.0;both\n0.50;both"),
        ([1, 2], "1.0;both\n02;both"),
        ([True, False], "True;both\nFALSE;both"),
        ([datetime(1980, 5, 13), datetime(1980, 5, 14)], "1980-05-13;both\n14.05.1980;both"),
        (["a", None], "a;both;*\n;both;*"),
        (["a", None], "a;both;*\nNULL;both;*"),
        (["a", "b"], "a;fine;both;*\nb;both;*\nc;*"),
        (["a", "b"], "value,region,continent\na,both\nb,both"),
        (["a", "b"], "A title\na;both\nb;both"),
    ],
)
def test_a_hierarchy_as_it_is_written(tmp_path, values, text):
    (file := tmp_path / "h.csv").write_text(text)
    release = anonymize(pa.table({"a": values}), k=2, hierarchies={"a": file})
    assert release.table["a"].to_pylist() == ["both"] * 2


def test_a_hierarchy_in_the_policy_is_used_and_recorded_without_its_values(kanon, monkeypatch):
    Path("p.yaml").write_text(
        "k: 2\nhierarchies:\n  job: {nurse: [care, all], midwife: [care, all]}"
    )
    run = ["--policy", "p.yaml", "--history", "h.db", "--report", "r.html", "--json"]
    said = kanon("anonymize", write("in.parquet", {"job": ["nurse", "midwife"]}), "out", *run).out
    assert released("out")["job"].to_pylist() == ["care"] * 2
    assert "nurse" not in said + Path("r.html").read_text() + kanon("history", "h.db", "--json").out
    kanon("verify", "out", "--source", "in.parquet")
    monkeypatch.setenv("KANON_SECRET", "the secret of some other machine")
    kanon("verify", "out")
    assert "--policy" in kanon("verify", "out", "--source", "in.parquet", expect=2).err
    kanon("verify", "out", "--source", "in.parquet", "--policy", "p.yaml")


def test_every_path_is_relative_to_the_file(kanon):
    Path("job").mkdir()
    places = {"history": "h.db", "report": "r.html", "export": "e.csv"}
    Path("job/p.json").write_text(json.dumps({"k": 2, "qi": ["sex"], "others": "drop"} | places))
    kanon("anonymize", write("in.parquet", people()), "out", "--policy", "job/p.json")
    assert {path.name for path in Path("job").iterdir()} == {"p.json", *places.values()}


SECRET_SERIES = {"ledger": "ledger", "row_key": "row_id", "timing": "secret"}


@pytest.mark.parametrize(
    "options",
    [
        {"blocks": 2, "solver": "milp"},
        {"blocks": 2, "solver": "forest"},
        {"blocks": 2, "entity": "row_id"},
        {"blocks": 2, **SECRET_SERIES},
        {"solver": "milp", **SECRET_SERIES},
    ],
)
def test_an_option_that_would_be_ignored_is_refused(kanon, options):
    with pytest.raises(InputError, match="`blocks`"):
        anonymize(people(), k=2, qi=["sex"], others="drop", **options)
