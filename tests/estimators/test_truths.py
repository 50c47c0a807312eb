"""Simulated truths are recovered, on data where a naive analysis is far off."""

import re

import numpy as np
import polars as pl
import pytest
from helpers import assert_near_truth, estimate, panel
from scipy.special import expit, ndtr
from sklearn.dummy import DummyRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

N = 20_000
USELESS = DummyRegressor()
USELESS_OUTCOME = {"outcome": USELESS, "treatment": "linear", "missingness": "linear"}
USELESS_WEIGHTS = {"outcome": "linear", "treatment": USELESS, "missingness": USELESS}
EITHER_MODEL_USELESS = pytest.mark.parametrize(
    "learner", ["linear", USELESS_OUTCOME, USELESS_WEIGHTS], ids=["both", "weights only", "outcome only"]
)
TRUTH = [1.0, 1.7, 2.19]


def feedback(dropout=False, hiding=False, seed=0):
    """y = 0.7 × the last y + l + a + noise. Always treating gives TRUTH."""
    rng = np.random.default_rng(seed)

    def periods():
        outcome, present = np.zeros(N), np.ones(N, bool)
        for _ in range(3):
            covariate = rng.standard_normal(N)
            treated = rng.binomial(1, expit(1 + 0.6 * covariate))
            outcome = 0.7 * outcome + covariate + treated + rng.standard_normal(N)
            hidden = hiding & (rng.random(N) < expit(-1 + 0.7 * covariate))
            # The true state stays in the data as a covariate, whether or not the outcome is shown.
            yield {
                "l": covariate,
                "a": treated,
                "y": np.where(hidden, np.nan, outcome),
                "state": outcome,
                "present": present,
            }
            present = present & ~(dropout & (rng.random(N) < expit(-2 + 0.6 * outcome)))

    return long_table(periods()).with_columns(pl.col("state").shift(fill_value=0).over("id"))


def test_ignoring_who_leaves_would_be_biased():
    completers = feedback(dropout=True).filter(pl.len().over("id") == 3)
    curves = estimate(panel(completers, covariates="l"), lc.static(1)).curves()
    assert (curves["conf_high"] + 0.15 < pl.Series(TRUTH)).all()


@EITHER_MODEL_USELESS
@pytest.mark.parametrize("method", ["sdr", "tmle"])
def test_dropout_driven_by_the_outcome_just_measured(learner, method):
    data = feedback(dropout=True)
    fit = estimate(panel(data, covariates="l"), lc.static(1), learner=learner, method=method)
    assert_near_truth(fit.curves(), TRUTH, largest_error=0.08)


@pytest.mark.parametrize("method", ["gcomp", "ipw"])
def test_singly_robust_methods_with_dropout(method):
    fit = estimate(panel(feedback(dropout=True), covariates="l"), lc.static(1), method=method)
    np.testing.assert_allclose(fit.curves()["estimate"], TRUTH, atol=0.1)


@EITHER_MODEL_USELESS
def test_informative_missingness(learner):
    data = feedback(hiding=True)
    fit = estimate(
        panel(data, covariates=["l", "state"]),
        {"always": lc.static(1), "natural": lc.natural()},
        learner=learner,
    )
    assert_near_truth(fit.curves().filter(policy="always"), TRUTH, largest_error=0.06)
    assert fit.curves().filter(policy="natural")["estimate"][0] - data.filter(time=1)["y"].mean() > 0.15


def test_with_both_models_useless_the_bias_shows():
    fit = estimate(panel(feedback(), covariates="l"), lc.static(1), learner=USELESS)
    assert (fit.curves()["conf_low"] > pl.Series(TRUTH)).all()


@pytest.mark.parametrize("method", ["sdr", "tmle"])
@pytest.mark.parametrize("learner", ["linear", USELESS_OUTCOME], ids=["both", "weights only"])
def test_marginal_weights_do_the_work_when_the_outcome_model_cannot(learner, method):
    study = lc.datasets.long_follow_up(10_000, 12, dropout=0.05, seed=3)
    fit = estimate(study.panel, study.policy, weighting="marginal", learner=learner, method=method)
    np.testing.assert_allclose(fit.curves()["estimate"], study.truth["truth"], atol=0.25)
    unadjusted = estimate(study.panel, study.policy, method="gcomp", learner=USELESS)
    assert (unadjusted.curves()["estimate"] - study.truth["truth"])[-1] > 0.75


