"""Capped and calibrated weights, against sums worked by hand, exact identities and simulated truths."""

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, assert_near_truth, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

MESSY = panel(messy(600, 3), **MESSY_ROLES)


def known_chances(n=500, times=3):
    rng = np.random.default_rng(0)

    def periods():
        for _ in range(times):
            chance = expit(0.5 + 1.2 * (covariate := rng.standard_normal(n)))
            a = rng.binomial(1, chance)
            yield {"l": covariate, "g": chance, "a": a, "y": a + covariate + rng.standard_normal(n)}

    return long_table(periods())


def weights_of(fit, rows):
    return rows.join(fit.weights().collect(), ["id", "time"]).sort("id", "time")


@pytest.mark.parametrize("cap", [None, 5])
def test_a_cap_binds_the_product_period_by_period(cap):
    rows = known_chances()
    source = panel(rows, covariates="l", propensity="g")
    fit = estimate(source, lc.static(1), method="ipw", max_weight=cap, engine=Sharded(3, on_disk=True))
    found = weights_of(fit, rows)
    expected = (found["a"] / found["g"]).to_numpy(writable=True).reshape(-1, 3)
    for time in range(3):
        expected[:, time] = np.minimum(
            expected[:, time] * (expected[:, time - 1] if time else 1), cap or np.inf
        )
    np.testing.assert_allclose(found["weight"], expected.ravel(), rtol=1e-6)
    means = np.average(found["y"].to_numpy().reshape(-1, 3), axis=0, weights=expected)
    np.testing.assert_allclose(fit.curves()["estimate"], means)


@pytest.mark.parametrize("trials", [{}, {"eligible": "a = 1", "follow_up": 2}])
def test_weighted_residuals_add_up_to_the_backward_recursion(trials):
    """A cap that never binds takes the other way to the same number."""
    policies = {"never": lc.static(0), "later": lc.static(1).during(2, 2), "natural": lc.natural()}
    backward, forward = (estimate(MESSY, policies, max_weight=cap, **trials) for cap in (None, 1e12))
    np.testing.assert_allclose(numbers(forward.curves()), numbers(backward.curves()), atol=1e-10)


def test_so_they_do_with_missed_visits_a_delay_and_the_change_in_treatment():
    rows = messy(600, 4).filter((pl.int_range(pl.len()).hash() % 7 > 0) | (pl.col("time") == 1))
    source, policies = panel(rows, **MESSY_ROLES, gaps="carry"), {"delay": lc.delay(1), "never": lc.static(0)}
    backward, forward = (estimate(source, policies, max_weight=cap, sensitivity=True) for cap in (None, 1e12))
    for question in (lc.Fit.curves, lc.Fit.treatment_change):
        both = (numbers(question(fit), "estimate", "std_error") for fit in (forward, backward))
        np.testing.assert_allclose(*both, atol=1e-10)


def test_calibration_is_the_default_only_for_the_smooth_learners():
    def is_calibrated(source=MESSY, **options):
        return "calibrated" in str(estimate(source, lc.static(1), folds=2, follow_up=1, **options))

    assert is_calibrated(learner="smooth") and is_calibrated(calibrate=True)
    assert not is_calibrated() and not is_calibrated(learner="smooth", calibrate=False)
    assert not is_calibrated(learner={"outcome": "smooth", "treatment": "linear", "missingness": "smooth"})
    assert not is_calibrated(panel(known_chances(), propensity="g"), learner="smooth")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ipw"},
        {"method": "tmle"},
        {"weighting": "marginal"},
        {"eligible": "a = 0", "follow_up": 2},
    ],
    ids=str,
)
def test_calibrated_weights_have_a_mean_of_one_despite_dropout(options):
    policies = {"always": lc.static(1), "half": lc.ipsi(2), "natural": lc.natural()}
    fit = estimate(MESSY, policies, calibrate=True, **options)
    np.testing.assert_allclose(fit.diagnostics()["mean_weight"], 1, atol=1e-9)
    sums = fit.weights().group_by("policy", "time").agg(pl.sum("weight")).collect()
    np.testing.assert_allclose(sums["weight"], fit.at_risk()["at_risk"][0], rtol=1e-5)


def test_the_natural_course_of_complete_data_keeps_weights_of_one():
    rows = messy(200, 3, complete=True)
    fit = estimate(panel(rows, **MESSY_ROLES), lc.natural(), calibrate=True)
    assert (fit.weights().collect()["weight"] == 1).all()
    np.testing.assert_allclose(
        fit.curves()["estimate"], rows.group_by("time").agg(pl.mean("y")).sort("time")["y"]
    )


@pytest.mark.parametrize("policy", [lc.static(1), lc.shift(0.3)], ids=str)
def test_calibration_mends_useless_models_of_treatment_and_measurement(policy):
    rng, n = np.random.default_rng(2), 20_000
    x, weight = rng.standard_normal(n), rng.integers(1, 4, n)
    is_dose = "shift" in str(policy)
    a = 0.6 * x + rng.standard_normal(n) if is_dose else rng.binomial(1, expit(0.6 * x))
    y = np.where(rng.random(n) < expit(1 + 0.6 * x), a + x + rng.standard_normal(n), np.nan)
    rows = long_table([{"x": x, "a": a, "y": y, "sampled": weight}])
    source, useless = panel(rows, baseline="x", weights="sampled"), DummyRegressor()
    learner = {"outcome": useless, "treatment": useless, "missingness": useless}
    fit = estimate(source, policy, learner=learner, calibrate=True, engine=Sharded(2))
    assert_near_truth(fit.curves(), [0.3 if is_dose else 1], largest_error=0.03)
    found = weights_of(fit, rows)
    gap = np.average(x, weights=found["weight"] * weight) - np.average(x, weights=weight)
    assert abs(gap) < 0.005 and fit.diagnostics()["imbalance"][0] < 0.005
    plain = estimate(source, policy, learner=learner)
    assert abs(plain.curves()["estimate"][0] - fit.curves()["estimate"][0]) > 0.1


