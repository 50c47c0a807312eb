"""Isotonic regression: pooling adjacent violators, and the fine bins that stand in for rows on large data."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.kernels.compilation.jit import Indices, Out, Table, Vector, kernel


def pava(values: Floats, weights: Floats) -> Floats:
    """The non-decreasing sequence nearest to `values` in weighted least squares. Weights are positive."""
    means, stops = np.empty(len(values)), np.empty(len(values), np.int64)
    pools = _pool(values, weights, means, np.empty(len(values)), stops)
    return means[:pools].repeat(np.diff(stops[:pools], prepend=0))


@kernel
def _pool(
    values: Vector, weights: Vector, means: Out[Vector], totals: Out[Vector], stops: Out[Indices]
) -> int:
    """Fill in each pool's mean, its weight and the row after its last, and return their number."""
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
    return pools


def bin_sums(x: Floats, y: Floats, weights: Floats, low: float, high: float, bins: int) -> Floats:
    """Sums of w, wx and wy (bins × 3) in equal bins of x. The outer bins take whatever lies beyond."""
    sums = np.zeros((bins, 3))
    _add_to_bins(x, y, weights, low, bins / (high - low), sums)
    return sums


@kernel
def _add_to_bins(
    x: Vector, y: Vector, weights: Vector, low: float, per_unit: float, sums: Out[Table]
) -> None:
    for row in range(len(x)):
        place = np.uint32(min(max((x[row] - low) * per_unit, 0.0), len(sums) - 1.0))
        sums[place, 0] += weights[row]
        sums[place, 1] += weights[row] * x[row]
        sums[place, 2] += weights[row] * y[row]


def interpolate_evenly(x: Floats, low: float, high: float, heights: Floats) -> Floats:
    """Linear interpolation between `heights` at evenly spaced points from `low` to `high`, flat outside."""
    result, rises = np.empty(len(x)), np.append(heights[1:] - heights[:-1], 0.0)
    _interpolate(x, low, (len(heights) - 1) / (high - low), heights, rises, result)
    return result


@kernel
def _interpolate(
    x: Vector, low: float, per_unit: float, heights: Vector, rises: Vector, result: Out[Vector]
) -> None:
    last = len(heights) - 1
    # Two loops and unsigned places: the first then uses vector instructions, and the second checks no sign.
    for row in range(len(x)):
        result[row] = min(max((x[row] - low) * per_unit, 0.0), float(last))
    for row in range(len(x)):
        left = min(np.uint32(result[row]), np.uint32(last))
        result[row] = heights[left] + (result[row] - left) * rises[left]
