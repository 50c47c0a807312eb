"""The search for thresholds and interactions."""

import numpy as np
import pytest
from helpers import assert_near_truth, estimate, panel
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.estimators import pipeline

NAMES = [f"x{each}" for each in range(14)]


@pytest.fixture
def screened(monkeypatch):
    """A function from a confounding score of the columns to the smooth model's fit, and its columns by name."""

    def fit(score):
        rng, found, screen = np.random.default_rng(0), [], pipeline.screened_columns
        monkeypatch.setattr(
            pipeline, "screened_columns", lambda *given: found.extend(screen(*given)) or tuple(found)
        )
        x = rng.standard_normal((len(NAMES), 6000))
        a = rng.binomial(1, expit(score(x) / 2))
        y = a + score(x) + 0.2 * x[:8].sum(axis=0) + 0.3 * rng.standard_normal(len(a))
        source = panel(long_table([dict(zip(NAMES, x, strict=True)) | {"a": a, "y": y}]), baseline=NAMES)
        result = estimate(source, {"on": lc.static(1), "off": lc.static(0)}, learner="smooth", folds=2)
        return result.contrast("on", "off"), {column.name: column for column in found}

    return fit


def test_a_jump_is_placed_and_leaves_no_bias(screened):
    contrast, columns = screened(lambda x: 4 * (x[0] > 0.7) - 1)
    best = columns["x0"].thresholds[0]
    assert 0.69 < best.low < 0.7 < best.high < 0.71
    # The noise alone allows a standard error of 0.008.
    assert_near_truth(contrast, [1], largest_error=0.012)


def test_a_product_of_unimportant_columns_is_found(screened):
    contrast, columns = screened(lambda x: x[11] * x[13])
    assert columns["x11"].partners == {"x13"}
    assert_near_truth(contrast, [1], largest_error=0.012)


def test_a_plane_has_neither(screened):
    _, columns = screened(lambda x: x[0])
    assert sum(len(each.thresholds) + len(each.partners) for each in columns.values()) <= 1
