"""Particular pairs of options, each on data made to strain it."""

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.engine.shards import Cache


def rough(n, steps, at):
    """An outcome that only trees can learn at these steps, and a plane at the others."""
    rng = np.random.default_rng(0)

    def periods():
        for step in range(steps):
            (x, z, noise), a = rng.standard_normal((3, n)), rng.integers(0, 2, n)
            yield {
                "x": x,
                "z": z,
                "a": a,
                "y": a + x + 4 * (step in at) * (np.sin(2 * x) * np.sin(2 * z) > 0) + noise,
            }

    return long_table(periods())


@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_the_markov_check_leaves_later_repeats_alone(learner):
    data = panel(rough(300, 3, at=(0, 1, 2)), covariates=["x", "z"], lags=0)
    plain, checked = (
        estimate(data, lc.static(1), learner=learner, folds=2, repeats=3, check_markov=check)
        for check in (False, True)
    )
    assert_frame_equal(plain.curves(), checked.curves(), check_exact=True)
    assert checked.markov_check().height == 4


def test_no_two_matrices_of_a_run_share_a_cache(monkeypatch):
    """So a cache that is never emptied, as on a worker that was out of reach, still gives the right answers."""
    rows = messy(200, 3).with_columns(a=pl.col("a") + (7 * pl.col("l")).sin())
    policies = {"up": lc.shift(0.1), "by past": lc.policy(pl.col("a") + 0.1 * lc.lag("l").fill_null(0))}
    options = {"learner": "smooth", "folds": 2, "repeats": 2, "check_markov": True}
    wanted = estimate(panel(rows, **MESSY_ROLES, lags=0), policies, **options)
    get = Cache.get
    monkeypatch.setattr(Cache, "clear", lambda *_: None)
    monkeypatch.setattr(Cache, "get", lambda self, *given: get(self, *given[:4], most=1000))
    found = estimate(panel(rows, **MESSY_ROLES, lags=0), policies, **options)
    assert_frame_equal(found.curves(), wanted.curves())


@pytest.mark.parametrize("step", [0, 1])
def test_unpooled_times_may_have_stacks_of_different_sizes(step):
    data = panel(rough(1000, 2, at=(step,)), covariates=["x", "z"])
    fit = estimate(data, {"on": lc.static(1), "off": lc.static(0)}, learner="auto", pool=False, folds=3)
    stacks = fit.learners().filter(model="outcome", diagonal=0)
    assert stacks.filter(candidate="smooth + trees")["time"].to_list() == [step + 1]
    np.testing.assert_allclose(stacks.group_by("time").agg(pl.sum("weight"))["weight"], 1)
    effect = fit.contrast("on", "off")
    assert ((effect["estimate"] - 1).abs() < 3.5 * effect["std_error"]).all()


def test_a_constant_column_has_no_markov_check():
    rows = messy(200, 4).with_columns(constant=0.1, weight=1 + (pl.col("id") % 7) / 3)
    data = panel(rows, covariates=["l", "constant"], weights="weight")
    assert estimate(data, lc.static(1), check_markov=True).markov_check()["column"].to_list() == [
        "a",
        "y",
        "l",
    ]


def test_a_lag_that_says_nothing_gains_exactly_nothing():
    """Treatment is fixed and an event has no past, so the only further lag is that of a constant."""
    rows = messy(600, 4, binary=True).with_columns(a=pl.col("a").first().over("id"), constant=0.1)
    data = panel(rows, baseline=["w", "site"], covariates="constant", outcome_type="survival")
    found = estimate(data, lc.static(1), check_markov=True).markov_check()
    assert found.select("column", "gain", "p_value").rows() == [("y", 0, 1)]


def test_a_time_at_which_a_binary_model_has_no_rows():
    rows = messy(200, 3, binary=True, complete=True)
    rows = rows.filter((pl.col("time") > 1) | (pl.col("id") == 0)).with_columns(weight=pl.col("id").sign())
    data = panel(rows, covariates="l", weights="weight", entry="keep")
    options = {"eligible": True, "follow_up": 2, "pool": False}
    assert np.isfinite(numbers(estimate(data, lc.static(1), **options).curves())).all()


def test_units_that_enter_after_the_curve_ends_are_still_counted():
    rows = messy(200, 4, complete=True).filter((pl.col("id") < 150) | (pl.col("time") == 4))
    fit = estimate(panel(rows, entry="keep"), lc.static(1), eligible="time = 1", follow_up=2)
    assert fit._metadata.units == fit.influence().collect()["id"].n_unique() == 200
    assert fit.flow()["units"].to_list() == [200, 150, 150]


