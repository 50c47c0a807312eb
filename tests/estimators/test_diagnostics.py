import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, messy, panel

import lagcurve as lc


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


def cautions(source, policy, **options):
    with pytest.warns(lc.LagcurveWarning) as caught:
        fit = lc.estimate(source, {"mine": policy}, learner="linear", **options)
    assert {warning.filename for warning in caught} == {__file__}
    return fit, "\n".join(str(warning.message) for warning in caught)


def test_a_tiny_effective_sample_names_policy_and_time():
    data = messy(complete=True).with_columns(
        a=pl.when(pl.col("time") == 2).then(pl.col("id") < 5).otherwise("a")
    )
    fit, text = cautions(panel(data), lc.static(1).at(2), min_probability=0.05)
    assert "Policy 'mine' has a tiny effective sample from time 2 on" in text
    assert "floor of 0.05 on up to" in text and "at time 2." in text
    assert fit.diagnostics()["max_weight"][1] == pytest.approx(20)


def test_unmeasured_rows_count_as_floored():
    data = messy(1000, complete=True).with_columns(
        y=pl.when((pl.col("site") != "west") | (pl.col("time") != 3)).then("y")
    )
    fit, text = cautions(panel(data, baseline="site"), lc.natural())
    assert "at the floor" in text and "at time 3." in text
    assert fit.diagnostics()["floored"][2] == pytest.approx((data["site"] == "west").mean())


def test_doses_and_levels_outside_the_data():
    data = messy(complete=True)
    fit, text = cautions(panel(data, treatment="l"), lc.shift(3).at(2))
    assert "Policy 'mine' moves treatment outside the range observed" in text
    assert fit.diagnostics()["outside"][1] == pytest.approx(
        (data.filter(time=2)["l"] + 3 > data["l"].max()).mean()
    )
    _, text = cautions(panel(data.with_columns(pl.col("a") * (pl.col("time") > 1))), lc.static(1))
    assert "outside the levels observed at that time on up to 100% of rows, at time 1." in text


def test_the_markov_check_is_quiet_about_columns_that_are_predicted_exactly():
    data = messy(complete=True).with_columns(age=30 + pl.col("id") % 40 + pl.col("time"))
    source = panel(data, baseline="w", covariates=["l", "site", "age"])
    check = lc.estimate(source, lc.natural(), learner="linear", check_markov=True).markov_check()
    assert {"site", "age"} <= set(check["column"]) and not check["more_lags"].any()
