import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, numbers, panel
from scipy import stats

import lagcurve as lc

BOTH = {"always": lc.static(1), "never": lc.static(0)}
ROWS = messy(2000, 2).with_columns(high=pl.col("w") > 0, clinic=pl.col("id") % 60)
ROWS = ROWS.with_columns(both=pl.format("{} {}", "site", "high"))


@pytest.fixture(scope="module")
def fit():
    return estimate(
        panel(ROWS, baseline=["w", "site", "high", "both"], covariates="l"),
        BOTH,
        sensitivity=True,
        follow_up=2,
    )


def test_rules_and_lists_are_the_columns_that_they_spell(fit):
    for by in ("w > 0", pl.col("w") > 0, {"above": "w > 0"}, ["high"]):
        np.testing.assert_allclose(numbers(fit.curves(by=by)), numbers(fit.curves(by="high")))
    table = fit.contrast("always", "never", by=["site", (pl.col("w") > 0).alias("above")])
    assert table.columns[:5] == ["policy", "reference", "site", "above", "time"]
    np.testing.assert_allclose(numbers(table), numbers(fit.contrast("always", "never", by="both")))
    titles = [axes.get_title() for axes in fit.plot(by=["site", "high"]).axes]
    assert titles[:2] == ["site: north, high: False", "site: north, high: True"]


def test_the_test_of_independent_subgroups_is_welchs():
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({"id": np.arange(3000), "g": np.arange(3000) % 3, "a": rng.binomial(1, 0.5, 3000)})
    rows = rows.with_columns(y=pl.col("a") * pl.col("g") / 10 + (1 + pl.col("g")) * rng.standard_normal(3000))
    fit = estimate(panel(rows, time=None, baseline="g"), BOTH)
    values = fit.influence().collect().pivot("policy", index="id", values="value").join(rows, "id")
    groups = [each["always"] - each["never"] for each in values.partition_by("g")]
    weights = np.array([len(each) / each.var() for each in groups])
    means = np.array([each.mean() for each in groups])
    statistic = weights @ (means - np.average(means, weights=weights)) ** 2
    found = fit.contrast("always", "never", by="g")["interaction_p_value"]
    np.testing.assert_allclose(found, stats.chi2.sf(statistic, 2), 0.03)


@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_the_test_of_subgroups_that_share_units_is_that_of_the_regression(cluster):
    rows = messy(600, 5).with_columns(clinic=pl.col("id") % 150)
    fit = estimate(
        panel(rows, cluster=cluster, **MESSY_ROLES),
        BOTH,
        eligible=True,
        follow_up=2,
        times=2,
        modifiers="time",
    )
    found = fit.contrast("always", "never", by="time % 2")["interaction_p_value"][0]
    expected = fit.regress(["time_zero % 2"], reference="never")["p_value"][1]
    assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(expected / 2), rel=0.02)


def test_a_subgroup_without_events_is_no_evidence_of_interaction():
    rows = pl.DataFrame({"id": np.arange(2020), "g": np.arange(2020) < 20, "a": np.arange(2020) % 2})
    rows = rows.with_columns(y=~pl.col("g") & (pl.col("id") // 2 % 20 < 1 + pl.col("a")))
    table = estimate(panel(rows, time=None, baseline="g"), BOTH).contrast("always", "never", by="g")
    assert table["p_value"][0] < 0.001 and table["interaction_p_value"][0] > 0.5


def test_effects_that_are_exactly_alike_do_not_differ(fit):
    np.testing.assert_allclose(fit.contrast("always", "always", by="site")["interaction_p_value"], 1, 1e-6)


def test_sensitivity_in_a_subgroup_moves_by_its_own_treatment(fit):
    table = fit.sensitivity("always", "never", bias=[0, 0.2], by="high")
    plain = fit.contrast("always", "never", by="high")
    for column in ("estimate", "conf_low", "interaction_p_value"):
        np.testing.assert_allclose(table.filter(bias=0)[column], plain[column])
    tips = fit.tipping_point("always", "never", by="high")
    np.testing.assert_allclose(table.filter(bias=0.2)["estimate"], plain["estimate"] + 0.2 * tips["slope"])
    # In the first period, always against never is one unit of treatment in any subgroup.
    np.testing.assert_allclose(tips.filter(time=1)["slope"], -1, 1e-6)
    share = ROWS.filter(time=1)["high"].mean()
    overall = fit.tipping_point("always", "never")["slope"][1]
    assert np.average(tips.filter(time=2)["slope"], weights=[1 - share, share]) == pytest.approx(overall)


def test_a_subgroup_too_small_for_an_interval_says_so(fit):
    second, sixth = ROWS["w"].unique().sort().gather([1, 5])
    with pytest.warns(
        lc.LagcurveWarning, match="too small for an interval where 'tiny' is True: .* only one unit"
    ):
        table = fit.contrast("always", "never", by={"tiny": pl.col("w") < second})
    assert table.filter("tiny")["conf_low"].is_null().all() and table["interaction_p_value"].is_null().all()
    with pytest.warns(lc.LagcurveWarning, match="too small for a reliable interval where 'tiny' is True"):
        fit.curves(by={"tiny": pl.col("w") < sixth})


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("l", r"has not kept its value at time zero. Estimate with modifiers=\['l'\]"),
        ("l > 0", r"reads 'l', which is measured after baseline.*modifiers=\['l'\]"),
        (lc.lag("a"), r"modifiers=\['a\[t-1\]'\]"),
        ("y", r"modifiers=\[lc.lag\('y'\)\]"),
        (["site", "site"], "twice"),
        ([], "is empty"),
        ("1 = 1", "reads no column"),
        ("w", "more than 200 values"),
        (pl.col("w") > pl.col("w").mean(), "looks across rows"),
        ({"estimate": "site"}, "also the name of a column"),
    ],
    ids=str,
)
def test_refusals(fit, by, message):
    with pytest.raises(lc.LagcurveError, match=message):
        fit.curves(by=by)
