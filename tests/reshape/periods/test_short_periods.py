"""Follow-up that ends within a period for many at once, against the exponential risk that made the data."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, panel

import lagcurve as lc

N, MEAN = 20_000, 1500
ROLES = {"id": "id", "start": "start", "end": "end", "every": 90, "events": "y"}


def cohort(last_day, entry=0, n=N):
    """`last_day` counts from day 0, and not from entry."""
    rng = np.random.default_rng(0)
    day = entry + np.ceil(rng.exponential(MEAN, n))
    columns = {"start": entry, "end": np.minimum(day, last_day).astype(int), "y": day <= last_day}
    return pl.DataFrame({"id": range(n), "a": rng.integers(0, 2, n)} | columns)


def assert_right(periods, count, policy=None):
    curve = estimate(panel(periods, outcome_type="survival"), policy or lc.natural()).curves()
    assert_near_truth(curve, 1 - np.exp(-90 * np.arange(1, count + 1) / MEAN), largest_error=0.008)


@pytest.mark.parametrize("last_day", [181, 200, 224, 225, 250, 264])
def test_a_period_that_nobody_completes_gives_no_estimate(last_day):
    people = cohort(last_day)
    late = people.filter("y", pl.col("end") > 180).height
    with pytest.warns(
        lc.LagcurveWarning, match=f"at time 3, which is cut short.* with {late} events.*as until"
    ):
        periods = lc.to_periods(people, **ROLES).collect()
    assert_right(periods, 2)
    for stated in ({"until": last_day}, {"follow_up": 2}):
        assert lc.to_periods(people, **ROLES, **stated).collect().equals(periods)


def test_follow_up_shorter_than_one_period():
    with pytest.raises(lc.LagcurveError, match="Nobody is followed for a whole period"):
        lc.to_periods(cohort(40), **ROLES)
    with pytest.warns(lc.LagcurveWarning, match="by the end of follow-up, not of the period"):
        assert lc.to_periods(cohort(60), **ROLES).collect()["y"].mean() == cohort(60)["y"].mean()


def test_ends_that_cancel_in_the_sum_are_no_spread():
    people = cohort(np.where(np.arange(N) % 2, 200, 250))
    with pytest.warns(lc.LagcurveWarning, match="cut short"):
        assert_right(lc.to_periods(people, **ROLES), 2)


def test_a_few_survivors_and_an_event_do_not_make_a_risk_of_1():
    people = cohort(180, n=50).vstack(
        pl.DataFrame([(50, 0, 0, 190, False), (51, 0, 0, 185, True)], cohort(1).schema, orient="row")
    )
    with pytest.warns(lc.LagcurveWarning, match="2 rows with 1 event"):
        assert lc.to_periods(people, **ROLES).collect()["time"].max() == 2


@pytest.mark.parametrize("late_entry", [70, 20])
def test_on_a_shared_date_those_who_could_not_complete_a_period_are_unmeasured(late_entry):
    people = cohort(270, np.where(np.arange(N) % 3, late_entry, 0))
    with pytest.warns(lc.LagcurveWarning, match="at time 3, which is cut short"):
        periods = lc.to_periods(people, **ROLES).collect()
    last = periods.filter(time=3)
    assert (last["y"].is_null() == (last["id"] % 3 > 0)).all()
    assert_right(periods, 3)


@pytest.mark.parametrize("early_end", [100, 140])
def test_an_end_that_only_some_share_is_credited_by_chance(early_end):
    people = cohort(np.where(np.arange(N) % 3, early_end, 270))
    with pytest.warns(lc.LagcurveWarning, match="not spread evenly over the period at time 2"):
        periods = lc.to_periods(people, **ROLES).collect()
        assert (
            lc.to_periods(people.reverse(), **ROLES, engine=Sharded(3, on_disk=True))
            .collect()
            .equals(periods)
        )
    assert periods["y"].sum() == people["y"].sum()
    assert_right(periods, 3)


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
def test_names_like_patterns_are_mended_too():
    people = cohort(np.where(np.arange(500) % 3, 100, 200), n=500)
    expected = lc.to_periods(people, **ROLES).collect()
    found = lc.to_periods(
        people.rename({"id": "^i$", "y": "*"}), **ROLES | {"id": "^i$", "events": "*"}
    ).collect()
    assert found.columns == ["^i$", "time", "a", "*"] and found.rows() == expected.rows()


def test_spread_losses_keep_the_actuarial_rule():
    people = cohort(np.minimum(np.random.default_rng(1).integers(1, 400, N), 270))
    lost = people.filter(~pl.col("y"), (pl.col("end") - 1) % 90 < 44)
    assert lc.to_periods(people, **ROLES).collect()["y"].null_count() == lost.height


def test_periods_that_a_start_has_moved_overhang_the_end_without_bias():
    """Half start late in the first half period, so their last period is seen for just over half."""
    people = cohort(180, n=2 * N).drop("a")
    starts = people.filter(pl.col("id") % 2 == 0, pl.col("end") > 40).select("id", at=40, to=999)
    join = lc.Spells(starts, start="at", end="to", name="a")
    periods = lc.to_periods(people, **ROLES, join=join, treatment="a").collect()
    assert periods["y"].sum() == people["y"].sum()
    assert_right(periods, 2, lc.static(1))


def test_calendar_periods_name_the_short_one():
    first = dt.date(2020, 1, 1)
    people = cohort(100, n=500)
    people = people.with_columns(
        (pl.lit(first) + pl.duration(days=name)).alias(name) for name in ("start", "end")
    )
    roles = ROLES | {"every": "1q", "origin": "calendar"}
    with pytest.warns(lc.LagcurveWarning, match="at time 2020-04-01, which is cut short"):
        periods = lc.to_periods(people, **roles).collect()
    for until in (
        "2020-04-10",
        dt.date(2020, 4, 1),
        dt.datetime(2020, 6, 30, 12),
        np.datetime64("2020-05-01"),
    ):
        assert lc.to_periods(people, **roles, until=until).collect().equals(periods)


@pytest.mark.parametrize("stated", [{"until": "2020-03-01"}, {"follow_up": 2}])
def test_a_stated_end_tames_a_far_date(stated):
    people = pl.DataFrame({"id": [1], "start": [dt.date(2020, 1, 1)], "end": [dt.date.max], "y": [1]})
    assert lc.to_periods(people, **ROLES | {"every": "1mo"}, **stated).collect()["y"].to_list() == [0, 0]


def test_units_without_a_whole_period_are_counted():
    with pytest.warns(
        lc.LagcurveWarning, match="too late for a whole period before until are left out: 2 units"
    ):
        lc.to_periods(cohort(400, np.array([0, 120, 300]), n=3), **ROLES, until=200)
