import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from scipy import special, stats

import lagcurve as lc
from lagcurve.results.inference import moments
from lagcurve.results.inference.standard_errors import probability_limits

POLICIES = {"natural": lc.natural(), "always": lc.static(1)}
LIMITS = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high"]


@pytest.fixture(scope="module")
def binary():
    return estimate(panel(messy(600, binary=True), **MESSY_ROLES), POLICIES)


@pytest.fixture(scope="module")
def continuous():
    return estimate(panel(messy(600), **MESSY_ROLES), POLICIES, engine=Sharded(3))


def values(fit, policy):
    return (
        fit.influence()
        .filter(policy=policy)
        .collect()
        .pivot("time", index="id", values="value")
        .drop("id")
        .to_numpy()
    )


def df(influence):
    """Satterthwaite's 2 E[s²]² / Var[s²], from the kurtosis, and at most n - 1."""
    n = len(influence)
    return np.minimum(np.maximum(2 * n / (stats.kurtosis(influence, fisher=False) - 1), 10), n - 1)


def test_columns(binary):
    assert binary.curves().columns == ["policy", "time", *LIMITS]
    assert binary.contrast("always", "natural").columns == [
        "policy",
        "reference",
        "time",
        *LIMITS,
        "p_value",
        "band_p_value",
    ]
    assert binary.influence().collect_schema().names() == ["id", "policy", "time", "value"]


def test_a_difference_is_a_paired_t_test_with_satterthwaites_freedom(continuous):
    gains = values(continuous, "always") - values(continuous, "natural")
    assert df(gains).min() < 50
    sampling = stats.t(df(gains), gains.mean(axis=0), stats.sem(gains))
    contrast = continuous.contrast("always", "natural", level=0.9)
    np.testing.assert_allclose(numbers(contrast, "conf_low", "conf_high").T, sampling.interval(0.9))
    np.testing.assert_allclose(contrast["p_value"], 2 * np.minimum(sampling.cdf(0), sampling.sf(0)))


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [([-1.0, 1.0] * 50, 99), ([1.0, -1.0] * 5 + [0.0] * 90, 200 / 9), ([9.0] + [0.0] * 99, 10)],
    ids=["all units count", "ten dominate", "one dominates"],
)
def test_freedom_falls_as_few_units_dominate(outcomes, expected):
    data = pl.DataFrame({"id": range(100), "time": 1, "a": [0, 0, 1, 1] * 25, "y": outcomes})
    curve = estimate(panel(data), lc.natural()).curves().row(0, named=True)
    critical = (curve["conf_high"] - curve["estimate"]) / curve["std_error"]
    assert critical == pytest.approx(stats.t.ppf(0.975, expected))
    assert curve["band_high"] >= curve["conf_high"]


@pytest.mark.parametrize(("scale", "link"), [("ratio", np.log), ("odds_ratio", special.logit)])
def test_ratios_match_the_jackknife(binary, scale, link):
    top, bottom = values(binary, "always"), values(binary, "natural")
    log_ratio = link(top.mean(axis=0)) - link(bottom.mean(axis=0))
    left_out = link((top.sum(axis=0) - top) / 599) - link((bottom.sum(axis=0) - bottom) / 599)
    reach = stats.t.ppf(0.975, df(left_out)) * np.sqrt(599 * left_out.var(axis=0))
    found = numbers(binary.contrast("always", "natural", scale=scale), "estimate", "conf_low", "conf_high")
    np.testing.assert_allclose(found.T, np.exp([log_ratio, log_ratio - reach, log_ratio + reach]), rtol=0.03)


def test_probabilities_get_logit_intervals(binary):
    estimate, error, low, high = numbers(binary.curves(), *LIMITS[:4]).T
    degrees = np.concatenate([df(values(binary, policy)) for policy in POLICIES])
    reach = stats.t.ppf(0.975, degrees) * error / (estimate * (1 - estimate))
    np.testing.assert_allclose(
        special.logit([low, high]), [special.logit(estimate) - reach, special.logit(estimate) + reach]
    )


