"""Policies on a continuous or finely graded dose, against simulated truths."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, numbers, panel

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

POLICIES = {
    "shift": (lc.shift(2), lambda dose: dose + 2),
    "off the grid": (lc.scale(0.9), lambda dose: 0.9 * dose),
    "cap": (lc.policy(pl.col("a").clip(upper_bound=17)), lambda dose: np.minimum(dose, 17)),
    "threshold": (lc.policy(pl.col("a").clip(lower_bound=13)), lambda dose: np.maximum(dose, 13)),
    "set": (lc.static(15), lambda dose: np.full_like(dose, 15)),
}
EVERY = {name: policy for name, (policy, _) in POLICIES.items()}


def periods(n, treat=lambda dose: dose, whole=True):
    rng, marker, dose = np.random.default_rng(0), 0, 15
    for _ in range(2):
        marker = 0.5 * marker - 0.05 * (dose - 15) + rng.standard_normal(n)
        dose = 15 + 2 * marker + 5 * rng.standard_normal(n)
        dose = treat(dose.round() if whole else dose)
        yield {"l": marker, "a": dose, "y": 3 * np.sin(dose / 6) + marker + rng.standard_normal(n)}


@cache
def truth(name, whole=True):
    return [period["y"].mean() for period in periods(400_000, POLICIES[name][1], whole)]


def source(n=3000, whole=True):
    return panel(long_table(periods(n, whole=whole)), covariates="l")


@pytest.mark.parametrize("whole", [True, False])
def test_every_kind_of_dose_policy_is_right_and_its_weights_average_one(whole):
    fit = estimate(source(whole=whole), EVERY, learner="auto")
    for name in POLICIES:
        assert_near_truth(fit.curves().filter(policy=name), truth(name, whole), largest_error=0.2)
    weights = fit.diagnostics()
    assert ((weights["mean_weight"] - 1).abs() < 3 / weights["effective_n"].sqrt()).all()


@pytest.mark.parametrize(
    "options",
    [
        {"learner": "linear"},
        {"learner": "linear", "pool": False},
        {"learner": "linear", "method": "tmle"},
        {"learner": "linear", "method": "ipw"},
        {"learner": "smooth", "weighting": "marginal"},
    ],
    ids=str,
)
def test_the_weights_alone_correct_a_straight_line_through_a_wave(options):
    fit = estimate(source(), {name: EVERY[name] for name in ("off the grid", "cap")}, **options)
    for name in fit.policies:
        assert_near_truth(fit.curves().filter(policy=name), truth(name), largest_error=0.12)


def test_the_line_alone_is_wrong():
    curve = estimate(source(), EVERY["cap"], method="gcomp").curves()["estimate"]
    assert np.abs(curve.to_numpy() - truth("cap")).min() > 0.2


def test_the_summary_says_when_intervals_rest_on_smoothness():
    fit = estimate(source(1500), EVERY)
    noted = {
        name for name in POLICIES for note in fit._metadata.notes if repr(name) in note and "smooth" in note
    }
    assert noted == set(POLICIES) - {"shift"}
    stacks = fit.learners().filter(model="dose weights")
    assert stacks.filter(policy="shift")["candidate"].to_list() == ["riesz", "classifier"]
    assert stacks.filter(policy="cap")["candidate"].to_list() == ["riesz"]


def test_weights_for_a_shifted_normal_dose_are_the_known_density_ratio():
    rng = np.random.default_rng(1)
    dose = rng.standard_normal(20_000)
    ratio = np.exp(0.3 * dose - 0.3**2 / 2)
    data = pl.DataFrame(
        {"id": np.arange(len(dose)), "time": 1, "a": dose, "y": rng.standard_normal(len(dose))}
    )
    effective = estimate(panel(data), lc.shift(0.3)).diagnostics()["effective_n"][0]
    assert effective == pytest.approx(ratio.sum() ** 2 / (ratio**2).sum(), rel=0.01)


def test_single_precision_and_shards_give_the_same_cap():
    data = long_table(periods(600, whole=False)).with_columns(pl.col("a").cast(pl.Float32))
    double = panel(data.cast({"a": pl.Float64}), covariates="l")
    cap = lc.policy(pl.col("a").clip(upper_bound=17.1))
    expected = numbers(estimate(double, cap).curves())
    np.testing.assert_allclose(
        numbers(estimate(panel(data, covariates="l"), cap).curves()), expected, rtol=1e-4
    )
    np.testing.assert_allclose(
        numbers(estimate(double, cap, engine=Sharded(3, True)).curves()), expected, rtol=1e-4
    )
