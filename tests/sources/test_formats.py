"""Every format, written by its usual writer."""

import bz2
import gzip
import io
import pickle
import sys
import zipfile
from datetime import date
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pyarrow import feather, orc

from kanon_pipeline import anonymize_files
from kanon_pipeline.sources.delimited import compressed
from kanon_pipeline.sources.statistics import statistics_source as statistics
from kanon_pipeline.sources.workbook import workbook_source
from kanon_pipeline.storage.location import Location
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, released, snapshot, write

FRAME = people(60).to_pandas().assign(town=lambda frame: frame["town"].mask(frame["age"] == 20))


def to_xls(frame, path):
    sheet = (book := xlwt.Workbook()).add_sheet("people")
    for i, row in enumerate([frame.columns, *frame.astype(object).to_numpy()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, None if pd.isna(cell) else cell)
    book.save(path)


def to_zstd(frame, path):
    with pa.output_stream(path, "zstd") as stream:
        stream.write(frame.to_csv(index=False).encode())


def to_folder(frame, path):
    for sex, own in frame.groupby("sex"):
        Path(path, f"sex={sex}").mkdir(parents=True)
        own.drop(columns="sex")[:9].to_csv(f"{path}/sex={sex}/0.csv", index=False)
        own.drop(columns="sex")[9:].to_csv(f"{path}/sex={sex}/1.tsv.gz", index=False, sep="\t")
        Path(path, f"sex={sex}/2.csv").touch()


WRITERS = {
    "t.xlsx": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    "t.ods": lambda frame, path: frame.to_excel(path, index=False),
    "t.xls": to_xls,
    "t.sav": pyreadstat.write_sav,
    "t.dta": lambda frame, path: frame.fillna("").to_stata(path, write_index=False),
    "t.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "t.zip": lambda frame, path: frame.to_csv(path, index=False),
    "t.csv.zst": to_zstd,
    "folder": to_folder,
    "workbook_source.csv": lambda frame, path: Path(path).write_bytes(
        xlsx([frame.columns, *frame.to_numpy()])
    ),
}


def xlsx(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if pd.isna(cell) else cell for cell in row])
    change(book.active)
    book.save(content := io.BytesIO())
    return content.getvalue()


def classes(folder):
    table = released(folder).select(PEOPLE["qi"])
    return sorted(zip(*(map(str, column.to_pylist()) for column in table.columns), strict=True))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.accepts("identifier:row_id")
def test_each_format_gives_the_classes_of_its_parquet_file(kanon, name):
    WRITERS[name](FRAME, name)
    kanon(
        "anonymize",
        write("t.parquet", pa.table(FRAME)),
        "expected",
        *PEOPLE_FLAGS,
        "--solver=forest",
    )
    kanon("anonymize", name, "out", *PEOPLE_FLAGS, "--solver=forest")
    assert classes("out") == classes("expected")
    kanon("verify", "out", "--source", name)


@pytest.mark.parametrize("name", [name for name in WRITERS if name.startswith("t.")])
def test_a_truncated_file_is_called_damaged(kanon, name):
    WRITERS[name](FRAME, name)
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    assert "truncated or damaged" in kanon("anonymize", name, "out", "--k", 2, expect=2).err


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda path: feather.write_feather(FRAME, path), "format Arrow or Feather"),
        (lambda path: orc.write_table(pa.table(FRAME), path), "format ORC"),
        (lambda path: FRAME.to_json(path, orient="records"), "format JSON"),
        (lambda path: FRAME.to_html(path), "format HTML"),
        (lambda path: Path(path).write_bytes(pickle.dumps(FRAME)), "format pickle"),
        (
            lambda path: Path(path).write_bytes(bz2.compress(FRAME.to_csv().encode())),
            "format bzip2",
        ),
        (lambda path: Path(path).write_bytes(gzip.compress(b"X\n\0\0\0\3")), "format R data"),
        (lambda path: FRAME.to_csv(path), "is plain text"),
    ],
)
def test_a_format_that_is_not_read_is_named_by_its_content(kanon, make, words):
    make("t.parquet")
    message = kanon("anonymize", "t.parquet", "out", "--k", 2, expect=2).err
    assert words in message and "damaged" not in message


@pytest.mark.parametrize(
    "name, module, extra",
    [("t.xlsx", "python_calamine", "excel"), ("t.sav", "pyreadstat", "stats")],
)
def test_a_missing_extra_is_named(kanon, monkeypatch, name, module, extra):
    WRITERS[name](FRAME, name)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"kanon-pipeline[{extra}]" in kanon("anonymize", name, "out", "--k", 2, expect=2).err


@pytest.mark.parametrize(
    "name", ["t.xlsx", "t.ods", "t.xls", "t.sav", "t.dta", "t.csv.gz", "t.csv.zst", "t.zip"]
)
def test_each_format_has_a_limit(kanon, monkeypatch, name):
    WRITERS[name](FRAME, name)
    monkeypatch.setattr(compressed, "NEVER_BYTES", 500)
    monkeypatch.setattr(workbook_source, "MAX_BYTES", 500)
    monkeypatch.setattr(statistics, "MAX_CELLS", 100)
    assert "over the limit" in kanon("anonymize", name, "out", "--k", 2, expect=2).err


