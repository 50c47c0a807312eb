"""Isotonic regression: pooling adjacent violators, and the fine bins that stand in for rows on large data."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.kernels.jit import kernel


@kernel
def pava(values: Floats, weights: Floats) -> Floats:
    """The non-decreasing sequence nearest to `values` in weighted least squares. Weights are positive."""
    means = np.empty(len(values))
    totals = np.empty(len(values))
    stops = np.empty(len(values), np.int64)
    pools = 0
    for row in range(len(values)):
        mean, total = values[row], weights[row]
        while pools > 0 and means[pools - 1] > mean:
            pools -= 1
            merged = total + totals[pools]
            mean = (mean * total + means[pools] * totals[pools]) / merged
            total = merged
        means[pools], totals[pools], stops[pools] = mean, total, row + 1
        pools += 1
    fitted = np.empty(len(values))
    start = 0
    for pool in range(pools):
        for row in range(start, stops[pool]):
            fitted[row] = means[pool]
        start = stops[pool]
    return fitted


@kernel
def bin_sums(x: Floats, y: Floats, weights: Floats, low: float, high: float, bins: int) -> Floats:
    """Sums of w, wx and wy (bins × 3) in equal bins of x. The outer bins take whatever lies beyond."""
    sums = np.zeros((bins, 3))
    per_unit = bins / (high - low)
    for row in range(len(x)):
        place = np.uint32(min(max((x[row] - low) * per_unit, 0.0), bins - 1.0))
        sums[place, 0] += weights[row]
        sums[place, 1] += weights[row] * x[row]
        sums[place, 2] += weights[row] * y[row]
    return sums


@kernel
def interpolate_evenly(x: Floats, low: float, high: float, heights: Floats) -> Floats:
    """Linear interpolation between `heights` at evenly spaced points from `low` to `high`, flat outside."""
    result, last = np.empty(len(x)), len(heights) - 1
    rises, per_unit = np.append(heights[1:] - heights[:-1], 0.0), last / (high - low)
    # Two loops and unsigned places: the first then uses vector instructions, and the second checks no sign.
    for row in range(len(x)):
        result[row] = min(max((x[row] - low) * per_unit, 0.0), float(last))
    for row in range(len(x)):
        left = min(np.uint32(result[row]), np.uint32(last))
        result[row] = heights[left] + (result[row] - left) * rises[left]
    return result
