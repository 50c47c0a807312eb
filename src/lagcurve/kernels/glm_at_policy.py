"""Rows whose first columns a policy replaces. `runs` are as in `passes`."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.jit import kernel


@kernel
def add_changes(
    x: Array, first_column: int, runs: Array, leading: Array, slopes: Floats, into: Floats
) -> None:
    """Add to a linear model's predictions what the replacement changes, by `slopes` (folds × columns)."""
    for run in range(len(runs)):
        rows = slice(runs[run, 0], runs[run, 1])
        old, new, predictions = x[rows], leading[rows], into[rows]
        for column in range(leading.shape[1]):
            slope, source = slopes[runs[run, 3], column], first_column + column
            for row in range(len(predictions)):
                predictions[row] += slope * (np.float64(new[row, column]) - np.float64(old[row, source]))


@kernel
def changed_rows(x: Array, first_column: int, runs: Array, leading: Array) -> Array:
    """The rows of the runs that the replacement changes."""
    found, count = np.empty(len(x) + 1, np.int64), 0
    for run in range(len(runs)):
        for row in range(runs[run, 0], runs[run, 1]):
            differs = False
            for column in range(leading.shape[1]):
                differs |= leading[row, column] != x[row, first_column + column]
            found[count] = row
            count += differs
    return found[:count]
