"""The reader for every other database, on the servers that we have, under another name."""

from datetime import date, time
from decimal import Decimal

import pyarrow as pa
import pytest
from sqlalchemy.dialects import registry

from kanon_pipeline import anonymize, anonymize_files, sample
from kanon_pipeline.policy import Policy
from kanon_pipeline.sources.formats import open_table, source_of
from tests.helpers import PEOPLE, people, released
from tests.servers import execute, load

pytestmark = pytest.mark.slow
DIALECTS = {
    "postgresql": ("sqlalchemy.dialects.postgresql.psycopg", "PGDialect_psycopg"),
    "mysql": ("sqlalchemy.dialects.mysql.pymysql", "MySQLDialect_pymysql"),
}


@pytest.fixture(params=["postgres", "mariadb"])
def urls(request):
    """Its own, and one that we do not know."""
    url = request.getfixturevalue(request.param)
    scheme, rest = url.split("://")
    registry.register(f"other{request.param}", *DIALECTS[scheme.partition("+")[0]])
    return url, f"other{request.param}://{rest}"


def test_a_table_and_a_query_give_the_release_of_the_same_rows(urls, tmp_path):
    load(urls[0], "people", people())
    expected = anonymize(people(), **PEOPLE, effort="fast").table.to_pylist()
    query = "SELECT * FROM people WHERE town LIKE 'town%' AND sex <> ':x'"
    for how in ({"source_table": "people"}, {"source_query": query}):
        anonymize_files(urls[1], tmp_path / "out", **PEOPLE, effort="fast", **how)
        assert released(tmp_path / "out").to_pylist() == expected


def test_columns_have_their_declared_types(urls):
    columns = "is_ill BOOLEAN, paid NUMERIC(7, 2), seen TIME, born DATE, unpaid NUMERIC(4, 1)"
    row = "TRUE, 12.5, '08:30', '1990-02-03', NULL"
    execute(urls[0], f"CREATE TABLE t ({columns})", f"INSERT INTO t VALUES ({row})")
    policy = Policy.of(k=2, source_table="t")
    source = open_table(source_of(urls[1], policy), policy)
    cells = [source.whole_column(name)[0].as_py() for name in source.names]
    assert cells == [True, Decimal("12.50"), time(8, 30), date(1990, 2, 3), None]
    types = [source.type_of(name) for name in ("paid", "unpaid")]
    assert types == [pa.decimal128(7, 2), pa.decimal128(4, 1)]


def test_every_command_takes_its_url_for_linked_tables(kanon, urls):
    tables, source = sample.extract(200), ["--source", urls[1]]
    for name, table in tables.items():
        load(urls[0], name, table)
    kanon("profile", urls[1], "--people", "patients", "--known-rows", "one", "--draft", "p.yaml")
    metrics = kanon(
        "anonymize", urls[1], "out", "--policy", "p.yaml", "--effort=fast", "--json"
    ).json
    assert metrics["rows"] + metrics["withheld_rows"] == sum(map(len, tables.values()))
    assert kanon("report", "out", *source, "--json").json["holds"]
    assert kanon("export", "out", "e.zip", *source, "--json").json["rows"] == metrics["rows"]
    adopted = kanon("ledger", "adopt", "out", *source, "--ledger", "ledger", "--json").json
    assert adopted["rows_shown"] == metrics["rows"]


def test_a_table_that_is_missing(kanon, urls):
    kanon("anonymize", urls[1], "out", "--k=2", "--source-table=absent", expect=2, says="not there")
