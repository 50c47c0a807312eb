"""Arrow streams, and queries on the real engines."""

import datetime as dt
import os
import sqlite3
import traceback
import uuid
from contextlib import closing
from urllib.parse import urlsplit

import duckdb
import polars as pl
import pyarrow as pa
import pytest
from adbc_driver_postgresql import dbapi

import lagcurve as lc
from lagcurve.files import frames, spool
from lagcurve.files.databases import drivers
from lagcurve.files.source import open_source

TABLES = """
CREATE TABLE people (id BIGINT, entered DATE, "left" DATE, bmi NUMERIC(4, 1));
INSERT INTO people VALUES (1, '2020-01-01', '2020-03-01', 21.5), (2, '2020-01-01', '2020-01-31', NULL);
CREATE TABLE coded (id INTEGER, day DATE, icd VARCHAR(8));
INSERT INTO coded VALUES (1, '2020-01-10', 'E11'), (2, '2019-01-01', 'E11'), (2, '2019-01-01', 'o''x')
"""
EXPECTED = [(1, 1, 21.5, 0), (1, 2, 21.5, 1), (2, 1, None, 1)]


def periods(people, coded):
    join = lc.Events(coded, time="day", code="icd", codes="E11", name="diabetes")
    found = lc.to_periods(people, id="id", start="entered", end="left", every="30d", join=join).collect()
    return found.cast({"bmi": pl.Float64}).rows()


def queried(uri, prefix=""):
    return periods(*(lc.Query(f"SELECT * FROM {prefix}{name} -- all", uri) for name in ("people", "coded")))


def rows(data):
    source = open_source(data, {})
    return source.frame.collect().rows()


@pytest.fixture(params=["sqlite", "duckdb"])
def database(request, tmp_path):
    path = tmp_path / "my claims#1.db"
    with closing({"sqlite": sqlite3, "duckdb": duckdb}[request.param].connect(str(path))) as connection:
        (connection.executescript if request.param == "sqlite" else connection.execute)(TABLES)
    return path, f"{request.param}:///{path}"


def test_a_query_stands_wherever_a_path_does(database):
    path, uri = database
    assert queried(uri) == queried(path) == EXPECTED
    assert rows(lc.Query("SELECT id FROM people WHERE id > 5;", uri)) == []
    with pytest.raises(lc.LagcurveError, match=r"Cannot query .*nobody"):
        rows(lc.Query("SELECT * FROM nobody", uri))


def test_a_query_changes_nothing(database, tmp_path):
    path, uri = database
    before, other = path.read_bytes(), tmp_path / "other"
    writes = [f"VACUUM INTO '{other}'"] if uri.startswith("sqlite") else [f"COPY people TO '{other}'"]
    for sql in (
        "DELETE FROM people RETURNING id",
        "SELECT 1; DROP TABLE people",
        f"ATTACH '{other}' AS x",
        *writes,
    ):
        with pytest.raises(lc.LagcurveError, match="only reads"):
            rows(lc.Query(sql, uri))
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_sqlite_cells_whose_type_changes_late_are_all_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(drivers, "_SQLITE_CELLS", 3)
    sqlite3.connect(path := tmp_path / "empty.db").close()
    sql = "VALUES (NULL, 1, 389), (NULL, 2, 250), (7, 2.5, 'V10')"
    assert rows(lc.Query(sql, f"sqlite:///{path}")) == [(None, 1, "389"), (None, 2, "250"), (7, 2.5, "V10")]


