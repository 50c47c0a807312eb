"""One-pass sums over runs of rows."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.compilation.jit import (
    IndexTable,
    Indices,
    Mask,
    Out,
    Table,
    Vector,
    kernel,
    summing_kernel,
)

_ALL_BUT_SIGN = 2**63 - 1
_INFINITY = int(np.array(np.inf).view(np.int64))


def summarise_cells(values: Floats, weights: Floats, bounds: Array) -> Floats:
    """Count, Σw, Σwx, minimum and maximum (5 × cells) of the rows with positive weight in each cell."""
    summary, values = np.empty((5, len(bounds) - 1)), np.ascontiguousarray(values, np.float64)
    extremes = summary[3:].view(np.int64)
    fill_summary(values, values.view(np.int64), weights, bounds, summary[:3], extremes)
    extremes[extremes < 0] ^= _ALL_BUT_SIGN
    return summary


@summing_kernel
def fill_summary(
    values: Vector,
    bits: Indices,
    weights: Vector,
    bounds: Indices,
    sums: Out[Table],
    extremes: Out[IndexTable],
) -> None:
    """The loop of `summarise_cells`. `bits` are the `values` viewed as integers.

    Minima and maxima of integers vectorise, so those are compared, with negative numbers' bits flipped to keep the
    order.
    """
    for cell in range(len(bounds) - 1):
        count = weight = total = 0.0
        low, high = _INFINITY, ~_INFINITY
        for row in range(np.uint64(bounds[cell]), np.uint64(bounds[cell + 1])):
            own, value = weights[row], values[row]
            ordered = bits[row] ^ (bits[row] >> 63 & _ALL_BUT_SIGN)
            count += own > 0.0
            weight += own
            total += own * value if own > 0.0 else 0.0
            low = min(low, ordered if own > 0.0 else _INFINITY)
            high = max(high, ordered if own > 0.0 else ~_INFINITY)
        sums[0, cell], sums[1, cell], sums[2, cell] = count, weight, total
        extremes[0, cell], extremes[1, cell] = low, high


@kernel
def squared_totals(values: Vector, order: Indices, ranks: Indices, opens: Mask) -> float:
    """The sum of squared group totals of `values[order]`, where a group begins wherever `opens[ranks]` is true."""
    squares = total = 0.0
    for place in range(len(order)):
        if opens[ranks[place]]:
            squares, total = squares + total * total, 0.0
        total += values[order[place]]
    return squares + total * total
