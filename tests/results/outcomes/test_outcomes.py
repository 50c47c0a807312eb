"""`Fit.outcomes` and `Fit.outcome`, and a fit of many outcomes once it is saved, combined, drawn or reported."""

import base64
import re
import warnings
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, estimate, numbers, panel
from polars.testing import assert_frame_equal
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

BOTH = {"always": lc.static(1), "never": lc.static(0)}
CONTROLS = [f"c{number}" for number in range(12)]
CALIBRATED = ("calibrated_low", "calibrated_high", "calibrated_p_value")


def confounded(n=4000, seed=0):
    """A hidden trait raises treatment and every event. Treatment affects `cost` alone."""
    rng = np.random.default_rng(seed)
    trait, site = rng.standard_normal(n), rng.choice(["north", "south"], n)

    def period():
        treated = rng.binomial(1, expit(trait))
        bases = dict(zip(["y", *CONTROLS], np.append(-1.5, np.linspace(-3, -1.5, 12)), strict=True))
        events = {name: rng.binomial(1, expit(base + 0.6 * trait)) for name, base in bases.items()}
        cost = rng.gamma(2, 50 * np.exp(0.5 * treated))
        return {
            "a": treated,
            "site": site,
            "cost": cost,
            "none": 0 * treated,
            "few": rng.random(n) < 1e-3,
        } | events

    return long_table(period() for _ in range(2))


def fitted(rows, secondary=(), controls=CONTROLS, **options):
    roles = {
        "outcome_type": "event",
        "secondary": secondary,
        "negative_controls": controls,
        "baseline": "site",
    }
    return estimate(panel(rows, **roles), BOTH, **options)


@contextmanager
def listening():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lc.LagcurveWarning)
        heard = []
        yield heard
        heard += [str(each.message) for each in caught]


ROWS = confounded()


@pytest.fixture(scope="module")
def fit():
    return fitted(ROWS, {"cost": "total"})


@pytest.fixture(scope="module")
def sparse():
    return fitted(
        ROWS, {"cost": "total", "none": "event"}, [*CONTROLS[6:], "few"], engine=Sharded(2, on_disk=True)
    )


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_each_row_is_that_outcomes_contrast(fit, scale):
    table = fit.outcomes(*BOTH, time=1, scale=scale, level=0.9)
    own = [fit.outcome(name).contrast(*BOTH, scale=scale, level=0.9).head(1) for name in table["outcome"]]
    assert table.columns == ["outcome", "role", *own[0].columns[:-1], "joint_p_value", *CALIBRATED, "measure"]
    assert table["role"].to_list() == ["primary", "secondary", *["negative control"] * 12]
    assert_frame_equal(table.select(own[0].columns), pl.concat(own))
    assert fit.outcomes(*BOTH)["time"].unique().to_list() == [2]
    assert (table["p_value"] <= table["joint_p_value"]).all()


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_controls_that_share_a_hidden_confounder_calibrate_it_away(fit, scale, null):
    primary, *_ = (table := fit.outcomes(*BOTH, scale=scale)).iter_rows(named=True)
    assert primary["conf_low"] > null and primary["calibrated_low"] < null < primary["calibrated_high"]
    holds = (table["calibrated_low"] < null) & (table["calibrated_high"] > null)
    assert holds[2:].sum() >= 11 and holds.equals((table["calibrated_p_value"] > 0.05).alias(holds.name))


def test_copies_of_one_outcome_cost_no_adjustment():
    rows = ROWS.with_columns(pl.col("a").shuffle(3)).with_columns(
        **{f"copy {number}": "y" for number in range(5)}
    )
    copies, others = (
        fitted(rows, names, ()).outcomes(*BOTH, draws=20_000)
        for names in ([f"copy {n}" for n in range(5)], CONTROLS)
    )
    assert not set(CALIBRATED) & set(copies.columns)
    np.testing.assert_allclose(copies["joint_p_value"], copies["p_value"], atol=0.012)
    first = others.sort("p_value").row(0, named=True)
    np.testing.assert_allclose(first["joint_p_value"], 1 - (1 - first["p_value"]) ** 13, atol=0.03)


def test_calibration_of_means_does_not_depend_on_their_units():
    rng = np.random.default_rng(0)
    rows = ROWS.with_columns(pl.col(name) + rng.standard_normal(ROWS.height) for name in ("y", *CONTROLS[:6]))
    rescaled = rows.with_columns(pl.col("y") * 100, pl.col("c0") * 1e-3 + 5)
    plain, scaled = (
        numbers(estimate(panel(each, negative_controls=CONTROLS[:6]), BOTH).outcomes(*BOTH), *CALIBRATED)[0]
        for each in (rows, rescaled)
    )
    np.testing.assert_allclose(scaled, plain * [100, 100, 1], rtol=1e-4)


def test_an_outcome_without_events_has_exact_limits_and_a_rare_control_is_left_out(sparse):
    with listening() as heard:
        table = sparse.outcomes(*BOTH, scale="ratio")
    none = table.row(2, named=True)
    assert (none["estimate"], none["conf_low"], none["conf_high"], none["joint_p_value"]) == (
        None,
        0,
        np.inf,
        1,
    )
    assert table.filter(pl.col("calibrated_low").is_null())["outcome"].to_list() == ["none", "few"]
    assert any(
        re.search("leaves out 1 of 7 negative controls.*too few events.*'few'", text) for text in heard
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"controls": CONTROLS[:4]}, "no calibration for 'y': it needs 5 usable .* the fit has 4"),
        ({"controls": [*CONTROLS[:4], "few"]}, "the fit has 4, beside 1 with too few events"),
        (
            {"controls": dict.fromkeys(CONTROLS, "continuous")},
            "no calibration for 'y'.*also a risk or a total",
        ),
        ({"method": "gcomp"}, "g-computation has no standard errors"),
    ],
)
def test_without_five_usable_controls_the_fit_says_why_there_is_no_calibration(arguments, words):
    with listening() as heard:
        table = fitted(ROWS, **arguments).outcomes(*BOTH)
    assert table.select(CALIBRATED).row(0) == (None, None, None) and re.search(words, " ".join(heard))


