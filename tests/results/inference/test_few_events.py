"""Arms with few events, against exact binomial limits and Newcombe's and Donner and Zou's formulae."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, estimate, numbers, panel
from scipy import optimize, stats

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

ARMS = {"treated": lc.static(1), "control": lc.static(0)}


def trial(treated, control, n=300):
    outcomes = np.concatenate([np.arange(n) < treated, np.arange(n) < control]).astype(int)
    return long_table([{"a": np.repeat([1, 0], n), "y": outcomes}]).with_columns(p=0.5)


def fitted(data, policies=ARMS, **roles):
    return estimate(panel(data, propensity="p", **roles), policies, method="ipw")


def exact(events, n=300, level=0.95):
    return np.array(stats.binomtest(events, n).proportion_ci(level))


def limits(table, kind="conf"):
    return numbers(table, f"{kind}_low", f"{kind}_high")[0]


@pytest.mark.parametrize("events", [0, 1, 4, 9, 297, 300])
def test_an_arm_gets_clopper_and_pearsons_interval(events):
    curves = fitted(trial(events, 2)).curves(level=0.9)
    np.testing.assert_allclose(limits(curves), exact(events, level=0.9), atol=1e-7)


@pytest.mark.parametrize("method", ["sdr", "tmle"])
def test_the_outcome_models_noise_does_not_hide_an_empty_arm(method):
    data = trial(0, 2).with_columns(w=np.random.default_rng(0).standard_normal(600))
    fit = estimate(panel(data, baseline="w"), ARMS, method=method)
    np.testing.assert_allclose(limits(fit.curves()), exact(0), rtol=0.05)
    assert fit.contrast(*ARMS)["p_value"][0] > 0.3


def test_weights_shrink_the_sample():
    data = trial(0, 2).with_columns(weight=1 + 2 * (pl.col("id") % 2))
    np.testing.assert_allclose(limits(fitted(data, weights="weight").curves()), exact(0, 240))


def test_a_subgroup_has_its_own_sample():
    data = trial(0, 100).with_columns(few=pl.col("id") < 40)
    curves = fitted(data, baseline="few").curves(by="few").filter(policy="treated")
    np.testing.assert_allclose(curves["conf_high"], [exact(0, 260)[1], exact(0, 40)[1]])


def test_a_difference_is_newcombes():
    (low, high), (other_low, other_high), risk, other = exact(1), exact(7), 1 / 300, 7 / 300
    reach = np.array([-np.hypot(risk - low, other_high - other), np.hypot(high - risk, other - other_low)])
    np.testing.assert_allclose(limits(fitted(trial(1, 7)).contrast(*ARMS)), risk - other + reach, rtol=1e-5)


@pytest.mark.parametrize(("scale", "link"), [("ratio", lambda p: p), ("odds_ratio", lambda p: p / (1 - p))])
def test_a_ratio_is_where_newcombes_difference_touches_zero(scale, link):
    top, bottom = link(np.array([2 / 300, *exact(2)])), link(np.array([7 / 300, *exact(7)]))

    def gap(ratio, side):
        reach = np.hypot(top[0] - top[side], ratio * (bottom[0] - bottom[3 - side]))
        return abs(top[0] - ratio * bottom[0]) - reach

    middle = top[0] / bottom[0]
    expected = optimize.brentq(gap, 0, middle, (1,)), optimize.brentq(gap, middle, 100, (2,))
    np.testing.assert_allclose(limits(fitted(trial(2, 7)).contrast(*ARMS, scale=scale)), expected, rtol=1e-5)


def test_an_odds_ratio_of_non_events_is_the_inverse():
    few, many = (
        fitted(trial(*counts)).contrast(*ARMS, scale="odds_ratio") for counts in ((2, 7), (298, 293))
    )
    np.testing.assert_allclose(limits(many), 1 / limits(few)[::-1], rtol=1e-5)


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1), ("odds_ratio", 1)])
def test_the_p_value_is_the_level_at_which_a_limit_touches_no_effect(scale, null):
    fit = fitted(trial(1, 7))
    p_value = fit.contrast(*ARMS, scale=scale)["p_value"][0]
    assert p_value == pytest.approx(stats.fisher_exact([[1, 299], [7, 293]]).pvalue, rel=0.25)
    assert limits(fit.contrast(*ARMS, scale=scale, level=1 - p_value))[1] == pytest.approx(null, abs=1e-5)


def test_a_ratio_without_events_has_one_limit():
    fit = fitted(trial(0, 12))
    with pytest.warns(lc.LagcurveWarning, match="is null at time 1"):
        down, up = (fit.contrast(*names, scale="ratio") for names in (ARMS, reversed(ARMS)))
    assert limits(down)[0] == 0 and 0.3 < limits(down)[1] < 0.4 and down["p_value"][0] < 0.01
    assert list(limits(up)) == [pytest.approx(1 / limits(down)[1]), np.inf]


def test_an_infinite_limit_is_drawn_as_an_arrow():
    data = trial(1, 12).with_columns(
        weight=pl.when(pl.col("id") == pl.col("id").min()).then(0.1).otherwise(1)
    )
    figure = fitted(data, weights="weight").plot_contrast("treated", scale="ratio")
    assert "^" in [line.get_marker() for line in figure.axes[1].lines]


def eventless(times=3):
    periods = ({"a": np.arange(200) % 2, "y": np.zeros(200, int)} for _ in range(times))
    return long_table(periods).with_columns(p=0.5)


def test_bands_and_summaries_over_time_allow_for_unseen_events():
    fit, highest = fitted(eventless(), outcome_type="survival"), exact(0, 100)[1]
    np.testing.assert_allclose(limits(fit.curves(), "band"), exact(0, 100, 1 - 0.05 / 3))
    np.testing.assert_allclose(limits(fit.average("treated")), [0, highest])
    np.testing.assert_allclose(limits(fit.restricted_mean("treated")), [3 - 2 * highest, 3])
    np.testing.assert_allclose(limits(fit.restricted_mean(*ARMS)), [-2 * highest, 2 * highest])
    assert fit.average(*ARMS)["p_value"][0] == 1


def test_policies_that_hardly_differ_cannot_differ_by_much():
    policies = {"natural": lc.natural(), "same": lc.natural(), "nudge": lc.ipsi(0.95)}
    fit = fitted(trial(0, 0), policies)
    assert list(limits(fit.contrast("same", "natural"))) == [0, 0]
    # One in twenty is moved, and either arm's risk may be as high as its exact limit.
    assert 0.025 * exact(0)[1] <= limits(fit.contrast("nudge", "natural"))[1] < 0.1 * exact(0)[1]


def test_shards_and_saving_change_nothing(tmp_path):
    data = trial(1, 4).with_columns(ward=pl.col("id") // 10, old=pl.col("id") % 2)
    source = panel(data, baseline="old", cluster="ward")
    one, many = (estimate(source, ARMS, engine=Sharded(count)) for count in (1, 5))
    many.save(tmp_path / "fit")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.LagcurveWarning)
        tables = [fit.contrast(*ARMS, by="old") for fit in (one, lc.load(tmp_path / "fit"))]
    np.testing.assert_allclose(
        *(numbers(each, "conf_low", "conf_high", "p_value") for each in tables), atol=1e-6
    )


def test_a_fit_saved_without_weights_takes_its_sample_from_the_diagnostics():
    fit = fitted(trial(0, 2))
    fit._metadata = replace(fit._metadata, keeps_weights=False)
    np.testing.assert_allclose(limits(fit.curves()), exact(0))
    np.testing.assert_allclose(limits(fit.contrast(*ARMS)), limits(fitted(trial(0, 2)).contrast(*ARMS)))


@pytest.fixture(scope="module")
def six_sites():
    unit = np.arange(240)
    events = np.isin(unit, [0, 1, 2, 3, 80, 81, 160]).astype(int)
    columns = {"site": unit // 40, "weight": 1 + (unit % 4 < 2), "early": unit % 40 < 20}
    data = long_table([{"a": unit % 2, "y": events, **columns}])
    return estimate(panel(data, cluster="site", weights="weight", baseline="early"), lc.natural())


# From R's survey 4.1: confint(svyciprop(~y, design, method = "beta", level = level)), and on subset(design, early).
@pytest.mark.parametrize(
    ("level", "everyone", "early"),
    [
        (0.8, (0.01158023092, 0.07527747879), (0.02277957241, 0.1489694947)),
        (0.95, (0.004470339852, 0.1115834673), (0.008670966525, 0.2166882287)),
        (0.99, (0.0008064593124, 0.172261533), (0.00152850268, 0.3229425567)),
    ],
)
@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
def test_few_clusters_get_korn_and_graubards_limits_at_any_level(six_sites, level, everyone, early):
    np.testing.assert_allclose(limits(six_sites.curves(level=level)), everyone)
    np.testing.assert_allclose(limits(six_sites.average(*six_sites.policies, level=level)), everyone)
    np.testing.assert_allclose(limits(six_sites.curves(level=level, by="early").filter("early")), early)


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
def test_among_few_clusters_a_p_value_is_the_level_at_which_the_limits_touch_no_effect():
    fit = fitted(trial(1, 60).with_columns(site=pl.col("id") % 7), cluster="site")
    p_value = fit.contrast(*ARMS, scale="ratio")["p_value"][0]
    assert fit.contrast(*ARMS, scale="ratio", level=1 - p_value)["conf_high"][0] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("measured", [1, 2])
def test_a_ratio_that_only_the_outcome_model_makes_is_not_certain(measured):
    """In the subgroup both arms weigh the same few units alike. The others there go unmeasured."""
    rng, unit = np.random.default_rng(0), np.arange(600)
    w, inside = rng.standard_normal(600), unit < 6
    a = np.where(unit < measured, 1, rng.binomial(1, 0.5, 600))
    y = np.where(inside & (unit >= measured), np.nan, rng.binomial(1, 0.3 + 0.3 * a))
    rows = pl.DataFrame(
        {"id": unit, "w": w, "inside": inside, "sure": unit < measured, "a": a, "y": y, "p": 0.5}
    )
    policies = {"natural": lc.natural(), "more": lc.policy("CASE WHEN sure THEN a ELSE 1 END")}
    fit = estimate(panel(rows, time=None, baseline=["w", "inside", "sure"], propensity="p"), policies)
    row = fit.contrast("more", "natural", scale="ratio", by="inside").row(1, named=True)
    assert row["conf_high"] - row["conf_low"] > 3 * row["std_error"] > 0 and row["p_value"] > 0.01
