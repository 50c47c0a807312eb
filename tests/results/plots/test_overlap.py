"""The figure of overlap."""

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, estimate, messy, panel
from scipy.special import logit

import lagcurve as lc


def test_the_bars_are_each_groups_histogram_of_known_chances(tmp_path):
    rows = messy(300, 2, complete=True).with_columns(g=0.2 + 0.6 * (pl.col("l") > 0))
    estimate(panel(rows, propensity="g"), lc.static(1), engine=Sharded(3)).save(tmp_path / "fit")
    figure = lc.load(tmp_path / "fit").plot_overlap()
    assert [axes.get_title() for axes in figure.axes] == ["at time zero", "at the other decisions"]
    for time, axes in enumerate(figure.axes, 1):
        for bars, (received, side) in zip(axes.containers, ((1, 1), (0, -1)), strict=True):
            high = (rows.filter(time=time, a=received)["g"] > 0.5).mean()
            np.testing.assert_allclose([side * bar.get_height() for bar in bars], [1 - high, high])
            np.testing.assert_allclose([bar.get_center()[0] for bar in bars], logit([0.2, 0.8]), atol=0.125)


def test_each_of_several_levels_has_its_panels_and_text_stays_text():
    rows = messy(300, 1).with_columns(a=pl.col("site").replace("west", "$x^$"))
    figure = estimate(panel(rows, covariates="l"), lc.static("north"), repeats=2).plot_overlap()
    assert [axes.get_xlabel() for axes in figure.axes] == [
        f"chance of a = {each}" for each in ("$x^$", "north", "south")
    ]
    assert figure._repr_png_()


@pytest.mark.parametrize(
    ("treatment", "policy", "method", "words"),
    [
        ("a", lc.natural(), "sdr", "no policy changes"),
        ("a", lc.static(1), "gcomp", "g-computation"),
        ("l", lc.shift(0.1), "sdr", "a dose has no levels"),
    ],
)
def test_it_is_refused_without_a_model_of_chances(treatment, policy, method, words):
    fit = estimate(panel(messy(100, 1), treatment=treatment, baseline="w"), policy, method=method)
    with pytest.raises(lc.LagcurveError, match=words):
        fit.plot_overlap()
