"""One-pass summaries of consecutive runs of rows."""

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.kernels.jit import kernel, summing_kernel

_INFINITY, _MINUS_INFINITY = np.array([np.inf, -np.inf]).view(np.int64).tolist()
_ALL_BUT_SIGN = 2**63 - 1


@kernel
def summarise_cells(values: Floats, weights: Floats, bounds: Array) -> Floats:
    """Count, Σw, Σwx, minimum and maximum (5 × cells) of the rows with positive weight in each cell."""
    summary = np.empty((5, len(bounds) - 1))
    for cell in range(len(bounds) - 1):
        rows = slice(bounds[cell], bounds[cell + 1])
        summary[0, cell], summary[1, cell], summary[2, cell] = _sums(values[rows], weights[rows])
        summary[3, cell], summary[4, cell] = _extremes(values[rows].view(np.int64), weights[rows])
    return summary


@kernel
def squared_totals(values: Floats, order: Array, ranks: Array, opens: Flags) -> float:
    """Σ total², over the runs of `values[order]` that begin wherever `opens[ranks]` holds."""
    squares = total = 0.0
    for place in range(len(order)):
        if opens[ranks[place]]:
            squares, total = squares + total * total, 0.0
        total += values[order[place]]
    return squares + total * total


@summing_kernel
def _sums(values: Floats, weights: Floats) -> tuple[float, float, float]:
    count = weight = total = 0.0
    for row in range(len(values)):
        own, value = weights[row], values[row]
        count += own > 0.0
        weight += own
        total += own * value if own > 0.0 else 0.0
    return count, weight, total


@kernel
def _extremes(bits: Array, weights: Floats) -> tuple[float, float]:
    """The least and greatest value with weight, compared as integers of the same order, which vectorises."""
    low, high = _INFINITY, _in_order(_MINUS_INFINITY)
    for row in range(len(bits)):
        ordered, used = _in_order(bits[row]), weights[row] > 0.0
        low = min(low, ordered if used else _INFINITY)
        high = max(high, ordered if used else _in_order(_MINUS_INFINITY))
    return np.int64(_in_order(low)).view(np.float64), np.int64(_in_order(high)).view(np.float64)


@kernel
def _in_order(bits: int) -> int:
    """A float's bits as an integer of the same order, and back. The bits of negative numbers run backwards."""
    return bits ^ _ALL_BUT_SIGN if bits < 0 else bits
