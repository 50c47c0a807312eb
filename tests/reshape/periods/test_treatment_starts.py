"""Periods cut where treatment starts: exact examples, known effects, and the warnings for leaving it out."""

import datetime as dt
import warnings

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, panel

import lagcurve as lc

STARTS = lc.lag("a") == 0
ARMS = {"start": lc.static(1), "not": lc.static(0)}


def spells(rows, **options):
    table = rows if isinstance(rows, pl.DataFrame) else pl.DataFrame(rows, ["id", "from", "to"], orient="row")
    return lc.Spells(table, start="from", end="to", name="a", **options)


def daily(last=200):
    """A reading on every day that is that day, so a period shows when its covariates were read."""
    return lc.Readings(pl.DataFrame({"id": 1, "day": range(last + 1), "read": range(last + 1)}), time="day")


def one_person(courses, *others, end=200, **options):
    join = [spells([(1, *each) for each in courses]), daily(end), *others]
    person = pl.DataFrame({"id": [1], "end": [end]})
    return lc.to_periods(person, id="id", end="end", every=30, treatment="a", join=join, **options).collect()


@pytest.mark.parametrize(
    ("courses", "read", "on"),
    [
        ([(40, 999)], [0, 40, 70, 100, 130, 160, 190], "0111111"),
        ([(45, 999)], [0, 30, 45, 75, 105, 135, 165, 195], "00111111"),
        ([(10, 999)], [10, 40, 70, 100, 130, 160, 190], "1111111"),
        ([(-10, 999)], [0, 30, 60, 90, 120, 150, 180], "1111111"),
        # A refill is no start, and what follows a stop waits for the second boundary.
        ([(40, 55), (55, 80)], [0, 40, 70, 80, 130, 160, 190], "0110000"),
        ([(50, 52), (70, 72), (110, 999)], [0, 30, 50, 72, 110, 140, 170], "0010111"),
    ],
)
def test_boundaries_move_to_starts(courses, read, on):
    found = one_person(courses)
    assert found["read"].to_list() == read and "".join(map(str, found["a"])) == on


@pytest.mark.parametrize(
    ("stroke", "start", "period"), [(5, 10, 1), (33, 40, 2), (40, 40, 2), (41, 40, 2), (25, 40, 1)]
)
def test_an_outcome_that_prompts_a_start_stays_in_its_period(stroke, start, period):
    strokes = lc.Events(pl.DataFrame({"id": [1], "day": [stroke]}), time="day", name="y", outcome=True)
    found = one_person([(start, 999)], strokes).filter(y=1)
    assert found.select("time", "a").rows() == [(period, int(stroke > start))]


def test_a_month_from_a_start_never_overtakes_the_next_start():
    days = [dt.date(2021, *each) for each in ((1, 1), (1, 16), (1, 20), (2, 15), (4, 1))]
    person = pl.DataFrame({"id": [1], "start": days[:1], "end": days[-1:]})
    join = spells([(1, days[1], days[2]), (1, days[3], days[4])])
    found = lc.to_periods(person, id="id", start="start", end="end", every="1mo", join=join, treatment="a")
    assert found.collect()["a"].to_list() == [1, 0, 1, 1]


