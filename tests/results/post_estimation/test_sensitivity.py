import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, assert_near_truth, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

BIAS, DECAY = 0.8, 0.5
POLICIES = {"natural": lc.natural(), "always": lc.static(1), "never": lc.static(0)}


def world(rule=None, n=12_000, seed=0, hazard=0.0):
    """Given the history, the hidden u is higher by 1 among the treated. Dropout follows the covariate."""
    rng = np.random.default_rng(seed)
    covariate, a, lasting, started = *np.zeros((3, n)), np.full(n, -9)
    present, alive = np.ones((2, n), bool)
    for step in range(3):
        covariate = 0.6 * covariate - 0.8 * a + rng.uniform(-1.5, 1.5, n)
        chance, u, before = expit(0.7 * covariate + 0.5 * a), rng.uniform(-1, 1, n), a
        natural = 1.0 * ((1 - u) / 2 < chance)
        started = np.where((started < 0) & (natural > before), step, started)
        a = natural
        if rule:
            a = 1.0 * rule(a=natural, x=covariate, g=chance, e=rng.random(n), t=step, since=step - started)
        lasting = DECAY * lasting + BIAS * u
        y, event = covariate - 0.5 * a + lasting, rng.random(n) < hazard * expit(covariate - a)
        yield {"l": covariate, "a": a, "y": y, "event": 1 * event, "change": alive * (a - natural)} | (
            {} if rule else {"present": present}
        )
        alive = alive & ~event
        present = present & alive & (rng.random(n) > expit(-2 + covariate))


def truth(column, rule=lambda a, **_: a, **options):
    return np.array([period[column].mean() for period in world(rule, 300_000, 1, **options)])


RULES = {
    "always": (lc.static(1), lambda a, **_: a >= 0),
    "dynamic": (lc.policy(pl.col("l") > 0), lambda x, **_: x > 0),
    "second": (lc.static(0).during(2, 2), lambda a, t, **_: a * (t != 1)),
    "risk ratio": (lc.ipsi(0.5), lambda a, e, **_: a * (e < 0.5)),
    "odds ratio": (lc.ipsi(odds_ratio=4), lambda g, e, **_: e < 4 * g / (3 * g + 1)),
    "delay": (lc.delay(1), lambda a, since, **_: np.where(since < 2, since, a)),
}


@pytest.fixture(scope="module")
def confounded():
    policies = POLICIES | {name: policy for name, (policy, _) in RULES.items()}
    return estimate(panel(long_table(world()), covariates=["l"], summaries=False), policies, sensitivity=True)


@pytest.mark.parametrize("name", RULES)
def test_the_true_bias_restores_the_true_effect(confounded, name):
    rule = RULES[name][1]
    found, effect = (
        confounded.sensitivity(name, "natural", bias=[BIAS, 0], decay=DECAY),
        truth("y", rule) - truth("y"),
    )
    assert_near_truth(found.filter(bias=BIAS), effect, largest_error=0.04)
    naive = found.filter(bias=0)
    assert ((naive["estimate"] - effect).abs() > 6 * naive["std_error"]).any()
    assert_near_truth(confounded.treatment_change().filter(policy=name), truth("change", rule), 4)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "tmle"}, {"method": "ipw"}, {"weighting": "marginal"}, {"times": [3], "pool": False}],
)
def test_an_event_ends_the_changes_with_every_method(options):
    rows = panel(long_table(world(hazard=0.6)), outcome="event", outcome_type="survival", covariates=["l"])
    found = estimate(rows, lc.static(1), sensitivity=True, **options).treatment_change()
    assert_near_truth(found, truth("change", RULES["always"][1], hazard=0.6), largest_error=0.02)


def test_many_time_zeros_and_the_treated():
    rows = panel(long_table(world()), covariates=["l"])
    for eligible in (True, "a = 1"):
        fit = estimate(rows, POLICIES, eligible=eligible, follow_up=2, sensitivity=True)
        assert_near_truth(fit.sensitivity("always", "never", bias=BIAS, decay=DECAY), [-0.5, -1.3], 3.5, 0.04)
    assert fit.treatment_change().filter(time=1)["estimate"].to_list() == pytest.approx([0, 0, -1])


