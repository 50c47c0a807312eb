"""Ordinary tables that would be read as another study than their owner meant."""

import datetime as dt
import warnings

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, messy, numbers, panel
from scipy.special import expit

import lagcurve as lc

a, y, time, unit = pl.col("a"), pl.col("y"), pl.col("time"), pl.col("id")
marker, noise = pl.col("l"), pl.col("noise")


def study(units=500, times=4):
    rng, size = np.random.default_rng(0), units * times
    covariate = rng.standard_normal(size)
    treated = rng.binomial(1, expit(covariate))
    return pl.DataFrame(
        {
            "id": np.arange(size) // times,
            "time": np.arange(size) % times,
            "l": covariate,
            "a": treated,
            "y": treated + covariate + rng.standard_normal(size),
            "noise": rng.standard_normal(size),
            "dose": 10 + covariate + rng.standard_normal(size),
            "level": rng.binomial(4, expit(0.5 * covariate)),
        }
    )


DATA = study()


def each(value):
    return value.over("id")


def told(data, shards=1, **roles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        panel(data, **roles).summary(engine=Sharded(shards))
    return " ".join(str(warning.message) for warning in caught)


def case(name, data, message="", **roles):
    return pytest.param(data, message, roles, id=name)


def with_x(name, x, message="", data=DATA, **roles):
    return case(
        name,
        data.with_columns(x=x),
        message,
        **roles if "baseline" in roles else roles | {"covariates": ["l", "x"]},
    )


EVENTS = DATA.with_columns(y=(noise > 1.2).cast(pl.Int64))
AT_RISK = EVENTS.filter(each(y.cum_sum()) == y)
TRIAL = DATA.with_columns(a=unit % 2, dose=each(pl.col("dose").first()))
STAGGERED = DATA.with_columns(a=each(((noise > 0.7) & (time > 0)).cum_max()).cast(pl.Int64))
dose, level, ONE_CELL = pl.col("dose"), pl.col("level"), (unit == 7) & (time == 2)
REPEATED, ENDING, COPIED = "'y' is the same on every row", 'outcome_type="survival"', "from the first row on"
GIVES, FORETELLS = "'x' gives away its row's treatment", "'x' gives away a unit's later treatment"

MISLEADING = [
    case("a final outcome", DATA.with_columns(each(y.last())), REPEATED),
    case("a final outcome, read first", DATA.with_columns(each(y.last())), REPEATED, outcome_timing="before"),
    case(
        "a final outcome, with a slip",
        DATA.with_columns(each(y.last()) + ONE_CELL),
        "in all but 1 of the 500",
    ),
    case(
        "a final outcome after a baseline value",
        DATA.with_columns(y=pl.when(time == 0).then(y).otherwise(each(y.last()))),
        "every row of a unit after the first time",
    ),
    case("a rare final event", DATA.with_columns(y=unit % 50 == 0), REPEATED),
    case("a final status", EVENTS.with_columns(each(y.max())), COPIED, outcome_type="survival"),
    case("final censoring", DATA.with_columns(c=unit % 9 == 0), f"'c' is 1 {COPIED}", censored="c"),
    case("events", AT_RISK, f"Use {ENDING}"),
    case("events, as binary", AT_RISK, ENDING, outcome_type="binary"),
    case("events, then nulls", EVENTS.with_columns(y=pl.when(each(y.cum_sum()) == y).then(y)), ENDING),
    case("events and dropout", AT_RISK.filter(time <= unit % 6), ENDING),
    case("alive", AT_RISK.with_columns(y=1 - y), "a 0 ends a unit's follow-up"),
    case("two kinds of event", AT_RISK.with_columns(y * (1 + unit % 2)), "a 1 or 2 ends"),
    case(
        "one cell",
        TRIAL.with_columns(a ^ ONE_CELL.cast(pl.Int64)),
        "only 1 of 500 units, such as id 7 at time 2",
    ),
    case(
        "a few doses",
        TRIAL.with_columns(dose + ((unit < 8) & (time == 3))),
        "treatment_times=[0]",
        treatment="dose",
    ),
    case("a small trial", TRIAL.filter(unit < 30).with_columns(a ^ ONE_CELL.cast(pl.Int64)), "only 1 of 30"),
    case("a word", TRIAL.with_columns(a=((a == 1) ^ ONE_CELL).cast(pl.String)), "only 1 of 500"),
    case("rounding", TRIAL.with_columns(dose * (1 + 1e-9 * time)), "only by rounding", treatment="dose"),
    case(
        "a dose held",
        DATA.with_columns(dose.first().over("id", time // 2)),
        "treatment_times=[0, 2]",
        treatment="dose",
    ),
    with_x("a running total", each(a.cum_sum()), GIVES),
    with_x("a total from before entry", each(a.cum_sum()) + unit % 17, "by its change since the row before"),
    with_x("a total that is often missing", pl.when(noise < 0.5).then(each(a.cum_sum())), GIVES),
    with_x("the final total, as a covariate", each(a.sum()), FORETELLS),
    with_x("a running mean", each(a.cum_sum()) / (time + 1), GIVES),
    with_x("ever treated so far", each(a.cum_max()), GIVES),
    with_x("time on treatment", each(a.cum_sum()), GIVES, STAGGERED),
    with_x("a product", a * marker, GIVES),
    with_x("recorded if treated", pl.when(a == 1).then(noise), "whether it is missing"),
    with_x(
        "a drug's name", pl.when(a == 1).then(pl.format("drug {}", unit % 7)).otherwise(pl.lit("no")), GIVES
    ),
    with_x("a copy with a slip", a ^ ONE_CELL.cast(pl.Int64), GIVES),
    with_x("a rare treatment", a, GIVES, study(20_000, 1).with_columns(a=(noise > 3).cast(pl.Int64))),
    with_x("a total dose", each(dose.cum_sum()), GIVES, treatment="dose"),
    with_x("a change of dose", each(dose.diff()), GIVES, treatment="dose"),
    with_x("a logarithm", dose.log(), GIVES, treatment="dose"),
    with_x("a band of doses", dose > 11, GIVES, treatment="dose"),
    with_x("a band of levels", level >= 2, GIVES, treatment="level"),
    with_x("a second treatment", 2 * dose, f"{GIVES} 'dose'", treatment=["a", "dose"]),
    with_x("the arm", a, "use eligible=", TRIAL, baseline="x"),
    with_x("the first treatment", each(a.first()), GIVES, baseline="x"),
    with_x("the year of adoption", each(time.filter(a == 1).min()), GIVES, STAGGERED, baseline="x"),
    with_x(
        "ever treated",
        each(a.max()),
        FORETELLS,
        DATA.with_columns(a=(noise > 1).cast(pl.Int64)),
        baseline="x",
    ),
    with_x("the mean dose", each(dose.mean()), FORETELLS, treatment="dose", baseline="x"),
]
STICKY = DATA.with_columns(a=(unit + each((noise > 2).cum_sum())) % 2)
ORDINARY = [
    case("an outcome at the end", DATA.with_columns(y=pl.when(time == 3).then(y))),
    case("a status at each unit's end", AT_RISK.with_columns(y=pl.when(time == each(time.max())).then(y))),
    case("a lasting condition", DATA.with_columns(y=(unit % 3 == 0) | each((noise > 2.3).cum_max()))),
    case("a score that is nearly always full", DATA.with_columns(y=100 - 20 * (noise > 3))),
    case("events carried forward", EVENTS.with_columns(each(y.cum_max())), outcome_type="survival"),
    case("declared events", AT_RISK, outcome_type="survival"),
    case(
        "dropout after a bad outcome",
        EVENTS.filter(each(((y == 1) & (marker > -1)).shift(fill_value=False).cum_sum()) == 0),
    ),
    case("a trial", TRIAL, covariates="l"),
    case("a sticky treatment", STICKY, covariates="l"),
    case("a rare start", DATA.with_columns(a=each((noise > 2.8).cum_max())), covariates="l"),
    case("a rare dose", DATA.with_columns(dose * (noise > 2.8)), treatment="dose", covariates="l"),
    case("declared decisions", TRIAL.with_columns(a ^ ONE_CELL.cast(pl.Int64)), treatment_times=range(4)),
    with_x("the total before", each(a.cum_sum()) - a),
    with_x("the total before, often missing", pl.when(noise < 0.5).then(each(a.cum_sum()) - a)),
    with_x("the treatment before", each(a.shift()), data=STAGGERED),
    with_x(
        "the dose before", each(dose.shift()), data=DATA.with_columns(dose=unit + noise / 9), treatment="dose"
    ),
    with_x("strong confounding", marker, data=DATA.with_columns(a=8 * marker + noise > 0)),
    with_x("a dose close to its guide", dose + 0.05 * noise, treatment="dose"),
    with_x("eligibility", noise > 0, data=DATA.with_columns(a * (noise > 0))),
    with_x(
        "a region's size",
        (unit % 25 * 7 % 25) ** 2,
        data=DATA.with_columns(dose=unit % 25 + 0.5),
        treatment="dose",
        baseline="x",
    ),
    with_x("the unit's number", unit, data=study(20_000, 1).with_columns(a=noise > 2.5), baseline="x"),
]


@pytest.mark.parametrize(("data", "message", "roles"), MISLEADING)
def test_a_misleading_layout_warns(data, message, roles):
    assert message in told(data, **roles)


@pytest.mark.parametrize(("data", "message", "roles"), ORDINARY)
def test_an_ordinary_layout_does_not(data, message, roles):
    assert told(data, **roles) == message


@pytest.mark.parametrize(("data", "message", "roles"), MISLEADING[2::5])
def test_the_warnings_depend_neither_on_shards_nor_on_row_order(data, message, roles):
    assert told(data.sample(fraction=1, shuffle=True, seed=0), 4, **roles) == told(data, **roles)


def test_the_sample_is_the_same_on_any_shards(monkeypatch):
    samples = []
    monkeypatch.setattr(
        "lagcurve.panel.lint.run.warnings_about_leakage", lambda rows, _: samples.append(rows) or []
    )
    data = study(3000, 2)
    told(data, covariates="l"), told(data.reverse(), 5, covariates="l")
    assert samples[0].equals(samples[1]) and samples[0].height < data.height / 3


def test_the_remedy_for_a_stray_cell_gives_the_right_answer():
    data = TRIAL.with_columns(dose + 0.1 * ONE_CELL, y=0.5 * dose + noise)
    fit = estimate(
        panel(data, treatment="dose", treatment_times=[0]), {"more": lc.shift(0.5), "as is": lc.natural()}
    )
    assert_near_truth(fit.contrast("more", "as is"), 0.25, largest_error=0.05)


def test_the_effect_on_the_treated_is_as_the_refusal_says():
    data = study(4000, 1).with_columns(y=marker + a * (1 + marker) + noise)
    policies = {"natural": lc.natural(), "none": lc.static(0)}
    fit = estimate(panel(data, baseline="l"), policies)
    with pytest.raises(lc.LagcurveError, match=r"by='a' is the treatment.*give eligible a rule"):
        fit.contrast("natural", "none", by="a")
    treated = estimate(panel(data, baseline="l"), policies, eligible=pl.col("a") == 1, follow_up=1)
    found = treated.contrast("natural", "none")["estimate"][0]
    assert found == pytest.approx(1 + data.filter(a=1)["l"].mean(), abs=0.12)


def spells(longest, scale=1):
    lengths = np.random.default_rng(0).integers(1, longest + 1, DATA.height) * scale
    stops = each(pl.col("length").cum_sum())
    return (
        EVENTS.with_columns(length=lengths)
        .with_columns(time=stops - pl.col("length"), hi=stops)
        .drop("length")
    )


START_STOP = {
    "irregular": (spells(60), "time"),
    "by their stops": (spells(60), "hi"),
    "too many times": (spells(9000, 0.1), "time"),
    "gaps": (spells(2), "time"),
    "dates, both included": (
        spells(60).with_columns(
            time=time.cast(pl.Date), hi=pl.col("hi").cast(pl.Date) - dt.timedelta(days=1)
        ),
        "time",
    ),
}


@pytest.mark.parametrize(("data", "column"), START_STOP.values(), ids=START_STOP)
def test_start_stop_rows_are_refused_as_such(data, column):
    with pytest.raises(
        lc.LagcurveError, match=r"start-stop rows, each from 'time' to 'hi'.*to_periods.*end='hi'"
    ) as caught:
        lc.estimate(panel(data.reverse(), time=column), lc.natural())
    assert "bin_times" not in str(caught.value)


def test_start_stop_rows_warn_where_they_are_accepted():
    assert "start-stop rows" in told(spells(2), gaps="carry")
    with pytest.warns(lc.LagcurveWarning, match="start-stop rows"):
        lc.bin_times(spells(60).rename({"hi": "stop"}), id="id", time="time", every=30)


def test_rows_of_one_period_each_may_have_a_start_and_a_stop():
    periods = AT_RISK.with_columns(stop=time + 1 - y * noise.cos().abs() / 2)
    assert told(periods, outcome_type="survival") == ""
    with pytest.raises(lc.LagcurveError, match="use time='time'"):
        told(periods, time="stop", outcome_type="survival")


def test_visits_with_the_time_of_the_next_are_still_sent_to_bin_times():
    with pytest.raises(lc.LagcurveError, match="bin_times"):
        told(spells(60).with_columns(hi=each(time.shift(-1))))


def test_one_row_with_the_length_of_follow_up_is_not_late_entry():
    people = AT_RISK.group_by("id").last()
    with pytest.raises(lc.LagcurveError, match=r"Every unit has one row.*to_periods.*leave time out"):
        told(people, outcome_type="survival")
    assert "Every unit has one row" in told(people, outcome_type="survival", entry="align")


@pytest.mark.parametrize("covariate", ["l", "time"])
def test_a_single_time_needs_no_column(covariate):
    data = DATA.filter(time=1)
    timeless = panel(data.drop("time").rename({"l": covariate}), time=None, baseline=covariate)
    policy = lc.policy(f"{covariate} > 0")
    assert (
        estimate(timeless, policy)
        .curves()
        .equals(estimate(panel(data, baseline="l"), lc.policy("l > 0")).curves())
    )
    assert numbers(timeless.summary(), "time", "at_risk").tolist() == [[1, 500]]


def test_several_rows_of_a_unit_need_a_time_column():
    with pytest.raises(
        lc.LagcurveError, match=r"No time column.*1,500 rows of 500 units, such as id 0\. Name"
    ):
        told(DATA, time=None)
    with pytest.raises(lc.LagcurveError, match="no time column is given"):
        panel(DATA, time=None, outcome_timing="before")


def test_a_warning_points_at_the_callers_line():
    copied = messy(complete=True).with_columns(each(pl.col("y").last()))
    with pytest.warns(lc.LagcurveWarning, match="same on every row") as caught:
        lc.estimate(panel(copied), lc.natural(), learner="linear")
    assert {warning.filename for warning in caught} == {__file__}