def test_balance_shows_the_weights_with_and_without_calibration():
    source, arms = panel(known_chances(3000, 1), covariates="l"), {"on": lc.static(1), "off": lc.static(0)}
    fit, plain = (estimate(source, arms, learner=DummyRegressor(), calibrate=each) for each in (True, False))
    assert_frame_equal(fit.balance().drop("after").rename({"uncalibrated": "after"}), plain.balance())
    rows = weights_of(fit, known_chances(3000, 1))
    on, off = (rows.filter(policy=name) for name in arms)
    between = fit.balance("on", "off").row(0, named=True)
    for column, weight in (("before", lambda own: own["weight"] != 0), ("after", lambda own: own["weight"])):
        means = [np.average(own["l"], weights=weight(own)) for own in (on, off)]
        assert between[column] == pytest.approx((means[0] - means[1]) / on["l"].std(ddof=0), abs=1e-5)
    assert abs(between["after"]) < 0.03 < 0.8 < between["uncalibrated"]
    with pytest.raises(lc.LagcurveError, match="needs a policy"):
        fit.balance(reference="off")


def test_a_policy_that_does_not_act_is_the_target_itself():
    fit = estimate(MESSY, {"late": lc.static(1).at(2), "natural": lc.natural()})
    assert_frame_equal(fit.balance("late", "natural").drop("reference"), fit.balance("late"))
    assert_frame_equal(
        fit.balance("natural", "late").select(-pl.col("before", "after")),
        fit.balance("late").select("before", "after"),
    )


def test_the_users_cap_binds_calibrated_weights_too():
    source = panel(known_chances(2000, 1), covariates="l")
    free, capped = (estimate(source, lc.static(1), calibrate=True, max_weight=cap) for cap in (None, 4))
    assert free.diagnostics()["max_weight"][0] > 8
    assert capped.diagnostics().select("max_weight", "mean_weight").row(0) == pytest.approx((4, 1), rel=1e-4)
    with pytest.warns(lc.LagcurveWarning, match=r"reached max_weight=1\.2"):
        lc.estimate(source, lc.static(1), learner="linear", calibrate=True, max_weight=1.2)


def test_one_unit_does_not_decide_the_standard_error():
    rng, n = np.random.default_rng(3), 6000
    x = np.append(rng.standard_normal(n - 1), 4.5)
    a = np.append(rng.binomial(1, expit(2 * x[:-1] - 3)), 0)
    y = np.append(rng.binomial(1, expit(0.3 * x[:-1] - 3)), 1)
    rows = long_table([{"x": x, "a": a, "y": y}])

    def error(rows, **options):
        fit = estimate(panel(rows, baseline="x"), lc.static(0), eligible="a = 1", follow_up=1, **options)
        return fit.curves()["std_error"][0]

    without = error(rows[:-1], calibrate=True)
    assert error(rows, calibrate=True) < 1.5 * without < error(rows) / 3


def test_calibrated_weights_carry_a_delay_and_an_odds_ratio():
    """With right models and many units, calibration has next to nothing to mend."""
    source = panel(messy(6000, 3), **MESSY_ROLES)
    policies = {"delay": lc.delay(1), "odds": lc.ipsi(odds_ratio=2)}
    plain, calibrated = (
        estimate(source, policies, folds=2, calibrate=each).curves() for each in (False, True)
    )
    assert ((calibrated["estimate"] - plain["estimate"]).abs() < 0.5 * plain["std_error"]).all()
    np.testing.assert_allclose(calibrated["std_error"], plain["std_error"], rtol=0.15)


def test_a_wrong_outcome_model_is_contradicted():
    source = panel(known_chances(2000, 1), covariates="l")
    learner = {"outcome": DummyRegressor(), "treatment": "linear", "missingness": "linear"}
    with pytest.warns(lc.LagcurveWarning, match="contradict the outcome model"):
        fit = lc.estimate(source, lc.static(1), learner=learner, calibrate=True)
    modelled = fit.curves()["estimate"][0] - fit.diagnostics()["correction"][0]
    assert modelled == pytest.approx(known_chances(2000, 1)["y"].mean(), abs=0.01)
    assert not lc.estimate(source, lc.static(1), learner="linear", calibrate=True)._metadata.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"calibrate": "yes"},
        {"calibrate": None},
        *({"max_weight": each} for each in (1, -2, True, "big", np.nan)),
    ],
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(lc.LagcurveError, match=f"{next(iter(options))}=.* must be"):
        estimate(MESSY, lc.static(1), **options)


def test_g_computation_refuses_any_true_value_of_calibrate():
    with pytest.raises(lc.LagcurveError, match="needs weights"):
        estimate(MESSY, lc.static(1), method="gcomp", calibrate=np.True_)
