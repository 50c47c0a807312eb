"""`Omop` and `Meds` on small databases that use what their specifications allow."""

import datetime as dt
import re
import sqlite3
from contextlib import closing

import duckdb
import polars as pl
import pytest
from small_omop import OMOP, write_omop

import lagcurve as lc

ROLES = {"start": "start", "end": "end", "events": "died", "born": "born"}


def day(number, month=1, year=2020):
    return dt.date(year, month, number)


def in_database(module, path):
    with closing(module.connect(str(path))) as connection:
        for name, table in OMOP.items():
            if module is duckdb:
                connection.execute('CREATE SCHEMA IF NOT EXISTS "my ""cdm"""')
                connection.register("given", table.to_arrow())
                connection.execute(f'CREATE TABLE "my ""cdm""".{name.upper()} AS FROM given')
                continue
            # OHDSI's tools store dates in SQLite as seconds.
            seconds = table.with_columns(pl.col(pl.Date).dt.epoch("s").cast(pl.Float64))
            connection.execute(f"CREATE TABLE {name} ({', '.join(table.columns).upper()})")
            connection.executemany(
                f"INSERT INTO {name} VALUES ({', '.join('?' * table.width)})", seconds.rows()
            )
        connection.commit()
    return path


@pytest.fixture(params=["csv", "parquet", "duckdb", "sqlite"])
def omop(request, tmp_path):
    if request.param in ("csv", "parquet"):
        return lc.Omop(write_omop(tmp_path, request.param))
    return lc.Omop(in_database(duckdb if request.param == "duckdb" else sqlite3, tmp_path / "cdm.db"))


def test_omop(omop):
    with pytest.warns(lc.LagcurveWarning) as caught:
        people = omop.people()
    assert re.findall(r"(\w+ \w+) [^:\n]*: 1 row, such as person_id (\d)", str(caught[0].message)) == [
        *[
            ("Observation periods", "9"),
            ("People without", "3"),
            ("Observation periods", "2"),
            ("Deaths outside", "1"),
        ]
    ]
    assert people.collect().rows() == [
        (1, day(1, year=2019), day(1), 0, day(1, 7, 1950), "female"),
        (1, day(1), day(31), 0, day(1, 7, 1950), "female"),
        (2, day(1, year=2019), day(25), 1, day(3, 2, 1960), "male"),
    ]
    drug = omop.drugs({"a": 10, "b": 20}, name="drug")
    join = [
        drug,
        omop.drugs(10, name="stocked", supply="days_supply", default_supply=1),
        omop.conditions({"ulcer": 30}, window="1y"),
        omop.procedures(40, descendants=False, where="procedure_type_concept_id = 1"),
        omop.measurements({"ldl": 50}),
        omop.codes("drugs", name="others", exclude=10),
        omop.codes("measurements", window="15d"),
    ]
    found = lc.to_periods(
        people, id="person_id", **ROLES, every="10d", join=join, index=drug, washout="1y", treatment="drug"
    )
    assert found.collect().select(
        "person_id", "died", "drug", "stocked", "ulcer", "procedure", "ldl"
    ).rows() == [
        *[(1, 0, "a", 1, 1, 0, 3.5), (1, 0, "a", 1, 1, 1, 3.5), (1, 0, "none", 1, 0, 1, 3.5)],
        *[(2, 0, "b", 0, 0, 0, None), (2, 0, "b", 0, 0, 0, 2.0), (2, 1, "none", 0, 0, 0, 2.0)],
    ]
    lists = found.collect()["others", "measurements"].rows()
    assert lists == [*[([], [])] * 3, ([20, 99], []), *[([20, 99], [50, 51])] * 2]


def test_bad_omop_input(tmp_path):
    with pytest.raises(lc.LagcurveError, match="no table person"):
        lc.Omop(tmp_path)
    omop = lc.Omop(write_omop(tmp_path, "parquet"))
    with pytest.raises(lc.LagcurveError, match=r"whole number.*such as 'E11'"):
        omop.conditions("E11")
    with pytest.warns(lc.LagcurveWarning, match="no row for 1 concept, 40"):
        omop.procedures(40)
    with pytest.warns(lc.LagcurveWarning):
        people = omop.people()
    with pytest.raises(lc.LagcurveError, match=r"several units \(1 row in 8753, 1 row in 8840\)"):
        lc.to_periods(
            people, id="person_id", **ROLES, every="1y", join=omop.measurements([50, 51], descendants=False)
        )


def test_meds(tmp_path):
    def at(number):
        return dt.datetime(2020, 1, number, 12)

    shards = {
        "train/0": [
            (1, None, "SEX//F", None),
            (1, dt.datetime(1950, 1, 1), "MEDS_BIRTH", None),
            (1, at(1), "LAB//1", 3.5),
        ],
        "held_out/0": [
            (2, at(1), "ICD10//E11", None),
            (2, at(2), "MEDS_DEATH", None),
            (3, None, "SEX//F", None),
        ],
    }
    shards["train/0"] += [(1, at(2), "ICD10//E10", None), (1, at(3), "LAB//1", 9.0)]
    schema = {
        "subject_id": pl.Int64,
        "time": pl.Datetime("us"),
        "code": pl.String,
        "numeric_value": pl.Float32,
    }
    for name, rows in shards.items():
        pl.DataFrame(rows, schema, orient="row").write_parquet(
            tmp_path / "data" / f"{name}.parquet", mkdir=True
        )
    pl.DataFrame({"code": ["SEX//F"]}).write_parquet(tmp_path / "metadata" / "codes.parquet", mkdir=True)
    meds = lc.Meds(tmp_path)
    join = [
        meds.events({"female": "SEX//F", "diabetes": re.compile("E1[01]$")}),
        meds.readings({"ldl": "LAB//*"}),
        meds.codes(exclude="MEDS_*"),
    ]
    with pytest.warns(lc.LagcurveWarning, match="no event but their birth|not in data"):
        found = lc.to_periods(meds.people(), id="subject_id", **ROLES, every="1d", join=join).collect()
    assert found["codes"].to_list() == [
        ["LAB//1", "SEX//F"],
        ["ICD10//E10", "LAB//1", "SEX//F"],
        ["ICD10//E11"],
    ]
    assert found.drop("born", "age", "codes").rows() == [
        (1, 1, 0, 1, 0, 3.5),
        (1, 2, 0, 1, 1, 3.5),
        (2, 1, 1, 0, 1, None),
    ]
    assert found["age"].to_list() == [70, pytest.approx(70 + 1 / 365), None]
    with pytest.raises(lc.LagcurveError, match="lack the columns 'subject_id', 'time'"):
        lc.Meds(tmp_path / "metadata")