def test_marginal_weights_stay_stable_where_products_collapse():
    study = lc.datasets.long_follow_up(3000, 16, seed=1)
    with pytest.warns(lc.LagcurveWarning) as caught:
        product = lc.estimate(study.panel, study.policy, learner="linear")
    assert re.search(r'from time \d+ on.*weighting="marginal".*Markov', str(caught[0].message))
    marginal = lc.estimate(study.panel, study.policy, learner="linear", weighting="marginal")
    assert_near_truth(marginal.curves(), study.truth["truth"], largest_error=0.1)
    assert marginal.diagnostics()["effective_n"][-1] > 20 * product.diagnostics()["effective_n"][-1]


def doses(seed=0):
    """Two doses and a binary treatment; y is linear in them, and l carries half of dose `a` forward."""
    rng = np.random.default_rng(seed)

    def periods():
        dose = np.zeros(N)
        for _ in range(3):
            covariate = 0.5 * dose + rng.standard_normal(N)
            dose = 1 + rng.standard_normal(N) + 0.5 * covariate
            second, flag = rng.standard_normal(N), rng.binomial(1, expit(0.5 * covariate))
            outcome = dose + covariate - 2 * second + flag + rng.standard_normal(N)
            yield {"l": covariate, "a": dose, "b": second, "c": flag, "y": outcome}

    return long_table(periods())


def dose_effect(change):
    """The change in the mean of dose + l when the mean dose m becomes change(m) at every time."""

    def means(rule):
        dose, curve = 0.0, []
        for _ in range(3):
            covariate = 0.5 * dose
            dose = rule(1 + 0.5 * covariate)
            curve.append(dose + covariate)
        return np.array(curve)

    return means(change) - means(lambda mean: mean)


@EITHER_MODEL_USELESS
def test_a_shift_of_a_continuous_dose(learner):
    policies = {"natural": lc.natural(), "more": lc.shift(0.3)}
    fit = estimate(
        panel(doses().with_columns(pl.col("y") - pl.col("c")), covariates="l"), policies, learner=learner
    )
    contrast = fit.contrast("more", "natural")
    if learner is USELESS_WEIGHTS:
        np.testing.assert_allclose(contrast["estimate"], dose_effect(lambda mean: mean + 0.3), atol=0.03)
    else:
        assert_near_truth(contrast, dose_effect(lambda mean: mean + 0.3), largest_error=0.03)


@pytest.mark.parametrize("options", [{}, {"weighting": "marginal"}, {"method": "tmle"}, {"method": "gcomp"}])
def test_scaling_one_of_several_treatments(options):
    data = doses().with_columns(pl.col("y") - pl.col("c"))
    policies = {"natural": lc.natural(), "both": lc.policy({"a": "a * 0.8", "b": pl.col("b") + 0.1})}
    policies["scaled"] = lc.scale({"a": 0.8})
    fit = estimate(panel(data, treatment=["a", "b"], covariates="l"), policies, **options)
    effect = dose_effect(lambda mean: 0.8 * mean)
    np.testing.assert_allclose(fit.contrast("scaled", "natural")["estimate"], effect, atol=0.04)
    np.testing.assert_allclose(fit.contrast("both", "natural")["estimate"], effect - 0.2, atol=0.04)


def test_a_mixed_treatment_may_fix_its_discrete_part():
    data = doses().filter(time=1)
    policies = {"natural": lc.natural(), "new": lc.policy({"a": "a + 0.2", "c": "1"})}
    fit = estimate(panel(data, treatment=["a", "c"], covariates="l"), policies)
    assert_near_truth(fit.contrast("new", "natural"), [0.2 + 0.5], largest_error=0.03)


def test_a_shift_leaves_doses_at_the_limit_as_they_were():
    data = doses().filter(time=1).with_columns(pl.col("y") - pl.col("c"))
    policies = {"natural": lc.natural(), "more": lc.shift(0.5, upper=2)}
    fit = estimate(panel(data, covariates="l"), policies, learner="auto")
    assert_near_truth(fit.contrast("more", "natural"), [0.5 * ndtr(0.5 / np.sqrt(1.25))], largest_error=0.02)
    assert fit.diagnostics().filter(policy="more")["changed"][0] == pytest.approx((data["a"] <= 1.5).mean())


def test_a_dose_fixed_at_baseline_is_shifted_once():
    first = doses().filter(time=1).select("id", "l", "a")
    data = pl.concat(
        first.with_columns(time=pl.lit(time), y=time * pl.col("a") + pl.col("l")) for time in (1, 2, 3)
    )
    policies = {"natural": lc.natural(), "more": lc.shift(0.3)}
    fit = estimate(panel(data, baseline="l"), policies, learner=USELESS_OUTCOME)
    assert_near_truth(fit.contrast("more", "natural"), [0.3, 0.6, 0.9], largest_error=0.02)
    assert fit.diagnostics().filter(policy="more")["changed"].to_list() == [1, 0, 0]


