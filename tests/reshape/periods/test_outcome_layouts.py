"""Outcomes from records: readings within a period, readings carried forward, and a status copied onto each row."""

import warnings

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, panel

import lagcurve as lc

N, DAYS = 1500, np.arange(0, 361, 90)


def trial(taken=0.4, scale=lambda y: y):
    """The drug takes 0.25 off the outcome each quarter. Some of the quarterly readings are taken, at random."""
    rng = np.random.default_rng(0)
    treated = rng.integers(0, 2, N)
    y = rng.normal(size=(N, 1)) - treated[:, None] * DAYS / 360 + 0.4 * rng.normal(size=(N, len(DAYS)))
    labs = pl.DataFrame(
        {"id": np.arange(N).repeat(len(DAYS)), "day": np.tile(DAYS, N), "y": scale(y.ravel())}
    )
    return pl.DataFrame({"id": range(N), "a": treated, "end": 360}), labs.filter(
        rng.random(labs.height) < taken
    )


def periods(people, labs, **options):
    return lc.to_periods(people, id="id", end="end", every=90, join=lc.Readings(labs, time="day", **options))


def warned(table, engine=None, **roles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        panel(table, **{"outcome_timing": "before"} | roles).summary(engine=engine)
    return [str(each.message) for each in caught]


def test_readings_within_each_period_give_the_true_effect():
    table = periods(*trial(), outcome=True)
    assert warned(table, outcome_timing="after") == []
    fit = estimate(panel(table), {"1": lc.static(1), "0": lc.static(0)})
    assert_near_truth(fit.contrast("1", "0"), -DAYS[1:] / 360, largest_error=0.1)


SCALES = {
    "continuous": lambda y: y,
    "tenths": lambda y: y.round(1),
    "score": lambda y: (10 * y + 20).round().clip(0, 27),
}


@pytest.mark.parametrize("scale", SCALES)
def test_the_values_alone_show_an_outcome_that_was_carried_forward(scale):
    (found,) = warned(periods(*trial(0.5, SCALES[scale])).collect(), Sharded(3))
    assert "'y' looks carried forward" in found and "outcome=True" in found
    assert warned(periods(*trial(0.5, SCALES[scale]), max_age=89).collect()) == []


@pytest.mark.parametrize(
    "scale", [lambda y: y > 0, np.round, lambda y: y.clip(0, 1), lambda y: np.exp(y) * (y > 0.5)]
)
def test_outcomes_that_repeat_by_themselves_are_quiet(scale):
    assert warned(periods(*trial(1, scale)).collect()) == []


def test_the_periods_themselves_know_how_often_even_a_binary_outcome_was_carried():
    people, labs = trial(scale=lambda y: y > 0)
    carried, fresh = (periods(people, labs, max_age=age) for age in (None, 89))
    copies = carried.collect()["y"].count() - fresh.collect()["y"].count()
    (found,) = warned(carried)
    assert f"period before on {copies:,} rows" in found and warned(fresh) == []


@pytest.mark.parametrize(
    ("outcome", "roles", "message"),
    [
        (True, {}, 'Use outcome_timing="after"'),
        (False, {"outcome_timing": "after"}, "Join it with outcome=True"),
        (True, {"outcome_timing": "after", "covariates": "l"}, "adjusting for 'l' hides its effect"),
    ],
)
def test_a_role_that_contradicts_the_periods(outcome, roles, message):
    people, labs = trial(1)
    (found,) = warned(periods(people, labs.with_columns(l=pl.col("y").reverse()), outcome=outcome), **roles)
    assert message in found


@pytest.mark.parametrize(
    ("status", "copied"),
    [
        (pl.col("id") % 3 == 0, True),
        ((pl.col("id") % 3 == 0) & (pl.col("end") == 270), False),
        ((pl.col("end") < 270) | (pl.col("id") % 3 == 0), False),
    ],
    ids=["copied", "final", "recurrent"],
)
def test_a_final_status_on_every_start_stop_row(status, copied):
    rows = pl.DataFrame(
        {"id": np.arange(60).repeat(3), "start": [0, 90, 180] * 60, "end": [90, 180, 270] * 60}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        roles = {"id": "id", "start": "start", "end": "end", "every": 90, "events": "y"}
        lc.to_periods(rows.with_columns(y=status), **roles, engine=Sharded(3))
    said = "".join(str(each.message) for each in caught)
    assert ("20 units, such as id 0" in said and "final status copied" in said) if copied else said == ""
