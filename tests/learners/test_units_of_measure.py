"""No result depends on where a column's zero lies, or on its units."""

import numpy as np
import polars as pl
import pytest
from helpers import estimate, numbers, panel
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.learners.registry import NAMES


def periods(n=150):
    """Values are multiples of 1/64, so that single precision holds them exactly in any of the units tried."""
    rng = np.random.default_rng(0)

    def noisy(mean):
        return np.round(64 * (mean + rng.standard_normal(n))) / 64

    w, marker = noisy(0), 0
    for _ in range(2):
        marker = noisy(0.5 * marker)
        dose = noisy(0.5 * marker)
        outcome = noisy(3 * (marker > 0) * (w > 0) + np.sin(dose) + w)
        yield {"w": w, "l": marker, "a": dose, "y": np.where(rng.random(n) < 0.1, np.nan, outcome)}


DATA = long_table(periods())
offsets, factors = st.sampled_from([0, -7, 130, 10**6]), st.sampled_from([1, 3, 1000, 2**-20, 10**10])
changes = st.fixed_dictionaries(dict.fromkeys("wlay", st.tuples(offsets, factors)))


def curves(learner, change):
    data = DATA.with_columns((pl.col(name) + by) * times for name, (by, times) in change.items())
    source, policy = panel(data, baseline="w", covariates="l"), lc.shift(0.25 * change["a"][1])
    table = numbers(estimate(source, policy, learner=learner, folds=2).curves(), "estimate", "std_error")
    return table / change["y"][1] - [change["y"][0], 0]


@pytest.mark.parametrize("learner", NAMES)
def test_shifting_and_rescaling_columns_changes_no_result(learner):
    expected = curves(learner, dict.fromkeys("wlay", (0, 1)))

    @settings(max_examples=4)
    @example(dict.fromkeys("wlay", (130, 3)))
    @given(changes)
    def check(change):
        np.testing.assert_allclose(
            curves(learner, change), expected, rtol=0, atol=0.01 * expected[:, 1].min()
        )

    check()
