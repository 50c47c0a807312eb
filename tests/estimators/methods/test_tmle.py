"""TMLE at the ends of the outcome's range."""

import numpy as np
import polars as pl
import pytest

import lagcurve as lc


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
@pytest.mark.parametrize("end", [0, 1])
def test_followers_who_all_lie_at_an_end_give_exactly_that_end(end):
    rng = np.random.default_rng(0)
    a, other = rng.integers(2, size=(2, 300))
    rows = pl.DataFrame({"id": range(300), "w": rng.normal(size=300), "a": a, "y": np.where(a, end, other)})
    panel = lc.Panel(rows, id="id", treatment="a", outcome="y", baseline="w", outcome_timing="after")
    curve = lc.estimate(panel, lc.static(1), method="tmle", learner="linear").curves()
    assert curve.select("estimate", "std_error").rows() == [(end, 0)]
