"""Visits at which covariates and outcome are both absent, against simulated truths."""

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, numbers, panel
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

POLICIES = {"natural": lc.natural(), "always": lc.static(1)}
METHODS = {
    "sdr": {},
    "tmle": {"method": "tmle"},
    "ipw": {"method": "ipw"},
    "gcomp": {"method": "gcomp"},
    "marginal": {"weighting": "marginal"},
}
TRUTH = np.concatenate([np.arange(4) + 0.5, np.arange(4) + 1.0])


def visits(n=6000, seed=0, informative=True, first=False, for_good=False):
    """The marker drifts up by 1 a step, so a stale value is far off. Attendance follows the last outcome seen."""
    rng = np.random.default_rng(seed)

    def periods():
        w = rng.standard_normal(n)
        level, seen, missed = 0.5 * w, w, np.zeros(n, bool)
        for time in range(4):
            chance = expit(-1.2 + 0.5 * seen * informative) * (time > 0 or first)
            missed = (rng.random(n) < chance) | (missed & for_good)
            level = level + 0.4 * rng.standard_normal(n)
            treated = rng.integers(0, 2, n)
            outcome = time + level + treated + 0.5 * rng.standard_normal(n)
            seen = np.where(missed, seen, outcome - time - 0.5)
            recorded = {"l": np.where(missed, np.nan, time + level), "y": np.where(missed, np.nan, outcome)}
            yield {"w": w, "age": w**2 + time, "a": treated, **recorded}

    return long_table(periods())


def curves(data, covariates="l", gaps="error", **options):
    return estimate(panel(data, baseline="w", covariates=covariates, gaps=gaps), POLICIES, **options).curves()


def assert_right(table):
    if table["std_error"].is_null().all():
        np.testing.assert_allclose(table["estimate"], TRUTH, atol=0.07)
    else:
        assert_near_truth(table, TRUTH, largest_error=0.1)


@pytest.mark.parametrize("informative", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_missed_visits_bias_no_method(method, informative):
    assert_right(curves(visits(informative=informative, first=True), **METHODS[method]))


LAYOUTS = {
    "rows absent": lambda data: curves(data.drop_nulls("y"), gaps="carry"),
    "treatment null too": lambda data: curves(
        data.with_columns(a=pl.when(pl.col("y").is_not_null()).then("a")), gaps="carry"
    ),
    "carried by the user": lambda data: curves(data.with_columns(pl.col("l").forward_fill())),
    "age always known": lambda data: curves(data, ["l", "age"]),
    "a few markers lost besides": lambda data: curves(
        data.with_columns(l=pl.when(pl.int_range(pl.len()) % 199 > 0).then("l"))
    ),
    "some outcomes lost besides": lambda data: curves(
        data.with_columns(y=pl.when((pl.col("l") < pl.col("time")) | (pl.col("id") % 2 == 0)).then("y"))
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_however_they_are_written(layout):
    assert_right(LAYOUTS[layout](visits()))


def test_those_who_never_return_are_dropouts_though_their_treatment_is_still_recorded():
    data = visits(for_good=True)
    table = curves(data)
    np.testing.assert_allclose(numbers(table), numbers(curves(data.drop_nulls("y"))))
    assert_right(table)


@pytest.mark.parametrize("for_good", [False, True])
def test_with_the_outcome_before_treatment(for_good):
    data = visits(for_good=for_good).with_columns(pl.col("y") - pl.col("a") + 0.5)
    fit = lc.estimate(panel(data, outcome_timing="before", covariates="l"), lc.natural(), learner="linear")
    assert_near_truth(fit.curves(), TRUTH[1:4], largest_error=0.05)


def test_they_combine_with_the_other_options():
    data = visits(1500, first=True).with_columns(weight=1 + pl.col("id") % 3, ward=pl.col("id") % 100)
    source = panel(data, baseline="w", covariates="l", weights="weight", cluster="ward")
    fit = estimate(source, POLICIES, learner="smooth", pool=False, check_markov=True)
    assert_near_truth(fit.curves(), TRUTH, largest_error=0.15)
    assert "missed" not in source.lagged().collect_schema()


def test_shards_change_nothing():
    data = visits(400, first=True)
    one, many = (numbers(curves(data, engine=Sharded(count, on_disk=count > 1))) for count in (1, 7))
    np.testing.assert_allclose(one, many, atol=1e-6)


def test_the_summary_counts_them_and_nothing_warns():
    data = visits(2000)
    fit = lc.estimate(panel(data, baseline="w", covariates="l"), POLICIES, learner="linear")
    assert f"Missed visits: {data['y'].null_count():,} rows" in str(fit)
    np.testing.assert_allclose(fit.diagnostics()["mean_weight"][:4], 1, atol=0.03)


@pytest.mark.parametrize("written", [None, 0.0])
def test_a_covariate_that_merely_makes_measurement_rare_is_part_of_the_history(written):
    rng = np.random.default_rng(0)
    ill = rng.random(16_000) < 0.2
    data = pl.DataFrame(
        {"id": np.arange(16_000) // 2, "time": np.arange(16_000) % 2, "ill": ill}
    ).with_columns(
        a=rng.integers(0, 2, 16_000),
        l=pl.when("ill").then(1.0).otherwise(written),
        y=np.where(rng.random(16_000) < 0.1 + 0.8 * ill, ill + 0.3 * rng.standard_normal(16_000), np.nan),
    )
    assert_near_truth(estimate(panel(data, covariates="l"), lc.natural()).curves(), 0.2, largest_error=0.02)


def test_covariates_and_outcomes_that_are_missing_apart_are_no_missed_visits():
    data = visits(1000).drop("l").with_columns(l=pl.when(pl.col("id") % 5 > 0).then("age"))
    assert "Missed visits" not in str(estimate(panel(data, covariates="l"), POLICIES))