def test_streams_and_relations_are_copied_in_batches(monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(frames, "STREAM_ROWS", 1)
    with duckdb.connect() as connection:
        connection.execute(TABLES)
        coded = connection.table("coded").to_arrow_table()
        stream = pa.RecordBatchReader.from_batches(coded.schema, coded.to_batches(1))
        assert periods(connection.table("people"), stream) == EXPECTED
        wide = lc.from_wide(
            connection.sql("SELECT 1 AS id, 2 AS a1, 3 AS a2"), id="id", columns={"a": ["a1", "a2"]}
        )
        assert wide.collect()["a"].to_list() == [2, 3]
        assert rows(connection.sql("SELECT 'infinity'::DATE")) == [(dt.date.max,)]
    monkeypatch.undo()
    with pytest.raises(lc.LagcurveError, match="only once"):
        rows(stream)


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://ann:hunter2@127.0.0.1:1/claims",
        "postgresql+psycopg://ann:hunter2%zz@127.0.0.1:1/claims",
        "postgresql://ann:x@hunter2@127.0.0.1:1/claims",
        "postgresql://ann:x/hunter2@127.0.0.1:1/claims",
        "postgresql://127.0.0.1:1/claims?password=x&hunter2",
        "postgresql://127.0.0.1:/hunter2@127.0.0.1:1/claims",
        "postgresql://127.0.0.1:hunter2/?a=b@127.0.0.1:1/claims",
        "mysql://ann:hunter2@127.0.0.1/claims",
        "host=127.0.0.1 password = hunter2",
        "ann:hunter2@127.0.0.1/claims",
        "sqlite://ann:hunter2@/claims",
    ],
)
def test_no_message_shows_a_password(uri):
    texts = []

    def query(uri):
        texts.append(repr(made := lc.Query("SELECT 1", uri)))
        rows(made)

    for use in (query, lc.Omop, *([rows, lc.Meds] if "://" in uri else [])):
        with pytest.raises(lc.LagcurveError) as caught:
            use(uri)
        texts += traceback.format_exception(caught.value.with_traceback(None))
    assert "hunter2" not in "".join(texts)


@pytest.mark.skipif("LAGCURVE_POSTGRESQL" not in os.environ, reason="no server; see .ci/with-postgresql")
def test_postgresql(tmp_path):
    uri, schema = os.environ["LAGCURVE_POSTGRESQL"], f"test_{uuid.uuid4().hex}"
    with dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.executescript(
            f"CREATE SCHEMA {schema}; SET search_path = {schema}; CREATE SEQUENCE s; {TABLES}"
        )
        try:
            for sql in (
                f"DELETE FROM {schema}.people",
                f"WITH gone AS (DELETE FROM {schema}.people RETURNING id) SELECT * FROM gone",
                f"SELECT nextval('{schema}.s')",
                f"COMMIT; DELETE FROM {schema}.people",
                "SET TRANSACTION READ WRITE",
            ):
                with pytest.raises(lc.LagcurveError, match=r"read-only|only reads|multiple commands|syntax"):
                    rows(lc.Query(sql, uri))
            assert queried(uri, f"{schema}.") == EXPECTED
        finally:
            cursor.execute(f"DROP SCHEMA {schema} CASCADE")
    key, long = uuid.uuid4(), 2**62 + 1
    sql = f"SELECT {long}::numeric(20) a, 2.50 b, 'E11'::char(7) c, '{key}'::uuid d, 'infinity'::date e, NULL::date f;"
    assert rows(lc.Query(sql, uri)) == [(long, 2.5, "E11", str(key), dt.date.max, None)]
    assert rows(lc.Query("SELECT 1.5 WHERE false", uri)) == []

    sql = "SELECT i AS id, i % 2 AS a, (i % 7)::numeric / 3 AS y FROM generate_series(1, 200) i"
    panel = lc.Panel(lc.Query(sql, uri), id="id", treatment="a", outcome="y", outcome_timing="after")
    fit = lc.estimate(panel, lc.natural(), learner="linear")
    assert fit.curves()["estimate"].item() == pytest.approx(sum(i % 7 for i in range(1, 201)) / 600)
    fit.save(tmp_path / "fit")
    fit.report(tmp_path / "report.html")
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    password = (urlsplit(uri).password or uri).encode()
    assert not any(password in each for each in [*written, repr(panel).encode(), str(fit).encode()])
