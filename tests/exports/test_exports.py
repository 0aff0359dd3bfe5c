import errno
import gzip
import subprocess
import sys
import zipfile
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import openpyxl
import openpyxl.utils.escape
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from kanon_pipeline import InputError, anonymize_files, our_formats
from kanon_pipeline.exports import to_file as export
from kanon_pipeline.planning.planner import Planner
from kanon_pipeline.storage.drafts import draft_folder
from kanon_pipeline.storage.location import Location
from tests.helpers import released, snapshot, write

TEXTS = ["02139", "=1+1", '<r>a,"b"</r>', "Köln\nBonn"]
TABLE = pa.table(
    {
        "town": ["a", "a", "SECRET1", "SECRET2"],
        "note": TEXTS,
        "debt": [-5, 0, None, 7],
        "rate": [0.1, 2.5, -1.0, None],
        "born": [date(1980, 5, 13), None, date(2020, 2, 29), date(1999, 1, 1)],
        "name": ["SECRET"] * 4,
    }
)
RUN = ["--k", 2, "--qi", "town", "--drop", "name", "--others", "keep"]
TEXT = {"dtype": {"note": str}, "parse_dates": ["born"]}
READERS = {
    ".csv": lambda path: pd.read_csv(path, **TEXT),
    ".tsv": lambda path: pd.read_csv(path, sep="\t", **TEXT),
    ".csv.gz": lambda path: pd.read_csv(path, **TEXT),
    ".xlsx": lambda path: pd.read_excel(path, dtype={"note": str}, engine="openpyxl"),
    ".parquet": pd.read_parquet,
    ".sav": pd.read_spss,
    ".dta": pd.read_stata,
}


@pytest.fixture
def release(kanon):
    kanon("anonymize", write("in.parquet", TABLE), "out", *RUN)


def unpacked(path):
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


@pytest.mark.parametrize("blank", ["", "hidden"])
@pytest.mark.parametrize("suffix", READERS)
def test_an_export_reads_back_as_the_release(kanon, release, suffix, blank):
    kanon("export", "out", path := Path(f"e{suffix}"), "--blank", blank)
    frame = READERS[suffix](path)
    frame["born"] = pd.to_datetime(frame["born"]).dt.date
    found = frame.astype(object).where(frame.notna() & (frame != ""), None).to_dict("records")
    expected = released("out").drop_columns("kanon_vector_id").to_pylist()
    for row in expected:
        row["town"] = row["town"] or blank or None
        row["note"] = "'=1+1" if row["note"] == "=1+1" and "sv" in suffix else row["note"]
    assert found == expected
    assert b"SECRET" not in unpacked(path)
    assert sorted(p.name for p in Path().iterdir()) == sorted(["in.parquet", "out", path.name])


@pytest.mark.parametrize("engine", ["calamine", "openpyxl"])
def test_a_workbook_holds_what_xml_does_not(kanon, engine):
    texts = ["<r>x</r>", "a&b", " padded ", "line\nbreak", "_x0041_", "bell\a", "\r", "😀", "=1+1"]
    days = [date(1900, 3, 1) + timedelta(40_000 * n) for n in range(len(texts))]
    pq.write_table(pa.table({"q": [0] * len(texts), "text": texts, "day": days}), "t.parquet")
    kanon("anonymize", "t.parquet", "out", "--k", 2, "--qi", "q", "--keep", "text,day")
    kanon("export", "out", "e.xlsx")
    found = pd.read_excel("e.xlsx", engine=engine, dtype=object).sort_values("day")
    read = (
        found["text"]
        if engine == "calamine"
        else map(openpyxl.utils.escape.unescape, found["text"])
    )
    assert list(read) == texts
    assert [day.toordinal() for day in found["day"]] == [day.toordinal() for day in days]


def test_in_a_workbook_text_is_text_and_a_number_a_number(kanon, release):
    kanon("export", "out", "e.xlsx")
    cells = {
        cell.value: cell.data_type
        for row in openpyxl.load_workbook("e.xlsx").active
        for cell in row
    }
    assert (cells["=1+1"], cells["02139"], cells[-5]) == ("s", "s", "n")


def test_in_a_csv_no_cell_or_name_starts_a_formula(kanon):
    write("in.parquet", {"=x": [1] * 6, "t": ["-5", "+1.5", "-", "-1+1", " @SUM(1)", "a;=1"]})
    kanon("anonymize", "in.parquet", "out", "--k", 2, "--keep", "t", "--export", "e.csv")
    header, *lines = Path("e.csv").read_text().splitlines()
    assert header == "'=x,t"
    assert set(lines) == {"1,-5", "1,+1.5", "1,-", "1,'-1+1", "1,' @SUM(1)", '1,"a;=1"'}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("rows", [0, 2])