def test_limits_at_and_next_to_the_edges():
    low, high = probability_limits(np.array([0, 1, 0, 1e-6]), np.array([0.1, 0.1, 0, 0.05]))
    np.testing.assert_allclose([low, high], [[0, 0.9, 0, 0], [0.1, 1, 0, 0.2]], atol=1e-5)


@pytest.mark.parametrize("multiplier", ["rademacher", "gaussian"])
def test_the_band_is_sidaks_for_independent_times_and_pointwise_for_identical_ones(multiplier):
    data = messy(2000, 6, complete=True)
    noise = pl.Series(np.random.default_rng(0).standard_normal(data.height))
    for outcome, level in ((noise, 0.95 ** (1 / 6)), (pl.col("w"), 0.95)):
        curves = estimate(panel(data.with_columns(y=outcome)), lc.natural()).curves(
            multiplier=multiplier, draws=20_000
        )
        critical = (curves["band_high"] - curves["estimate"]) / curves["std_error"]
        np.testing.assert_allclose(critical, stats.norm.ppf(0.5 + level / 2), atol=0.04)


def test_the_adjusted_p_value_is_the_level_at_which_the_band_touches_zero(binary):
    contrast = binary.contrast("always", "natural", draws=20_000)
    assert (contrast["band_p_value"] >= contrast["p_value"]).all()
    row = contrast["band_p_value"].arg_max()
    touching = binary.contrast("always", "natural", draws=20_000, level=1 - contrast["band_p_value"][row])[
        row
    ]
    assert np.abs(numbers(touching, "band_low", "band_high")).min() < 0.02 * touching["std_error"][0]


def test_average(continuous):
    gains = (values(continuous, "always") - values(continuous, "natural"))[:, 1:3].mean(axis=1)
    row = continuous.average("always", "natural", start=2, end=3.5).row(0, named=True)
    assert (row["start"], row["end"], row["times"]) == (2, 3, 2)
    assert [row["estimate"], row["std_error"], row["p_value"]] == pytest.approx(
        [gains.mean(), stats.sem(gains), 2 * stats.t.sf(abs(gains.mean()) / stats.sem(gains), df(gains))]
    )
    assert continuous.average("always")["estimate"][0] == pytest.approx(values(continuous, "always").mean())


def test_subgroups_are_means_of_their_own_units():
    data = messy(complete=True).with_columns(site=pl.when(pl.col("site") != "west").then("site"))
    curves = estimate(panel(data, baseline="site"), lc.natural(), engine=Sharded(4)).curves(by="site")
    y = pl.col("y")
    expected = (
        data.group_by("site", "time")
        .agg(y.mean(), error=y.std() / y.len().sqrt())
        .sort("site", "time", nulls_last=True)
    )
    assert curves["site"].to_list() == expected["site"].to_list()
    np.testing.assert_allclose(numbers(curves, "estimate", "std_error"), numbers(expected, "y", "error"))


def test_few_clusters_use_t_quantiles_however_they_are_bucketed(monkeypatch):
    data = messy(complete=True).with_columns(group=pl.col("id") % 6)
    fit = estimate(panel(data, cluster="group"), lc.natural(), engine=Sharded(5))
    means = data.pivot("time", index="group", values="y", aggregate_function="mean").drop("group").to_numpy()
    curves = fit.curves()
    np.testing.assert_allclose(
        numbers(curves, "conf_low", "conf_high").T, stats.ttest_1samp(means, 0).confidence_interval()
    )
    monkeypatch.setattr(moments, "_BUCKET_VALUES", 100)
    np.testing.assert_allclose(numbers(fit.curves()), numbers(curves))


DURATIONS = np.array([2, 2, 3, 4, 4, 5, 5, 5, 5, 5])


def survival(rival=None):
    rows = [
        (unit, time, unit % 2, time == last and unit != rival, time == last and unit == rival)
        for unit, last in enumerate(DURATIONS)
        for time in range(1, min(last, 4) + 1)
    ]
    data = pl.DataFrame(rows, ["id", "time", "a", "y", "d"], orient="row")
    return estimate(panel(data, outcome_type="survival", competing=None if rival is None else "d"), POLICIES)


