import numpy as np
import pytest

from lagcurve.results.inference.moments import BetweenVariance, Covariance
from lagcurve.results.inference.standard_errors import Confidence, uncertainty


@pytest.mark.parametrize("rounding", [-1e-16, 0, 2e-16])
def test_a_variance_that_is_all_between_repeats_has_their_df(rounding):
    between_repeats = BetweenVariance(np.ones(1), df=2, imputed=False)
    covariance = Covariance(
        np.array([[1 + 2 * rounding]]), 40, np.zeros(1), np.zeros((0, 1)), (between_repeats,)
    )
    assert uncertainty(covariance, np.ones(1), Confidence(), 0).df == pytest.approx([2])
