"""One-pass summaries of consecutive runs of rows."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.jit import kernel


@kernel
def summarise_cells(values: Floats, weights: Floats, bounds: Array) -> Floats:
    """Count, Σw, Σwx, minimum and maximum (5 × cells) of the rows with positive weight in each cell."""
    summary = np.empty((5, len(bounds) - 1))
    for cell in range(len(bounds) - 1):
        count, weight, total, low, high = 0, 0.0, 0.0, np.inf, -np.inf
        for row in range(bounds[cell], bounds[cell + 1]):
            if weights[row] > 0.0:
                count += 1
                weight += weights[row]
                total += weights[row] * values[row]
                low, high = min(low, values[row]), max(high, values[row])
        summary[0, cell], summary[1, cell], summary[2, cell] = count, weight, total
        summary[3, cell], summary[4, cell] = low, high
    return summary