@pytest.mark.parametrize(
    ("question", "words"),
    [
        (lambda fit: fit.outcome("costs"), "no outcome 'costs'.*'cost'"),
        (lambda fit: fit.outcomes("always", "nevr"), "no policy 'nevr'"),
        (lambda fit: fit.outcomes(*BOTH, time=3), "time=3 is not a time with an estimate"),
        (lambda fit: fit.outcomes(*BOTH, scale="odds_ratio"), "'cost' is a total"),
        (lambda fit: fit.outcome("cost").hazard_ratio(*BOTH), "'cost' is a total"),
        (lambda fit: fit.curves(by="c1"), "measured after baseline"),
    ],
)
def test_bad_questions_are_refused(fit, question, words):
    with pytest.raises(lc.LagcurveError, match=words):
        question(fit)


def test_a_saved_fit_keeps_every_outcome_and_one_outcome_saves_only_itself(fit, tmp_path):
    fit.save(tmp_path / "all")
    loaded = lc.load(tmp_path / "all")
    assert loaded.outcomes(*BOTH).equals(fit.outcomes(*BOTH))
    for name in ("y", "c3"):
        loaded.outcome(name).save(tmp_path / name)
        alone, original = lc.load(tmp_path / name), fit.outcome(name)
        assert str(alone) == str(original) and alone.at_risk().equals(original.at_risk())
        assert alone.weights().collect().equals(original.weights().collect())
        assert alone.outcomes(*BOTH)["outcome"].to_list() == [name]
        assert not any(
            column.startswith("outcome") for column in pl.read_parquet(tmp_path / name / "units-*").columns
        )


def test_imputations_and_repeats_are_pooled_for_every_outcome():
    copies = [ROWS.with_columns(pl.col("y", "c1").shuffle(seed)) for seed in (0, 1)]
    # The second's outcomes do not all share their weights, as the first's do.
    copies[1] = copies[1].with_columns(c2=pl.when((pl.col("id") > 50) | (pl.col("time") == 1)).then("c2"))
    fits = [fitted(rows, controls=CONTROLS[:6], repeats=2) for rows in copies]
    pooled = lc.combine(fits)
    for name in ("c1", "c2"):
        expected = lc.combine(each.outcome(name) for each in fits)
        assert str(pooled.outcome(name)) == str(expected)
        assert (
            pooled.outcomes(*BOTH).filter(outcome=name)["std_error"][0]
            == expected.contrast(*BOTH)["std_error"][-1]
        )
    with pytest.raises(lc.LagcurveError, match="differ in their outcomes"):
        lc.combine([fits[0], fitted(copies[1], controls=CONTROLS[1:7], repeats=2)])


def test_the_figure_draws_every_outcome_and_the_controls_against_their_errors(fit):
    table, (*forests, controls) = fit.outcomes(*BOTH), fit.plot_outcomes(*BOTH).axes
    drawn = {
        label.get_text(): point[0]
        for axes in forests
        for label, point in zip(axes.get_yticklabels(), axes.collections[-1].get_offsets(), strict=True)
    }
    assert drawn == dict(table.select("outcome", "estimate").iter_rows()) and len(forests) == 2
    assert [len(line.get_xdata()) for line in controls.lines[-2:]] == [12, 2]


@pytest.mark.parametrize("method", ["sdr", "gcomp"])
def test_the_forests_axis_holds_every_ratio_that_says_something(method):
    own = fitted(ROWS, ["c0", "none"], (), method=method)
    with listening():
        (low, high), ratios = (
            own.plot_outcomes(*BOTH, scale="ratio").axes[0].get_xlim(),
            own.outcomes(*BOTH, scale="ratio"),
        )
    assert 0.8 < low < 1 < ratios["estimate"].max() < high < 3


def text_of(path):
    page = path.read_text()
    figures = (base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", page))
    return re.sub(r"base64,[^\"]+", "", page), " ".join(figures)


def test_the_report_lists_the_outcomes_by_their_labels_and_withholds_the_thin_ones(sparse, tmp_path):
    with listening():
        sparse.report(tmp_path / "all.html", labels={"few": "<b>$rare$"}, scale="odds_ratio")
        sparse.report(tmp_path / "safe.html", labels={"few": "seldom"}, min_count=11, period="14d")
    (page, figures), (safe, safe_figures) = text_of(tmp_path / "all.html"), text_of(tmp_path / "safe.html")
    assert "Calibrated by the negative controls, the p-value is 0." in page.partition("</section>")[0]
    assert "<h2>All outcomes" in page and "calibrated interval" in page and "<b>" not in page
    assert ">&lt;b&gt;$rare$</td>" in page and "&lt;b&gt;$rare$" in figures
    section = safe.partition("<h2>All outcomes")[2].partition("</section>")[0]
    assert "28 days after time zero" in section and "behind them: none, seldom." in section
    assert ">c6</td>" in section and ">seldom</td>" not in section and "seldom" not in safe_figures