@EITHER_MODEL_USELESS
def test_treatment_decided_at_some_times_only(learner):
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((4, N))
    first, second = (rng.binomial(1, expit(covariates[step])) for step in (0, 2))
    held = [first, first, second, second]
    data = long_table(
        {
            "l": covariates[step],
            "a": np.where(step % 2, np.nan, held[step]),
            "y": held[step] + covariates[step // 2 * 2],
        }
        for step in range(4)
    )
    fit = estimate(
        panel(data, covariates="l", treatment_times=[1, 3]), lc.static(1), learner=learner, pool=False
    )
    assert_near_truth(fit.curves(), [1, 1, 1, 1], largest_error=0.06)


@EITHER_MODEL_USELESS
def test_random_policies(learner):
    data = feedback()
    treated = data["a"].mean()
    policies = {
        "natural": lc.natural(),
        "half": lc.ipsi(0.5),
        "double": lc.ipsi(2),
        "drawn": lc.policy(pl.when(lc.uniform() < 0.5).then("a").otherwise(0)),
    }
    fit = estimate(panel(data, covariates="l"), policies, learner=learner)
    for name, change in {"half": -treated / 2, "double": (1 - treated) / 2, "drawn": -treated / 2}.items():
        if learner is USELESS_WEIGHTS:
            np.testing.assert_allclose(
                fit.contrast(name, "natural")["estimate"], change * np.array(TRUTH), atol=0.04
            )
        else:
            assert_near_truth(fit.contrast(name, "natural"), change * np.array(TRUTH), largest_error=0.08)


def test_ipsi_at_one_time_is_exactly_a_mixture():
    policies = {"natural": lc.natural(), "never": lc.static(0), "less": lc.ipsi(0.3)}
    natural, never, less = estimate(panel(feedback().filter(time=1), covariates="l"), policies).curves()[
        "estimate"
    ]
    assert less == pytest.approx(0.3 * natural + 0.7 * never, abs=1e-12)


def test_known_probabilities_replace_the_treatment_model():
    data = feedback().with_columns(p=1 / (1 + (-1 - 0.6 * pl.col("l")).exp()))
    fit = estimate(panel(data, covariates="l", propensity="p"), lc.static(1), method="ipw", learner=USELESS)
    weights = data.with_columns(w=(pl.col("a") / pl.col("p")).cum_prod().over("id"))
    expected = (
        weights.group_by("time").agg((pl.col("w") * pl.col("y")).sum() / pl.col("w").sum()).sort("time")["w"]
    )
    np.testing.assert_allclose(fit.curves()["estimate"], expected, rtol=1e-10)
    assert fit.learners().is_empty()


def test_unknown_probabilities_are_estimated_beside_known_ones():
    data = feedback().with_columns(
        p=pl.when(pl.col("time") == 1).then(1 / (1 + (-1 - 0.6 * pl.col("l")).exp()))
    )
    fit = estimate(panel(data, covariates="l", propensity="p"), lc.static(1), method="ipw")
    assert_near_truth(fit.curves(), TRUTH, largest_error=0.04)


def test_a_policy_that_reads_an_undeclared_confounder_adjusts_for_it_alone():
    data = feedback().filter(time=1)
    policies = {"always": lc.static(1), "reads": lc.policy("CASE WHEN l > -100 THEN 1 ELSE 0 END")}
    fit = estimate(panel(data), policies)
    assert_near_truth(fit.curves().filter(policy="reads"), [1], largest_error=0.02)
    assert fit.curves().filter(policy="always")["conf_low"][0] > 1.1
    assert "Policy 'reads' reads beyond the declared history, so its models also see 'l'" in str(fit)


@EITHER_MODEL_USELESS
def test_text_and_joint_discrete_treatments(learner):
    rng = np.random.default_rng(0)
    covariate = rng.binomial(1, 0.5, N)
    drug = np.where(rng.random(N) < 0.2 + 0.4 * covariate, "new", rng.choice(["old", "none"], N))
    diet = rng.random(N) < 0.5
    outcome = 2.0 * (drug == "new") + diet + covariate + rng.standard_normal(N)
    data = long_table([{"l": covariate, "drug": drug, "diet": diet, "y": outcome}])
    policies = {"both": lc.static({"drug": "new", "diet": True}), "drug": lc.static({"drug": "old"})}
    fit = estimate(panel(data, treatment=["drug", "diet"], covariates="l"), policies, learner=learner)
    assert_near_truth(fit.curves(), [3.5, 1.0], largest_error=0.06)


def test_an_outcome_at_the_end_only():
    data = feedback().with_columns(y=pl.when(pl.col("time") == 3).then("y"))
    curves = estimate(panel(data, covariates=["l", "state"]), lc.static(1)).curves()
    assert curves[:2].drop("policy", "time").null_count().row(0) == (2,) * 6
    assert_near_truth(curves[2], TRUTH[2], largest_error=0.03)


def test_subgroup_curves():
    data = feedback().with_columns(
        group=pl.when(pl.col("id") % 3 == 0).then(pl.lit("x")).otherwise(pl.lit("z"))
    )
    data = data.with_columns(y=pl.col("y") + 2 * pl.col("a") * (pl.col("group") == "x"))
    curves = estimate(panel(data, baseline="group", covariates=["l", "state"]), lc.static(1)).curves(
        by="group"
    )
    assert curves.columns[:3] == ["policy", "group", "time"]
    assert_near_truth(curves, [*np.add(TRUTH, 2), *TRUTH], largest_error=0.06)


def test_survey_weights_recover_the_population():
    data = feedback()
    first = pl.col("l").first().over("id")
    sample = data.with_columns(weight=pl.when(first > 0).then(3).otherwise(1)).filter(
        (first <= 0) | (pl.col("id") % 3 == 0)
    )
    weighted = estimate(
        panel(sample, covariates="l", weights="weight"), lc.static(1), learner="auto"
    ).curves()
    assert_near_truth(weighted, TRUTH, largest_error=0.04)
    assert estimate(panel(sample, covariates="l"), lc.static(1)).curves()["conf_high"][0] < 0.7


@pytest.mark.parametrize("weighting", ["product", "marginal"])
@EITHER_MODEL_USELESS
def test_competing_risks_with_informative_censoring(learner, weighting):
    rng = np.random.default_rng(0)
    frail = rng.binomial(1, 0.5, N)

    def periods():
        present = np.ones(N, bool)
        for _ in range(4):
            treated, draw = rng.binomial(1, 0.8 - 0.2 * frail), rng.random(N)
            event, rival = draw < 0.1 + 0.2 * frail - 0.05 * treated, draw > 0.9
            yield {"frail": frail, "a": treated, "y": event, "rival": rival, "present": present}
            present = present & ~event & ~rival & (rng.random(N) > 0.03 + 0.3 * frail)

    source = panel(long_table(periods()), baseline="frail", outcome_type="survival", competing="rival")
    truth = np.mean([np.cumsum(hazard * (0.9 - hazard) ** np.arange(4)) for hazard in (0.05, 0.25)], axis=0)
    curves = estimate(source, lc.static(1), learner=learner, weighting=weighting).curves()
    np.testing.assert_allclose(curves["estimate"], truth, atol=0.025)


@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_the_markov_check_speaks_only_when_a_lag_is_missing(learner):
    for memory, lags, expected in ((0, 1, []), (1, 1, ["y"]), (1, 2, [])):
        data = lc.datasets.long_follow_up(2000, 6, memory=memory, seed=4).data
        source = panel(data, baseline="w", covariates="l", lags=lags)
        fit = estimate(source, lc.natural(), learner=learner, check_markov=True)
        check = fit.markov_check()
        assert check["column"].to_list() == ["a", "y", "l"]
        assert check.filter("more_lags", pl.col("role") != "covariate")["column"].to_list() == expected
        assert ("Raise lags" in " ".join(str(fit).split())) == check["more_lags"].any()


def test_a_trial_with_a_strong_baseline_value_is_about_as_precise_as_ancova():
    rng, units, visits = np.random.default_rng(0), 300, 4
    start, treated = 120 + 4 * rng.standard_normal(units), np.arange(units) % 2
    outcomes = start[:, None] + rng.standard_normal((units, visits)).cumsum(axis=1)
    rows = long_table({"w": start, "a": treated, "y": outcome} for outcome in outcomes.T)
    fit = estimate(panel(rows, baseline="w"), {"1": lc.static(1), "0": lc.static(0)}, learner="auto")
    design = np.column_stack([treated, start, np.ones(units)])
    inverse = np.linalg.pinv(design)
    sandwich = np.sqrt(inverse[0] ** 2 @ (outcomes - design @ inverse @ outcomes) ** 2)
    assert fit.contrast("1", "0")["std_error"].to_numpy() == pytest.approx(sandwich, rel=0.15)
