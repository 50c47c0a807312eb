"""Isotonic projection of a cumulative risk curve, weighted so that a noisy time never rewrites a precise one."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.kernels.pava import pava


def non_decreasing(curve: Floats, variances: Floats) -> Floats:
    """The non-decreasing curve nearest to `curve`, with each time weighted by the inverse of its variance."""
    known = ~np.isnan(curve)
    result = curve.copy()
    result[known] = pava(curve[known], 1 / np.nan_to_num(variances[known], nan=1.0).clip(1e-100, 1e100))
    return result


def never_below_earlier(limits: Floats) -> Floats:
    """The running maximum of a band's limit. If the band covered a non-decreasing curve, it still does."""
    return np.where(np.isnan(limits), np.nan, np.fmax.accumulate(limits))
