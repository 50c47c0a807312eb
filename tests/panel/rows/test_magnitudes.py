"""Numbers beyond double precision's reach, and arguments that are not one value, are refused by name."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import estimate, messy, panel

import lagcurve as lc

ROWS = messy(40, 2, complete=True)


@pytest.mark.parametrize("column", ["y", "l"])
@pytest.mark.parametrize(("factor", "fault"), [(1e300, "large"), (1e-200, "small")])
def test_a_column_whose_squares_cannot_be_held_is_refused(column, factor, fault):
    source = panel(ROWS.with_columns(pl.col(column) * factor), covariates="l")
    with pytest.raises(lc.LagcurveError, match=f"'{column}' has .*values too {fault}"):
        estimate(source, lc.static(1))


def test_weights_whose_sum_cannot_be_held_are_refused():
    source = panel(ROWS.with_columns(weight=1e307 * (1 + pl.col("w").abs())), weights="weight")
    with pytest.raises(lc.LagcurveError, match="'weight' has values too large"):
        estimate(source, lc.static(1))


@pytest.mark.parametrize("value", [np.array([[1, 2]]), pl.col("a"), pd.NA])
def test_an_argument_that_is_not_one_value_is_refused(value):
    fit = estimate(panel(ROWS), lc.static(1), folds=2)
    for call in (
        lambda: panel(ROWS, lags=value),
        lambda: panel(ROWS, summaries=value),
        lambda: estimate(panel(ROWS), lc.static(1), min_probability=value),
        lambda: estimate(panel(ROWS), lc.static(1), times=value),
        lambda: fit.average("policy", end=value),
    ):
        with pytest.raises(lc.LagcurveError):
            call()