def test_awkward_values_and_names_survive_the_reading_back(kanon, suffix, rows):
    columns = {
        "blank only": ["a", "b"],
        "id-1": [2**62 + 1, 1],
        "id 1": [Decimal("1.10"), Decimal("12345678901234567.89")],
        "1st": [float("inf"), 0.1 + 0.2],
        "by": [True, None],
        "old": [date(1850, 1, 1), date(2000, 1, 1)],
        "at": [datetime(2020, 1, 1, 8, 30, 1), None],
        "zoned": pa.array([1, 2], pa.timestamp("us", "Asia/Tokyo")),
        "odd": ["a\r\x01_x0041_ ", ""],
        "none": pa.nulls(2),
    }
    write("in.parquet", pa.table(columns)[:rows])
    for others in ("keep", "drop"):
        flags = ["--k", 2, "--qi", "blank only", "--others", others, "--export", f"e{suffix}"]
        said = kanon("anonymize", "in.parquet", others, *flags).err
        assert ("'blank only' is 'blank_only'" in said) == (suffix in (".sav", ".dta"))
    assert suffix != ".csv" or len(pd.read_csv("e.csv")) == rows


@pytest.mark.parametrize(
    "table, file, words",
    [
        ({"x": [[1]] * 2}, "e.csv", "nested or binary"),
        ({"x": [0] * 2**20}, "e.xlsx", "1,048,575 rows"),
        ({"x": ["a" * 40_000] * 2}, "e.xlsx", "32,767 bytes in a cell"),
        ({"x": [1e308] * 2}, "e.dta", "numbers up to"),
        ({"x": [0] * 2}, "e.json", "must end in one of"),
        ({"x": [0] * 2}, "in.parquet", "cannot go to"),
        ({"x": [0] * 2}, "out/e.csv", "cannot go to"),
    ],
)
def test_what_cannot_be_exported_is_refused_before_the_solver_runs(
    kanon, monkeypatch, table, file, words
):
    monkeypatch.delattr(Planner, "solve")
    flags = ["--k", 2, "--export", file]
    assert words in kanon("anonymize", write("in.parquet", table), "out", *flags, expect=2).err


def test_an_export_replaces_an_earlier_one_but_never_the_source(kanon, release):
    before = Path("in.parquet").read_bytes()
    assert "may be the release's source" in kanon("export", "out", "in.parquet", expect=2).err
    assert Path("in.parquet").read_bytes() == before
    Path("e.parquet").touch()
    for _ in range(2):
        kanon("export", "out", "e.parquet")


def test_a_damaged_release_or_a_faulty_writer_leaves_no_file(kanon, release, monkeypatch):
    real = our_formats.CSV.exporters[".csv"]
    lossy = replace(
        real,
        write=lambda path, rows: real.write(
            path, lambda: (replace(r, table=r.table[1:]) for r in rows())
        ),
    )
    monkeypatch.setitem(our_formats.CSV.exporters, ".csv", lossy)
    before = snapshot(".")
    assert (
        "Read back"
        in kanon("anonymize", "in.parquet", "new", *RUN, "--export", "e.csv", expect=3).err
    )
    assert snapshot(".") == before
    write("out/data/part-00000.parquet", released("out")[::-1])
    kanon("export", "out", "e.tsv", expect=3, says="digests: ")
    assert not Path("e.tsv").exists()


def test_an_output_named_like_a_file_stays_a_folder(kanon):
    assert "--export" in kanon("anonymize", write("in.parquet", TABLE), "out.csv", *RUN).err
    assert Path("out.csv").is_dir()


def two_sheets(frame, name):
    with pd.ExcelWriter(name) as book:
        frame.to_excel(book, sheet_name="people", index=False)
        frame.to_excel(book, sheet_name="notes", index=False)


@pytest.mark.parametrize(
    "name, save, flags",
    [
        (
            "t.csv",
            lambda frame, name: frame.to_csv(name, index=False, encoding="cp1252"),
            ["--encoding", "cp1252"],
        ),
        (
            "t.csv",
            lambda frame, name: frame.to_csv(name, index=False, header=False),
            ["--columns", "town"],
        ),
        ("t.csv", lambda frame, name: frame.assign(n="x").to_csv(name, index=False, sep=";"), []),
        ("t.xlsx", two_sheets, ["--sheet", "people"]),
    ],
)
def test_what_does_not_read_as_an_export_is_never_replaced(kanon, name, save, flags):
    save(pd.DataFrame({"town": ["Köln", "Bonn", "Ulm", "Ulm"]}), name)
    kanon("anonymize", name, "out", "--k", 2, *flags)
    before = Path(name).read_bytes()
    kanon("export", "out", name, expect=2, says="may be the release's source")
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.accepts("replace")
def test_a_daily_export_replaces_its_own_file(kanon, suffix):
    for rows in (2, 3):
        write("in.parquet", {"=home town": ["a; b"] * rows, "2020": [7] * rows})
        kanon("anonymize", "in.parquet", "out", "--k", 2)
        kanon("export", "out", f"e{suffix}")


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_far_dates_and_nan_stay_dates_and_numbers(kanon, kind):
    days = [date(1899, 12, 31), date(9999, 12, 31)]
    table = {
        "x": [0, 0],
        "day": days,
        "rate": [float("nan"), 0.5],
        "stay": [timedelta(hours=30), None],
    }
    flags = ["--k", 2, "--qi", "x", "--others", "keep", "--export", f"e.{kind}"]
    kanon("anonymize", write("in.parquet", table), "out", *flags)
    found = getattr(pyreadstat, f"read_{kind}")(f"e.{kind}")[0].sort_values("day")
    assert list(found["day"]) == days and list(found["stay"]) == ["30:00:00", ""]
    assert list(found["rate"].fillna(-1)) == [-1, 0.5]


