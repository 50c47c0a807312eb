"""Codes, windows, supplies, levels, the index and the washout, against loops in plain Python."""

import datetime as dt
import inspect
from collections import Counter
from dataclasses import replace
from random import Random

import polars as pl
import pytest
from drawn_cohorts import SCALES, UNITS, VALUES, as_table, cohorts, crowd, periods, records
from helpers import Sharded
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_claims import CodedCohort
from plain_periods import later, plain

import lagcurve as lc

CODES = ["A1", "A2", "B", "X"]
LEVELS = {"a": "A*", "b": ["B"]}
COLUMNS = [
    "x",
    "died",
    "p",
    "q",
    "on",
    "so_far",
    "stroke",
    "score",
    "drug",
    "dose",
    "recent",
    "cost",
    "kind",
    "total",
    "seen",
]
TREATMENTS = [("drug",), (), ("drug",), ("dose",), ("drug", "on")]


def supplies(scale):
    return scale.lengths if scale.dtype.is_numeric() else [0.5, 1, 2, 7, 30, 31]


def coded_records(scale, time):
    code, supply = st.sampled_from(CODES), st.sampled_from([None, 0, *supplies(scale) * 2])
    lists = {
        "fills": st.tuples(UNITS, time, supply, code),
        "doses": st.tuples(UNITS, time, time, st.integers(0, 3)).map(
            lambda row: (row[0], *sorted(row[1:3]), row[3])
        ),
        "claims": st.tuples(UNITS, time, code, VALUES),
    }
    return st.fixed_dictionaries(
        {name: st.lists(row, min_size=3, max_size=10) for name, row in lists.items()}
    )


@st.composite
def coded_cohorts(draw, scale, indexes=(None, "drug", "kind")):
    cohort, time = draw(cohorts(scale, draw(st.sampled_from(TREATMENTS))))
    length, index = st.sampled_from([None, *scale.lengths]), draw(st.sampled_from(indexes))
    return CodedCohort(
        **vars(cohort),
        window=draw(length),
        stockpile=draw(st.booleans()),
        default_supply=draw(st.sampled_from([None, *supplies(scale)])),
        index=index,
        washout=index and draw(length),
        born=draw(st.sampled_from([None, scale.origin])),
        **draw(coded_records(scale, time)),
    ), time


def coded_periods(cohort, scale, engine=None):
    # A list that matches no record is refused, so a stranger has one of each code.
    stranger = [(9, scale.origin, code) for code in CODES]
    fills = [*cohort.fills, *((*row[:2], 1, row[2]) for row in stranger)]
    fills = as_table(scale, fills, "at", "supply", "code").rename({"id": "who"})
    claims = as_table(scale, [*cohort.claims, *((*row, 1) for row in stranger)], "at", "code", "cost")
    tests = as_table(scale, [*cohort.readings, (9, scale.origin, 1, 1)], "at", "p", "q").unpivot(
        index=["id", "at"]
    )
    common = {"time": "at", "window": plain(cohort.window), "id": "id"}
    supplied = {
        "supply": "supply",
        "stockpile": cohort.stockpile,
        "default_supply": plain(cohort.default_supply),
    }
    spells = {"start": "at", "gap": plain(cohort.gap)}
    kind = {"code": "code", "codes": LEVELS}
    named = claims.with_columns(level=pl.col("code").str.head(1).str.to_lowercase())
    further = [
        lc.Spells(fills, **spells, **supplied, **kind, name="drug", id="who", where="code <> 'X'"),
        lc.Spells(
            as_table(scale, cohort.doses, "at", "to", "dose"), **spells, end="to", value="dose", name="dose"
        ),
        lc.Events(claims, **common, where="code LIKE 'A%'", name="recent", amount=False),
        lc.Events(claims, **common, code="code", codes=["A1", "B"], amount="cost", name="cost"),
        lc.Events(named, **common, where=pl.col("code") != "X", value="level", name="kind"),
        lc.Events(claims, time="at", amount="cost", outcome="total", name="total"),
        lc.Codes(claims, **common, code="code", name="seen", where="id < 99", exclude="A2"),
        lc.Readings(
            tests,
            **{"time": "at", "id": "id", "code": "variable", "value": "value", "unit": False},
            columns={"long p": "p", "long q": ["q"]},
            where="id < 99",
            max_age=plain(cohort.max_age),
        ),
    ]
    index = lc.Events(claims, time="at", **kind, name="first") if cohort.index == "kind" else cohort.index
    options = {
        "index": index,
        "washout": plain(cohort.washout),
        "born": None if cohort.born is None else "born",
    }
    return periods(cohort, scale, engine, further, **options)


