"""Noisy late risks must leave precise early ones alone."""

import numpy as np
import polars as pl
import pytest
from helpers import estimate, numbers, panel
from sklearn.isotonic import isotonic_regression

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.results.inference.monotone import non_decreasing

POLICIES = {"always": lc.static(1), "natural": lc.natural()}


@pytest.fixture(scope="module")
def data():
    """After time 3 few are treated, and the reweighted risk falls far below its earlier values."""
    rng = np.random.default_rng(0)

    def periods():
        present = np.ones(2000, bool)
        for time in range(1, 6):
            chance = 0.8 if time <= 3 else 0.1
            treated = rng.random(2000) < chance
            event = rng.random(2000) < (0.15 if time <= 3 else 0.0)
            yield {
                "a": 1 * treated,
                "p": np.full(2000, chance / 3 ** (time > 3)),
                "y": 1 * event,
                "present": present,
            }
            present = present & ~event

    return long_table(periods())


def fitted(table):
    return estimate(panel(table, outcome_type="survival", propensity="p"), POLICIES, method="ipw")


def test_longer_follow_up_moves_no_early_limit_or_p_value(data):
    long, short = fitted(data), fitted(data.filter(pl.col("time") <= 3))
    raw = (
        long.influence()
        .filter(policy="always")
        .group_by("time")
        .agg(pl.col("value").mean())
        .sort("time")
        .collect()
    )
    assert raw["value"][4] < raw["value"][0]
    early = pl.col("time") <= 2
    for ask, columns in (
        (lambda fit: fit.curves(), ["conf_high"]),
        (lambda fit: fit.contrast(*POLICIES), ["conf_high", "p_value"]),
    ):
        np.testing.assert_allclose(*(numbers(ask(fit).filter(early), *columns) for fit in (long, short)))
    first = [
        numbers(fit.curves().filter(time=1), "estimate", "conf_low", "conf_high") for fit in (long, short)
    ]
    np.testing.assert_allclose(*first)


def test_the_projection_is_isotonic_regression_by_inverse_variance():
    rng = np.random.default_rng(0)
    curve, variances = rng.random(12), rng.random(12) ** 4
    curve[5] = np.nan
    known = ~np.isnan(curve)
    found = non_decreasing(curve, variances)
    np.testing.assert_allclose(
        found[known], isotonic_regression(curve[known], sample_weight=1 / variances[known])
    )
    assert np.isnan(found[5])
