import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, panel

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.estimators.weights.censoring import quotient


def test_diagnostics_of_a_known_mechanism():
    data = messy(400, 3, complete=True).with_columns(p=0.6, followed=pl.col("a").cum_min().over("id"))
    table = lc.estimate(panel(data, propensity="p"), lc.static(1), learner="linear").diagnostics()
    by_time = data.group_by("time").agg(pl.col("followed").sum(), changed=1 - pl.col("a").mean()).sort("time")
    np.testing.assert_allclose(table["effective_n"], by_time["followed"])
    np.testing.assert_allclose(table["changed"], by_time["changed"])
    np.testing.assert_allclose(table["max_weight"], 0.6 ** -np.arange(1, 4))
    assert table["floored"].to_list() == [0, 0, 0]


def test_healthy_data_gives_no_warning():
    fit = lc.estimate(panel(messy(1500), **MESSY_ROLES), {"natural": lc.natural(), "always": lc.static(1)})
    assert "Warnings" not in str(fit)


def warnings(source, policy, **options):
    with pytest.warns(lc.LagcurveWarning) as caught:
        fit = lc.estimate(source, {"mine": policy}, learner="linear", **options)
    assert {warning.filename for warning in caught} == {__file__}
    return fit, "\n".join(str(warning.message) for warning in caught)


def test_a_tiny_effective_sample_names_policy_and_time():
    data = messy(complete=True).with_columns(
        a=pl.when(pl.col("time") == 2).then(pl.col("id") < 5).otherwise("a")
    )
    fit, text = warnings(panel(data), lc.static(1).at(2), min_probability=0.05)
    assert "Policy 'mine' has a tiny effective sample from time 2 on" in text
    assert "floor of 0.05 on up to" in text and "at time 2." in text
    assert fit.diagnostics()["max_weight"][1] == pytest.approx(20)


def test_unmeasured_rows_count_as_floored():
    data = messy(1000, complete=True).with_columns(
        y=pl.when((pl.col("site") != "west") | (pl.col("time") != 3)).then("y")
    )
    fit, text = warnings(panel(data, baseline="site"), lc.natural())
    assert "at the floor" in text and "at time 3." in text
    assert fit.diagnostics()["floored"][2] == pytest.approx((data["site"] == "west").mean())


def absorbing(n=2000):
    rng = np.random.default_rng(0)
    treated = np.maximum.accumulate(rng.random((n, 4)) < 0.2, axis=1).astype(int)
    return long_table({"a": column, "y": column + rng.standard_normal(n)} for column in treated.T)


@pytest.mark.parametrize("weighting", ["product", "marginal"])
def test_rows_that_the_policy_cannot_reach_raise_no_alarm(weighting):
    fit = lc.estimate(panel(absorbing()), lc.static(0), learner="linear", weighting=weighting)
    assert fit.diagnostics()["floored"].to_list() == [0] * 4


def test_stopping_a_treatment_that_nobody_stops_does():
    data = absorbing()
    fit, text = warnings(panel(data), lc.static(0).at(3))
    assert "rarely get its treatment" in text
    assert fit.diagnostics()["floored"][2] == pytest.approx(data.filter(time=2)["a"].mean())


def test_dropout_among_those_who_break_the_policy_raises_no_alarm():
    data = absorbing().with_columns(y=pl.when(pl.col("a") == 0).then("y"))
    fit = lc.estimate(panel(data), lc.static(0), learner="linear")
    assert fit.diagnostics()["floored"].to_list() == [0] * 4


@pytest.mark.parametrize("method", ["sdr", "gcomp"])
def test_a_level_unseen_at_a_time_counts_only_on_reachable_rows(method):
    data = absorbing().with_columns(
        a=pl.when((pl.col("time") == 1) & (pl.col("a") == 1)).then(2).otherwise("a")
    )
    stay = lc.policy(lc.lag("a").fill_null(0))
    fit = estimate(panel(data.filter(pl.col("time") < 3)), stay, method=method)
    assert fit.diagnostics()["outside"].to_list() == [0, 0]


@pytest.mark.parametrize(
    ("claimed", "mean", "cause"), [(0.99, 0.2, "hardly ever follow it"), (0.05, 4, "too little")]
)
def test_a_mean_weight_far_from_one(claimed, mean, cause):
    data = absorbing().filter(time=1).with_columns(p=claimed)
    fit, text = warnings(panel(data, propensity="p"), lc.static(1))
    assert "mean weight far from 1 at time 1" in text and cause in text
    assert fit.diagnostics()["mean_weight"][0] == pytest.approx(mean, rel=0.1)


@pytest.mark.parametrize("policy", [lc.natural(), lc.static(0)])
def test_dropout_is_not_blamed_on_the_policy(policy):
    _, text = warnings(panel(absorbing().filter((pl.col("time") < 4) | (pl.col("id") < 10))), policy)
    assert "Few units are still observed" in text and "closer to" not in text and "marginal" not in text


def test_nor_are_survey_weights():
    data = absorbing().with_columns(weight=1 + 10_000 * (pl.col("id") < 3))
    assert "most of the weight in 'weight'" in warnings(panel(data, weights="weight"), lc.natural())[1]


def test_ipw_says_that_its_errors_are_conservative():
    assert "conservative" in str(estimate(panel(absorbing(200)), lc.static(0), method="ipw"))
    assert "conservative" not in str(estimate(panel(absorbing(200)), lc.static(0)))


def test_doses_and_levels_outside_the_data():
    data = messy(complete=True)
    fit, text = warnings(panel(data, treatment="l"), lc.shift(3).at(2))
    assert "Policy 'mine' moves treatment outside the range observed" in text
    assert fit.diagnostics()["outside"][1] == pytest.approx(
        (data.filter(time=2)["l"] + 3 > data["l"].max()).mean()
    )
    _, text = warnings(panel(data.with_columns(pl.col("a") * (pl.col("time") > 1))), lc.static(1))
    assert "outside the levels observed at that time on up to 100% of rows, at time 1." in text


def test_the_markov_check_is_quiet_about_columns_that_are_predicted_exactly():
    data = messy(complete=True).with_columns(age=30 + pl.col("id") % 40 + pl.col("time"))
    source = panel(data, baseline="w", covariates=["l", "site", "age"])
    check = lc.estimate(source, lc.natural(), learner="linear", check_markov=True).markov_check()
    assert {"site", "age"} <= set(check["column"]) and not check["more_lags"].any()


def test_the_markov_check_takes_a_numbered_category_for_a_category():
    data = messy(complete=True).with_columns(ward=(pl.col("l").rank("dense") % 3).cast(pl.Int64) ** 3)
    numbered = data.to_pandas().astype({"ward": "category"})
    checks = [
        estimate(panel(table, covariates="ward"), lc.natural(), check_markov=True).markov_check()
        for table in (numbered, data.cast({"ward": pl.String}))
    ]
    losses = [check.filter(column="ward")["loss"].item() for check in checks]
    assert losses[0] == pytest.approx(losses[1]) and losses[0] < 1


def test_an_eased_floor_spares_certainty_and_bounds_the_weight():
    weights = quotient(np.ones(4), np.array([1.0, 0.3, 0.1, 0.0]), 0.1, "treatment", eased=True)
    assert weights == pytest.approx(np.sqrt(1.01 / np.array([1.01, 0.1, 0.02, 0.01])))
