"""Named criteria, modifiers, all starts and placebos, against results that hold exactly."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, numbers, panel
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

SATURATED = {"learner": DecisionTreeRegressor(), "folds": 1, "min_probability": 0}
METHODS = {
    "sdr": {},
    "capped": {"max_weight": 1e6},
    "gcomp": {"method": "gcomp"},
    "ipw": {"method": "ipw"},
    "tmle": {"method": "tmle"},
}
BOTH = {"always": lc.static(1), "never": lc.static(0)}
UNTREATED = lc.lag("a").fill_null(0) == 0
ADOPTS = UNTREATED & (pl.col("a") == 1)
ROWS = messy(300, 5)


@cache
def binary_rows(survival):
    rng, n = np.random.default_rng(5), 6000

    def periods():
        covariate, treated, present = np.zeros(n, int), np.zeros(n, int), np.ones(n, bool)
        for _ in range(3):
            covariate = rng.binomial(1, 0.4 + 0.15 * covariate + 0.1 * treated)
            treated = rng.binomial(1, 0.35 + 0.2 * covariate + 0.1 * treated)
            outcome = rng.binomial(1, 0.3 + 0.1 * covariate - 0.06 * treated)
            yield {"l": covariate, "a": treated, "y": outcome, "present": present}
            present = present & ~(survival & (outcome == 1)) & (rng.random(n) > 0.05 + 0.05 * treated)

    return long_table(periods()).with_columns(weight=1.0 + pl.col("id") % 2)


def saturated(policies, survival=True, **options):
    roles = {
        "outcome_type": "survival" if survival else "continuous",
        "weights": "weight",
        "summaries": False,
    }
    return estimate(
        panel(binary_rows(survival), covariates="l", lags="all", **roles), policies, **SATURATED | options
    )


def test_named_criteria_are_their_conjunction_and_the_flow_counts_them():
    criteria = {"high": "l > 0", "untreated": lc.lag("a") == 0, "not north": "site <> 'north'"}
    named, whole = (
        estimate(panel(ROWS, **MESSY_ROLES), BOTH, eligible=rule, follow_up=3)
        for rule in (criteria, (pl.col("l") > 0) & (lc.lag("a") == 0) & (pl.col("site") != "north"))
    )
    assert named.curves().equals(whole.curves())
    rows, expected = ROWS.with_columns(before=pl.col("a").shift().over("id")), []
    for condition in (
        True,
        pl.col("l") > 0,
        pl.col("before") == 0,
        pl.col("site") != "north",
        pl.col("time") <= 3,
        True,
    ):
        rows = rows.filter(condition)
        expected.append((rows.height, rows["id"].n_unique()))
    assert named.flow().drop("step").rows() == expected
    steps = ["Under study", *criteria, "Excluding: no room for 3 periods of follow-up", "Time zeros"]
    assert named.flow()["step"].to_list() == steps
    assert 'untreated: lag("a") == 0' in " ".join(str(named).split())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("population", [True, ADOPTS], ids=["all", "adopters"])
def test_a_subgroup_at_time_zero_is_the_fit_of_those_rows(population, method):
    policies, options = {"never": lc.static(0), "later": lc.delay(1)}, {"follow_up": 2} | METHODS[method]
    curves = saturated(policies, eligible=population, modifiers="l", **options).curves(by="l").filter(l=1)
    alone = saturated(policies, eligible={"all": population, "l": "l = 1"}, **options).curves()
    np.testing.assert_allclose(curves["estimate"], alone["estimate"], 1e-7)
    # A subgroup counts only its own units in G / (G - 1). IPW centres on everyone's estimate.
    if method not in ("gcomp", "ipw"):
        np.testing.assert_allclose(curves["std_error"], alone["std_error"], 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"calibrate": True, "repeats": 2, "sensitivity": True}, {"method": "ipw"}]
)
def test_declared_modifiers_change_no_other_answer(options):
    plain, kept = (
        estimate(
            panel(ROWS, **MESSY_ROLES), BOTH, eligible=UNTREATED, follow_up=2, modifiers=modifiers, **options
        )
        for modifiers in (None, ["l", "time", lc.lag("y")])
    )
    for question in (
        lambda fit: numbers(fit.curves(by="site")),
        lambda fit: numbers(fit.regress(["w", "policy"]), "estimate", "std_error", "conf_low"),
        lambda fit: numbers(fit.influence().sort("id", "policy", "time").collect(), "value"),
        lambda fit: numbers(fit.weights().sort("id", "policy", "time").collect(), "weight"),
    ):
        np.testing.assert_allclose(question(kept), question(plain), 1e-5, 1e-6)


def test_regression_on_a_modifier_is_least_squares_on_the_time_zeros_with_a_sandwich_by_unit():
    rows = messy(300, 4, complete=True).with_columns(high=pl.col("l") > 0)
    fit = estimate(
        panel(rows, covariates="l"), lc.natural(), eligible="l > -1", follow_up=1, modifiers=["l", "time"]
    )
    starts = rows.filter(pl.col("l") > -1)
    x = np.column_stack([np.ones(starts.height), starts["l"], starts["time"]])
    bread = np.linalg.inv(x.T @ x)
    slopes = bread @ x.T @ starts["y"].to_numpy()
    scores = x * (starts["y"].to_numpy() - x @ slopes)[:, None]
    by_unit = np.stack([np.bincount(starts["id"], each) for each in scores.T], axis=1) @ bread
    found = fit.regress(["l", "time_zero"])
    np.testing.assert_allclose(found["estimate"], slopes, 1e-9)
    np.testing.assert_allclose(found["std_error"], np.sqrt((by_unit**2).sum(axis=0)), 0.01)
    means = starts.group_by("time").agg(pl.col("y").mean()).sort("time")
    np.testing.assert_allclose(numbers(fit.curves(by="time"), "time_zero", "estimate"), means)
    with pytest.raises(lc.LagcurveError, match="Write period or time_zero"):
        fit.regress(["time"])


def test_modifiers_without_eligible_are_the_first_rows():
    rows = ROWS.with_columns(first=pl.col("l").first().over("id"))
    fit = estimate(panel(rows, baseline="first", covariates="l"), BOTH, modifiers="l")
    np.testing.assert_allclose(*(numbers(fit.curves(by=f'"{name}" > 0')) for name in ("l", "first")))


@pytest.mark.parametrize("method", [*METHODS, "marginal"])
@pytest.mark.parametrize(("population", "survival"), [(True, False), (ADOPTS, True)], ids=["all", "adopters"])
def test_all_starts_in_a_period_are_the_fit_that_ends_there(population, survival, method):
    options = {"survival": survival, "eligible": population} | METHODS.get(method, {"weighting": "marginal"})
    policies = {"never": lc.static(0), "now": lc.static(1).during(1, 1)}
    fit = saturated(policies, follow_up=3, starts="all", **options)
    for period in (1, 2):
        alone = saturated(policies, follow_up=period, times=period, **options)
        found = fit.curves().filter(time=period)
        np.testing.assert_allclose(
            *(numbers(each, "estimate", "std_error") for each in (found, alone.curves())), 1e-6
        )
        assert found["time_zeros"].to_list() == [alone.flow()["rows"][-1]] * 2
        means = (each.diagnostics().filter(time=period)["mean_weight"].to_numpy() for each in (fit, alone))
        np.testing.assert_allclose(*means, 1e-6)


def test_all_starts_skip_only_the_periods_in_which_nobody_is_measured():
    rows = messy(200, 5, complete=True).with_columns(y=pl.when(pl.col("time") != 3).then("y"))
    fit = estimate(panel(rows), lc.natural(), eligible=True, follow_up=3, starts="all")
    for period, row in enumerate(fit.curves().iter_rows(named=True), 1):
        outcomes = rows.filter(pl.col("time") >= period)["y"].drop_nulls()
        assert (row["time_zeros"], row["estimate"]) == (len(outcomes), pytest.approx(outcomes.mean()))
    means = fit.influence().group_by("time").agg(pl.col("value").mean()).sort("time").collect()
    np.testing.assert_allclose(means["value"], fit.curves()["estimate"])
    np.testing.assert_allclose(
        fit.regress(["time = 2", "time = 3"])["estimate"][0], fit.curves()["estimate"][0]
    )


def test_a_risk_of_changing_populations_may_fall():
    rows = pl.DataFrame({"id": np.arange(200) // 2, "time": np.arange(200) % 2, "a": 0})
    rows = pl.concat([rows.with_columns(y=0), rows.filter(time=1).with_columns(pl.col("id") + 100, y=1)])
    fit = estimate(
        panel(rows, outcome_type="survival", entry="keep", treatment_times=[0, 1]),
        lc.natural(),
        eligible=True,
        follow_up=2,
        starts="all",
    )
    np.testing.assert_allclose(fit.curves()["estimate"], [1 / 3, 0], atol=1e-12)
    for question in (fit.rates, lambda: fit.restricted_mean("natural")):
        with pytest.raises(lc.LagcurveError, match="each period has another"):
            question()


@pytest.mark.parametrize("timing", ["after", "before"])
@pytest.mark.parametrize("method", ["sdr", "capped", "ipw", "tmle"])
def test_a_placebo_is_the_standardised_difference_of_an_earlier_outcome(method, timing):
    rng, n = np.random.default_rng(1), 3000
    rows = pl.DataFrame({"id": np.arange(5 * n) // 5, "time": np.arange(5 * n) % 5})
    rows = rows.with_columns(a=rng.binomial(1, 0.4, 5 * n), y=rng.binomial(1, 0.5, 5 * n))
    options = SATURATED | METHODS[method] | {"eligible": "a = 1", "follow_up": 1, "placebo": 3}
    data = panel(rows, lags=0, outcome_timing=timing, summaries=False)
    placebos = estimate(data, {"natural": lc.natural(), "never": lc.static(0)}, **options).placebo(
        "natural", "never"
    )
    assert placebos["time"].to_list() == [-2, -1, 0] and placebos["adjusted_for"].to_list() == [
        False,
        False,
        True,
    ]
    assert placebos.row(2, named=True)["estimate"] == 0
    last = int(timing == "after")
    for row in placebos.head(2).iter_rows(named=True):
        lagged = {
            "held": pl.col("y").shift(last).over("id"),
            "earlier": pl.col("y").shift(last - row["time"]).over("id"),
        }
        known = rows.with_columns(**lagged).drop_nulls("earlier").filter(pl.col("time") < 4 + last)
        expected = pl.col("earlier").filter(a=0).mean().over("time", "held")
        gaps = known.with_columns(gap=pl.col("earlier") - expected).filter(a=1)["gap"]
        assert (row["time_zeros"], row["estimate"]) == (len(gaps), pytest.approx(gaps.mean(), abs=1e-9))


def least_placebo_p_value(seed, hidden, n=4000):
    rng = np.random.default_rng(seed)

    def periods():
        trait, outcome, treated = hidden * rng.standard_normal(n), np.zeros(n), np.zeros(n, bool)
        for _ in range(5):
            treated = treated | (outcome + trait + rng.logistic(size=n) > 2.5)
            outcome = 0.3 * outcome + trait + treated + rng.standard_normal(n)
            yield {"a": 1 * treated, "y": outcome, "present": np.ones(n, bool)}

    policies = {"adopted": lc.natural(), "not": lc.static(0)}
    fit = estimate(
        panel(long_table(periods()), summaries=False), policies, eligible=ADOPTS, follow_up=1, placebo=3
    )
    return fit.placebo(*policies)["band_p_value"].min()


def test_a_placebo_detects_a_lasting_confounder_that_the_history_lacks():
    without, confounded = ([least_placebo_p_value(seed, hidden) for seed in range(5)] for hidden in (0, 1))
    assert np.median(confounded) < 0.05 < np.median(without)


def test_placebos_change_no_estimate_and_are_drawn():
    plain, fit = (
        estimate(
            panel(ROWS, **MESSY_ROLES), BOTH, eligible=True, follow_up=2, placebo=count, learner="smooth"
        )
        for count in (0, 2)
    )
    assert fit.curves().equals(plain.curves())
    drawn = [line.get_xydata().tolist() for line in fit.plot_contrast("never").axes[1].lines]
    assert [[-1, fit.placebo("always", "never")["estimate"][0]]] in drawn and [[0, 0]] in drawn
    with pytest.raises(lc.LagcurveError, match="placebo=3"):
        plain.placebo("always", "never")


LATER = messy(300, 4, complete=True).with_columns(
    ever=pl.col("a").cum_sum().last().over("id"),
    final=pl.col("y").last().over("id"),
    coming=pl.col("y").shift(-1).over("id"),
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modifiers": "y"}, r"comes after the treatment.*lc.lag\('y'\)"),
        ({"modifiers": "a"}, r"is the treatment, which comes after time zero.*lc.lag\('a'\)"),
        ({"modifiers": "ever"}, "'ever' is measured after time zero: it is computed from .* treatment"),
        ({"modifiers": "final"}, "a later value of outcome 'y'"),
        ({"modifiers": "coming"}, "a later value of outcome 'y'"),
        ({"modifiers": "ll"}, "Did you mean 'l'"),
        ({"modifiers": [pl.col("l") > 0]}, "give the rule itself to by="),
        ({"modifiers": lc.lag("l"), "eligible": None}, "is null at time zero"),
        ({"placebo": 3}, "lies 2 periods back. Use placebo=2 or fewer"),
        ({"placebo": 10**9}, "lies 2 periods back"),
        ({"placebo": 1, "eligible": "time = 1"}, "Leave placebo out"),
        ({"placebo": -1}, "whole number"),
        ({"starts": "some"}, "'complete', 'all'"),
        ({"eligible": {}}, "at least one criterion"),
        ({"eligible": {"adult": 18}}, "Criterion 'adult', 18, must be"),
        ({"eligible": ["l > 0", "w > 0"]}, "Several criteria go in a dict"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        estimate(panel(LATER, **MESSY_ROLES), BOTH, **{"eligible": True, "follow_up": 2} | options)
