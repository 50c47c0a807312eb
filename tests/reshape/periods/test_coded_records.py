"""Joins on coded tables, index dates and ages: examples with known answers, and bad input."""

import datetime as dt
import re
import warnings

import polars as pl
import pytest
from helpers import Sharded, estimate

import lagcurve as lc
from lagcurve.reshape.records import open_tables

PEOPLE = pl.DataFrame({"id": [1, 2], "end": [120, 120]})
FILLS = pl.DataFrame({"id": [1, 1, 2], "day": [0, 10, 40], "days": [30, 35, 30], "atc": ["C1", "C1", "B2"]})
CODED = pl.DataFrame({"id": [1, 1, 2], "day": [0, 40, 40], "icd": ["E11.9", "I63", "E11"], "n": [1, 2, 3]})
LABS = pl.DataFrame(
    [(1, 0, "ldl", "3.5", "mmol/L"), (1, 0, "smokes", "no", None), (2, 30, "ldl", " 2 ", "MMOL/l")],
    ["id", "day", "test", "result", "unit"],
    orient="row",
)


def periods(*join, data=PEOPLE, **options):
    return lc.to_periods(data, **{"id": "id", "end": "end", "every": 30, "join": join} | options).collect()


def quietly(*join, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.LagcurveWarning)
        return periods(*join, **options)


def fills(data=FILLS, **options):
    return lc.Spells(data, **{"start": "day", "supply": "days", "name": "on"} | options)


def events(data=CODED, **options):
    return lc.Events(data, **{"time": "day", "name": "x"} | options)


def labs(data=LABS, **options):
    return lc.Readings(
        data, **{"time": "day", "code": "test", "value": "result", "columns": {"ldl": "ldl"}} | options
    )


def test_an_early_refill_is_stockpiled_unless_that_is_turned_off():
    assert periods(fills(), fills(stockpile=False, name="off")).filter(id=1)["on", "off"].rows() == [
        *[(1, 1), (1, 1), (1, 0), (0, 0)]
    ]


@pytest.mark.parametrize("codes", ["E11*", ["E11", "E11.9"], re.compile(r"(?i)^e11"), pl.Series(["*11*"])])
def test_codes_are_whole_values_wildcards_or_patterns(codes):
    assert periods(events(code="icd", codes=codes))["x"].to_list() == [1, 1, 1, 1, 0, 0, 1, 1]


def test_a_dot_in_a_code_is_no_wildcard():
    table = CODED.with_columns(icd=pl.Series(["E11.9", "E1199", "E11.9x"]))
    assert periods(events(table, code="icd", codes="*1.9"))["x"].to_list() == [1] * 4 + [0] * 4


def test_each_test_of_a_long_table_gets_its_own_type():
    found = periods(labs(columns={"ldl": "ldl", "smokes": "smokes"}))
    assert found.filter(time=2).rows() == [(1, 2, 3.5, "no"), (2, 2, 2.0, None)]


def test_a_table_that_joins_share_is_opened_once_and_stored_once(tmp_path, monkeypatch):
    CODED.write_csv(path := tmp_path / "coded.csv")
    opened, jobs, real = [], [], open_tables.open_for_reshaping
    monkeypatch.setattr(
        open_tables, "open_for_reshaping", lambda *given: opened.append(given[0]) or real(*given)
    )

    class Watched(lc.Local):
        def open(self, job):
            jobs.append(job)
            return super().open(job)

    names = (path, str(path), lc.File(path))
    found = periods(*(events(each, where=f"n = {n}", name=str(n)) for n, each in enumerate(names[:2], 1)),
        events(names[2], where="n = 2", name="again"), engine=Watched())  # fmt: skip
    assert found.filter(id=1, time=3).row(0)[2:] == (1, 1, 1)
    assert len(opened) == 2
    assert [each.collect().height for each in jobs[0].joined] == [2]


def test_records_that_no_join_wants_may_be_invalid(tmp_path):
    (path := tmp_path / "fills.csv").write_text("id,day,days,atc\n1,0,30,C1\n,,-1,X\n")
    assert periods(fills(path, where="atc = 'C1'"))["on"].sum() == 1
    with pytest.raises(lc.LagcurveError, match="'id' in the spells of 'on' is null: 1 row"):
        periods(fills(path, where="atc IN ('C1', 'X')"))


def with_row(table, **values):
    return pl.concat([table, pl.DataFrame([table.row(0, named=True) | values])], how="vertical_relaxed")