def assert_plain(cohort, name, engine=None):
    """Returns how many units got to each step towards an index date."""
    scale, expected = SCALES[name], list(cohort.periods())
    dates = {row[0]: cohort.index_date(row[0]) for row in cohort.rows if cohort.index}
    steps = Counter(5 if isinstance(each, tuple) else each for each in dates.values())
    if cohort.index and not steps[5]:
        with pytest.raises(lc.LagcurveError, match="No unit has an index date"):
            coded_periods(cohort, scale, engine)
        return steps
    found, provenance = coded_periods(cohort, scale, engine)
    assert found.select("id", *COLUMNS).rows() == [(row[0], *row[2:]) for row, _ in expected]
    assert found.select("long p", "long q").rows() == found.select("p", "q").rows()
    if cohort.index:
        shown = [0, 1, *([2, 3] if cohort.washout else []), 4, 5]
        assert list(provenance.attrition.values()) == [len(dates), *(steps[each] for each in shown)]
    if cohort.index == "kind":
        assert found["first"].to_list() == [dates[row[0]][1] for row, _ in expected]
    if cohort.born is not None:
        ages = [opens - cohort.born for _, opens in expected]
        ages = [age / dt.timedelta(365.25) if isinstance(age, dt.timedelta) else float(age) for age in ages]
        assert found["age"].to_list() == pytest.approx(
            ages, abs=1e-6 if scale.dtype.is_numeric() else 2 / 365
        )
    return steps


@settings(max_examples=40)
@given(st.data(), st.sampled_from(list(SCALES)), st.sampled_from([1, 1, 2]))
def test_coded_periods_equal_the_plain_ones(data, name, shards):
    assert_plain(data.draw(coded_cohorts(SCALES[name]))[0], name, Sharded(shards))


def coded_crowd(scale, seed, **options):
    """Busier than Hypothesis makes them, so that spells nest and supplies pile up."""
    base, random = crowd(scale, seed, TREATMENTS[seed % len(TREATMENTS)]), Random(seed)
    cohort = CodedCohort(
        **vars(base), window=random.choice(scale.lengths), stockpile=seed % 4 != 3, **options
    )
    cohort.washout = cohort.index and cohort.every
    for unit, entry in {row[0]: row[1] for row in reversed(cohort.rows)}.items():

        def time(entry=entry):
            boundary = later(entry, cohort.every, random.randint(0, 6), scale.zone)
            return boundary + random.choice([0 * scale.nudges[0], *scale.nudges])

        for _ in range(2 * unit):
            cohort.fills.append((unit, time(), random.choice(supplies(scale)), random.choice(CODES)))
            cohort.doses.append((unit, *sorted([time(), time()]), random.randint(0, 3)))
            cohort.claims.append((unit, time(), random.choice(CODES), random.randint(0, 9)))
    return cohort


@pytest.mark.parametrize("name", SCALES)
def test_busy_records_equal_the_plain_ones(name):
    first, steps = list(SCALES).index(name), Counter()
    for seed, index in enumerate([None, "drug", "kind"], first):
        steps += assert_plain(coded_crowd(SCALES[name], seed, index=index), name)
    assert steps[0] and steps[5]


@settings(max_examples=12)
@given(st.data(), st.sampled_from(["whole", "month ends", "autumn"]))
def test_no_coded_record_after_a_periods_start_changes_its_covariates(data, name):
    scale = SCALES[name]
    uncut = coded_cohorts(scale).map(lambda drawn: (replace(drawn[0], treatment=()), drawn[1]))
    cohort, time = data.draw(uncut.filter(lambda drawn: any(drawn[0].periods())))
    (unit, label, *_), now = data.draw(st.sampled_from(list(cohort.periods())))
    future = time.map(lambda drawn: max(drawn, now + abs(scale.nudges[0])))
    other = data.draw(records(future)) | data.draw(coded_records(scale, future))
    for kind in other:
        other[kind] += [row for row in getattr(cohort, kind) if row[1] <= now]
    other["doses"] = [
        (*row[:2], data.draw(future), row[3]) if row[1] <= now < row[2] else row for row in other["doses"]
    ]
    before, after = (
        coded_periods(each, scale)[0].filter(id=unit, time=label).drop("died", "stroke", "score", "total")
        for each in (cohort, replace(cohort, **other))
    )
    assert before.height == 1 and before.equals(after)


def test_every_argument_is_among_those_drawn(monkeypatch):
    given, expected = {}, {}

    def watched(name, real):
        def call(data, **arguments):
            given.setdefault(name, {"data"}).update(arguments)
            return real(data, **arguments)

        return call

    for name in ("to_periods", "Readings", "Spells", "Events", "Codes"):
        expected[name] = set(inspect.signature(getattr(lc, name)).parameters)
        monkeypatch.setattr(lc, name, watched(name, getattr(lc, name)))
    coded_periods(coded_crowd(SCALES["whole"], 0, index="kind"), SCALES["whole"])
    assert given == expected
