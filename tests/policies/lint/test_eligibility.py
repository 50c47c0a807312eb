"""Eligibility by a column that was computed from treatment, and by the many that only resemble one."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, panel
from scipy.special import expit

import lagcurve as lc
from lagcurve.cli.check import checked
from lagcurve.errors import Messages

a, l, time, w = pl.col("a"), pl.col("l"), pl.col("time"), pl.col("w")  # noqa: E741
before = a.shift().over("id")
first = time.filter(a == 1).min().over("id")
NEVER = {"natural": lc.natural(), "never": lc.static(0)}


def cohort(stays=1.0, units=600, times=6, seed=0, rate=-1.6, slope=0.7):
    """Treatment adds 2 to the outcome. The treated go on with probability `stays`."""
    rng = np.random.default_rng(seed)
    baseline, covariate = rng.standard_normal((units, 1)), rng.standard_normal((units, times))
    treated = np.zeros((units, times + 1), int)
    for step in range(times):
        starts = expit(rate + slope * covariate[:, step] + 0.4 * baseline[:, 0])
        treated[:, step + 1] = rng.random(units) < np.where(treated[:, step], stays, starts)
    outcome = baseline + covariate + 2 * treated[:, 1:] + rng.standard_normal((units, times))
    columns = {"id": np.arange(units).repeat(times), "time": np.tile(np.arange(1, times + 1), units)}
    columns |= {"w": baseline.repeat(times), "l": covariate.ravel(), "a": treated[:, 1:].ravel()}
    return pl.DataFrame(columns | {"y": outcome.ravel(), "noise": rng.standard_normal(units * times)})


def told(data, rule, policies=NEVER, shards=1, follow_up=2, **roles):
    """The warnings about a study, before any model is fitted."""
    messages = Messages()
    messages.warn = messages.warnings.append
    arguments = dict(lc.estimate.__kwdefaults__)
    arguments |= {"eligible": rule, "follow_up": follow_up if rule is not None else None}
    source = panel(data, **{"baseline": "w", "covariates": "l"} | roles)
    checked(source, policies, arguments, Sharded(shards), messages)
    return " ".join(messages.warnings)


COMPUTED = {
    "a flag for the start": (a > before.fill_null(1), "x"),
    "a copy in words": (a.replace_strict({0: "off", 1: "on"}), "x = 'on' AND \"a[t-1]\" = 0"),
    "the year of adoption": (first.fill_null(0), "time = x"),
    "not yet adopted": (first.fill_null(9999), "time <= x"),
    "a lag of the year": (first, '"x[t-1]" >= time'),
    "the time since adoption": (time - first, "x = 0"),
    "a running total": (a.cum_sum().over("id"), "x - a = 0"),
    "a running mean": (a.cum_sum().over("id") / time, "x < 0.5"),
    "the amount dispensed": (a * pl.col("noise").exp(), "x > 0"),
    "the day of adoption": (first + pl.col("noise").first().over("id").abs() % 1, "x >= time"),
    "ever treated": (a.max().over("id"), 'x = 1 AND "a[t-1]" = 0'),
    "the next treatment": (a.shift(-1).over("id"), "x = 1"),
    "mostly treated": (a.sum().over("id") >= 3, 'x AND "a[t-1]" = 0'),
    "an early cohort": ((first <= 3).fill_null(False), 'x AND a = 1 AND "a[t-1]" = 0'),
}
ABSORBING, SWITCHING = cohort(), cohort(0.7)


@pytest.mark.parametrize("data", [ABSORBING, SWITCHING], ids=["absorbing", "switching"])
@pytest.mark.parametrize(("column", "rule"), COMPUTED.values(), ids=COMPUTED)
def test_a_computed_column_is_refused(data, column, rule):
    with pytest.raises(lc.LagcurveError, match=r"reads column 'x', which is computed from .*lc.lag\('a'\)"):
        told(data.with_columns(x=column), rule)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a flag for the start", {"covariates": ["l", "x"]}),
        ("not yet adopted", {"baseline": ["w", "x"]}),
        ("not yet adopted", {"outcome_timing": "before"}),
        ("ever treated", {"outcome_timing": "before"}),
        ("the year of adoption", {"shards": 3}),
    ],
)
def test_it_is_refused_whatever_its_role(name, options):
    column, rule = COMPUTED[name]
    with pytest.raises(lc.LagcurveError, match="reads column 'x'"):
        told(ABSORBING.with_columns(x=column), rule, **options)


def test_a_date_of_first_use_is_refused():
    data = ABSORBING.with_columns(
        x=pl.date(2020, first, pl.col("id") % 28 + 1).fill_null(dt.date(2099, 1, 1))
    )
    with pytest.raises(lc.LagcurveError, match="reads column 'x'"):
        told(data.with_columns(time=pl.date(2020, time, 1)), "x >= time")


def test_a_flag_that_mixes_the_start_with_other_criteria():
    data = ABSORBING.with_columns(x=(a > before.fill_null(1)) & (w > 0))
    with pytest.raises(lc.LagcurveError, match=r"reads 'x', and no eligible row received .* policy 'never'"):
        told(data, "x")
    assert "reads 'x', and no eligible row received" in told(data, "x", covariates=["l", "x"])


def test_a_band_of_the_dose_is_refused_and_one_of_the_last_dose_is_not():
    doses, less = ABSORBING.with_columns(a=10 + l + pl.col("noise")), {"less": lc.shift(-0.1)}
    with pytest.raises(lc.LagcurveError, match="reads column 'x', which is computed from the row's own"):
        told(doses.with_columns(x=a > 10), "x", less)
    assert told(doses.with_columns(x=before > 10), "x", less) == ""


def test_a_policy_on_the_year_of_adoption_is_refused_unless_it_changes_nothing():
    data = ABSORBING.with_columns(x=first.fill_null(9999))
    with pytest.raises(lc.LagcurveError, match=r"Policy 'later' reads column 'x', which is computed from"):
        told(data, None, {"later": lc.policy("time >= x + 1")})
    told(data, None, {"as it was": lc.policy("time >= x")})


LEGITIMATE = {
    "a washout": (a.shift().rolling_max(2, min_samples=1).over("id").fill_null(0), "x = 0"),
    "never treated before": (a.cum_max().shift().over("id"), "x = 0"),
    "started a period ago": ((a > before).shift().over("id"), "x"),
    "the lag of a flag": (a > before, '"x[t-1]"'),
    "a strong predictor": (3 * a + pl.col("noise"), "x > 1"),
    "advice that most follow": ((a == 1) ^ (pl.col("noise") > 1.8), "x"),
    "a covariate among adopters": (l > 0, 'x AND a = 1 AND "a[t-1]" = 0'),
    "the id": (l, "id % 3 = 0"),
}


@pytest.mark.parametrize("data", [ABSORBING, SWITCHING], ids=["absorbing", "switching"])
@pytest.mark.parametrize(("column", "rule"), LEGITIMATE.values(), ids=LEGITIMATE)
def test_the_past_and_mere_predictors_pass(data, column, rule):
    assert told(data.with_columns(x=column), rule) == ""


def test_an_indication_that_nearly_always_leads_to_treatment_passes():
    data = cohort(0.5, times=10, rate=0).with_columns(x=w > 0).with_columns(a=a * pl.col("x"))
    assert data.group_by("id").agg(a.max() == pl.col("x").first())["a"].mean() > 0.99
    assert told(data, "x") == ""


def test_earlier_use_passes_though_nobody_starts_on_the_first_row():
    data = ABSORBING.with_columns(x=before.fill_null(a))
    assert told(data, "x = 0", {"always": lc.static(1)}) == ""


def test_a_trait_of_sites_that_each_start_at_their_own_time_passes():
    site = pl.col("id") % 6
    data = ABSORBING.with_columns(site=site, a=(time > site).cast(pl.Int64), x=site.is_in([1, 3, 4]))
    assert told(data, "x", cluster="site") == ""


def test_the_natural_course_needs_no_screen():
    data = ABSORBING.with_columns(x=a > before)
    fit = estimate(panel(data), lc.natural(), eligible="x", follow_up=1)
    assert fit.curves()["estimate"][0] == pytest.approx(data.filter("x")["y"].mean())


def test_the_rule_that_the_refusal_suggests_finds_the_effect():
    source = panel(cohort(units=3000), baseline="w", covariates="l")
    fit = estimate(source, NEVER, eligible=(a == 1) & (lc.lag("a") == 0), follow_up=2)
    assert_near_truth(fit.contrast("natural", "never"), [2, 2], largest_error=0.1)


def on_times(times):
    return ABSORBING.with_columns(time=pl.Series(times).gather(ABSORBING["time"] - 1))


def over_a_change_of_clocks(every):
    start = dt.datetime(2021, 3, 27, 12)
    local = pl.datetime_range(start, start + dt.timedelta(9), every, eager=True)[:6]
    return local.dt.replace_time_zone("Europe/Paris")


@pytest.mark.parametrize(
    "times",
    [
        [0, 2, 4, 6, 8, 10],
        [2020.0, 2020.08, 2020.17, 2020.25, 2020.33, 2020.42],
        [202010, 202011, 202012, 202101, 202102, 202103],
        [20203, 20204, 20211, 20212, 20213, 20214],
        [20201101, 20201201, 20210101, 20210201, 20210301, 20210401],
        [dt.date(2021, month, 1) for month in range(1, 7)],
        [dt.date(year, 6, 30) for year in range(2019, 2025)],
        over_a_change_of_clocks("1d"),
        over_a_change_of_clocks("6h"),
    ],
    ids=lambda times: str(times[1]),
)
def test_even_times_say_nothing_of_their_spacing(times):
    assert "unevenly" not in told(on_times(times), '"a[t-1]" = 0', follow_up=3)


@pytest.mark.parametrize(
    ("rule", "options", "warns"),
    [
        ("TRUE", {}, "period 2 is 2000 to 2001 in one trial, and 2006 to 2011 in another"),
        ("TRUE", {"follow_up": 1, "outcome_timing": "before"}, "period 1 is 2000 to 2001"),
        ("TRUE", {"entry": "align"}, "period 2 is 2000 to 2001"),
        ("TRUE", {"follow_up": 1}, None),
        ("time < 2003", {}, None),
        ("time = 2003", {"follow_up": 3}, None),
        (None, {}, None),
    ],
)
def test_uneven_times_warn_where_trials_differ_by_them(rule, options, warns):
    said = told(on_times([2000, 2001, 2002, 2003, 2006, 2011]), rule, **options)
    assert warns in said if warns else "unevenly" not in said


def test_one_trial_on_uneven_times_notes_them():
    source = panel(on_times([2000, 2001, 2002, 2003, 2006, 2011]))
    fit = estimate(source, lc.natural(), eligible="time = 2003", follow_up=3)
    assert "runs through 2003, 2006, 2011" in " ".join(str(fit).split())