ROWS = [["zip", "born"], *[[2139, date(1980, 5, 13)], [10001, date(1975, 1, 2)]] * 2]


def pad(sheet):
    for cell in sheet["A"]:
        cell.number_format = "00000"


@pytest.mark.parametrize(
    "rows, change, words, flags",
    [
        (ROWS, lambda sheet: sheet.parent.create_sheet("empty"), None, []),
        ([[], *([None, *row] for row in ROWS), [" "]], lambda sheet: None, None, []),
        (
            ROWS,
            lambda sheet: sheet.parent.create_sheet("notes").append(["a"]),
            "'Sheet', 'notes'",
            ["--sheet", "Sheet"],
        ),
        ([["Patients"], [], *ROWS], lambda sheet: None, "--skip-rows 2", ["--skip-rows", 2]),
        (
            [["Home"], *ROWS],
            lambda sheet: sheet.merge_cells("A1:B1"),
            "merged cells",
            ["--skip-rows", 1],
        ),
        (ROWS[1:], lambda sheet: None, "looks like data", ["--columns", "zip,born"]),
    ],
)
def test_a_sheet_is_read_right_or_the_option_is_named(kanon, rows, change, words, flags):
    Path("t.xlsx").write_bytes(xlsx(rows, change))
    if words:
        assert words in kanon("anonymize", "t.xlsx", "out", "--k", 2, expect=2).err
    kanon("anonymize", "t.xlsx", "out", "--k", 2, *flags)
    assert released("out").to_pylist()[::2] == [
        {"zip": 2139, "born": date(1980, 5, 13), "kanon_vector_id": 0},
        {"zip": 10001, "born": date(1975, 1, 2), "kanon_vector_id": 1},
    ]


@pytest.mark.accepts("replace")
def test_zeros_hidden_rows_and_a_far_cell(kanon):
    def run(change, **ended):
        Path("t.xlsx").write_bytes(xlsx(ROWS, change))
        return kanon("anonymize", "t.xlsx", "out", "--k", 2, **ended).err

    assert run(pad) == "" and set(released("out")["zip"].to_pylist()) == {"02139", "10001"}
    assert "hidden rows" in run(lambda sheet: setattr(sheet.row_dimensions[2], "hidden", True))
    assert "over the limit" in run(lambda sheet: sheet.cell(2**20, 2**14, 1), expect=2)
    to_xls(pd.DataFrame({"zip": [2139] * 2}), "t.xls")
    assert "leading zeros" in kanon("anonymize", "t.xls", "old", "--k", 2).err


@pytest.mark.parametrize("name", ["t.sav", "t.dta"])
def test_labels_replace_codes_and_declared_missing_values_are_null(kanon, name):
    refused = 9 if name == "t.sav" else "a"
    labels = {
        "job": {
            1: "nurse",
            2: "SECRET1",
            3: "SECRET2",
            4: "SECRET unused",
            refused: "SECRET refused",
        }
    }
    frame = pd.DataFrame({"job": [1, 1, 2, 3, refused, refused], "zip": [2139] * 6})
    if name == "t.sav":
        options = {"missing_ranges": {"job": [9]}, "variable_format": {"zip": "N5"}}
        pyreadstat.write_sav(frame, name, variable_value_labels=labels, **options)
    else:
        options = {"missing_user_values": {"job": ["a"]}, "variable_format": {"zip": "%05.0f"}}
        pyreadstat.write_dta(frame, name, variable_value_labels=labels, **options)
    assert kanon("anonymize", name, "out", "--k", 2, "--json").json["null_cells"] == 2
    assert set(released("out")["job"].to_pylist()) == {"nurse", None}
    assert set(released("out")["zip"].to_pylist()) == {"02139"}
    assert b"SECRET" not in b"".join(filter(None, snapshot("out").values()))


def test_a_zip_of_two_files_is_refused(kanon):
    with zipfile.ZipFile("t.zip", "w") as archive:
        for name in ("a.csv", "b.csv", "__MACOSX/._a.csv"):
            archive.writestr(name, "x\n1\n")
    assert "holds 2 files" in kanon("anonymize", "t.zip", "out", "--k", 2, expect=2).err


@pytest.mark.parametrize("name", ["t.parquet", "t.csv.gz"])
def test_each_byte_in_an_object_store_is_fetched_once(s3, tmp_path, monkeypatch, name):
    from moto.s3.responses import S3Response

    table, root = people(3_000), Location(s3, f"private-data/{tmp_path.name}")
    write(tmp_path / "t.parquet", table)
    table.to_pandas().to_csv(tmp_path / "t.csv.gz", index=False)
    (root / name).write((tmp_path / name).read_bytes())
    served, answer = {}, S3Response.key_response

    def counting(handler, request, url, headers):
        status, reply, body = answer(handler, request, url, headers)
        if request.method == "GET":
            served[url.rpartition("/")[2]] = served.get(url.rpartition("/")[2], 0) + len(body)
        return status, reply, body

    monkeypatch.setattr(S3Response, "key_response", counting)
    anonymize_files(root / name, root / "out", export=root / "out.csv", effort="fast", **PEOPLE)
    assert served[name] == (root / name).size
    assert served["part-00000.parquet"] == (root / "out/data/part-00000.parquet").size
    assert len((root / "out.csv").read().splitlines()) == 3_001
    root.remove()