REFUSED = {
    "no record matches its where. Column 'icd' has values such as 'E11.9'": lambda: events(
        where="icd = 'e11'"
    ),
    "'x': no record matches its codes": lambda: events(code="icd", codes=["E1"]),
    "level 'b': no record matches": lambda: fills(code="atc", codes={"a": "C1", "b": "Z"}),
    "readings of 'hdl': no record": lambda: labs(columns={"ldl": "ldl", "hdl": "hdl"}),
    "negative supply: 1 row, such as id 1, day 0, days -30": lambda: fills(with_row(FILLS, days=-30)),
    "longer than any supply: 1 row": lambda: fills(with_row(FILLS, days=float("inf"))),
    "holds numbers, but the list has text: 2 codes, such as '1'": lambda: events(
        code="n", codes=["1", "2", 3]
    ),
    "holds numbers, but the list has text: 1 code, such as '2'": lambda: events(where="n IN ('2')"),
    "holds text, but the list has numbers: 1 code, such as 389": lambda: events(code="icd", codes=389),
    r"several units \(2 rows in 'MMOL/l', 1 row in 'mg/dL'\).*1 row, such as id 1": lambda: labs(
        with_row(LABS, unit="mg/dL")
    ),
    "not plain numbers: 1 row, such as id 1, day 0, result '<1'": lambda: labs(with_row(LABS, result="<1")),
    "several levels: 2 rows, such as id 1, day 0, atc 'C1'": lambda: fills(
        code="atc", codes={"a": "C*", "b": "*"}
    ),
    "'atc' in the spells of 'on' is null: 1 row": lambda: fills(with_row(FILLS, atc=None), value="atc"),
    "is infinite: 1 row": lambda: events(with_row(CODED, n=float("inf")), amount="n"),
    r"'icd' \(amount\) has type String": lambda: events(amount="icd"),
    "no column 'code', given as where": lambda: events(where="code = 1"),
    "looks across rows": lambda: events(where=pl.col("n") > pl.col("n").mean()),
    "must be true or false": lambda: events(where="n + 1"),
    "without subqueries": lambda: events(where="n IN (SELECT n FROM read_csv('x'))"),
    "where cannot be evaluated: conversion": lambda: events(where="CAST(icd AS INT) = 1"),
    "where must be a rule": lambda: events(where=["E11"]),
    "either end": lambda: fills(end="day"),
    "need supply": lambda: fills(supply=None, end="days", stockpile=True),
    "default_supply=-1": lambda: fills(default_supply=-1),
    "all of code, value and columns": lambda: labs(value=None),
    "both or neither": lambda: events(codes="E11"),
    "empty list": lambda: events(code="icd", codes=[]),
    "has null": lambda: events(code="icd", codes=["E11", None]),
    "look-around": lambda: events(code="icd", codes=re.compile("E(?!10)")),
    "window=0 must be a number above 0": lambda: events(window=0),
    "window looks back": lambda: events(window=30, outcome=True),
    'use outcome="total"': lambda: events(amount="n", outcome=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_joins_are_refused(message):
    with pytest.raises(lc.LagcurveError, match=message):
        periods(REFUSED[message]())


WARNED = {
    "some match no record: 1 of 2, 'E10'": lambda: events(code="icd", codes=["E11", "E10"]),
    "some match no record: 1 of 2, 7": lambda: events(where="n IN (1, 7) AND day >= 0"),
    "some match no record: 1 of 2, 'I64*'": lambda: events(where="icd LIKE 'I63%' OR icd LIKE 'I64%'"),
    "missing or 0 cover nothing but their gap: 2 rows": lambda: fills(
        with_row(with_row(FILLS, days=0), days=None)
    ),
    "several units (1 row in 'g', 1 row in 'kg')": lambda: lc.Readings(
        LABS[1:].select("id", "day", mass=1.0, unit=pl.Series(["g", "kg"])), time="day"
    ),
    "pass code='test'": lambda: lc.Readings(LABS, time="day"),
    "pass code='loinc'": lambda: lc.Readings(
        LABS.select("id", "day", loinc="test", x=1.0), time="day", value="x"
    ),
    "pass amount='paid_usd'": lambda: events(CODED.rename({"n": "paid_usd"})),
    "pass value='doseMg'": lambda: fills(FILLS.with_columns(doseMg=20)),
    "without an amount add nothing to it: 1 row": lambda: events(with_row(CODED, n=None), amount="n"),
    "another level is in force: 1 row, such as id 1, day 20": lambda: fills(
        with_row(FILLS, day=20, atc="B2"), value="atc"
    ),
}


@pytest.mark.parametrize("message", WARNED)
def test_doubtful_joins_warn(message):
    with pytest.warns(lc.LagcurveWarning, match=re.escape(message)):
        periods(WARNED[message]())


def test_the_user_can_answer_each_warning():
    periods(
        fills(with_row(FILLS, days=None).with_columns(dose=1), default_supply=30, value=False),
        events(CODED.rename({"n": "cost"}), amount=False),
        labs(with_row(LABS, day=5, unit="mg/dL"), unit=False),
        lc.Readings(LABS, time="day", where="test = 'smokes'", value="result"),
    )
    found = periods(fills(FILLS.with_columns(days=None), default_supply=31))
    assert found["on"].to_list() == [1, 1, 1, 0, 0, 0, 1, 0]


def test_a_total_is_unknown_in_a_period_that_was_not_seen_whole():
    people = PEOPLE.with_columns(end=50, died=pl.Series([0, 1]))
    with pytest.warns(lc.LagcurveWarning, match="its total is unknown: 1 event, such as id 1, day 40"):
        found = periods(events(where="day > 0", amount="n", outcome="total"), data=people, events="died")
    assert found["x"].to_list() == [0, None, 0, 3]


def test_a_count_within_a_window_can_be_the_treatment():
    found = periods(events(window=45, where="day = 40"), treatment="x", data=PEOPLE.with_columns(end=130))
    assert found.filter(id=1)["x"].to_list() == [0, 1, 1, 0]


def at(day, hour=None):
    return dt.date(2020, 1, day) if hour is None else dt.datetime(2020, 1, day, hour)


def dated(*times, **columns):
    return pl.DataFrame({"id": 1, "day": list(times), **columns})


@pytest.mark.parametrize("zone", [None, "Pacific/Auckland"])
def test_a_date_among_timestamps_counts_only_once_its_day_is_over(zone):
    stay = pl.DataFrame({"id": [1], "from": [at(1, 10)], "end": [at(4, 10)]})
    stay = stay.with_columns(pl.col("from", "end").dt.replace_time_zone(zone))
    joins = (
        lc.Readings(dated(at(1), at(2), ldl=[1, 2]), time="day"),
        events(dated(at(1), at(4)), outcome=True),
    )
    assert periods(*joins, data=stay, start="from", every="1d")["ldl", "x"].rows() == [
        (None, 1),
        (1, 0),
        (2, 1),
    ]
    found = quietly(*joins, data=stay, start="from", every="1d", index=events(dated(at(1)), name="first"))
    assert found["ldl", "x"].rows() == [(1, 0), (1, 0), (2, 1)]


def test_a_timestamp_among_dates_counts_from_the_next_day_unless_it_precedes_the_start():
    person = pl.DataFrame({"id": [1], "from": [at(1)], "end": [at(7)]})
    readings = lc.Readings(
        dated(at(1, 0), at(1, 9), at(1, 11), at(3, 8), at(3, 15), ldl=[5, 9, 4, 3, 1]), time="day"
    )
    options = {"data": person, "start": "from", "every": "2d"}
    assert periods(readings, **options)["ldl"].to_list() == [5, 4, 1]
    found = periods(readings, fills(dated(at(3, 12), days=9)), treatment="on", **options)
    assert found["ldl", "on"].rows() == [(5, 0), (3, 1), (1, 1)]


def test_age_is_whole_on_birthdays():
    born = [dt.date(1956, 2, 29), dt.date(1955, 3, 1), dt.date(1956, 3, 2)]
    people = pl.DataFrame(
        {"id": range(3), "born": born, "from": dt.date(2020, 3, 1), "end": dt.date(2022, 3, 1)}
    )
    options = {"start": "from", "every": "1y", "born": "born"}
    ages = periods(data=people, **options)["age"]
    assert ages[2:4].to_list() == [65, 66] and ages.floor().to_list() == [64, 65, 65, 66, 63, 64]
    by_year = periods(data=people.with_columns(born=1950), **options)["age"]
    assert by_year[0] == pytest.approx(69 + 243 / 365)
    for births, message in (
        (65, "is no year: 3 rows"),
        (dt.date(2055, 1, 1), "wrong century"),
        ("x", "type String"),
    ):
        with pytest.raises(lc.LagcurveError, match=message):
            periods(data=people.with_columns(born=pl.lit(births)), **options)
    with pytest.warns(lc.LagcurveWarning, match="in their own units"):
        periods(data=PEOPLE.with_columns(born=-20_000), born="born")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"washout": 30}, "Give index"),
        ({"index": "of"}, "Did you mean 'off'"),
        ({"index": labs()}, "not a Readings"),
        ({"index": "off", "washout": 50}, "No unit has an index date.*50 of follow-up before it: 2"),
        ({"index": fills(value="atc", name="off")}, "Names clash"),
    ],
)
def test_a_bad_index_is_refused(options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        periods(fills(name="off"), **options)


def test_a_long_history_before_the_index_date_counts_towards_no_limit():
    people, late = PEOPLE.with_columns(end=5_000), events(CODED.with_columns(pl.col("day") + 4_900))
    for origin in ("entry", "calendar"):
        assert periods(data=people, every=1, index=late, origin=origin).height == 100 + 60


def test_a_new_user_study_finds_the_true_risks_and_says_who_was_left_out():
    claims = lc.datasets.claims(30_000)
    drug = fills(claims.fills, code="atc", codes={"statin": "C10AA*", "ezetimibe": "C10AX09"}, name="drug")
    join = [
        lc.Readings(
            claims.labs, time="day", code="loinc", value="result", columns={"ldl": ["13457-7", "2089-1"]}
        ),
        events(claims.diagnoses, where="icd LIKE 'E11%'", window="1y", name="diabetes"),
        events(claims.diagnoses, where="icd LIKE 'I63%'", name="strokes"),
        events(claims.diagnoses, where="icd LIKE 'I63%'", name="stroke", outcome=True),
    ]
    options = {
        "start": "enrolled",
        "end": "left",
        "every": "90d",
        "follow_up": 8,
        "events": "died",
        "born": "born",
    }
    options |= {"index": drug, "washout": "365d", "treatment": "drug", "first_of": ["stroke", "died"]}
    with pytest.warns(lc.LagcurveWarning, match="Units in the data: 30,000"):
        table = lc.to_periods(claims.people, id="id", join=join, engine=Sharded(3), **options)
    roles = {"outcome": "stroke", "competing": "died", "outcome_timing": "after", "outcome_type": "survival"}
    covariates = ["age", "sex", "ldl", "diabetes", "strokes"]
    panel = lc.Panel(
        table, id="id", time="time", treatment="drug", treatment_times=[1], covariates=covariates, **roles
    )
    policies = {name: lc.static(name) for name in ("statin", "ezetimibe")}
    fit = estimate(panel, policies, eligible="time = 1 AND strokes = 0", follow_up=8)
    curves = fit.curves().join(claims.truth, ["policy", "time"])
    assert (
        curves.height == 16
        and ((curves["estimate"] - curves["truth"]) / curves["std_error"]).abs().max() < 3.5
    )
    starts = claims.fills.filter(pl.col("atc").str.starts_with("C10")).group_by("id").agg(pl.min("day"))
    new = starts.join(claims.people, "id").filter(pl.col("day") - pl.col("enrolled") >= dt.timedelta(365))
    assert f"Left out, no record of 'drug': {30_000 - starts.height:,}" in str(fit)
    assert f"Units with an index date: {new.height:,}" in str(fit)


def listed_and_counted(start, record, window):
    people = pl.DataFrame({"id": [1], "start": [start], "end": [start + dt.timedelta(days=6)]})
    records = pl.DataFrame({"id": [1], "time": [record], "icd": ["A"]})
    join = [
        lc.Codes(records, time="time", code="icd", name="codes", window=window),
        lc.Events(records, time="time", name="count", window=window),
    ]
    periods = lc.to_periods(people, id="id", start="start", end="end", every="12h", join=join).collect()
    assert periods["codes"].list.len().to_list() == periods["count"].to_list()
    return periods["count"].to_list()


def test_a_window_of_a_month_may_open_before_the_previous_one():
    """A month before 28, 29, 30 and 31 March is 28 February, at the same hour."""
    found = listed_and_counted(dt.datetime(2021, 3, 27), dt.datetime(2021, 2, 28, 6), "1mo")
    assert found == [1, 1, 1, 0, 1, 0, 1, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("beyond", [dt.timedelta(hours=12), dt.timedelta(seconds=1)])
def test_a_long_timedelta_need_not_be_whole_days(beyond):
    found = listed_and_counted(dt.datetime(2021, 1, 29), dt.datetime(2021, 1, 1), dt.timedelta(30) + beyond)
    assert found == [1] * 5 + [0] * 7