@pytest.fixture(scope="module")
def small():
    return estimate(panel(messy(300, 3), **MESSY_ROLES), POLICIES, sensitivity=True)


def test_asking_for_it_changes_no_estimate_and_no_bias_is_the_contrast(small):
    plain = estimate(panel(messy(300, 3), **MESSY_ROLES), POLICIES)
    assert_frame_equal(
        small.sensitivity("always", "never", bias=0).drop("bias"), plain.contrast("always", "never")
    )
    with pytest.raises(lc.LagcurveError, match="Pass sensitivity=True"):
        plain.tipping_point("always", "never")


def test_at_one_time_always_against_never_falls_by_the_bias(small):
    found = small.sensitivity("always", "never", bias=[0, 0.3]).filter(time=1)
    np.testing.assert_allclose(
        np.diff(numbers(found, "estimate", "std_error"), axis=0), [[-0.3, 0]], atol=1e-12
    )


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e6, 1), (0, 1e-7)])
def test_a_shift_changes_the_dose_in_its_own_units(origin, unit):
    rows = messy(150, 3).with_columns(a=origin + unit * (pl.col("a") + pl.col("l").sin()))
    fit = estimate(panel(rows, covariates=["l"]), lc.shift(0.25 * unit).at(1, 3), sensitivity=True)
    np.testing.assert_allclose(fit.treatment_change()["estimate"] / unit, [0.25, 0, 0.25], atol=1e-5)


def test_tipping_points_tip(small):
    tips = small.tipping_point("always", "never", decay=0.7)
    assert tips["bias_to_limit"].sign().to_list() == [-1, -1, 0]
    assert small.contrast("always", "never")["p_value"][2] > 0.05
    for index, tip in enumerate(tips.head(2).iter_rows(named=True)):
        at_zero, at_limit = (
            small.sensitivity("always", "never", bias=tip[name], decay=0.7).row(index, named=True)
            for name in ("bias_to_zero", "bias_to_limit")
        )
        assert (at_zero["estimate"], at_limit["conf_high"]) == pytest.approx((0, 0), abs=1e-7)
        assert at_limit["p_value"] == pytest.approx(0.05)
    assert small.tipping_point("never", "never")["bias_to_zero"].is_null().all()


def test_shards_and_saving_change_nothing(small, tmp_path):
    engine = Sharded(3, on_disk=True)
    estimate(panel(messy(300, 3), **MESSY_ROLES), POLICIES, sensitivity=True, engine=engine).save(
        tmp_path / "fit"
    )
    first, second = (
        fit.sensitivity("always", "natural", bias=0.4) for fit in (small, lc.load(tmp_path / "fit"))
    )
    np.testing.assert_allclose(numbers(first), numbers(second), atol=1e-6)


def test_a_bias_that_no_probability_allows_warns():
    fit = estimate(panel(messy(200, 2, binary=True)), POLICIES, sensitivity=True)
    with pytest.warns(lc.LagcurveWarning, match="A bias of 5.0 would put"):
        fit.sensitivity("always", "never", bias=[0.01, 5])


@pytest.mark.parametrize(
    ("roles", "options", "message"),
    [
        ({"treatment": "arm"}, {}, "'arm' is text"),
        ({"treatment": ["a", "b"]}, {}, "'a', 'b' are joint"),
        ({}, {"method": "gcomp"}, "needs influence values"),
        ({}, {"sensitivity": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_estimated(roles, options, message):
    rows = messy(60, 2).with_columns(arm=pl.format("arm {}", "a"), b=pl.col("l") > 0)
    with pytest.raises(lc.LagcurveError, match=message):
        estimate(panel(rows, **roles), lc.natural(), **{"sensitivity": True} | options)


@pytest.mark.parametrize(
    "options", [{"bias": []}, {"bias": "0.1"}, {"bias": [float("nan")]}, {"bias": 1, "decay": 1.5}]
)
def test_bad_biases(small, options):
    with pytest.raises(lc.LagcurveError, match="must"):
        small.sensitivity("always", "never", **options)