def test_dose_weights_on_fewer_rows_than_columns_are_not_rounding_error():
    rows = messy(14, 1, complete=True)
    noise = np.random.default_rng(0).standard_normal((14, 14))
    rows = rows.hstack(pl.DataFrame(noise)).with_columns(a=pl.col("column_0"))
    data = panel(rows, baseline=[f"column_{index}" for index in range(1, 14)], treatment_type="continuous")
    one, many = (
        estimate(data, lc.shift(0.5), folds=2, engine=Sharded(shards)).learners() for shards in (1, 4)
    )
    assert_frame_equal(one, many, rel_tol=1e-6)
    assert one.filter(candidate="riesz")["loss"].item() < 1e10


def nobody_follows(where):
    """A panel in which the units or times that meet the condition are never treated."""
    rows = messy(300, 3, complete=True).with_columns(a=pl.when(where).then(0).otherwise("a"))
    return panel(rows, **MESSY_ROLES)


def test_a_time_without_an_estimate_has_no_tipping_point():
    policies = {"on": lc.static(1), "natural": lc.natural()}
    fit = estimate(nobody_follows(pl.col("time") == 3), policies, method="ipw", sensitivity=True)
    found = fit.tipping_point("on", "natural")
    assert found["bias_to_zero"].is_null().to_list() == found["estimate"].is_null().to_list() == [0, 0, 1]


@pytest.mark.parametrize("options", [{}, {"repeats": 2}, {"eligible": True, "follow_up": 2}])
def test_weighting_has_no_estimate_for_a_subgroup_without_followers(options):
    fit = estimate(nobody_follows(pl.col("site") == "west"), lc.static(1), method="ipw", **options)
    with pytest.warns(lc.LagcurveWarning, match="too small for a reliable interval where 'site' is 'west'"):
        curves = fit.curves(by="site")
    assert curves["estimate"].is_null().to_list() == (curves["site"] == "west").to_list()


def test_repeats_that_agree_but_for_rounding_leave_no_noise():
    """With nothing to learn from, the means of equal folds average to the same on every split."""
    rows = messy(100, 1, complete=True).with_columns(a=1, y=pl.col("y") + 3)
    fit = estimate(panel(rows), lc.static(1), method="gcomp", repeats=3)
    assert "up to 0 in the outcome's units" in fit._metadata.scatter


@pytest.mark.parametrize("shards", [1, 5])
def test_a_target_that_every_candidate_hits_goes_to_the_first(shards):
    rows = messy(100, 1, complete=True).with_columns(weight=pl.col("w").exp())
    rows = rows.with_columns(y=pl.when(pl.col("id") % 2 == 0).then(0.1 + 0.2).otherwise(0.3))
    data = panel(rows, baseline="w", weights="weight")
    found = estimate(data, lc.static(1), method="gcomp", learner="auto", engine=Sharded(shards)).learners()
    assert found["loss"].max() == 0 and found.filter(weight=1)["candidate"].to_list() == ["mean"]


@pytest.mark.parametrize(("method", "kind"), [("ipw", "outcome"), ("gcomp", "treatment")])
def test_a_learner_that_only_the_markov_check_uses_must_take_weights(method, kind):
    data = panel(messy(100, 3).with_columns(weight=1 + pl.col("w").abs()), weights="weight")
    learner = dict.fromkeys(("outcome", "treatment", "missingness"), "linear") | {kind: KNeighborsRegressor()}
    assert estimate(data, lc.static(1), method=method, learner=learner).curves().height == 3
    with pytest.raises(lc.LagcurveError, match=f"The {kind} learner .* cannot take the survey weights"):
        estimate(data, lc.static(1), method=method, learner=learner, check_markov=True)


def test_a_classifier_cannot_stand_in_for_missed_first_visits():
    rows = messy(200, 1, binary=True).with_columns(l=pl.when(pl.col("y").is_not_null()).then("l"))
    with pytest.raises(lc.LagcurveError, match="missed first visits"):
        estimate(panel(rows, **MESSY_ROLES), lc.static(1), learner=KNeighborsClassifier(25))


def test_doses_carried_over_gaps_do_not_flatter_the_riesz_loss():
    """On a carried row the dose equals its lag. Their difference there is 0 in the data, and not under a shift."""
    rows = messy(400, 4, complete=True)
    noise = np.random.default_rng(0).standard_normal((2, rows.height))
    rows = rows.with_columns(a=0.5 * pl.col("l") + noise[0]).filter(
        (noise[1] < 0.7) | (rows["time"].to_numpy() == 1)
    )
    fit = estimate(panel(rows, covariates="l", gaps="carry"), lc.shift(0.2), folds=2)
    assert -2 < fit.learners().filter(candidate="riesz")["loss"].item() < 0