def test_restricted_mean_is_the_mean_number_of_periods():
    row = survival().restricted_mean("natural").row(0, named=True)
    periods = DURATIONS.clip(max=4)
    assert (row["estimate"], row["std_error"]) == pytest.approx((periods.mean(), stats.sem(periods)))
    assert row["measure"] == "periods at risk" and row["conf_low"] < row["estimate"] < row["conf_high"] <= 4
    lost = survival(rival=0).restricted_mean("natural").row(0, named=True)
    assert (lost["estimate"], lost["measure"]) == (pytest.approx(0.3), "periods lost to the event")


def test_a_period_without_events_has_exact_limits_and_no_ratio():
    fit = survival()
    assert fit.curves().select(LIMITS[:4]).row(0) == pytest.approx((0, 0, 0, 1 - 0.025 ** (1 / 10)))
    with pytest.warns(lc.LagcurveWarning, match="is null at time 1"):
        assert fit.contrast("always", "natural", scale="ratio")["estimate"][0] is None


def test_survival_says_risk():
    assert survival().curves()["measure"][0] == "cumulative risk" and "cumulative risk of y" in str(
        survival()
    )
    assert "cumulative incidence" in survival(rival=0).plot().axes[0].get_ylabel()


def test_risk_and_its_band_never_fall():
    dipped = 0
    for seed in range(6):
        data = messy(60, 8, seed, binary=True).with_columns(y=pl.col("y") * (pl.col("l") > 1))
        fit = estimate(panel(data, **MESSY_ROLES, outcome_type="survival"), lc.static(1))
        assert (
            np.diff(numbers(fit.curves().drop_nulls(), "estimate", "band_low", "band_high"), axis=0) >= 0
        ).all()
        dipped += (np.diff(values(fit, "policy").mean(axis=0)) < 0).any()
    assert dipped


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.contrast("allways", "natural"), "Did you mean 'always'"),
        (lambda fit: fit.contrast("always", "natural", scale="odds_ratio"), "needs a binary"),
        (lambda fit: fit.curves(level=95), "between 0 and 1"),
        (lambda fit: fit.curves(by="l"), "baseline"),
        (lambda fit: fit.curves(by="w"), "more than 200 values"),
        (lambda fit: fit.average("always", start=9), "No time"),
        (lambda fit: fit.restricted_mean("always"), "needs outcome_type"),
        (lambda fit: fit.markov_check(), "check_markov=True"),
    ],
)
def test_bad_questions(continuous, ask, message):
    with pytest.raises(lc.LagcurveError, match=message):
        ask(continuous)


def test_print_states_the_question_the_assumptions_and_the_curves(continuous):
    text = str(continuous)
    for part in (
        "mean of y",
        "600 units",
        "lags=1",
        "No unmeasured confounding",
        "always: static(1)",
        "band_high",
    ):
        assert part in text
    assert (
        f"{continuous.curves()['estimate'][0]:.2f}" in text.replace("\n", " ")
        or f"{continuous.curves()['estimate'][0]:.3f}" in text
    )


def test_plots_draw_the_tables_numbers(binary):
    always = binary.curves().filter(policy="always")["estimate"].to_list()
    contrast = binary.contrast("always", "natural")["estimate"].to_list()
    sizes = binary.diagnostics().filter(policy="always")["effective_n"].to_list()
    subgroup = binary.curves(by="site").filter(policy="always", site="west")["estimate"].to_list()
    figures = (
        binary.plot(),
        binary.plot_contrast("natural"),
        binary.plot_diagnostics(),
        binary.plot(by="site"),
    )
    for figure, expected in zip(figures, (always, contrast, sizes, subgroup), strict=True):
        assert expected in [list(line.get_ydata()) for axes in figure.axes for line in axes.lines]
        assert figure._repr_png_().startswith(b"\x89PNG")
