from pathlib import Path

from tests.helpers import write


def test_the_report_in_a_browser(kanon, browser):
    write(
        "in.parquet",
        {"<b>x</b>": ["a"] * 4 + ["b"] * 2 + ["hidden1", "hidden2"], "s": list("pq" * 4)},
    )
    Path("p.yaml").write_text("k: 2\ndiversity: {s: 2}")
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
    assert "<b>x</b> 2 25.00% 25.00%" in rows
    assert len(requests) == 1 and "hidden1" not in page.content()


def test_a_report_on_a_release_that_fails_says_so(kanon):
    kanon("anonymize", write("in.parquet", {"x": list("aabb")}), "out", "--k", 2)
    write("in.parquet", {"x": list("aacc")})
    kanon("report", "out", "--source", "in.parquet", "--out", "r.html", expect=3)
    assert "Do not publish this release" in Path("r.html").read_text()
