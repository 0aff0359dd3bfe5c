import hashlib
import html
import io
import json
import re
from datetime import date, timedelta
from pathlib import Path

import pytest
from pypdf import PdfReader

from kanon_pipeline import anonymize_files
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.release.folder import joint_digest
from kanon_pipeline.storage.location import Location
from tests.helpers import PEOPLE_FLAGS, people, write


@pytest.mark.slow
def test_the_report_in_a_browser(kanon, browser):
    write(
        "in.parquet",
        {"<b>x</b>": ["a"] * 4 + ["b"] * 2 + ["hidden1", "hidden2"], "s": list("pq" * 4)},
    )
    Path("p.yaml").write_text("k: 2\ndiversity: {s: 2}\nresist_minimality: false")
    kanon("anonymize", "in.parquet", "out", "--policy", "p.yaml")
    kanon("report", "out", "--source", "in.parquet")

    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path("out-report.html").resolve().as_uri())
    rows = [" ".join(row.split()) for row in page.locator("tr").all_inner_texts()]
    assert "Every demand holds" in page.inner_text("body")
    assert "diversity 2 of 's' holds the smallest class has 2 values" in rows
    assert {"Unique rows 2 0", "Highest risk 100.00% 50.00%", "Average risk 50.00% 37.50%"} <= set(
        rows
    )
    assert "<b>x</b> 2 25.00% 2 25.00%" in rows
    assert len(requests) == 1 and "hidden1" not in page.content()


def test_the_policy_is_shown_as_it_was_written(kanon):
    Path("p.yaml").write_text("k: 2\nbins: {zip: [{prefix: 2}, {prefix: 1}]}\nweights: {zip: 3}")
    source = write("in.parquet", {"zip": ["021", "022", "031", "041"]})
    kanon("anonymize", source, "out", "--policy", "p.yaml", "--report", "r.html")
    report = Path("r.html").read_text()
    assert "{zip: [{prefix: 2}, {prefix: 1}]}" in report and "{zip: 3}" in report


def test_a_report_on_a_release_that_fails_says_so(kanon):
    kanon("anonymize", write("in.parquet", {"x": list("aabb")}), "out", "--k", 2)
    write("in.parquet", {"x": list("aacc")})
    kanon(
        "report",
        "out",
        "--source",
        "in.parquet",
        "--out",
        "r.html",
        expect=3,
        says="cannot have come from it",
    )
    assert "Do not publish this release" in Path("r.html").read_text()


@pytest.mark.slow
def test_the_loss_by_value_is_named_only_on_request_and_prints(kanon, browser):
    source = write(
        "in.parquet", {"land": ["big"] * 150 + ["<i>r1</i>", "r2"], "pay": ["low"] * 151 + ["high"]}
    )
    kanon("anonymize", source, "out", "--k", 2, "--keep", "pay")
    page = browser.new_page()

    def rows(*flags):
        kanon("report", "out", "--source", source, *flags)
        page.goto(Path("out-report.html").resolve().as_uri())
        return {" ".join(row.split()) for row in page.locator("tr").all_inner_texts()}

    assert {
        "land 10% of rows or more 1 0 150 100.00%",
        "under 2 rows 2 2 2 0.00%",
        "pay 150 98.68%",
    } <= rows()
    text = page.inner_text("body")
    assert "r1" not in text and "Private" not in text
    digest = hashlib.sha256(source.read_bytes()).hexdigest()
    assert find_secret(None).keyed(digest) in text and digest not in text and "in.parquet" in text
    assert "<i>r1</i> 1 0.00%" in rows("--values") and "Private." in page.inner_text("body")
    assert page.pdf().startswith(b"%PDF")


def test_the_summary_is_in_plain_words_and_true(kanon):
    table = {"age": [30, 30, 40, 42], "ill": ["flu", "flu", "flu", "gout"], "name": list("abcd")}
    policy = {"max_risk": 0.5, "ranges": "age", "keep": "ill", "drop": "name"}
    policy["about"] = {"recipient": "<i>A lab</i>", "review_by": "2027-06-30"}
    Path("p.json").write_text(json.dumps(policy))
    kanon("anonymize", write("in.parquet", table), "out", "--policy=p.json")
    kanon("report", "out", "--source=in.parquet")
    page = Path("out-report.html").read_text()
    summary = html.unescape(page.partition("<body>")[2].partition("In figures")[0])
    for words in (
        "Unchanged: “ill”.",
        "“age” shows a range, in place of the exact value, in 2 of 4 rows (50.0%).",
        "Left out: “name”.",
        "2 of 4 rows (50.0%) could be singled out",
        "meets the limit of 50.0%",
        "“ill” can be learnt for 2 of 4 rows",
        "The ends of a range are real",
        "Review by:</b> 2027-06-30",
    ):
        assert words in summary
    assert not re.search(r"\bQI|quasi|solver|suppress|series", summary)
    assert "<i>A lab" not in page and "survey_weight" not in page
    Path("p.json").write_text(json.dumps(policy | {"max_risk": 0.2}))
    kanon("report", "out", "--source=in.parquet", "--policy=p.json", expect=3, says="k=5")


@pytest.mark.slow
def test_each_printed_page_is_marked_and_within_its_margins(kanon, browser):
    flags = [*PEOPLE_FLAGS, "--ranges=age", "--outcome=illness", "--report=r.html"]
    kanon("anonymize", write("in.parquet", people()), "my-release", *flags)
    page = browser.new_page(viewport={"width": 688, "height": 1000})  # A4, less its margins
    page.goto(Path("r.html").resolve().as_uri())
    page.emulate_media(media="print")
    edges = "[...document.querySelectorAll('main *')].map(one => one.getBoundingClientRect().right)"
    assert max(page.evaluate(edges)) <= 689
    sheets = [sheet.extract_text() for sheet in PdfReader(io.BytesIO(page.pdf(format="A4"))).pages]
    marks = ("PRIVATE", "my-release", joint_digest(Location.of("my-release")))
    assert len(sheets) >= 3 and all(mark in sheet for sheet in sheets for mark in marks)


def test_it_says_what_each_recoding_does_and_what_that_leaves_open(kanon):
    days = [date(2020, 1, 1) + timedelta(7 * n) for n in range(40)]
    recodings = {
        "moved": ({"shift": 9, "per": "who"}, days, "is moved by up to 9 days"),
        "left": ({"since": "came"}, [day + timedelta(2) for day in days], "days since “came”"),
        "paid": ({"round": -1}, [14, 27] * 20, "rounded to multiples of 10"),
        "seen": ({"period": "year"}, days, "no more than its year"),
        "code": ({"prefix": 2}, ["ab1", "ab2"] * 20, "no more than its first 2 characters"),
        "unit": ({"before": "-"}, ["a-1", "a-2"] * 20, "is cut short"),
        "ward": ({"map": {"x": "z", "y": "z"}}, ["x", "y"] * 20, "the labels that you gave"),
    }
    table = {name: cells for name, (_, cells, _) in recodings.items()}
    write("in.parquet", table | {"sex": [*"ffmm"] * 10, "who": range(40), "came": days})
    recode = {name: recoding for name, (recoding, *_) in recodings.items()}
    roles = {"qi": "sex", "keep": list(recodings), "others": "drop", "recode": recode}
    anonymize_files("in.parquet", "out", k=2, **roles, totals=True, report="r.html")
    report = html.unescape(Path("r.html").read_text())
    said = [words for *_, words in recodings.values()]
    said += ["can undo the shift", "Also sent: how many rows", "The totals can show"]
    assert [words for words in said if words not in report] == []
