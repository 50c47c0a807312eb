"""Rows whose first columns a policy replaces. `runs` are as in `glm`."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.basis import TILE
from lagcurve.kernels.jit import kernel


@kernel
def add_changes(
    x: Array, first_column: int, runs: Array, leading: Array, slopes: Floats, into: Floats
) -> None:
    """Add to `into` (outputs × rows) what the replacement changes, by `slopes` (outputs × folds × columns)."""
    changes = np.empty(TILE)
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], TILE):
            rows = slice(start, min(start + TILE, runs[run, 1]))
            old, new = x[rows], leading[rows]
            for column in range(leading.shape[1]):
                for row in range(len(new)):
                    changes[row] = np.float64(new[row, column]) - np.float64(old[row, first_column + column])
                for output in range(len(into)):
                    slope, predictions = slopes[output, runs[run, 3], column], into[output, rows]
                    for row in range(len(predictions)):
                        predictions[row] += slope * changes[row]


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
