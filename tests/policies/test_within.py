"""`lc.within`, against the chain of lags that it replaces and against a known curve."""

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, assert_near_truth, estimate, messy, panel
from hypothesis import given
from hypothesis import strategies as st
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.panel.schema.within import rows_still_within


def coin_tosses(n, times):
    rng = np.random.default_rng(0)
    treatments = rng.integers(0, 2, (times, n))
    return long_table({"a": a, "y": a + 0.1 * rng.standard_normal(n)} for a in treatments)


@given(st.lists(st.lists(st.none() | st.booleans(), min_size=1, max_size=7), min_size=1), st.integers(1, 4))
def test_the_stored_column_equals_a_loop(units, steps):
    rows = [(unit, held) for unit, history in enumerate(units) for held in history]
    table = pl.DataFrame(rows, {"unit": pl.UInt32, "held": pl.Boolean}, orient="row")
    expected = [
        max(
            (steps + 1 - back for back in range(1, min(steps, row) + 1) if history[row - back]),
            default=0 if row >= steps else None,
        )
        for history in units
        for row in range(len(history))
    ]
    assert table.select(rows_still_within(pl.col("held"), steps)).to_series().to_list() == expected


@pytest.mark.parametrize("washout", [~lc.within(pl.col("a") == 1, 2), "NOT within(a = 1, 2)"])
def test_a_washout_equals_its_chain_of_lags_under_saturated_models(washout):
    data = coin_tosses(600, 5).with_columns(y=pl.col("a").cum_sum().over("id") ** 2)
    source = panel(data, lags="all", summaries=False)
    options = {"learner": DecisionTreeRegressor(), "folds": 1, "min_probability": 0, "follow_up": 2}
    chain = (lc.lag("a") == 0) & (lc.lag("a", 2) == 0)
    short, long = (estimate(source, lc.static(1), eligible=rule, **options) for rule in (washout, chain))
    assert short.at_risk().equals(long.at_risk())
    np.testing.assert_allclose(short.curves()["estimate"], long.curves()["estimate"], atol=1e-6)


def test_a_policy_knows_when_its_window_lapses():
    """With a mere yes or no in the history, the regressions would blur the third period after a dose."""
    rest = lc.policy(~lc.within(pl.col("a") == 1, 3).fill_null(False))
    source = panel(coin_tosses(6000, 6), summaries=False)
    fit = estimate(source, rest, learner=DecisionTreeRegressor(min_samples_leaf=40), folds=2)
    assert_near_truth(fit.curves(), [1, 0, 0, 0, 1, 0], largest_error=0.03)


def test_it_may_read_the_outcome_and_counts_first_rows_as_unknown():
    data = messy(300, 4, binary=True, complete=True)
    fit = estimate(panel(data, **MESSY_ROLES), lc.natural(), eligible="NOT within(y = 1, 2)", follow_up=1)
    free = data.filter((pl.col("y").shift(1) + pl.col("y").shift(2)).over("id") == 0)
    assert fit.at_risk()["at_risk"][0] == free.height
    assert fit.curves()["estimate"][0] == pytest.approx(free["y"].mean())


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("within(a = 1)", "a condition and a whole number"),
        ("within(a = 1, 0)", "at least 1"),
        ("within(a = 1, l)", "a condition and a whole number"),
        ("within(l, 2)", "must be true or false"),
        ("within(ll > 0, 2)", "Did you mean 'l'"),
        (lc.within(pl.col("l") > pl.col("l").mean(), 2), "looks across rows"),
    ],
)
def test_bad_calls_are_refused(rule, message):
    with pytest.raises(lc.LagcurveError, match=message):
        estimate(panel(messy(50), **MESSY_ROLES), lc.natural(), eligible=rule, follow_up=1)