def test_a_missing_bucket_is_refused_before_the_solver_runs(s3, tmp_path, monkeypatch):
    monkeypatch.delattr(Planner, "solve")
    source, export = write(tmp_path / "in.parquet", TABLE), Location(s3, "no-such-bucket/e.csv")
    with pytest.raises(InputError, match="'no-such-bucket', which does not exist"):
        anonymize_files(source, tmp_path / "out", k=2, export=export)


def test_an_export_that_fails_after_the_release_says_both(kanon, monkeypatch):
    def full(path):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(export, "sync", full)
    flags = [*RUN, "--export", "e.csv", "--history", "h.db"]
    said = kanon("anonymize", write("in.parquet", TABLE), "out", *flags, expect=2).err
    assert "is published at" in said and "e.csv" in said
    assert kanon("history", "h.db", "--json").json[0]["published"]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_names_in_any_alphabet_stay_and_stata_gets_format_118(kanon, suffix):
    names = ["доход", "доходы_семьи", "Größe", "年齢" * 20, "年齢" * 21]
    source = write("in.parquet", dict.fromkeys(names, (1, 1)))
    kanon("anonymize", source, "out", "--k", 2, "--export", f"e.{suffix}")
    found = list(getattr(pyreadstat, f"read_{suffix}")(f"e.{suffix}")[0])
    assert found[:3] == names[:3] and len(set(found)) == 5
    assert all(len(name) <= 32 and len(name.encode()) <= 64 for name in found)
    assert suffix == "sav" or b"<release>118<" in Path("e.dta").read_bytes()


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "sav", "dta", "zip"])
@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
def test_a_time_beyond_the_year_9999_is_written(kanon, suffix, zone):
    never = pa.array([253_402_318_799_000_000] * 2).cast(pa.timestamp("us", zone))
    kanon(
        "anonymize", write("in.parquet", {"x": never}), "out", "--k", 2, "--export", f"e.{suffix}"
    )
    assert Path(f"e.{suffix}").stat().st_size


ON_A_FULL_DISK = """
import resource, signal, sys
from kanon_pipeline.cli import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size in (1_000, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    for target in ("e.xlsx", "e.sav", "e.dta", "e.zip", "e.db --export-table t"):
        print(main(["export", "out", *target.split()]))
"""


@pytest.mark.slow
def test_a_full_disk_is_called_that(kanon):
    table = {"q": [1] * 9_000, "x": [f"{i:040}" for i in range(9_000)]}
    kanon("anonymize", write("in.parquet", table), "out", "--k", 2, "--keep", "x")
    done = subprocess.run(
        [sys.executable, "-B", "-c", ON_A_FULL_DISK], capture_output=True, text=True
    )
    assert done.stdout.split() == ["2"] * 10 and "Traceback" not in done.stderr
    assert done.stderr.count("Free space") == 10
    assert {path.name for path in Path().iterdir()} <= {"in.parquet", "out", "e.db"}


KILLED = """
import os
from kanon_pipeline.cli import main
from kanon_pipeline.exports import to_file
to_file.sync = lambda draft: os._exit(9)
main(["export", "out", "monday.csv"])
"""


@pytest.mark.slow
def test_the_next_export_clears_what_a_killed_one_left(kanon):
    kanon("anonymize", write("in.parquet", {"q": [1, 1]}), "out", "--k", 2)
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == 9
    assert [path.read_text() for path in Path().glob(".*/draft.csv")] == ["q\n1\n1\n"]
    with draft_folder(Path()) as in_use:
        kanon("export", "out", "tuesday.csv")
        assert [path.name for path in Path().glob(".*")] == [in_use.name]


def test_a_tailored_export_keeps_no_copy_in_the_temporary_folder(kanon, monkeypatch):
    kanon("anonymize", write("in.parquet", {"q": [1, 1], "r": [2, 2]}), "out", "--k", 2)
    monkeypatch.setattr("tempfile.tempdir", "/nowhere")
    kanon("export", "out", "some.csv", "--export-columns", "q")
    assert Path("some.csv").read_text().split() == ["q", "1", "1"]