def periods_and_warnings(*data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        periods = lc.to_periods(*data, **options).collect()
    return periods, "\n".join(str(each.message) for each in caught)


def survival(periods, **roles):
    return panel(periods, outcome_type="survival", **roles)


def mediated(n=30_000):
    """Starts are random. The drug takes 1 off a marker, which is read every 10 days and sets the hazard."""
    rng, days = np.random.default_rng(0), np.arange(0, 360, 10)
    start = np.where(rng.random(n) < 0.6, rng.uniform(0, 360, n), np.inf)
    level, rate = rng.normal(size=n), 1 / 900
    exposure = rng.exponential(size=n) / (rate * np.exp(0.7 * level))
    day = np.where(exposure < start, exposure, start + (exposure - np.minimum(start, 360)) * np.exp(0.7))
    people = pl.DataFrame({"id": range(n), "end": np.minimum(day, 360), "y": day < 360})
    marker = level[:, None] - (days > start[:, None])
    labs = pl.DataFrame({"id": np.arange(n).repeat(len(days)), "day": np.tile(days, n), "l": marker.ravel()})
    join = [
        lc.Readings(labs.filter((days < day[:, None]).ravel()), time="day"),
        spells(pl.DataFrame({"id": range(n), "from": start, "to": 999}).filter(start < np.minimum(day, 360))),
    ]
    return people, join


def test_a_reading_after_a_start_is_not_adjusted_for():
    people, join = mediated()
    roles = {"id": "id", "end": "end", "every": 60, "events": "y", "join": join, "until": 360}
    ratios = []
    for treatment in ((), "a"):
        periods, said = periods_and_warnings(people, **roles, treatment=treatment)
        assert ("pass for its causes" in said and "treatment='a'" in said) != bool(treatment)
        fit = estimate(survival(periods, covariates="l"), ARMS, eligible=STARTS, follow_up=1)
        ratios.append(fit.contrast("start", "not", scale="ratio").row(0, named=True))
    assert said == "" and ratios[0]["conf_low"] > 0.7
    assert ratios[1]["conf_low"] < np.exp(-0.7) + 0.015 < ratios[1]["conf_high"] < 0.7


def short_courses(n=20_000):
    """A week's course, at random, gives a fifth of its users the event within three days."""
    rng = np.random.default_rng(1)
    start = np.where(rng.random(n) < 0.5, rng.uniform(0, 360, n), np.inf)
    day = np.minimum(
        rng.exponential(7200, n), np.where(rng.random(n) < 0.2, start + rng.uniform(0, 3, n), np.inf)
    )
    people = pl.DataFrame({"id": range(n), "end": np.minimum(day, 360), "y": day < 360})
    return people, pl.DataFrame({"id": range(n), "from": start, "to": start + 7}).filter(
        start < np.minimum(day, 360)
    )


def as_start_stop_rows(people, courses, levels=(0, 1)):
    edges = people.join(courses, "id", "left").with_columns(
        pl.min_horizontal(each, "end").alias(each) for each in ("from", "to")
    )
    parts = zip((0.0, "from", "to"), ("from", "to", "end"), (*levels, levels[0]), strict=True)
    return pl.concat(
        edges.select(
            "id", start=start, stop=stop, a=pl.lit(level), y=pl.col("y") & (pl.col(stop) == pl.col("end"))
        )
        for start, stop, level in parts
    ).filter(pl.col("stop") > pl.col("start"))


@pytest.mark.parametrize("layout", ["spells", "start-stop rows"])
def test_short_courses_and_their_early_harm_are_seen(layout):
    people, courses = short_courses()
    roles = {"data": people, "end": "end", "join": spells(courses)}
    if layout != "spells":
        roles = {"data": as_start_stop_rows(people, courses), "start": "start", "end": "stop"}
    roles |= {"id": "id", "every": 90, "events": "y", "until": 360}

    uncut, said = periods_and_warnings(**roles, engine=Sharded(3))
    assert f"vanish: {courses.height - uncut['a'].sum():,} spells" in said
    assert "count as untreated" in said and "pass treatment='a'" in said

    fit = estimate(survival(lc.to_periods(**roles, treatment="a")), lc.static(0))
    assert_near_truth(fit.curves(), 1 - np.exp(-np.arange(1, 5) / 80), largest_error=0.003)


def test_a_level_in_words_cuts_as_its_code_does():
    rows = [as_start_stop_rows(*short_courses(300), levels) for levels in ((0, 1), ("None", "drug"))]
    roles = {"id": "id", "start": "start", "end": "stop", "every": 90, "events": "y", "until": 360}
    coded, worded = (lc.to_periods(each, **roles, treatment="a").collect() for each in rows)
    assert coded.equals(worded.with_columns((pl.col("a") == "drug").cast(coded.schema["a"])))


def test_a_count_of_events_is_spoken_of_only_as_the_treatment():
    people, courses = short_courses(3000)
    roles = {"id": "id", "end": "end", "every": 90, "events": "y", "until": 360}
    join = lc.Events(courses, time="from", name="a")
    with pytest.warns(lc.LagcurveWarning, match="'a' starts between the boundaries"):
        survival(lc.to_periods(people, **roles, join=join)).summary()
    survival(lc.to_periods(people, **roles, join=join, treatment="a")).summary()


def test_starts_on_boundaries_or_in_short_periods_are_quiet():
    people, courses = short_courses(3000)
    people = people.with_columns(end=360, y=pl.col("id") % 7 == 0)
    for every, start in ((90, pl.col("from") // 90 * 90), (3, pl.col("from") / 2)):
        join = spells(courses.with_columns(start, to=999))
        assert periods_and_warnings(people, id="id", end="end", every=every, events="y", join=join)[1] == ""


def test_starts_that_outcomes_prompt_leave_the_risk_as_it_is():
    rng, n = np.random.default_rng(2), 4000
    stroke = rng.exponential(900, n)
    strokes = pl.DataFrame({"id": range(n), "day": stroke, "from": stroke + 2, "to": 9999}).filter(
        stroke < 358
    )
    join = [spells(strokes), lc.Events(strokes, time="day", name="y", outcome=True)]
    people = pl.DataFrame({"id": range(n), "end": 360})
    found = lc.to_periods(people, id="id", end="end", every=90, until=360, join=join, treatment="a").collect()
    assert (
        found.filter(y=1).select("id", "time", "a").rows()
        == strokes.select("id", pl.col("day") // 90 + 1, 0).rows()
    )
